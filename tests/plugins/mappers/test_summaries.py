"""describe, kaplan_meier and validate: the kit, more values than fit in one table, and awkward rows."""

import json

import numpy as np
import polars as pl
import pytest
from helpers import fit

import metafw
from metafw.spec.loading import load_spec
from metafw.testing import sample_table
from metafw_plugins.mappers.describe import pooled as describing
from metafw_plugins.mappers.kaplan_meier import pooled as surviving
from metafw_plugins.mappers.validate import curves, discrimination

DESCRIBE = {"kind": "describe"}
CURVES = {"kind": "kaplan_meier", "time": "t", "event": "e"}
VALIDATE = {"kind": "validate", "response": "y", "prediction": "p"}
TABLE = sample_table(300).with_columns(
    p=1 / (1 + (-pl.col("x")).exp()), entry=pl.col("time") // 3, end=pl.col("event") * (1 + pl.col("binary"))
)
SAMPLED = {"weights": "amount", "weighting": "sampling"}


def run(mapper, parts=2, **columns):
    return fit(pl.DataFrame(columns), mapper, partitioner=parts, executor="serial")


def column(result, table, field):
    return np.asarray(result.tables[table].columns[field])


def test_quartiles_are_exact_among_more_values_than_cells(monkeypatch):
    monkeypatch.setattr(describing, "_CELLS", (16, 16))
    rng = np.random.default_rng(0)
    x, g = np.append(1e9 + rng.normal(size=1000), [-1e100, 0] * 50), rng.integers(3, size=1100)
    result = run({**DESCRIBE, "by": "g"}, x=x, g=g)
    expected = [np.quantile(own, [0.25, 0.5, 0.75]) for own in (x, *(x[g == k] for k in range(3)))]
    found = [column(result, "descriptives", field) for field in ("q1", "median", "q3")]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-15)
    assert result.rounds > 5


def test_a_spread_far_from_zero_keeps_its_digits():
    result = run({**DESCRIBE, "by": "g"}, x=1e15 + np.array([1, 2, 4, 9]), g=[0, 0, 1, 1])
    np.testing.assert_allclose(column(result, "descriptives", "sd") ** 2, [38 / 3, 0.5, 12.5], rtol=1e-12)


def test_table_one_has_gaps_empty_groups_and_rows_in_no_group():
    mapper = {**DESCRIBE, "by": "g", "levels": {"g": ["b", "none", "a"]}}
    result = run(mapper, 50, x=[1.0, 3, None, 10, 14, 2], flag=[0, 1, 1, 0, 0, 1], g=["a", "a", "a", "b", "b", None])
    assert [list(row.values()) for row in result.tables["table_one"].rows()] == [
        ["x[mean (SD)]", "6.0 (5.7)", "12.0 (2.8)", "", "2.0 (1.4)", "-4.47"],
        ["x[median (Q1, Q3)]", "3.0 (2.0, 10.0)", "12.0 (11.0, 13.0)", "", "2.0 (1.5, 2.5)", ""],
        ["x[missing]", "1", "0", "0", "1", ""],
        ["flag[1]", "3 (50.0%)", "0 (0.0%)", "", "2 (66.7%)", "1.63"],
    ]
    assert any("1 row without g" in note for note in result.notes)


def test_a_weighted_table_one_counts_rows_and_gives_two_levels_one_difference():
    mapper = {**DESCRIBE, "by": "g", "weights": "w", "weighting": "sampling"}
    result = run(mapper, flag=[0, 1, 0, 1], sex=["f", "m", "f", "m"], g=[0, 0, 1, 1], w=[3, 1, 1, 3])
    assert [list(row.values()) for row in result.tables["table_one"].rows()] == [
        ["flag[1]", "2 (50.0%)", "1 (25.0%)", "1 (75.0%)", "0.71"],
        ["sex[f]", "2 (50.0%)", "1 (75.0%)", "1 (25.0%)", ""],
        ["sex[m]", "2 (50.0%)", "1 (25.0%)", "1 (75.0%)", "0.71"],
    ]
    assert [label.get_text() for label in result.plot("balance").axes[0].get_yticklabels()] == ["flag", "sex[m]"]


def test_table_one_pools_rare_levels_and_descriptives_keeps_them():
    result = run(DESCRIBE, name=[*(f"n{k:02}" for k in range(40)), "n39"])
    assert result.tables["table_one"].rows()[-2:] == [
        {"term": "name[n39]", "overall": "2 (4.9%)"},
        {"term": "name[(other)]", "overall": "20 (48.8%)"},
    ]
    assert len(result.tables["descriptives"]) == 40


def test_an_extreme_weight_is_named_with_the_effective_rows():
    mapper = {**DESCRIBE, "by": "g", "weights": "w", "weighting": "sampling"}
    result = run(mapper, x=range(100), g=[0, 1] * 50, w=[1.0] * 99 + [51.0])
    np.testing.assert_allclose(column(result, "weights", "effective"), [150**2 / 2700, 50, 100**2 / 2650])
    assert result.warning_codes == ["extreme-weights"]
    assert "51 for g=1" in result.warnings[0]


@pytest.mark.parametrize("options", [{}, {"entry": "start", "cause": 1, "event": "end", **SAMPLED}])
def test_curves_keep_their_answer_among_more_times_than_cells(options, monkeypatch):
    rows = sample_table(6000).with_columns(t=pl.col("time") - (pl.col("z") - 40) / 20 * (pl.col("visit") > 0))
    rows = rows.with_columns(e="event", end=pl.col("event") * (1 + (pl.col("x") > 1)), start=pl.col("t") // 3 - 1)
    mapper = {**CURVES, "by": "group", "times": [3, 20.5], **options}
    whole = fit(rows, mapper)
    monkeypatch.setattr(surviving, "_CELLS", (256, 256))
    monkeypatch.setattr(surviving, "_HARMLESS", 0.02)
    gathered = fit(rows, mapper, partitioner=3)
    assert any("gathered" in note for note in gathered.notes)
    for table, field, within in [
        *(("curves", field, 2e-3) for field in ("estimate", "std_error")),
        ("curves", "at_risk", 1e-12),
        ("medians", "estimate", 5e-3),
        ("log_rank", "statistic", 0.02),
    ]:
        np.testing.assert_allclose(column(gathered, table, field), column(whole, table, field), rtol=within)

    monkeypatch.setattr(surviving, "_MOST_SUMS", 0)
    assert fit(rows, mapper).warning_codes == ["coarse-curves"]


def test_times_that_differ_by_rounding_are_tied():
    result = run({**CURVES, "times": [1]}, t=[0.3, 0.1 + 0.2, 2, 3], e=[0, 1, 1, 0])
    assert column(result, "curves", "estimate") == [0.75]


def test_a_curve_is_unknown_after_its_last_row_unless_it_has_reached_zero():
    mapper = {**CURVES, "by": "g", "levels": {"g": ["a", "none", "b"]}, "times": [9]}
    result = run(mapper, t=[1, 2, 3, 4], e=[1, 1, 0, 1], g=["a", "b", "a", "b"])
    np.testing.assert_equal(column(result, "curves", "estimate"), [np.nan, np.nan, 0])
    # The second curve stays at one half from 2 to 4.
    np.testing.assert_equal(column(result, "medians", "estimate"), [1, np.nan, 3])
    assert json.loads(result.to_json())["log_rank"]["df"] == 1


def test_the_area_keeps_its_answer_among_more_predictions_than_cells(monkeypatch):
    mapper = {**VALIDATE, "response": "binary"}
    whole = fit(TABLE, mapper)
    monkeypatch.setattr(discrimination, "_CELLS", 16)
    gathered = fit(TABLE, mapper, partitioner=3)
    assert gathered.rounds > whole.rounds + 2
    assert (gathered["auc"].estimate, gathered["auc"].std_error) == pytest.approx(
        (whole.estimate[0], whole.std_error[0])
    )
    np.testing.assert_allclose(column(gathered, "calibration", "observed"), column(whole, "calibration", "observed"))


@pytest.mark.parametrize(("most", "within"), [(500, 1e-12), (100, 2e-3)])
def test_the_roc_curve_encloses_the_area(most, within, monkeypatch):
    monkeypatch.setattr(curves, "_MOST_THRESHOLDS", most)
    result = fit(TABLE, {**VALIDATE, "response": "binary"})
    true, false = column(result, "roc", "sensitivity"), 1 - column(result, "roc", "specificity")
    assert len(true) <= most
    assert -np.trapezoid([*true, 0], [*false, 0]) == pytest.approx(result["auc"].estimate, abs=within)


def test_the_intervals_of_calibration_are_wilsons_and_allow_for_clusters():
    y, p = [1] * 8 + [0] * 32, [0.3] * 40
    twice = run({**VALIDATE, "cluster": "id"}, y=y * 2, p=p * 2, id=[*range(40)] * 2)
    for result in (run(VALIDATE, y=y, p=p), twice):
        # prop.test(8, 40, correct = FALSE)
        ends = [column(result, "calibration", field)[0] for field in ("ci_low", "ci_high")]
        assert ends == pytest.approx([0.1049999, 0.3475731], abs=1e-6)


def test_each_term_is_tested_against_its_own_null_and_kept_in_its_range():
    result = run(VALIDATE, y=["no", "yes", "no", "yes"], p=[0.2, 0.3, 0.4, 0.9])
    auc, slope = result["auc"], result["calibration_slope"]
    assert (auc.estimate, auc.statistic, auc.ci_high) == pytest.approx((0.75, 0.5**0.5, 1))
    assert slope.statistic == pytest.approx((slope.estimate - 1) / slope.std_error)
    assert np.isnan(result["brier"].p_value)


@pytest.mark.parametrize(
    ("mapper", "columns", "code", "empty"),
    [
        ({**DESCRIBE, "weights": "w"}, {"x": [1, 2], "w": [1.5, 2]}, "fractional-weights", 0),
        ({**CURVES, "cause": 3}, {"t": [1, 2], "e": [1, 2]}, "no-events", 0),
        ({**CURVES, "entry": "s"}, {"s": [0, 1, 3], "t": [1, 5, 6], "e": [1, 1, 0]}, "empty-risk-set", 0),
        (VALIDATE, {"y": [1, 1], "p": [0.2, 0.3]}, "one-outcome", 3),
        (VALIDATE, {"y": [2, 2, 2], "p": [1, 2, 4]}, "one-outcome", 1),
        (VALIDATE, {"y": [1, 0, 0], "p": [0.3] * 3}, "no-calibration", 1),
        (VALIDATE, {"y": [1, 0, 1, 0], "p": [0.8, 0.1, 0.5, 0.5]}, "no-calibration", 1),
        (VALIDATE, {"y": [1, 0, 1, 0], "p": [3, -1, 0, 1]}, "not-probabilities", 4),
        (VALIDATE, {"y": [1, 2, 2, 1], "p": [0.2, 0.3, 0.9, 0.4]}, "not-binary", 0),
        ({**VALIDATE, "cluster": "c"}, {"y": [1, 4, 3, 7], "p": [2, 3, 4, 5], "c": [1, 1, 2, 3]}, "few-clusters", 0),
    ],
)
def test_a_warning_names_the_cause(mapper, columns, code, empty):
    result = run(mapper, **columns)
    assert (result.warning_codes, np.isnan(result.estimate).sum()) == ([code], empty)


@pytest.mark.parametrize(
    ("mapper", "columns", "words"),
    [
        ({**DESCRIBE, "columns": ["x", "X"]}, {"x": [1]}, "listed twice"),
        ({**DESCRIBE, "columns": ["x"], "categorical": ["z"]}, {"x": [1], "z": [1]}, "not among the columns"),
        ({**DESCRIBE, "by": "x"}, {"x": [1]}, "no column to describe"),
        ({**DESCRIBE, "by": "g"}, {"x": range(201), "g": range(201)}, "200 groups at most"),
        (CURVES, {"t": [1, 2], "e": [1, 2]}, "row 2.* name a cause"),
        ({**CURVES, "cause": 1}, {"t": [1], "e": [-1]}, "a cause's code"),
        ({**CURVES, "entry": "s"}, {"s": [1], "t": [1], "e": [1]}, "entry must come before"),
        ({**CURVES, "levels": {"e": ["0", "1"]}}, {"t": [1], "e": [1]}, "not used as a category"),
        (VALIDATE, {"y": ["a", "b", "c"], "p": [0.1] * 3}, "derive a 0/1 column"),
        (VALIDATE, {"y": ["no"], "p": [0.1]}, "list both outcomes"),
    ],
)
def test_bad_input_is_refused(mapper, columns, words):
    with pytest.raises(metafw.InputError, match=words):
        run(mapper, **columns)


def test_a_cluster_in_two_partitions_is_refused():
    with pytest.raises(metafw.InputError, match="span partitions"):
        fit(TABLE, {**VALIDATE, "response": "binary", "cluster": "id"}, partitioner="visit")


def test_tables_without_terms_refuse_a_reducer_that_combines_terms():
    with pytest.raises(metafw.InputError, match=r"reducer.* use exact"):
        load_spec({"mapper": CURVES, "reducer": "random_effects"})


def test_a_stored_result_draws_its_figures(tmp_path):
    def stored(mapper):
        fit(TABLE, mapper).save(tmp_path / "result.json")
        return metafw.load(tmp_path)

    survival, at_risk = stored({**CURVES, "time": "time", "event": "event", "by": "binary"}).plot("curves").axes
    assert (len(survival.lines), len(survival.collections)) == (2, 2)
    first = [text.get_text() for text in at_risk.texts if text.get_position()[0] == 0]
    assert first == [str(count) for count in np.bincount(TABLE["binary"])]

    result = stored({**VALIDATE, "response": "binary"})
    assert [len(result.plot(kind).axes) for kind in ("estimates", "roc")] == [3, 1]
    points = result.plot("calibration").axes[0].lines[-1].get_ydata()
    np.testing.assert_array_equal(points, column(result, "calibration", "observed"))

    (balance,) = stored({**DESCRIBE, "columns": ["z", "x"], "by": "binary"}).plot("balance").axes
    assert [label.get_text() for label in balance.get_yticklabels()] == ["x", "z"]
