import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import REGRESSIONS, assert_same_answer, fit, study
from scipy.special import expit

import metafw

GEE = {**REGRESSIONS["gee"], "time": "visit"}
# Unequal clusters, some of one row, with gaps in time and in no order.
DATA = study().sample(fraction=0.7, shuffle=True, seed=3)


def plain(data):
    group = data["group"].to_numpy()
    return np.column_stack([np.ones(len(data)), data["x"], data["z"], group == "b", group == "c"])


def by_definition(correlation, logistic):
    """Liang and Zeger's iteration, with each cluster's matrix written out."""
    x, y = plain(DATA), DATA["binary" if logistic else "y"].to_numpy()
    ids, times, beta = DATA["id"].to_numpy(), DATA["visit"].to_numpy(), np.zeros(5)
    same, lag = (ids[:, None] == ids) & ~np.eye(len(y), dtype=bool), np.abs(times[:, None] - times)
    for _ in range(25):
        mean = expit(x @ beta) if logistic else x @ beta
        root = np.sqrt(mean * (1 - mean)) if logistic else np.ones(len(y))
        r = (y - mean) / root
        products = np.outer(r, r) / np.mean(r**2)
        if correlation == "unstructured":
            pairs = [[same & np.outer(times == j, times == k) for k in range(4)] for j in range(4)]
            alpha = np.array([[products[cell].mean() if cell.any() else 1 for cell in row] for row in pairs])
            working = alpha[np.ix_(times, times)]
        else:
            alpha = products[same & (lag == 1) if correlation == "ar1" else same].mean()
            working = alpha ** (lag if correlation == "ar1" else lag > 0)
        scores, sensitivity = [], 0
        for rows in (np.flatnonzero(ids == one) for one in np.unique(ids)):
            left = np.linalg.solve(working[np.ix_(rows, rows)], root[rows, None] * x[rows]).T
            scores.append(left @ r[rows])
            sensitivity += left @ (root[rows, None] * x[rows])
        influence = np.linalg.solve(sensitivity, np.transpose(scores))
        beta = beta + influence.sum(axis=1)
    return beta, np.sqrt(np.sum(influence**2, axis=1)), alpha


@pytest.mark.parametrize(
    ("correlation", "logistic"),
    [("exchangeable", False), ("exchangeable", True), ("ar1", False), ("unstructured", False)],
)
def test_it_follows_its_definition(correlation, logistic):
    family = {"family": "binomial", "response": "binary"} if logistic else {}
    result = fit(DATA, {**GEE, **family, "correlation": correlation}, partitioner=4)
    beta, errors, alpha = by_definition(correlation, logistic)
    assert_same_answer(result, beta, errors)
    np.testing.assert_allclose(result.details["correlation"], alpha, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "response", "oracle"),
    [("poisson", "count", sm.families.Poisson()), ("gamma", "amount", sm.families.Gamma(sm.families.links.Log()))],
)
def test_it_is_close_to_statsmodels_whose_moments_have_a_correction(family, response, oracle):
    data = DATA.sort("id")
    model = sm.GEE(
        data[response].to_numpy(), plain(data), data["id"].to_numpy(), None, oracle, sm.cov_struct.Exchangeable()
    )
    expected = model.fit()
    result = fit(DATA, {**GEE, "family": family, "link": "log", "response": response}, partitioner=3)
    assert_same_answer(result, expected.params, expected.bse, 0.005)


def test_without_pairs_it_falls_back_to_independence_and_says_so():
    result = fit(DATA.with_columns(pl.col("visit") * 7), {**GEE, "correlation": "ar1"}, partitioner=3)
    expected = fit(DATA, {**GEE, "correlation": "independence"})
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert any("independence" in warning for warning in result.warnings)


def test_a_cluster_of_100000_rows_keeps_the_correlation_valid():
    data = study(104_000).with_columns(id=pl.max_horizontal("id", 24_999), y=pl.col("x") + (-1) ** pl.col("visit"))
    result = fit(data, GEE, partitioner=2)
    assert result.details["correlation"] > -1 / 99_999
    assert result["x"].estimate == pytest.approx(1, abs=0.02)
    assert any("valid range" in warning for warning in result.warnings)


def test_a_cluster_that_spans_partitions_is_refused():
    with pytest.raises(metafw.InputError, match=r'"id" span partitions by "visit"'):
        fit(DATA, GEE, partitioner="visit")


def test_a_repeated_time_in_a_cluster_is_refused():
    with pytest.raises(metafw.InputError, match="repeat the visit"):
        fit(DATA.with_columns(pl.col("visit") // 2), {**GEE, "correlation": "ar1"})
