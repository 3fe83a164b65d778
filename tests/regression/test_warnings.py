"""Each warning about an interval fires on the design that needs it, and is quiet on an ordinary one."""

import re

import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, fit, study
from models import MODELS, ROBUST

DATA = study(800)
LINEAR = {"kind": "glm", "response": "y"}


def warning(result, word):
    return next((text for text in result.warnings if word in text), "")


@pytest.mark.parametrize("name", MODELS)
def test_fractional_weights_ask_for_weighting(name):
    mapper, reducer = REGRESSIONS[name], MODELS[name].reducer("dlsa")
    assert "not whole numbers" in warning(fit(DATA, {**mapper, "weights": "amount"}, reducer, 2), "weighting")
    assert not warning(fit(DATA, {**mapper, "weights": "amount", "weighting": "frequency"}), "weighting")
    assert not warning(fit(DATA, {**mapper, "weights": "w"}), "weighting")


@pytest.mark.parametrize("name", ROBUST)
def test_a_term_in_three_clusters_is_named_and_no_other(name):
    data = DATA.with_columns(treated=pl.col("id") < 3)
    mapper = {**REGRESSIONS[name], "cluster": "id", "predictors": ["group", "x", "treated"]}
    # Absorbing the ids would leave nothing of the term.
    result = fit(
        data, mapper | ({"absorb": "visit"} if "absorb" in mapper else {}), MODELS[name].reducer("dlsa"), "site"
    )
    assert "effective clusters stand behind treated (3.1), so" in warning(result, "effective")


@pytest.mark.parametrize("partitioner", [1, "id"])
@pytest.mark.parametrize("cluster", ["id", None])
def test_effective_clusters_equal_their_definition(partitioner, cluster):
    data = DATA[:160].with_columns(far=1.6e9 + (4 * pl.col("x")).exp())
    centred = (data["far"] - data["far"].mean()).to_numpy()
    gamma = np.bincount(data["id"], centred**2) if cluster else centred**2
    mapper = {**LINEAR, "predictors": ["group", "far"], "cluster": cluster, "variance": "robust"}
    assert f"far ({gamma.sum() ** 2 / (gamma @ gamma):.1f})" in warning(
        fit(data, mapper, None, partitioner), "effective"
    )


def test_a_reference_level_in_one_cluster_is_named():
    data = DATA.with_columns(site=pl.when(id=0).then(pl.lit("annex")).otherwise("site"))
    result = fit(data, {**LINEAR, "predictors": ["site"], "cluster": "id"}, partitioner=3)
    assert 'the reference level "annex" of site (1.0)' in warning(result, "effective")


def test_few_clusters_point_to_small_sample_which_then_suffices():
    data, mapper = DATA[:80], {**LINEAR, "predictors": ["visit"], "cluster": "id"}
    assert "small_sample" in warning(fit(data, mapper), "only 20 clusters")
    assert not fit(data, {**mapper, "small_sample": True}).warnings
    assert warning(fit(data[:16], {**mapper, "small_sample": True}), "only 4 clusters")


def rounded(spread, slope=0.0):
    rng = np.random.default_rng(0)
    x, z = rng.integers(2, size=8000), rng.normal(size=8000)
    return pl.DataFrame({"x": x, "z": z, "y": np.round(rng.normal(0, spread, 8000) + slope * z)})


@pytest.mark.parametrize(
    ("reducer", "count", "density"), [("exact", 1, "nid"), ("exact", 3, "kernel"), ("dlsa", 2, "kernel")]
)
def test_a_quantile_on_a_grid_is_flagged_only_where_the_fit_keeps_to_it(reducer, count, density):
    def flagged(data, predictors):
        mapper = {**LINEAR, "kind": "quantile", "predictors": predictors, "density": density}
        return warning(fit(data, mapper, reducer, count), "grid")

    # The step is 1, and the median of a group of n rows has the standard error 10·√(π/2n).
    step = float(re.search(r"about (\S+) standard", flagged(rounded(10), ["x"]))[1])
    assert step == pytest.approx(0.1 / np.sqrt(np.pi / (8000 / (count if reducer == "dlsa" else 1))), rel=0.2)
    assert not flagged(rounded(300), ["x"])
    assert not flagged(rounded(10, slope=4.3), ["x", "z"])


def counts(mean, extra):
    rng = np.random.default_rng(0)
    x, frailty = rng.normal(size=2000), rng.gamma(1 / extra, extra, 2000) if extra else 1
    trials, means = rng.integers(1, 40, 2000), mean * np.exp(0.3 * x) * frailty
    share = rng.binomial(trials, means / (means + 5)) / trials
    return pl.DataFrame({"x": x, "count": rng.poisson(means), "trials": trials, "share": share})


POISSON = {"kind": "glm", "family": "poisson", "response": "count", "predictors": ["x"]}
BINOMIAL = {**POISSON, "family": "binomial", "response": "share", "weights": "trials"}


@pytest.mark.parametrize("mapper", [POISSON, BINOMIAL], ids=["poisson", "binomial"])
@pytest.mark.parametrize("reducer", ["exact", "dlsa"])
def test_overdispersion_is_flagged_with_its_size(mapper, reducer):
    data = counts(4, 0.5)
    quasi = fit(data, {**mapper, "dispersion": "pearson"})
    found = re.search(r"is about (\S+),", warning(fit(data, mapper, reducer, 3), "dispersion: pearson"))
    assert float(found[1]) == pytest.approx(quasi.details["dispersion"], rel=0.1)
    assert not quasi.warnings
    for mean in (4, 0.01):
        assert not warning(fit(counts(mean, 0), mapper, reducer, 3), "dispersion")


def test_a_variance_from_the_residuals_needs_no_dispersion():
    assert not warning(fit(counts(4, 0.5), {**POISSON, "variance": "robust"}), "dispersion")
    assert not warning(fit(counts(4, 0.5), POISSON, "rao_cd", 2), "dispersion")


@pytest.mark.parametrize("reducer", ["exact", "dlsa"])
def test_a_log_binomial_fit_on_the_boundary_is_named(reducer):
    mapper = {**LINEAR, "family": "binomial", "link": "log", "predictors": ["x"]}
    steep = DATA.with_columns(y=pl.col("x") + pl.col("binary") > 1)
    result = fit(steep, mapper, reducer, 2)
    assert "poisson with variance: robust" in warning(result, "boundary")
    assert not warning(result, "rounds")
    assert not fit(DATA.with_columns(y=pl.col("count") > 2), {**mapper, "predictors": ["group"]}, reducer, 2).warnings


def test_sampling_weights_that_vary_in_a_cluster_rule_out_a_working_correlation():
    mapper = {**REGRESSIONS["gee"], "weights": "w", "weighting": "sampling"}
    assert warning(fit(DATA, mapper), "vary within clusters")
    assert not fit(DATA.with_columns(w=1 + pl.col("id") % 3), mapper).warnings
