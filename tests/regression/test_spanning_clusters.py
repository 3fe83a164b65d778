"""Clusters that span partitions, and two-way clusters."""

import likelihoods
import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study
from models import MODELS, ROBUST
from partitions import assert_as_in_r
from reference import ROWS

import metafw
from metafw.regression import Regression
from metafw.spec.loading import load_spec

LOGISTIC = {"kind": "glm", "family": "binomial", "formula": "event ~ x + flag"}
TWO_WAY = {"cluster": ["firm", "age"]}
ABSORBED = {"kind": "glm", "family": "poisson", "formula": "count ~ x + flag", "absorb": ["state", "dose"]}
COX = {"kind": "cox", "formula": "Surv(amount, event) ~ x + flag", "baseline": "common", "cluster": "firm"}


def run(rows, mapper, by):
    return fit(rows, mapper, "exact", by, executor="serial")


@pytest.mark.parametrize("by", [1, 3, "year", "state"])
@pytest.mark.parametrize(
    ("case", "mapper"),
    [
        ("spanning", {**LOGISTIC, "cluster": "firm"}),
        ("two-way", {**LOGISTIC, **TWO_WAY}),
        ("two-way", {**LOGISTIC, "cluster": ["age", "firm"]}),
        ("spanning cox", COX),
        ("two-way, absorbed", {**ABSORBED, **TWO_WAY}),
    ],
)
def test_the_errors_are_those_of_r(case, mapper, by):
    assert_as_in_r(run(ROWS, mapper, by), case, every="absorb" not in mapper)


def test_negative_eigenvalues_are_raised_as_in_r():
    result = run(ROWS, {"kind": "glm", "formula": "y ~ x + flag + dose + age", "cluster": ["group", "year"]}, 2)
    assert_as_in_r(result, "two-way, fixed")
    assert "two-way-indefinite" in result.warning_codes


@pytest.mark.parametrize("name", [*(name for name in ROBUST if name != "gee"), "likelihood"])
def test_no_model_feels_how_its_clusters_are_cut(name):
    model = MODELS.get(name, MODELS["glm"])
    block = model.block if name in MODELS else {"kind": likelihoods.Tobit, "formula": "count ~ x"}
    mapper = {**block, "cluster": "id", "small_sample": True, "weights": "w"} | (
        {"baseline": "common"} if name == "cox" else {}
    )
    rows = study(model.rows)
    whole, cut = run(rows, mapper, 1), run(rows, mapper, "visit")
    assert_same_answer(cut, whole.estimate, whole.std_error, model.within)
    assert (cut.details["clusters"], cut.columns["df"][0]) == (whole.details["clusters"], whole.columns["df"][0])


def test_small_sample_takes_the_fewer_clusters_and_leaves_out_nested_levels():
    mapper = {"kind": "glm", "formula": "y ~ x + flag", "absorb": ["firm", "dose"], "cluster": ["age", "state"]}
    plain, small = (run(ROWS, {**mapper, "small_sample": own}, "year") for own in (False, True))
    assert small.details["clusters"] == {"age": ROWS["age"].n_unique(), "state": 15}
    np.testing.assert_array_equal(small.columns["df"], 14)
    # Two terms, an intercept for the firms, which lie within states, and three more doses.
    np.testing.assert_allclose(small.std_error / plain.std_error, np.sqrt(15 / 14 * 239 / (240 - 6)))


def test_clusters_that_a_poisson_fit_drops_are_not_counted():
    assert run(ROWS, {**ABSORBED, "cluster": "firm"}, "year").details["clusters"] == {"firm": 44}


@pytest.mark.parametrize(("cluster", "by"), [("id", "visit"), (["period", "id"], 2)])
def test_a_term_that_rests_on_few_clusters_is_seen_across_partitions(cluster, by):
    rows = study(480).with_columns(period=pl.int_range(480) % 37, treated=(pl.col("id") < 5) * 1)
    mapper = {"kind": "glm", "formula": "y ~ x * group + treated"}
    found, expected = (
        [warning for warning in run(rows, {**mapper, "cluster": own}, parts).warnings if "effective" in warning]
        for own, parts in [(cluster, by), ("id", 1)]
    )
    assert "treated" in expected[0]
    assert found == expected


@metafw.plugin
class OwnSandwich(Regression):
    kind = "own_sandwich"

    def equations(self, sample, theta, nuisance, variability):
        residuals, gram = sample.y - sample.design.predict(theta), sample.design.gram()
        outer = 2 * sample.variability(residuals)
        return metafw.Evaluation(n=sample.n, score=sample.design.score(residuals), sensitivity=gram, variability=outer)


@pytest.mark.parametrize(
    ("mapper", "reducer", "words"),
    [
        ({**REGRESSIONS["gee"], "cluster": ["id", "visit"]}, "exact", "working correlation"),
        (REGRESSIONS["gee"], "exact", "each must stay whole"),
        ({**REGRESSIONS["glm"], "cluster": "id"}, "dlsa", "or use the exact reducer"),
        ({**REGRESSIONS["glm"], "cluster": ["visit", "id"]}, "dlsa", "takes to be independent"),
        ({**REGRESSIONS["glm"], "cluster": ["id", "ID"]}, "exact", "two different ones"),
        ({**REGRESSIONS["glm"], "cluster": ["id", "site", "visit"]}, "exact", "two different ones"),
        ({**REGRESSIONS["glm"], "cluster": ["id", "vist"]}, "exact", 'cluster: no column "vist"'),
        ({"kind": OwnSandwich, "formula": "y ~ x", "cluster": "id"}, "exact", "from the rows' scores"),
    ],
)
def test_refusals_give_the_reason(mapper, reducer, words):
    with pytest.raises(metafw.InputError, match=words):
        fit(study(120), mapper, reducer, "visit", executor="serial")


def test_sites_refuse_two_ways():
    with pytest.raises(metafw.InputError, match="would send their ids"):
        load_spec({"mapper": {**LOGISTIC, **TWO_WAY}}, at_sites=True)
