import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit, study
from scipy import stats

from metafw.numerics import lp_scores, lp_statistics


def by_definition(x, y, order):
    """Correlations with the QR-orthogonalised powers of the mid-rank."""
    used = ~np.isnan(x + y)
    u = (stats.rankdata(x[used]) - 0.5) / used.sum()
    q, r = np.linalg.qr(np.vander(u - 0.5, order + 1, increasing=True))
    return [np.corrcoef(score, stats.rankdata(y[used]))[0, 1] for score in (q * np.sign(np.diag(r))).T[1:]]


@pytest.mark.parametrize("response", ["binary", "count", "y"])
def test_statistics_follow_their_definition_with_ties_and_gaps(response):
    data = study()
    x, y = data["x"].to_numpy().round(1), data[response].to_numpy().astype(float)
    x[::5], y[::7] = np.nan, np.nan
    statistics, n = lp_statistics(x, y, 6)
    np.testing.assert_allclose(statistics, by_definition(x, y, 6), atol=1e-12)
    assert n == np.sum(~np.isnan(x + y))


def test_the_first_order_is_spearmans_and_phi():
    data = study().with_columns(flag=pl.col("x") > 0)
    result = fit(data, {"kind": "lp", "response": "binary", "predictors": ["z", "flag"], "order": 2})
    assert result["LP1(z)"].estimate == pytest.approx(stats.spearmanr(data["z"], data["binary"]).statistic)
    assert result["LP1(flag)"].estimate == pytest.approx(np.corrcoef(data["flag"], data["binary"])[0, 1])
    assert result["LP1(z)"].std_error == pytest.approx(1200**-0.5)
    assert np.isnan(result["LP2(flag)"].estimate)
    present = np.isfinite(result.estimate)
    adjusted = stats.false_discovery_control(result.columns["p_value"][present])
    np.testing.assert_allclose(result.columns["p_adjusted"][present], adjusted)


def test_scores_stay_orthonormal_up_to_the_last_order():
    x = np.repeat(np.arange(30.0), np.arange(1, 31))
    scores = lp_scores(x, order=50)(x)
    np.testing.assert_allclose(scores @ scores.T / len(x), np.eye(29), atol=1e-9)


def test_weights_equal_repeated_rows():
    data, mapper = study(), {"kind": "lp", "response": "count", "predictors": ["x", "group"], "order": 2}
    repeated = fit(data[np.repeat(np.arange(1200), data["w"])], mapper, partitioner="site")
    weighted = fit(data, {**mapper, "weights": "w"}, partitioner="site")
    assert_same_answer(weighted, repeated.estimate, repeated.std_error, 1e-9)


def test_text_ranks_in_level_order():
    mapper = {"kind": "lp", "response": "y", "predictors": ["group"]}
    backwards = fit(study(), {**mapper, "levels": {"group": ["c", "b", "a"]}})
    assert backwards.estimate == pytest.approx(-fit(study(), mapper).estimate)


def test_a_row_counts_if_any_predictor_uses_it():
    data = pl.DataFrame({"y": [0, 1, 0, 1, 1, None], "a": [1, 2, None, 4, None, 6], "b": [1, None, 3, 5, None, 6]})
    rows = fit(data, {"kind": "lp", "response": "y"}).rows
    assert (rows.used, rows.dropped) == (4, {"missing y": 1, "no predictor present": 1})


def test_a_partition_with_a_constant_response_is_left_out():
    data = study().with_columns(binary=pl.when(site="east").then(0).otherwise("binary"))
    mapper = {"kind": "lp", "response": "binary", "predictors": ["x"]}
    result, rest = (
        fit(data, mapper, partitioner="site"),
        fit(data.filter(pl.col("site") != "east"), mapper, None, "site"),
    )
    assert result.partitions.status == ("too little data", "ok", "ok")
    assert_same_answer(result, rest.estimate, rest.std_error, 1e-12)
