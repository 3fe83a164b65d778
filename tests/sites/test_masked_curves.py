"""`kaplan_meier` under masks: R's curves as far as the guards allow, and no group or weight of a few rows."""

import numpy as np
import polars as pl
import pytest
from masked import MaskedStudy

import metafw
from metafw_plugins.mappers.kaplan_meier.masked.cells import CountGroups, SumWeights

pytestmark = pytest.mark.usefixtures("unsaved")

N = 900
RANDOM = np.random.default_rng(5)
ARM = RANDOM.integers(2, size=N)
ONSET, END = np.ceil(RANDOM.exponential(500 * np.exp(-ARM / 3))), np.ceil(RANDOM.uniform(0, 1500, N))
ROWS = pl.DataFrame(
    {
        "arm": ARM,
        "time": np.minimum(ONSET, END),
        "event": (ONSET <= END).astype(int),
        "cause": (ONSET <= END) * RANDOM.integers(1, 3, N),
        "w": RANDOM.uniform(1, 3, N),
        "repeats": RANDOM.integers(1, 4, N),
    }
).with_columns(entry=(pl.col("time") * RANDOM.random(N) * (RANDOM.random(N) < 0.3)).floor())
CURVES = {"kind": "kaplan_meier", "time": "time", "event": "event", "by": "arm", "levels": {"arm": [0, 1]}}
TIMED = {**CURVES, "times": [100, 365, 730]}
SAMPLED = {"weights": "w", "weighting": "sampling"}
LATE_CAUSE = {"event": "cause", "cause": 2, "entry": "entry"}


def study_of(folder, mapper, rows=ROWS, min_rows=5):
    """Two of the sites have one row and three."""
    return MaskedStudy({"mapper": mapper}, {"one": rows[:1], "three": rows[1:4], "rest": rows[4:]}, folder, min_rows)


def both(folder, mapper, rows=ROWS, min_rows=5):
    return study_of(folder, mapper, rows, min_rows).run(), metafw.run({"mapper": mapper, "executor": "serial"}, rows)


def column(result, table, field):
    return np.array(result.tables[table].columns[field], float)


def assert_same(ours, pooled):
    for name in ("curves", "medians", "log_rank"):
        for field in pooled.tables[name].columns.keys() - {"term", "group"}:
            exact = pytest.approx(column(pooled, name, field), rel=1e-9, abs=1e-12, nan_ok=True)
            assert column(ours, name, field) == exact, (name, field)
    assert ours.warning_codes == pooled.warning_codes


@pytest.mark.parametrize("options", [{}, {"weights": "repeats"}, SAMPLED, {**LATE_CAUSE, **SAMPLED}])
def test_curves_are_within_a_fraction_of_their_error(tmp_path, options):
    ours, pooled = both(tmp_path, {**TIMED, **options})
    errors = column(pooled, "curves", "std_error")
    assert np.all(np.abs(column(ours, "curves", "estimate") - column(pooled, "curves", "estimate")) < 0.1 * errors)
    assert column(ours, "curves", "std_error") == pytest.approx(errors, rel=0.05)
    # Up to four events on the very day are not told from those before it.
    assert column(ours, "curves", "rows_at_risk") == pytest.approx(column(pooled, "curves", "rows_at_risk"), abs=4)
    for field in ("n", "events"):
        assert column(ours, "medians", field).tolist() == column(pooled, "medians", field).tolist()
    scores = [np.sqrt(column(result, "log_rank", "statistic")) for result in (ours, pooled)]
    assert scores[0] == pytest.approx(scores[1], abs=0.05)
    if "cause" not in options:
        assert ours.warnings == []
        for field in ("estimate", "ci_low", "ci_high"):
            assert column(ours, "medians", field) == pytest.approx(column(pooled, "medians", field), rel=0.03)


@pytest.mark.parametrize("options", [{}, {**LATE_CAUSE, **SAMPLED}])
def test_with_the_guards_off_the_curves_are_exact(tmp_path, options):
    rows = ROWS[:40].with_columns((pl.col("time", "entry") - 200) / 365.25)
    ours, pooled = both(tmp_path, {**CURVES, **options}, rows, min_rows=0)
    assert_same(ours, pooled)
    assert column(ours, "steps", "time") == pytest.approx(column(pooled, "steps", "time"), rel=1e-12)


@pytest.mark.parametrize(("unit", "options"), [(1, {}), (1 / 12, SAMPLED)])
def test_times_that_all_pass_give_the_exact_curves(tmp_path, unit, options):
    rows = ROWS.with_columns(time=(pl.col("time") // 150).clip(0, 4) * unit)
    assert_same(*both(tmp_path, {**CURVES, **options, "times": [0, 1.5 * unit, 3 * unit, 5 * unit]}, rows))


def test_no_group_or_weight_is_told_of_a_few_rows(tmp_path):
    """One arm has a few censored rows, and `times` asks for every day."""
    rows = ROWS[:200].with_columns(event=pl.col("event") | (pl.col("arm") & (pl.int_range(pl.len()) > 30).cast(int)))
    assert 0 < len(rows.filter(arm=1, event=0)) < 5
    study = study_of(tmp_path, {**CURVES, **SAMPLED, "times": [*range(60)]}, rows)
    result = study.run()
    asked = {type(question): (question, total) for question, total in study.seen}
    counts = asked[CountGroups][1].rows
    assert counts.sum(axis=1).min() >= 5
    assert np.bincount(asked[SumWeights][0].numbers.ravel(), counts.ravel()).min() >= 5
    # Between the days on which it stays level, a curve falls by five events or more.
    falls = np.diff(column(result, "curves", "estimate")[:60], prepend=1) < 0
    stretch, days = np.cumsum(~falls), rows.filter(pl.col("time") < 60, arm=0, event=1)["time"].cast(int)
    events = np.bincount(stretch[days], minlength=60)[np.unique(stretch[falls])]
    assert len(events) > 1
    assert events[:-1].min() >= 5


def test_a_time_with_too_few_events_before_it_is_named(tmp_path):
    rows = pl.DataFrame({"time": [1, 2, 3, *range(100, 4000, 10)], "event": 1})
    ours, pooled = both(tmp_path, {"kind": "kaplan_meier", "time": "time", "event": "event", "times": [5, 2000]}, rows)
    errors = np.abs(column(ours, "curves", "estimate") - column(pooled, "curves", "estimate"))
    assert errors[0] > 0.5 * column(pooled, "curves", "std_error")[0]
    assert errors[1] < 1e-12
    assert ours.warning_codes == ["coarse-periods"]
    assert "put the curve at 5 off" in ours.warnings[0]


def test_a_group_may_have_no_event_but_not_a_few(tmp_path):
    ours, _ = both(tmp_path, TIMED, ROWS.with_columns(event=pl.col("event") * pl.col("arm")))
    assert column(ours, "curves", "estimate")[:3].tolist() == [1, 1, 1]
    few = ROWS.with_columns(event=pl.col("event") * (pl.col("arm") | (pl.int_range(pl.len()) < 9).cast(int)))
    with pytest.raises(metafw.InputError, match="a group has fewer than 5 events"):
        study_of(tmp_path, TIMED, few).run()
