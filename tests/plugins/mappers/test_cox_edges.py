"""Times that differ by rounding, strata with no rows or no events, and terms with no estimate."""

import json

import edges
import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit

import metafw
from metafw_plugins.mappers.cox import common

DATA = edges.spells()
MONTHS = np.arange(1, 7) / 12


def cox(formula, partitioner=3, data=DATA, **options):
    return fit(data, {"kind": "cox", "formula": formula, **options}, partitioner=partitioner)


def as_first_stored(result, folder):
    result.save(folder / "result.json")
    document = json.loads((folder / "result.json").read_text())
    del document["model"]["baseline"]["tolerance"], document["model"]["baseline"]["without_events"]
    (folder / "result.json").write_text(json.dumps(document))
    return metafw.load(folder)


@pytest.mark.parametrize("partitioner", [1, 7])
@pytest.mark.parametrize("times", ["stop", "start, stop"])
def test_times_that_differ_by_rounding_are_tied_as_in_coxph(times, partitioner):
    result, expected = cox(f"Surv({times}, died) ~ x", partitioner), edges.in_r(times)
    assert_same_answer(result, expected["estimate"], np.array(expected["std_error"]))
    assert result.fit["log_likelihood"] == pytest.approx(expected["log_likelihood"])
    np.testing.assert_allclose(result.predict(pl.DataFrame({"x": [0.5]}), times=MONTHS)[0], expected["survival"], 1e-5)


def test_they_are_tied_in_bins_too(monkeypatch):
    monkeypatch.setattr(common, "_FEWEST_EXACT", 50)
    monkeypatch.setattr(common, "_MOST_EXACT", 50)
    monkeypatch.setattr(common, "_CENSUS", 0.1)
    noise = np.random.default_rng(0).uniform(0, 1e-9, len(DATA))
    result = cox("Surv(stop, died) ~ x", data=DATA.with_columns(pl.col("stop") + noise))
    assert "time_bins" in result.details
    assert_same_answer(result, edges.in_r("stop")["estimate"], np.array(edges.in_r("stop")["std_error"]), 0.02)


def test_time_stamps_a_second_apart_are_not_tied():
    result, expected = cox("Surv(I(months + 1.7e9), died) ~ x"), edges.in_r("stop")
    assert_same_answer(result, expected["estimate"], np.array(expected["std_error"]))


def test_a_long_tail_does_not_tie_the_early_events():
    """Only the order of the times counts. coxph needs timefix = FALSE for this."""
    data = DATA.with_columns(rank=pl.col("months").rank("ordinal")).with_columns(t=1.0 * pl.col("rank"))
    data = data.with_columns(t=pl.when(pl.col("rank") > len(data) - 5).then(pl.col("t") * 1e8).otherwise("t"))
    result, expected = (cox(f"Surv({time}, died) ~ x", data=data) for time in ("t", "rank"))
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_survival_does_not_depend_on_a_columns_origin():
    result = cox("Surv(stop, died) ~ x", data=DATA.with_columns(pl.col("x") + 1e8))
    predicted = result.predict(pl.DataFrame({"x": [1e8 + 0.5]}), times=MONTHS)[0]
    np.testing.assert_allclose(predicted, edges.in_r("stop")["survival"], 1e-5)


def test_an_older_result_reaches_its_event_times_too(tmp_path):
    result = as_first_stored(cox("Surv(I(months / 12), died) ~ x"), tmp_path)
    predicted = result.predict(pl.DataFrame({"x": [0.5]}), times=MONTHS)[0]
    np.testing.assert_allclose(predicted, edges.in_r("stop")["survival"], 1e-5)


def test_nobody_fails_in_a_stratum_without_events_and_nothing_is_known_of_one_without_rows(tmp_path):
    result, rows = cox("Surv(months, died) ~ x + strata(a, b)"), pl.DataFrame({"x": 0, "a": [0, 1, 1], "b": [2, 2, 0]})
    without_events, without_rows, usual = result.predict(rows, times=5)[:, 0]
    assert (without_events, np.isnan(without_rows), 0.3 < usual < 0.8) == (1, True, True)
    np.testing.assert_equal(as_first_stored(result, tmp_path).predict(rows, times=5)[:, 0], [np.nan, np.nan, usual])


def test_a_separated_level_leaves_the_others_their_curves():
    data, rows = DATA.with_columns(safe=(pl.col("b") == 2) * 1), pl.DataFrame({"x": [0.5], "safe": [0]})
    result, without = (
        cox("Surv(months, died) ~ x + safe", data=data),
        cox("Surv(months, died) ~ x", data=data.filter(safe=0)),
    )
    assert "separation" in result.warning_codes
    np.testing.assert_allclose(result.predict(rows, times=[2, 9]), without.predict(rows, times=[2, 9]), 1e-4)


@pytest.mark.parametrize("partitioner", [1, 3])
def test_an_empty_term_has_no_part_in_the_test_of_proportional_hazards(partitioner):
    tests = cox("Surv(months, died) ~ x + beds + strata(a)", partitioner, ph_test=True).ph_tests
    assert [test["df"] for test in tests] == [1, 0, 1]
    assert tests[-1]["statistic"] == pytest.approx(edges.in_r("ph_test")["statistic"], rel=1e-4)
