"""`describe` under masks: the pooled table, but for what is small even in the totals."""

import numpy as np
import polars as pl
import pytest
from masked import MaskedStudy

import metafw
from metafw_plugins.mappers.describe.masked.questions import SumCells

pytestmark = pytest.mark.usefixtures("unsaved")

N = 400
RANDOM = np.random.default_rng(8)
AT = pl.int_range(pl.len())
ROWS = pl.DataFrame(
    {
        "arm": RANDOM.integers(2, size=N),
        "x": RANDOM.normal(size=N),
        "age": RANDOM.integers(60, 70, N),
        "cost": RANDOM.lognormal(5, 1, N).round(2) * (RANDOM.random(N) < 0.6),
        "flag": RANDOM.integers(2, size=N),
        "stage": RANDOM.choice(["I", "II", "III"], N),
        "w": RANDOM.lognormal(0, 0.5, N),
        "times": RANDOM.integers(1, 4, N),
    }
).with_columns(x=pl.when(AT % 9 > 0).then("x"), stage=pl.when(AT % 11 > 0).then("stage"))
LEVELS = {"arm": [0, 1], "stage": ["I", "II", "III", "IV"]}
SAMPLED = {"weights": "w", "weighting": "sampling"}
WEIGHTS = [{}, {"weights": "times"}, SAMPLED]
QUARTILES = ("q1", "median", "q3")


def both(folder, columns, rows=ROWS, min_rows=5, by="arm", **options):
    levels = {name: own for name, own in LEVELS.items() if name in (*columns, by)}
    spec = {"mapper": {"kind": "describe", "columns": columns, "by": by, "levels": levels, **options}}
    study = MaskedStudy(spec, {"one": rows[:1], "three": rows[1:4], "rest": rows[4:]}, folder, min_rows)
    return study.run(), metafw.run(spec, rows), study


def column(result, field, table="descriptives"):
    return np.array(result.tables[table].columns[field], float)


def terms(result):
    return {row["term"]: row for row in result.to_polars("descriptives").to_dicts()}


def weighed(study):
    return [(question, total) for question, total in study.seen if isinstance(question, SumCells)]


def assert_within_bounds(ours, pooled):
    for field in ("n", "missing", *QUARTILES):
        low, high, exact = column(ours, f"{field}_low"), column(ours, f"{field}_high"), column(pooled, field)
        assert not np.any((low > exact + 1e-9) | (exact > high + 1e-9)), field


@pytest.mark.parametrize("options", WEIGHTS)
def test_counts_and_moments_are_exact_and_quartiles_within_a_few_rows(tmp_path, options):
    ours, pooled, _ = both(tmp_path, ["x", "age", "cost", "flag", "stage"], **options)
    assert ours.warnings == []
    for field in ("n", "missing", "mean", "sd", "share"):
        assert column(ours, field) == pytest.approx(column(pooled, field), rel=1e-10, nan_ok=True)
    assert column(ours, "smd", "balance") == pytest.approx(column(pooled, "smd", "balance"), rel=1e-9)
    assert_within_bounds(ours, pooled)
    found, exact, x = terms(ours), terms(pooled), ROWS.filter(arm=1)["x"]
    for term in ("age", "age | arm=0", "age | arm=1"):
        assert [found[term][field] for field in QUARTILES] == [exact[term][field] for field in QUARTILES]
    assert found["cost"]["q1_low"] == found["cost"]["q1_high"] == 0
    for field in QUARTILES:
        assert x.is_between(found["x | arm=1"][f"{field}_low"], found["x | arm=1"][f"{field}_high"]).sum() <= 16


@pytest.mark.parametrize("options", [*WEIGHTS, {"weights": "w"}])
def test_without_a_limit_the_tables_are_the_pooled_ones(tmp_path, monkeypatch, options):
    monkeypatch.setattr("metafw_plugins.mappers.grid._MOST_CELLS", 1000)
    rows = ROWS[:60].with_columns(arm=pl.when(AT != 7).then("arm"), x=pl.col("x").round(5))
    ours, pooled, _ = both(tmp_path, ["x", "age", "flag", "stage"], rows, min_rows=0, **options)
    assert ours.tables["table_one"].columns == pooled.tables["table_one"].columns
    assert list(ours.tables["descriptives"].columns) == list(pooled.tables["descriptives"].columns)
    for field in ("n", "missing", "mean", "sd", "share", *QUARTILES):
        assert column(ours, field) == pytest.approx(column(pooled, field), rel=1e-10, nan_ok=True)
    assert ours.warning_codes == pooled.warning_codes


def test_a_cell_that_is_small_in_the_totals_is_hidden_with_its_weight(tmp_path):
    rare = AT.over("arm") < 20 - 17 * pl.col("arm")
    rows = ROWS.with_columns(stage=pl.when(rare).then(pl.lit("IV")).otherwise("stage"))
    ours, pooled, study = both(tmp_path, ["stage"], rows, **SAMPLED)
    found, shown = terms(ours), np.isfinite(column(ours, "share"))
    assert [found["stage[IV] | arm=1"][field] for field in ("n", "n_low", "n_high")] == [None, 1, 4]
    assert (found["stage[IV]"]["n"], shown.sum()) == (23, 8)
    assert column(ours, "share")[shown] == pytest.approx(column(pooled, "share")[shown])
    ((_, total),) = weighed(study)
    assert not total.tables["stage"][2, 3].any()
    assert total.tables["stage"][1, 3, 1] == pytest.approx(rows.filter(stage="IV")["w"].sum())
    assert "small even over all sites" in " ".join(ours.notes)


def test_a_few_missing_values_are_weighed_with_their_group(tmp_path):
    rows = ROWS.with_columns(age=pl.when(AT.is_between(10, 11).not_()).then("age"))
    ours, pooled, study = both(tmp_path, ["age"], rows, by=None, **SAMPLED)
    ((_, total),) = weighed(study)
    assert total.numbers["age [0]"].weights.sum() == pytest.approx(rows["w"].sum())
    assert [terms(ours)["age"][field] for field in ("n", "missing_low", "missing_high")] == [None, 1, 4]
    for field in ("mean", "sd"):
        assert column(ours, field) == pytest.approx(column(pooled, field), abs=0.01)


def test_no_sum_tells_a_few_unusual_values_or_the_few_that_a_group_has(tmp_path):
    rows = ROWS.with_columns(
        age=pl.when(AT < 2).then(99.5).otherwise(60 + pl.col("arm")),
        cost=pl.when((pl.col("arm") == 0) | (AT.over("arm") < 3)).then("cost"),
    )
    ours, _, study = both(tmp_path, ["age", "cost"], rows)
    found, ((_, total),) = terms(ours), weighed(study)
    assert [found[f"age | arm={k}"]["mean"] for k in (0, 1)] == [60, 61]
    assert (found["cost | arm=1"]["mean"], "cost [2]" in total.numbers) == (None, False)
    assert found["cost"]["mean"] == pytest.approx(rows.filter(arm=0)["cost"].mean())
    assert ours.warning_codes == ["values-left-out"]


@pytest.mark.parametrize(("lacking", "counted"), [(2, N - 2), (100, N)])
def test_rows_in_no_group_count_overall_unless_they_are_few(tmp_path, lacking, counted):
    rows = ROWS.with_columns(arm=pl.when(lacking <= AT).then("arm"))
    ours, _, study = both(tmp_path, ["age", "flag"], rows, **SAMPLED)
    assert [terms(ours)[name]["n"] for name in ("age", "flag")] == [counted] * 2
    assert weighed(study)[0][1].rows[..., 1].sum() == pytest.approx(rows["w"][-counted:].sum())
    assert ("a few rows without arm" in " ".join(ours.notes)) == (counted < N)


def test_weighted_intervals_are_only_divided_and_each_has_enough_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("metafw_plugins.mappers.describe.masked.rounds._PARTS", (8, 8))
    rows = ROWS.drop_nulls("x")
    ours, pooled, study = both(tmp_path, ["x"], rows, by=None, **SAMPLED)
    cuts = []
    for question, _ in weighed(study):
        (intervals,) = question.numbers
        sizes = np.bincount(intervals.within[np.searchsorted(intervals.edges, rows["x"])])
        assert sizes.min() >= 5
        cuts.append(set(np.cumsum(sizes)))
    assert cuts[0] < cuts[1]
    assert_within_bounds(ours, pooled)
    assert terms(ours)["x"]["median_high"] - terms(ours)["x"]["median_low"] < 0.1


def test_a_small_group_ends_the_analysis(tmp_path):
    with pytest.raises(metafw.InputError, match=r"too few rows have .*arm"):
        both(tmp_path, ["age"], ROWS.with_columns(arm=(AT < 3).cast(int)))


def test_a_few_missing_values_make_a_small_group_coarse(tmp_path):
    rows = ROWS[:12].with_columns(age=pl.when(AT > 1).then("age"))
    assert both(tmp_path, ["age"], rows, by=None)[0].warning_codes == ["coarse-table"]


def test_a_hidden_count_of_ones_leaves_a_quartile_open(tmp_path):
    ours, pooled, _ = both(tmp_path, ["flag"], ROWS[:13].with_columns(flag=(AT < 4).cast(int)), by=None)
    assert [terms(ours)["flag"][field] for field in ("mean", "q1_high", "q3_low", "q3_high")] == [None, 0, 0, 1]
    assert_within_bounds(ours, pooled)
