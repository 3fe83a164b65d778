"""A Cox model from totals over sites. The pooled fits that it is held to are checked against R in test_cox*.py."""

import itertools

import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study
from masked import MaskedStudy

import metafw
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT, Census
from metafw_plugins.mappers.cox.masked.events import Events
from metafw_plugins.mappers.cox.masked.merging import merged, without_thin_cuts
from metafw_plugins.mappers.cox.masked.risks import CellRisks
from metafw_plugins.mappers.cox.risk_sets import Timeline

DATA = study(400).with_columns(entry=(pl.col("time") * pl.col("visit") / 5).floor(), offset=900 + pl.col("w") / 4)
COX = {**REGRESSIONS["cox"], "baseline": "common", "levels": {"group": ["a", "b", "c"]}}
BY_SITE = {"strata": "site", "levels": {"site": ["east", "north", "west"]}}
PLAIN = {**REGRESSIONS["cox"], "baseline": "common", "predictors": ["x", "z"]}


def masked(data, mapper, folder, min_rows=5, tables=None, tolerance=1e-6):
    tables = tables or {"tiny": data[:4], "one": data[4:32], "other": data[32:]}
    run = MaskedStudy(
        {"mapper": mapper, "reducer": {"kind": "exact", "tolerance": tolerance}}, tables, folder, min_rows
    )
    return run.run(), run.seen


def statistics(result):
    return [test["statistic"] for test in result.ph_tests]


def daily(rows, follow_up=np.inf, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, rows))
    life, end = rng.exponential(np.exp(-0.6 * x)), follow_up * rng.uniform(0.5, 1, rows)
    return pl.DataFrame({"x": x, "z": z, "time": np.ceil(365 * np.minimum(life, end)), "event": (life <= end) * 1})


def test_with_the_guards_off_the_fit_is_the_pooled_one(tmp_path):
    options = {**BY_SITE, "entry": "entry", "offset": "offset", "weights": "amount", "cluster": "id", "ph_test": True}
    data, mapper = DATA[:120].with_columns(pl.col("time", "entry") / 12), {**PLAIN, **options, "weighting": "precision"}
    (result, _), expected = masked(data, mapper, tmp_path, 0), fit(data, mapper)
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert (result.fit, result.warning_codes) == (pytest.approx(expected.fit), expected.warning_codes)
    assert statistics(result) == pytest.approx(statistics(expected), rel=1e-4)
    times = data["time"][:20]
    np.testing.assert_allclose(
        result.predict(data[:9], times=times), expected.predict(data[:9], times=times), atol=1e-6
    )


def test_times_that_pass_are_not_merged(tmp_path):
    data = DATA.with_columns((pl.col("time") // 8).clip(0, 3))
    mapper = {**PLAIN, "ties": "breslow", "weights": "w", "variance": "robust"}
    (result, _), expected = masked(data, mapper, tmp_path), fit(data, mapper)
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert "time_cells" not in result.details


def test_daily_times_are_merged_into_cells_that_pass(tmp_path):
    data, mapper = daily(600, follow_up=0.8), {**PLAIN, "ph_test": True}
    (result, seen), expected = masked(data, mapper, tmp_path), fit(data, mapper)
    np.testing.assert_allclose((result.estimate - expected.estimate) / expected.std_error, 0, atol=0.04)
    np.testing.assert_allclose(result.std_error, expected.std_error, rtol=0.002)
    assert statistics(result) == pytest.approx(statistics(expected), abs=0.1)
    assert result.fit["null_log_likelihood"] == pytest.approx(expected.fit["null_log_likelihood"])
    times = [1, 30, 200]
    np.testing.assert_allclose(
        result.predict(data[:9], times=times), expected.predict(data[:9], times=times), atol=2e-3
    )
    (rows,) = [total.cells[:, 0] for question, total in seen if type(question).__name__ == "SumCells"]
    assert (rows.min(), rows.sum(), len(rows)) == (5, 600, result.details["time_cells"])
    assert result.warning_codes == expected.warning_codes


def test_few_at_risk_bring_a_warning(tmp_path):
    data = daily(60)
    (result, _), expected = masked(data, PLAIN, tmp_path, tolerance=0.01), fit(data, PLAIN)
    assert result.warning_codes == ["merged-times"]
    said = float(result.warnings[0].split(" by ")[1].split()[0])
    assert np.abs((result.estimate - expected.estimate) / expected.std_error).max() < said < 1


def test_short_spells_leave_the_risk_sets_positive(tmp_path):
    data = daily(150).with_columns(entry=pl.int_range(150) * 20).with_columns(pl.col("time") + pl.col("entry"))
    mapper = {**PLAIN, "entry": "entry"}
    (result, _), expected = masked(data, mapper, tmp_path), fit(data, mapper)
    assert result.warning_codes == ["merged-times"]
    np.testing.assert_allclose((result.estimate - expected.estimate) / expected.std_error, 0, atol=1)


def test_a_level_with_no_event_is_still_separated(tmp_path):
    data = daily(150, follow_up=0.8).with_columns(z=(pl.col("z") > 0.8) * (1 - pl.col("event")))
    assert "separation" in masked(data, PLAIN, tmp_path, tolerance=0.01)[0].warning_codes


def test_a_baseline_for_each_site_equals_r(tmp_path):
    """survival 3.5's figures, with strata(site). A site with one censored row adds nothing."""
    tables = {name: rows for (name,), rows in DATA.group_by("site")}
    tables["lone"] = DATA[:1].with_columns(event=0, time=0.0)
    result, _ = masked(DATA, {**COX, "baseline": None, "ph_test": True}, tmp_path, tables=tables)
    measures = [result.fit[name] for name in ("null_log_likelihood", "log_likelihood", "events")]
    assert measures == pytest.approx([-1002.16493, -973.073041, 252.0])
    assert statistics(result) == pytest.approx([0.0132196764, 0.0362993408, 1.19896733, 1.24394637], rel=1e-5)
    assert result.warning_codes == ["stratified-by-partition"]
    assert "each of the 4 has" in result.warnings[0]
    common = fit(DATA, {**PLAIN, "predictors": ["x"]})
    assert "strata sites" in " ".join(str(metafw.compare(common, result, measures=["strata"])).split())


def test_a_small_stratum_is_refused(tmp_path):
    data = DATA.with_columns(a=pl.int_range(400) // 200, b=(pl.int_range(400) > 196) * 1)
    with pytest.raises(metafw.InputError, match="1 of them has fewer than 5 rows"):
        masked(data, {**PLAIN, "strata": ["a", "b"], "levels": {"a": [0, 1], "b": [0, 1]}}, tmp_path)


def census_of(counts):
    slots = np.arange(counts.shape[1], dtype=float)
    timeline = Timeline(strata=0 * slots, ticks=slots, stretch=slots < 0, resolution=1.0)
    return Census(timeline=timeline, latest=slots, highs=slots, counts=counts)


def test_the_last_cell_of_untied_events_counts_for_nothing():
    """Its pull is all its rows, so the term that is added takes back the whole of Efron's."""
    cells = merged(census_of(np.eye(3)[EVENT][:, None] * np.ones(10)), 5, 100, apart=True)
    pull, _ = CellRisks.alike(Events.counted(cells, 5, efron=True, uneven=False), cells.rows).pulls()
    assert pull[-1] == pytest.approx(5)


def test_a_few_censored_rows_among_events_are_not_told_apart():
    counts = np.array([[0, 2, 0], [9, 9, 9], [0, 0, 0]], float)
    events = Events.counted(merged(census_of(counts), 5, 100, apart=True), 5, efron=True, uneven=False)
    assert np.array_equal(events.credits[CENSORED], events.credits[EVENT])


@pytest.mark.parametrize("seed", range(20))
def test_no_entries_less_exits_are_a_few_rows(seed):
    rng = np.random.default_rng(seed)
    entries, kinds = rng.integers(14, size=30), rng.integers(2, size=30)
    exits, counts = entries + rng.integers(1, 6, 30), np.zeros((3, 19))
    np.add.at(counts, (np.append(kinds, [ENTRY] * 30), np.append(exits, entries)), 1)
    cells = merged(census_of(counts), 5, 100, apart=bool(seed % 2))
    overlaps = np.zeros((cells.exits, len(cells) - cells.exits))
    np.add.at(overlaps, (cells.index[kinds, exits], cells.index[ENTRY, entries] - cells.exits), 1)
    cells = without_thin_cuts(cells, overlaps, 5)
    chosen = np.array(list(itertools.product([False, True], repeat=len(cells))))
    differing = (chosen[:, cells.index[kinds, exits]] != chosen[:, cells.index[ENTRY, entries]]).sum(axis=1)
    assert differing[differing > 0].min() >= 5
