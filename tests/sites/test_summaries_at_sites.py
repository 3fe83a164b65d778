"""`describe`, `kaplan_meier`, `validate` and `ph_test` between sites: near the pooled answer, with no small cell."""

import json

import numpy as np
import polars as pl
import pytest
from by_hand import Study
from parties import Parties

import metafw
from metafw_plugins.mappers.describe.pooled import with_overall
from metafw_plugins.mappers.describe.suppression import suppressed
from metafw_plugins.mappers.intervals import Spread

pytestmark = pytest.mark.usefixtures("unsaved")

N = 1500
RANDOM = np.random.default_rng(3)
X, ARM = RANDOM.normal(size=N), RANDOM.integers(2, size=N)
ONSET, END = RANDOM.exponential(400 * np.exp(-X / 2 - ARM / 3)), RANDOM.uniform(200, 1500, N)
ROWS = pl.DataFrame(
    {
        "site": np.repeat(["east", "north", "west"], [900, 450, 150]),
        "x": X,
        "arm": ARM,
        "age": RANDOM.integers(60, 70, N),
        "cost": np.exp(X) * (RANDOM.random(N) < 0.6),
        "time": np.minimum(ONSET, END),
        "event": (ONSET < END).astype(int),
        "cause": (ONSET < END) * RANDOM.integers(1, 3, N),
        "p": 1 / (1 + np.exp(-1.5 - X)),
        "w": RANDOM.uniform(1, 3, N),
        "id": np.arange(N) // 3,
    }
).with_columns(entry=pl.col("time") * RANDOM.random(N) * (RANDOM.random(N) < 0.3))
BY_ARM = {"by": "arm", "levels": {"arm": [0, 1]}}
SAMPLED = {"weights": "w", "weighting": "sampling"}
CURVES = {"kind": "kaplan_meier", "time": "time", "event": "event", "times": [100, 365], **BY_ARM}


def both(folder, mapper, rows=ROWS):
    study = Study(folder, mapper, rows=rows, strict=True)
    spec = {"mapper": mapper, "partitioner": {"kind": "column", "by": "site"}}
    return study.finish(), metafw.run(spec, rows), study


def column(result, table, field):
    return np.array(result.tables[table].columns[field], float)


def last_reply(study):
    return json.loads(study.files[-1].read_text())["evaluation"]


@pytest.mark.parametrize("options", [{}, SAMPLED])
def test_a_table_has_exact_moments_and_quartiles_within_their_bounds(tmp_path, options):
    mapper = {"kind": "describe", "columns": ["x", "age", "cost", "event"], **BY_ARM, **options}
    ours, pooled, _ = both(tmp_path, mapper)
    assert (ours.rounds, ours.warnings) == (1, [])
    for table, field in [*(("descriptives", field) for field in ("n", "missing", "mean", "sd")), ("balance", "smd")]:
        assert column(ours, table, field) == pytest.approx(column(pooled, table, field), rel=1e-10)
    for field in ("q1", "median", "q3"):
        low, own, high = (column(ours, "descriptives", field + end) for end in ("_low", "", "_high"))
        exact = column(pooled, "descriptives", field)
        assert np.all((low <= exact + 1e-12) & (exact <= high + 1e-12))
        assert np.all(np.abs(own - exact) < 0.05 * column(pooled, "descriptives", "sd"))
    assert "Quartiles are interpolated" in " ".join(ours.notes)


def test_a_rare_label_is_not_sent_and_does_not_stop_the_table(tmp_path):
    stage = np.where(np.arange(N) % 3, "early", "late").astype(object)
    stage[:20], stage[-2:], stage[-3] = "worst", "worst", "Jane Doe"
    parties = Parties(
        tmp_path,
        {"mapper": {"kind": "describe", "columns": ["stage"]}},
        ROWS.with_columns(stage=pl.Series(list(stage))),
    )
    rows = {row["term"]: row for row in parties.finish().to_polars("descriptives").to_dicts()}
    assert list(rows) == ["stage[early]", "stage[late]", "stage[worst]", "stage[(other)]"]
    assert [rows["stage[worst]"][field] for field in ("n", "share", "n_low", "n_high")] == [None, None, 21, 24]
    assert rows["stage[late]"]["n"] == np.sum(stage == "late")
    assert "Jane" not in parties.everything_sent()


def table(counts):
    return suppressed(np.repeat(np.array(counts, float)[..., None], 3, axis=-1), 5)


def test_tables_with_the_same_margins_are_sent_alike_whatever_the_small_count():
    sent = [table([[0, 0, 0], [40 - k, k, 0], [30 + k, 20 - k, 0]]) for k in (1, 2, 3, 4)]
    assert all(np.array_equal(one.sums, sent[0].sums) and np.array_equal(one.bounds, sent[0].bounds) for one in sent)
    assert sent[0].bounds[:, 0].tolist() == [[70, 20, 0]] * 2


def test_any_table_is_within_its_bounds_and_shows_no_small_count():
    random = np.random.default_rng(0)
    for _ in range(300):
        counts = random.poisson(random.choice([0.5, 3, 8, 60], (random.integers(1, 4), random.integers(2, 6))))
        counts = counts * (counts.sum(axis=1, keepdims=True) >= 5)
        counts = np.vstack([0 * counts[:1], counts]) if len(counts) > 1 else counts
        sent, true = table(counts), with_overall(counts)
        assert np.all((sent.bounds[0] <= true) & (true <= sent.bounds[1])), counts
        assert np.all(np.ptp(sent.bounds, axis=0)[(true > 0) & (true < 5)] >= 3), counts
        assert sent.sums[..., 0].sum(axis=1) == pytest.approx(counts.sum(axis=1))


def test_intervals_have_round_edges_and_no_few_rows_that_the_mean_would_give():
    values = np.append(RANDOM.lognormal(size=200), 1234.567)
    spread = Spread.of(values, *np.ones((2, 201)), 5)
    assert (spread.counts.min() >= 5, spread.counts.sum(), spread.high[-1]) == (True, 201, np.inf)
    assert np.array_equal(spread.high.round(2), spread.high)
    scores = np.repeat([1.0, 2, 3, 4, 5], [30, 30, 30, 30, 2])
    assert Spread.of(scores, *np.ones((2, 122)), 5).counts.max() > 32


def test_a_few_missing_or_unusual_values_do_not_show(tmp_path):
    last = pl.int_range(pl.len()) >= N - 2
    rows = ROWS.with_columns(x=pl.when(~last).then("x"), age=pl.when(last).then(99.5).otherwise(60 + pl.col("arm")))
    ours, pooled, study = both(tmp_path, {"kind": "describe", "columns": ["x", "age"]}, rows)
    (x,), (age,) = last_reply(study)["numbers"].values()
    assert (x["sums"][0], x["missing"], age["spread"]["mean"] < 61) == (150, [1, 4], True)
    assert np.isnan(column(ours, "descriptives", "n")).all()
    assert column(ours, "descriptives", "mean")[0] == pytest.approx(column(pooled, "descriptives", "mean")[0], abs=1e-3)
    assert ours.warning_codes == ["values-left-out"]


@pytest.mark.parametrize("options", [{}, SAMPLED, {"event": "cause", "cause": 2, "entry": "entry"}])
def test_curves_are_within_a_fraction_of_their_error(tmp_path, options):
    ours, pooled, study = both(tmp_path, {**CURVES, **options})
    errors = column(pooled, "curves", "std_error")
    assert (ours.rounds, ours.warnings) == (1, [])
    assert np.all(np.abs(column(ours, "curves", "estimate") - column(pooled, "curves", "estimate")) < 0.15 * errors)
    assert column(ours, "curves", "std_error") == pytest.approx(errors, rel=0.03)
    for field, tolerance in {"n": 0, "events": 0, "estimate": 0.03}.items():
        exact = column(pooled, "medians", field)
        assert column(ours, "medians", field)[0] == pytest.approx(exact[0], rel=tolerance, nan_ok=True)
    assert column(ours, "log_rank", "statistic") == pytest.approx(column(pooled, "log_rank", "statistic"), rel=0.05)
    events = np.concatenate([np.ravel(group["events"][1]) for group in last_reply(study)["groups"]])
    assert events[events > 0].min() >= 5


def test_times_in_whole_periods_give_the_exact_curve(tmp_path):
    rows = ROWS.with_columns(time=(pl.col("time") // 150).clip(0, 2))
    ours, pooled, _ = both(tmp_path, {**CURVES, "times": [0, 1, 2]}, rows)
    for field in ("estimate", "std_error", "at_risk"):
        assert column(ours, "curves", field) == pytest.approx(column(pooled, "curves", field), rel=1e-9)


def test_a_curve_of_few_events_is_said_to_be_coarse_and_of_fewer_is_refused(tmp_path):
    rank = pl.int_range(pl.len()).over("site", "arm")
    ours, _, _ = both(tmp_path, CURVES, ROWS.with_columns(event=(rank < 8).cast(int)))
    assert ours.warning_codes == ["coarse-periods"]
    (tmp_path / "fewer").mkdir()
    with pytest.raises(metafw.InputError, match="the events of one group in a period"):
        both(tmp_path / "fewer", CURVES, ROWS.with_columns(event=(rank < 3 + 9 * pl.col("arm")).cast(int)))


def test_a_curve_that_begins_with_few_at_risk_is_said_to_be_coarse(tmp_path):
    rows = ROWS.with_columns(entry=pl.col("time") * np.random.default_rng(0).random(N) ** 0.7)
    ours, pooled, _ = both(tmp_path, {**CURVES, "entry": "entry"}, rows)
    errors = np.abs(column(ours, "curves", "estimate") - column(pooled, "curves", "estimate"))
    assert (errors / column(ours, "curves", "std_error")).max() > 1
    assert ours.warning_codes == ["coarse-periods"]


@pytest.mark.parametrize("options", [{}, {"cluster": "id", **SAMPLED}, {"response": "cost", "prediction": "x"}])
def test_a_validation_is_exact_but_for_its_ranks(tmp_path, options):
    ours, pooled, _ = both(tmp_path, {"kind": "validate", "response": "event", "prediction": "p", **options})
    assert (ours.names, ours.rounds <= 4, ours.warning_codes) == (pooled.names, True, pooled.warning_codes)
    for name in ours.names:
        near = (0.05, 0.02) if name == "auc" else (1e-5, 1e-4)
        assert abs(ours[name].estimate - pooled[name].estimate) < near[0] * pooled[name].std_error
        assert ours[name].std_error == pytest.approx(pooled[name].std_error, rel=near[1])


def test_proportional_hazards_are_tested_without_a_time(tmp_path):
    mapper = {"kind": "cox", "formula": "Surv(time, event) ~ x + cost", "baseline": "partition", "ph_test": True}
    rows = ROWS.with_columns(time=pl.col("time") ** (1 + pl.col("x").tanh() / 5))
    ours, pooled, study = both(tmp_path, mapper, rows)
    scores = [np.sqrt(column(result, "ph_tests", "statistic")) for result in (ours, pooled)]
    assert scores[0] == pytest.approx(scores[1], abs=0.1)
    assert {name: np.shape(own) for name, own in last_reply(study).items()} == {
        "scores": (2, 2),
        "information": (3, 2, 2),
    }
    assert {json.loads(file.read_text()).get("question") for file in study.files} == {None, "Request", "SiteTrends"}
