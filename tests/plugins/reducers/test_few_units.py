"""Partitions with few clusters or rows, whose own V is too small."""

import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit, study
from scipy import stats

import metafw

CLUSTERED = {"kind": "glm", "response": "y", "predictors": ["x"], "cluster": "id"}


def clustered(sites, clusters, size=10, seed=0, slopes=0.0):
    """Both x and the error are half shared within a cluster. The mean slope is 0.5."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(sites * clusters), size)
    x, noise = (rng.normal(size=sites * clusters)[ids] + rng.normal(size=len(ids)) for _ in range(2))
    slope = 0.5 + slopes * rng.normal(size=sites)[ids // clusters]
    return pl.DataFrame({"site": ids // clusters, "id": ids, "x": x, "y": slope * x + noise})


def least_squares(data):
    """The estimate and its cluster-robust standard errors."""
    x, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()
    bread = np.linalg.inv(x.T @ x)
    scores = np.array([np.bincount(data["id"], column * (y - x @ bread @ x.T @ y)) for column in x.T])
    return bread @ x.T @ y, np.sqrt(np.diag(bread @ scores @ scores.T @ bread))


@pytest.mark.parametrize("clusters", [1, 3])
@pytest.mark.parametrize("select", [None, "dbic"])
def test_dlsa_takes_its_sandwich_at_the_combined_answer(clusters, select):
    data = clustered(40, clusters)
    result = fit(data, CLUSTERED, {"kind": "dlsa", "select": select}, "site")
    assert_same_answer(result, *least_squares(data), 1e-8)
    assert not result.warnings
    if select:
        assert result["(Intercept)"].sparse_estimate == pytest.approx(result.estimate[0])


def test_without_the_check_one_cluster_a_partition_still_gives_the_pooled_sandwich():
    result = fit(data := clustered(40, 1), CLUSTERED, {"kind": "dlsa", "check": False}, "site")
    assert_same_answer(result, *least_squares(data), 1e-8)
    assert "reducer.check: true" in result.warnings[0]


@pytest.mark.parametrize("reducer", ["fixed_effects", "rao_cd", {"kind": "rao_cd", "rounds": 0}])
def test_weights_from_one_cluster_a_partition_give_errors_of_the_right_size_and_a_warning(reducer):
    result = fit(data := clustered(40, 1), CLUSTERED, reducer, "site")
    np.testing.assert_allclose(result.std_error, least_squares(data)[1], rtol=0.4)
    assert any("intervals too narrow" in warning for warning in result.warnings)


@pytest.mark.parametrize(("clusters", "warns"), [(5, True), (100, False)])
def test_an_average_of_sandwiches_from_few_clusters_is_flagged(clusters, warns):
    result = fit(clustered(10, clusters), CLUSTERED, {"kind": "average", "check": False}, "site")
    assert any("use those up" in warning for warning in result.warnings) == warns


@pytest.mark.parametrize(("clusters", "warns"), [(20, True), (200, False)])
def test_rao_cd_needs_many_clusters_a_partition(clusters, warns):
    result = fit(clustered(5, clusters), CLUSTERED, "rao_cd", "site")
    assert any("intervals too narrow" in warning for warning in result.warnings) == warns


@pytest.mark.parametrize("clusters", [3, 5, 12])
def test_sites_of_few_clusters_that_share_one_slope_agree(clusters):
    result = fit(clustered(60, clusters), CLUSTERED, "exact", "site")
    assert not result.warnings
    assert not result["x"].i2 > 0.25


def test_sites_of_few_clusters_that_differ_are_still_seen_to():
    result = fit(clustered(30, 12, slopes=1.0), CLUSTERED, "exact", "site")
    assert "disagree beyond chance about x" in result.warnings[0]


@pytest.mark.parametrize(("slopes", "rejects"), [(0.0, False), (0.3, True)])
def test_hansens_test_keeps_its_level_in_small_partitions(slopes, rejects):
    data = clustered(100, 60, size=1, slopes=slopes).with_columns(
        **{f"z{j}": np.random.default_rng(j + 1).normal(size=6000) for j in range(3)}
    )
    result = fit(data.drop("id"), {"kind": "glm", "response": "y"}, "rao_cd", "site")
    assert result.details["hansen"]["df"] == 99 * 5
    assert (result.details["hansen"]["p_value"] < 0.01) == rejects


def test_the_gap_of_a_gee_is_from_the_fit_with_the_pooled_correlation():
    data = clustered(40, 1, size=25)
    data = data.with_columns(y=pl.col("y") + pl.col("x").mean().over("id"))
    mapper = {**CLUSTERED, "kind": "gee", "correlation": "exchangeable"}
    result, pooled = fit(data, mapper, "dlsa", "site"), fit(data, mapper)
    assert result.pooled_gap == pytest.approx(
        np.max(np.abs(result.estimate - pooled.estimate) / pooled.std_error), 0.01
    )
    assert result.pooled_gap > 5


@pytest.mark.parametrize(("rows", "cause"), [(60, "no estimate or no standard error"), (130, "exact reducer")])
def test_a_ridge_on_too_few_rows_is_not_passed_by_the_check(rows, cause):
    x = np.random.default_rng(0).normal(size=(101, rows))
    data = pl.DataFrame({**{f"x{j}": x[j] for j in range(100)}, "y": x[0] + x[100]})
    result = fit(data, {"kind": "glm_lasso", "response": "y", "penalty": 0.1, "ridge": 1})
    assert (result.pooled_gap is None) == (rows < 100)
    assert any(cause in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("sites", "interval", "warns"), [(3, "normal", True), (3, "knapp_hartung", False), (15, "normal", False)]
)
def test_random_effects_on_few_partitions_point_to_knapp_hartung(sites, interval, warns):
    data, reducer = clustered(sites, 300, size=1, slopes=0.5), {"kind": "random_effects", "interval": interval}
    result = fit(data, {**CLUSTERED, "cluster": None}, reducer, "site")
    assert [("knapp_hartung" in warning) for warning in result.warnings] == [True] * warns


@pytest.mark.parametrize(
    ("options", "warned"),
    [({}, False), ({"response": "rare"}, True), ({"weights": "skewed", "weighting": "sampling"}, True)],
)
def test_rare_events_and_uneven_weights_make_the_weights_of_rao_cd_noisy(options, warned):
    data = study(3000).with_columns(rare=pl.col("z") > 19.7, skewed=(2 * pl.col("x").reverse()).exp())
    mapper = {"kind": "glm", "family": "binomial", "response": "binary", "predictors": ["x"], **options}
    assert ("noisy-weights" in fit(data, mapper, "rao_cd", 6).warning_codes) == warned


def at_random(data, mapper, reducer, count):
    spec = {"mapper": mapper, "reducer": reducer, "partitioner": {"count": count}, "executor": "serial"}
    return metafw.run(spec, data)


@pytest.mark.parametrize("reducer", ["fixed_effects", "rao_cd"])
def test_noisy_weights_are_a_warning_only_where_an_interval_is_unlike_the_pooled_one(reducer):
    mapper, outcomes = {**CLUSTERED, "cluster": None, "variance": "robust"}, set()
    for seed in range(12):
        data = clustered(1, 240, size=1, seed=seed)
        result, (estimate, error) = at_random(data, mapper, reducer, 8), least_squares(data)
        gaps, reach = (result.estimate - estimate) / error, 1.96 * result.std_error / error
        worst = np.max(stats.norm.cdf(gaps - reach) + stats.norm.cdf(-gaps - reach))
        if abs(worst - 1 / 8) > 0.015:
            outcomes.add(warned := "noisy-weights" in result.warning_codes)
            assert warned == (worst > 1 / 8) == all("close to those of all rows" not in note for note in result.notes)
    assert outcomes == {True, False}


def test_a_harmless_separated_partition_is_a_note_unless_it_means_something_or_is_unchecked():
    rng = np.random.default_rng(1)
    data = pl.DataFrame({"x": rng.integers(2, size=2400), "y": rng.random(2400) < 0.015, "site": np.arange(2400) % 8})
    data = data.with_columns(time=rng.random(2400))
    mapper = {"kind": "cox", "time": "time", "event": "y", "predictors": ["x"]}
    checked = at_random(data, mapper, "dlsa", 8)
    assert "local-fits-failed" not in checked.warning_codes
    assert any(note.startswith("Separated in") for note in checked.notes)
    unchecked = at_random(data, mapper, {"kind": "dlsa", "check": False}, 8)
    assert "local-fits-failed" in unchecked.warning_codes
    assert "local-fits-failed" in fit(data, mapper, "dlsa", "site").warning_codes
