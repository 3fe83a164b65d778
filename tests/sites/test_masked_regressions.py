"""Regressions from totals: all that they report is what the pooled rows give, however small some sites are."""

import attrs
import draws
import likelihoods
import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit
from masked import MaskedStudy, masked_study

import metafw
from metafw.regression import EstimatingFunction, NoteRule
from metafw.regression.effects.sums import TotalEffects
from metafw.spec.loading import load_spec
from metafw.testing.results import assert_same_findings
from metafw.testing.totals import from_totals
from metafw.testing.trial import Trial
from metafw_plugins import GLM

ROW = pl.int_range(240)
TABLE = draws.rows(240, 3).with_columns(
    by_row=sum((start <= ROW).cast(int) for start in (1, 4, 16, 100)),
    by_id=sum((pl.col("id") >= start).cast(int) for start in (1, 3, 25)),
    stamp=1.7e9 + 3 * pl.col("z"),
    speck=1e-30 * pl.col("exposure"),
    constant=0.1,
    of_site=0.3 + 0.1 * (ROW >= 100),
    rare=ROW.is_in([20, 150]).cast(float),
    only_events=(pl.col("x") > 1) * pl.col("binary"),
    whole_at_first=pl.when(ROW < 16).then("binary").otherwise("share"),
    half_once=pl.when(ROW == 0).then(0.5).otherwise("w"),
    negative_once=pl.when(ROW == 0).then(-3).otherwise("amount"),
    outlier=pl.when(ROW == 200).then(5000).otherwise("claims"),
    opposed=pl.col("y") - pl.col("y").mean().over("id"),
)
LOGISTIC = {"kind": "glm", "family": "binomial"}


@metafw.plugin
class Instruments(EstimatingFunction):
    """In a site of one row, neither its instruments nor its penalty are collinear as its columns are."""

    kind = "penalised_instruments"

    def psi(self, rows, theta):
        return np.sqrt(np.abs(rows.x) + 1) * (rows.y - rows.x @ theta)[:, None] - 0.5 * theta


MODELS = {
    "awkward columns": {
        **LOGISTIC,
        "formula": "binary ~ stamp + speck + constant + of_site + rare",
        "variance": "robust",
    },
    "no intercept": {"kind": "glm", "formula": "y ~ 0 + x + z", "standardize": True, "weights": "half_once"},
    "separation": {**LOGISTIC, "formula": "binary ~ x + only_events", "effects": ["x"]},
    "trials": {**LOGISTIC, "formula": "whole_at_first ~ x + offset(exposure)", "weights": "trials"},
    "firth": {**LOGISTIC, "formula": "whole_at_first ~ x", "weights": "trials", "firth": True},
    "a site off the link": {"kind": "glm", "formula": "negative_once ~ x", "link": "log"},
    "overdispersion": {"kind": "glm", "family": "poisson", "formula": "claims ~ x + offset(exposure)"},
    "careful": {"kind": "glm", "family": "negative_binomial", "formula": "outlier ~ x"},
    "ordinal": {"kind": "ordinal", "formula": "grade ~ x + group", "weights": "size", "weighting": "sampling"},
    "multinomial": {"kind": "multinomial", "formula": "grade ~ x", "effects": ["x"]},
    "least correlation": {"kind": "gee", "formula": "opposed ~ z", "cluster": "id", "correlation": "exchangeable"},
    "mixed": {"kind": "mixed", "formula": "y ~ x + dose", "group": "id", "weights": "size", "weighting": "precision"},
    "instruments": {"kind": "penalised_instruments", "formula": "y ~ x + z"},
}


def assert_same_result(pooled, masked):
    assert_same_findings(pooled, masked, "from totals", 1e-5)
    assert (masked.fit.keys(), masked.warnings) == (pooled.fit.keys(), pooled.warnings)
    assert [note for note in masked.notes if not note.startswith("Under masks")] == list(pooled.notes)


def summed(block):
    by = {"kind": "column", "by": "by_id" if {"cluster", "group"} & block.keys() else "by_row"}
    pooled = fit(TABLE, block, executor="serial")
    trial = Trial.masked(load_spec({"mapper": block}).mapper, TABLE, by)
    return pooled, from_totals(trial, pooled.partitions.n.sum())


def sites(table=TABLE):
    return {f"site{k}": rows for (k,), rows in table.group_by("by_row", maintain_order=True)}


@pytest.mark.parametrize("name", MODELS)
def test_totals_give_what_the_pooled_rows_do(name):
    pooled, masked = summed(MODELS[name])
    assert_same_result(pooled, masked)
    assert any("id at two sites" in note for note in masked.notes) == (MODELS[name]["kind"] in ("gee", "mixed"))


def test_a_likelihood_under_masks_gives_rs_fit(tmp_path):
    rows = likelihoods.ROWS.sort("spent")
    mapper = {"kind": "censored_normal", "formula": "spent ~ x + income + group", "levels": {"group": list("abc")}}
    tables = {"one": rows[:1], "three": rows[1:4], "twelve": rows[4:16], "rest": rows[16:]}
    result, (estimate, errors, measures) = masked_study({"mapper": mapper}, tables, tmp_path), likelihoods.in_r("tobit")
    assert_same_answer(result, estimate, errors, within=1e-5)
    np.testing.assert_allclose([result.fit["log_likelihood"], result.fit["null_log_likelihood"]], measures, rtol=1e-9)


def test_an_undefined_likelihood_answers_in_the_usual_form():
    trial = Trial.of(likelihoods.model("tobit"), likelihoods.ROWS)
    request = trial.fit().request(np.zeros(6), variability=True)
    defined, undefined = (trial.evaluate(attrs.evolve(request, theta=request.theta - own)) for own in (-5, 1e3))
    assert defined.finite
    assert not undefined.finite
    for ours, theirs in zip(*(attrs.astuple(own, recurse=False) for own in (defined, undefined)), strict=True):
        shapes = [
            {k: v.shape for k, v in own.items()} if isinstance(own, dict) else np.shape(own) for own in (ours, theirs)
        ]
        assert (shapes[0], ours is None) == (shapes[1], theirs is None)


def test_no_effect_is_summed_at_only_some_sites(tmp_path):
    """The dose is 0 in all rows of the small sites. The group enters only through `derive`."""
    mapper = {**LOGISTIC, "formula": "binary ~ dose + flag + in_b", "effects": ["dose", "flag", "group"]}
    mapper |= {"effects_by": "visit", "levels": {"group": list("abc"), "visit": list("0123")}}
    source = {"derive": {"in_b": "CASE WHEN \"group\" = 'b' THEN x ELSE 0 END"}}
    study = MaskedStudy({"source": source, "mapper": mapper}, sites(), tmp_path)
    assert_same_result(fit(TABLE, mapper, source=source, executor="serial"), study.run())
    (total,) = [total for question, total in study.seen if isinstance(question, TotalEffects)]
    assert list(total.changes.any(axis=1)) == [False, True, False, False] * 4


def test_least_squares_takes_five_rounds(tmp_path):
    """The census, two for the summary, one at the start, and one at the answer."""
    assert masked_study({"mapper": {"kind": "glm", "formula": "y ~ x + stamp"}}, sites(), tmp_path).rounds == 5


def test_a_fit_that_does_not_end_leaves_sites_rounds_to_spare(tmp_path):
    spec = {"mapper": {**LOGISTIC, "formula": "binary ~ only_events"}, "reducer": {"kind": "exact", "rounds": 12}}
    result = MaskedStudy(spec, sites(), tmp_path, limits={"site0": {"max_rounds": 12}}).run()
    assert (result.converged, result.rounds) == (False, 12)


@metafw.plugin
class Ranges(GLM):
    kind = "ranges"

    @property
    def note_rules(self):
        return {**super().note_rules, "plain": NoteRule(), "top": lambda fits: np.max(fits.notes("top"), axis=0)}


@metafw.plugin
class Shrunken(GLM):
    kind = "shrunken"

    def fit(self, data):
        return attrs.evolve(summary := super().fit(data), estimate=summary.estimate / 2)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"specific": ["x"]}, "mapper.specific: masks hide each site's own terms"),
        ({"absorb": ["id"]}, "mapper.absorb: under masks no one can tell whether a level spans sites"),
        ({"kind": "quantile"}, "quartiles of each site's own residuals"),
        ({"kind": "glm_lasso"}, "a lasso of its own"),
        ({"kind": "ranges"}, 'each site.s own "top"'),
        ({"kind": "shrunken"}, "rests on each site's own fit"),
    ],
)
def test_what_needs_a_sites_own_values_is_refused_before_anything_is_sent(tmp_path, options, reason):
    study = MaskedStudy({"mapper": {"kind": "glm", "formula": "y ~ x + z", **options}}, sites(), tmp_path)
    with pytest.raises(metafw.InputError, match=reason):
        study.run()
    assert not study.sent
