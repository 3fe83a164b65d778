"""Several analyses between sites."""

import json

import polars as pl
import pytest
from helpers import assert_same_answer
from parties import ROWS, Parties

import metafw
from metafw.data.ingest import Ingest
from metafw.sites.by_hand import map_site
from metafw.sites.coordinator import reduce_sites
from metafw.sites.files import digest, write_document
from metafw.spec.loading import load_any

pytestmark = pytest.mark.usefixtures("undrawn")

LINEAR = {"mapper": {"kind": "glm", "formula": "y ~ x + group"}}
# West has three such rows, and it alone has the level d.
SUBGROUP = {**LINEAR, "where": "site <> 'west' OR z > 19.97"}
PROPENSITY = {"mapper": {"kind": "glm", "family": "binomial", "formula": "binary ~ x"}}
WEIGHTED = {
    "predict": {"p": "propensity"},
    "derive": {"iptw": "CASE WHEN binary = 1 THEN 1 / p ELSE 1 / (1 - p) END"},
    "mapper": {"kind": "glm", "formula": "y ~ binary", "weights": "iptw", "weighting": "sampling"},
}


def assert_pooled(results, analyses, rows=ROWS):
    expected = metafw.run(
        {"partitioner": {"kind": "column", "by": "site"}, "analyses": analyses}, rows, only=list(results)
    )
    for name, result in results.items():
        assert (result.names, result.rows.used) == (expected[name].names, expected[name].rows.used)
        assert_same_answer(result, expected[name].estimate, expected[name].std_error)


@pytest.mark.parametrize("specific", [[], ["(Intercept)"]], ids=["one model", "site intercepts"])
def test_weights_come_from_another_analysis_and_only_they_take_a_second_read(tmp_path, monkeypatch, specific):
    propensity = {"mapper": {**PROPENSITY["mapper"], "specific": specific}}
    analyses, reads, run = {"weighted": WEIGHTED, "propensity": propensity, "linear": LINEAR}, [], Ingest.run
    with monkeypatch.context() as patched:
        patched.setattr(Ingest, "run", lambda own, recipe: reads.append(len(recipe.views)) or run(own, recipe))
        results = Parties(tmp_path, {"analyses": analyses}).finish()
    assert (list(results), sorted(reads)) == (list(analyses), [1, 1, 1, 2, 2, 2])
    assert any("taken as known" in note for note in results["weighted"].notes)
    assert_pooled(results, analyses)


def test_a_declined_analysis_has_no_result_and_neither_have_those_that_need_it(tmp_path):
    analyses = {"propensity": {**PROPENSITY, "where": SUBGROUP["where"]}, "weighted": WEIGHTED, "linear": LINEAR}
    results = Parties(tmp_path, {"analyses": analyses}).finish()
    assert list(results) == ["linear"]
    assert all(words in results.failures["propensity"] for words in ("west declines: it has too few", "--leave-out"))
    assert results.failures["weighted"] == "it needs the predictions of propensity, which has no result"


@pytest.mark.parametrize(
    ("changes", "limits"),
    [
        ({"where": "site <> 'west' OR z > 19.97"}, {}),
        ({"where": "site <> 'west' OR binary = 0 OR z > 19.97"}, {}),
        ({}, {"max_rounds": 1}),
    ],
    ids=["at the labels", "at the summary", "in the fit"],
)
def test_a_site_that_is_left_out_takes_its_own_levels_with_it(tmp_path, changes, limits):
    mapper = {"kind": "glm", "family": "binomial", "formula": "binary ~ x + group"}
    parties = Parties(tmp_path, {"source": changes, "mapper": mapper})
    parties.limits["west"] = limits
    result = parties.finish(leave_out=True)
    expected = metafw.run({"mapper": mapper}, ROWS.filter(pl.col("site") != "west"))
    assert (result.names, result.warning_codes) == (expected.names, ["site-left-out"])
    assert "Site west declined" in result.warnings[0]
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_a_late_refusal_keeps_the_finished_analyses_for_all(tmp_path):
    parties = Parties(tmp_path, {"analyses": {"linear": LINEAR, "propensity": PROPENSITY, "weighted": WEIGHTED}})
    parties.approve["west"] = lambda reply: "weighted: " not in reply
    assert all("declined" in str(party.exception()) for party in parties.together())
    for results in (metafw.load(tmp_path / out) for out in ("out", "east")):
        assert (list(results), list(results.failures)) == (["linear", "propensity"], ["weighted"])
    del parties.approve["west"]
    assert list(parties.finish()) == ["linear", "propensity", "weighted"]


@pytest.mark.parametrize("extra", [{"ph_test": True}, {"baseline": "common", "ph_test": True}])
def test_a_fit_is_kept_if_only_what_follows_it_is_refused(tmp_path, extra):
    mapper = {"kind": "cox", "formula": "Surv(time, event) ~ x", **extra}
    (tmp_path / "whole").mkdir()
    expected = Parties(tmp_path / "whole", {"mapper": mapper}).finish()
    parties = Parties(tmp_path, {"analyses": {"cox": {"mapper": mapper}, "linear": LINEAR}})
    parties.limits["west"] = {"max_rounds": expected.rounds - 1}
    result = parties.finish()["cox"]
    assert ("cut-short" in result.warning_codes, bool(expected.ph_tests), bool(result.ph_tests)) == (True, True, False)
    assert_same_answer(result, expected.estimate, expected.std_error)


class ByHand:
    def __init__(self, folder, spec):
        Parties(folder, spec)
        self.folder, self.files, self.request = folder, [], folder / "out" / "request.json"

    def map(self, site, number):
        spec = load_any(self.folder / "spec.yaml", data=[str(self.folder / f"{site}.csv")], at_sites=True)
        warnings = map_site(spec, site, out := self.folder / f"{site}-{number}.json", self.request if number else None)
        self.files.append(out)
        return warnings

    def round(self, number):
        for site in ("east", "west"):
            self.map(site, number)
        spec = load_any(self.folder / "spec.yaml", at_sites=True)
        return reduce_sites(spec, self.files, self.request.parent, leave_out=True)


def test_by_hand_the_same_plan_has_the_same_results(tmp_path):
    few = {"mapper": {"kind": "glm", "formula": "y ~ x"}, "where": SUBGROUP["where"]}
    analyses = {"propensity": PROPENSITY, "weighted": WEIGHTED, "few": few}
    study, outcome = ByHand(tmp_path, {"analyses": analyses}), 0
    while isinstance(outcome, int):
        outcome = study.round(outcome)
    assert outcome["few"].partitions.names == ("east",)
    assert_pooled(
        {name: outcome[name] for name in ("propensity", "weighted")}, analyses, ROWS.filter(pl.col("site") != "north")
    )


def test_a_model_that_is_sent_brings_no_sql_and_no_columns_of_its_own(tmp_path):
    def reply_to(change):
        change((edited := json.loads(honest))["analyses"]["weighted"]["models"]["propensity"])
        del edited["checksum"]
        write_document(study.request, {**edited, "checksum": digest(edited)})
        study.map("east", number)
        return json.loads(study.files[-1].read_text())["analyses"]["weighted"]

    study, number = ByHand(tmp_path, {"analyses": {"propensity": PROPENSITY, "weighted": WEIGHTED}}), 0
    while not (number and "models" in (honest := study.request.read_text())):
        number = study.round(number)
    expected = reply_to(lambda model: None)["summary"]
    assert reply_to(lambda model: model["spec"]["source"].update(derive={"x": "id"}))["summary"] == expected
    other = reply_to(lambda model: model["model"]["schema"].update(predictors=[["z"]], numeric=["z"]))
    assert (other["kind"], "columns that its spec does not" in other["cause"]) == ("declined", True)


def test_sites_must_predict_from_one_stored_model(tmp_path):
    metafw.run(PROPENSITY, ROWS).save(tmp_path / "model.json")
    spec = {"source": {"predict": {"p": "model.json"}}, "mapper": {"kind": "glm", "formula": "y ~ p"}}
    study = ByHand(tmp_path, spec)
    assert study.round(0) == 1
    metafw.run(PROPENSITY, ROWS[:500]).save(tmp_path / "model.json")
    study.map("north", 0)
    with pytest.raises(metafw.InputError, match="predict from different models"):
        reduce_sites(load_any(tmp_path / "spec.yaml", at_sites=True), study.files, tmp_path / "out")
