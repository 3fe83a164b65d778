"""A strict site refuses what would give a row away, and answers an ordinary study."""

import attrs
import numpy as np
import polars as pl
import pytest
from by_hand import LEVELS, MAPPERS, Study, periods
from helpers import assert_same_answer, study

import metafw
from metafw.engine.codec import Codec
from metafw.numerics import Basis
from metafw.regression.effects import SumEffects
from metafw.sites.files import document_of, write_document
from metafw.spec.loading import load_spec
from metafw_plugins.mappers.cox.questions import SumRisks
from metafw_plugins.mappers.cox.risk_sets import Timeline
from metafw_plugins.mappers.glm.absorb.questions import CountLevels, SumSwept
from metafw_plugins.mappers.glm.absorb.rows import Point, Table

GRADES = {"levels": {"grade": [0, 1, 2, 3]}}
MODELS = {
    "poisson": {"kind": "glm", "family": "poisson", "formula": "count ~ x"},
    "logistic": {"kind": "glm", "family": "binomial", "formula": "binary ~ x"},
    "gamma": {"kind": "glm", "family": "gamma", "link": "log", "formula": "amount ~ x"},
    "negative binomial": {"kind": "glm", "family": "negative_binomial", "formula": "count ~ x"},
    "firth": {"kind": "glm", "family": "binomial", "formula": "binary ~ x", "firth": True},
    "absorb": {"kind": "glm", "family": "poisson", "formula": "count ~ x", "absorb": "site"},
    "lasso": {"kind": "glm_lasso", "family": "poisson", "formula": "count ~ x", "penalty": 0.01},
    "gee": {"kind": "gee", "family": "poisson", "formula": "count ~ x", "cluster": "id", "correlation": "exchangeable"},
    "ordinal": {"kind": "ordinal", "link": "logit", "formula": "grade ~ x", **GRADES},
    "multinomial": {"kind": "multinomial", "formula": "grade ~ x", **GRADES},
    "mixed": {"kind": "mixed", "family": "poisson", "formula": "count ~ x", "group": "site"},
    "quantile": {"kind": "quantile", "formula": "y ~ x"},
    "cox": {"kind": "cox", "formula": "Surv(time, event) ~ x"},
    "common cox": {"kind": "cox", "formula": "Surv(time, event) ~ x", "baseline": "common"},
}
# One row of the east site lies far out, as the oldest patient might.
ROWS = periods(1500).with_columns(x=pl.when(pl.int_range(1500) == 0).then(5.0).otherwise("x"))


class Attack:
    def __init__(self, folder, model, strict=True, rows=ROWS):
        self.sites, self.model = (
            Study(folder, MODELS[model] if isinstance(model, str) else model, rows=rows, strict=strict),
            model,
        )
        self.analysis, self.number = load_spec(self.sites.spec, at_sites=True), 0
        self.terms = metafw.foundation.files.read_stored(self.sites.map("east"))["terms"]

    def request(self, slope, intercept=0.0, **nuisance):
        theta = np.array([slope if term.startswith("x") else intercept for term in self.terms], float)
        theta, basis = theta + np.arange(len(theta)) * ["|" in term for term in self.terms], Basis.raw(len(theta))
        if self.model == "common cox":
            return SumRisks(timeline=Timeline.exact(np.array([1j, 2j, 3j]), 1.0), basis=basis, theta=theta)
        if self.model == "absorb":
            point = Point(table=Table(nested=0), basis=basis, theta=theta, effects=np.zeros(0))
            return SumSwept(point, projections=np.zeros((0, 1)), variability=False)
        return metafw.Request(theta=theta, basis=basis, nuisance={k: np.array([v]) for k, v in nuisance.items()})

    def ask(self, question, **options):
        self.number += 1
        asked = {"question": type(question).__name__, "requests": [Codec(self.terms).encode(question)]}
        content = {"terms": self.terms, "sites": {"east": 0}, **asked}
        write_document(self.sites.request, document_of(self.analysis, "request", 1, content))
        return self.sites.map("east", self.number, **options)


def refused(words):
    return pytest.raises(metafw.InputError, match=words)


@pytest.mark.parametrize("model", MODELS)
def test_an_extreme_request_is_refused(tmp_path, model):
    attack = Attack(tmp_path, model)
    if model == "quantile":
        wild = attack.request(0, ROWS["y"][0], taus=0.5, widths=1e-6)
    else:
        wild = attack.request(-12 if model == "gamma" else 12, {"ordinal": 80, "gamma": 0}.get(model, -80))
    with refused("effective row"):
        attack.ask(wild)
    assert not (tmp_path / "east-1.json").exists()


def test_plain_map_answers_it_with_a_warning_and_the_answer_is_the_row(tmp_path):
    attack = Attack(tmp_path, "poisson", strict=False)
    sums = metafw.foundation.files.read_stored(attack.ask(attack.request(12)))["evaluation"]["sensitivity"]
    assert sums["(Intercept)"][1] / sums["(Intercept)"][0] == pytest.approx(5)
    assert [warning.code for warning in attack.sites.warnings] == ["disclosure"]


@pytest.mark.parametrize("model", sorted(set(MODELS) - {"quantile"}))
def test_two_requests_that_differ_in_one_row_are_refused(tmp_path, model):
    """All x but one are tiny, so a small change of slope moves that row alone."""
    rows = ROWS.with_columns(x=pl.when(pl.col("x") < 5).then(pl.col("x") / 1e6).otherwise("x"))
    attack = Attack(tmp_path, model, rows=rows)
    attack.ask(attack.request(0))
    with refused("differ from an earlier one"):
        attack.ask(attack.request(0.1))


@pytest.mark.parametrize("between", [1, 4])
def test_two_quantile_requests_with_few_rows_between_them_are_refused(tmp_path, between):
    attack, y = Attack(tmp_path, "quantile"), ROWS.filter(site="east")["y"].sort()
    attack.ask(attack.request(0, y[200] + 1e-9))
    with refused("differ from an earlier one"):
        attack.ask(attack.request(0, y[200 + between] + 1e-9))
    assert attack.ask(attack.request(0, y[230] + 1e-9)).exists()


def test_a_row_cannot_be_singled_out_within_its_level(tmp_path):
    rows = ROWS.with_columns(group=pl.when(pl.int_range(1500) < 30).then(pl.lit("b")).otherwise(pl.lit("a")))
    attack = Attack(
        tmp_path, {**MODELS["poisson"], "formula": "count ~ group/x", "levels": {"group": ["a", "b"]}}, rows=rows
    )
    with refused("weight of a group"):
        attack.ask(attrs.evolve(attack.request(0), theta=np.array([0, -60, 0, 12.0])))


def lacking_a_level(folder, model, rows=ROWS):
    """The east site has no row of group b, so its own rows say nothing against any slope there."""
    response, rows = MODELS[model]["formula"].split()[0], rows.with_columns(group=pl.lit("a"))
    levels = {**MODELS[model].get("levels", {}), "group": ["a", "b"]}
    mapper = {**MODELS[model], "formula": f"{response} ~ group/x", "levels": levels, "effects": "group"}
    attack = Attack(folder, mapper, rows=rows)

    def ask(slope, level=0.0):
        values = {"group[b]:x": slope, "group[b]": level, "1|2": 1.0, "2|3": 2.0}
        theta = np.array([values.get(term.partition("@")[0], 0.0) for term in attack.terms])
        return attack.ask(SumEffects(theta=theta, basis=Basis.raw(len(theta))))

    return ask


@pytest.mark.parametrize("model", ["poisson", "logistic", "gamma", "negative binomial", "ordinal", "multinomial"])
def test_effects_with_a_steep_slope_on_a_level_that_the_site_lacks_are_refused(tmp_path, model):
    ask = lacking_a_level(tmp_path, model)
    assert ask(0.5).exists()
    with refused("effective row"):
        ask(12, -62)


def test_two_requests_for_effects_that_differ_in_one_row_are_refused(tmp_path):
    rows = ROWS.with_columns(x=pl.when(pl.col("x") < 5).then(pl.col("x") / 1e6).otherwise("x"))
    ask = lacking_a_level(tmp_path, "poisson", rows)
    ask(0)
    with refused("differ from an earlier one"):
        ask(0.1)


def test_the_ids_of_absorbed_levels_are_never_sent(tmp_path):
    with refused("ids of absorbed levels"):
        Attack(tmp_path, "absorb", strict=False).ask(CountLevels((0,)))


def test_rounds_are_counted_whatever_the_requests_say(tmp_path):
    attack = Attack(tmp_path, "poisson")
    for slope in (0.1, 0.2, 0.1):
        attack.ask(attack.request(slope), max_rounds=2)
    with refused("round 3.*--max-rounds"):
        attack.ask(attack.request(0.3), max_rounds=2)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ rare", '"rare" has a small cell'),
        ("rare ~ x", '"rare" has a small cell'),
        ("y ~ I(x > 4)", r'"I\(x > 4\)" has a small cell'),
        ("y ~ I(rare * x)", '"rare", "I'),
        ("y ~ group * early", '"group:early" has a small cell'),
        (
            f"y ~ ns(x, knots = c{tuple(k / 30 for k in range(60))}, Boundary.knots = c(-3, 3)) * group",
            "a third",
        ),
    ],
    ids=range(6),
)
def test_small_cells_and_many_terms(tmp_path, formula, words):
    rows = ROWS.with_columns(rare=(pl.int_range(1500) < 2) * 1, early=(pl.int_range(1500) < 20) * 1)
    mapper = {"kind": "glm", "formula": formula, "levels": LEVELS if "group" in formula else {}}
    with refused(words):
        Study(tmp_path, mapper, rows=rows, strict=True).map("east")
    plain = Study(tmp_path, mapper, rows=rows)
    assert plain.map("east").exists()
    assert "disclosure" in [warning.code for warning in plain.warnings]


class Patient(Study):
    """It passes a refusal of one step on to the coordinator."""

    refusals = 0

    def map(self, site, number=0, **options):
        try:
            return super().map(site, number, **options)
        except metafw.InputError:
            if not (refusal := self.folder / f"{site}-{number}-refusal.json").exists():
                raise
            self.refusals += 1
            return refusal


@pytest.mark.parametrize("model", [*MODELS, "rare events"])
def test_an_ordinary_study_reaches_the_pooled_fit(tmp_path, unsaved, model):
    mapper = MODELS.get(model) or {**MAPPERS["glm"], "response": "rare"}
    rows = periods().with_columns(rare=pl.col("binary") * (pl.int_range(3000) % 50 == 0))
    result = Patient(tmp_path, mapper, rows=rows, strict=True).finish()
    expected = metafw.run({"mapper": mapper, "reducer": "exact", "partitioner": {"kind": "column", "by": "site"}}, rows)
    assert result.converged
    assert_same_answer(result, expected.estimate, expected.std_error, 0.1 if model == "quantile" else 1e-4)


@pytest.mark.parametrize("model", ["poisson", "logistic", "gamma", "ordinal", "multinomial"])
def test_an_ordinary_study_has_its_effects_though_a_site_lacks_a_level(tmp_path, unsaved, model):
    levels, formula = {**MODELS[model].get("levels", {}), **LEVELS}, MODELS[model]["formula"] + " * group + event"
    mapper = {**MODELS[model], "formula": formula, "levels": levels, "effects": ["x", "group", "event"]}
    rows = study(900).filter((pl.col("site") != "east") | (pl.col("group") != "b"))
    result, expected = Study(tmp_path, mapper, rows=rows, strict=True).finish(), metafw.run({"mapper": mapper}, rows)
    ours, theirs = ([(row["estimate"], row["std_error"]) for row in own.effects] for own in (result, expected))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-7)


def test_effects_at_a_point_within_rounding_of_the_last_are_sent(tmp_path, unsaved):
    assert Study(tmp_path, {**MAPPERS["glm"], "effects": "x"}, strict=True).finish().effects


@pytest.mark.parametrize("model", ["logistic", "firth", "multinomial", "quantile"])
def test_a_step_just_below_the_greatest_value_is_refused(tmp_path, model):
    """No row has any weight, and the score differs from the summary's plain sums by that row alone."""
    attack = Attack(tmp_path, model)
    with refused("effective row|one row apart"):
        attack.ask(attack.request(1e4, -4.5e4))


def test_a_refusal_of_the_effects_leaves_the_fit(tmp_path, unsaved, monkeypatch):
    monkeypatch.setattr("metafw.regression.Regression.steepness", lambda self, design, *_: [np.eye(1, design.rows)[0]])
    result = Patient(
        tmp_path, {"kind": "multinomial", "formula": "grade ~ x", "effects": "x", **GRADES}, strict=True
    ).finish()
    assert np.isfinite(result.std_error).all()
    assert not result.effects
    assert any("The effects are incomplete: site east refuses" in warning for warning in result.warnings)


def test_a_refused_step_is_shortened(tmp_path, unsaved, monkeypatch):
    """From the null model, the first step for steep counts overshoots far."""
    monkeypatch.setattr("metafw.regression.pooled.first_guess", lambda fits: [np.array([-3.0, 0.0]), np.zeros(2)])
    rows = study(900).with_columns(count=(1 + 1.2 * pl.col("x")).exp().round())
    monkeypatch.setattr("metafw.regression.newton._REACH", 40.0)
    sites = Patient(tmp_path, MODELS["poisson"], rows=rows, strict=True)
    result, expected = sites.finish(), metafw.run({"mapper": MODELS["poisson"]}, rows)
    assert sites.refusals
    assert_same_answer(result, expected.estimate, expected.std_error)
