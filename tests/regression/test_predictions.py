"""Predictions and their intervals at the edges, against R."""

import numpy as np
import polars as pl
import pytest
from helpers import fit
from reference import ROWS, in_r
from scipy import special, stats

import metafw

LOGISTIC = {"kind": "glm", "family": "binomial", "formula": "event ~ x + ward"}
WARDS = pl.DataFrame({"x": 0.5, "ward": ["a", "b", "c", "none", "only"]})


def link_intervals(case, reach):
    link, error = np.array(list(in_r(case).values())).T
    return link[:, None] + reach * error[:, None] * [0, -1, 1]


def test_a_gamma_interval_whose_link_crosses_zero_has_no_upper_end():
    near, far = link_intervals("gamma link", stats.t.ppf(0.975, len(ROWS) - 2))
    assert far[1] < 0 < far[0]
    result = fit(ROWS, {"kind": "glm", "family": "gamma", "formula": "amount ~ x"})
    found = result.predict(pl.DataFrame({"x": [0, 4]}), interval="confidence")
    np.testing.assert_allclose(found, [1 / near[[0, 2, 1]], [1 / far[0], 1 / far[2], np.inf]], rtol=1e-5)


@pytest.mark.parametrize("first", ["a", "none"])
def test_separated_levels_leave_the_other_rows_their_predictions(tmp_path, first):
    """With a separated reference level, no contrast has an estimate, nor the intercept."""
    levels = list(dict.fromkeys([first, *WARDS["ward"]]))
    fit(ROWS, {**LOGISTIC, "levels": {"ward": levels}}, partitioner=3).save(tmp_path / "result.json")
    result, links = metafw.load(tmp_path), link_intervals("link beside separated", stats.norm.ppf(0.975))
    expected = [*special.expit(links), [0, np.nan, np.nan], [1, np.nan, np.nan]]
    np.testing.assert_allclose(result.predict(WARDS, interval="confidence"), expected, atol=1e-5)
    np.testing.assert_allclose(result.predict(WARDS, "link"), [*links[:, 0], np.nan, np.nan], atol=1e-5)


@pytest.mark.parametrize(
    "mapper",
    [
        {**LOGISTIC, "cluster": "firm", "small_sample": True, "standardize": True},
        {**LOGISTIC, "link": "probit"},
        {"kind": "ordinal", "formula": "event ~ x + ward"},
        {"kind": "multinomial", "formula": "event ~ x + ward"},
        {**LOGISTIC, "family": "poisson", "absorb": "year"},
    ],
    ids=["corrected", "probit", "ordinal", "multinomial", "absorb"],
)
def test_those_are_the_predictions_of_the_fit_without_the_separated_rows(mapper):
    rows, new = ROWS.filter(pl.col("ward") != "only"), WARDS[:3].with_columns(year=2001)
    interval = None if "absorb" in mapper else "confidence"
    found, expected = (
        fit(own, mapper).predict(new, interval=interval) for own in (rows, rows.filter(pl.col("ward") != "none"))
    )
    np.testing.assert_allclose(found, expected, atol=2e-5)


def test_after_one_round_only_the_rows_that_need_an_empty_term_have_no_prediction():
    assert np.isnan(fit(ROWS, LOGISTIC, "dlsa", 2).predict(WARDS)).tolist() == [False] * 3 + [True] * 2
    with pytest.raises(metafw.InputError, match=r"cannot predict.*exact"):
        fit(ROWS, {**LOGISTIC, "levels": {"ward": ["none", "only", "a", "b", "c"]}}, "dlsa", 2).predict(WARDS)


def test_a_time_stamp_leaves_the_intervals_as_they_are():
    mapper = {**LOGISTIC, "formula": "event ~ x + age", "cluster": "firm", "small_sample": True}
    tables = ROWS, ROWS.with_columns(pl.col("age") + 1.6e9)
    np.testing.assert_allclose(*(fit(own, mapper).predict(own, interval="confidence") for own in tables), rtol=1e-5)


def test_new_rows_may_be_in_files_and_have_the_specs_missing_values(tmp_path):
    result = fit(ROWS, {"kind": "glm", "formula": "y ~ age"}, source={"missing": ["-9"]})
    new = pl.DataFrame({"age": [30, -9, 60]})
    new.write_csv(first := tmp_path / "first.csv")
    new.reverse().write_parquet(second := tmp_path / "second.parquet")
    expected = result.estimate[0] + result.estimate[1] * np.array([30, np.nan, 60])
    for data in (new, first, str(first)):
        np.testing.assert_allclose(result.predict(data), expected)
    np.testing.assert_allclose(result.predict([first, second]), [*expected, *expected[::-1]])
    with pytest.raises(metafw.InputError, match=r"absent\.csv"):
        result.predict(tmp_path / "absent.csv")
