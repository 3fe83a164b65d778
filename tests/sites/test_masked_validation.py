"""`validate` from totals alone, beside R and the pooled rows, with sites of one row and of one outcome."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from masked import MaskedStudy, masked_study
from scipy.special import expit

import metafw
from metafw_plugins.mappers.validate.masked_questions import CountOutcomes, FindInfluences, WeighOutcomes

pytestmark = pytest.mark.usefixtures("unsaved")

FOLDER = Path(__file__).parents[1] / "plugins" / "mappers" / "reference"
CASES = json.loads((FOLDER / "summaries.json").read_text())
ROWS = pl.read_csv(FOLDER / "summaries.csv")
EVENTS = {"kind": "validate", "response": "event", "prediction": "risk"}
SAMPLED = {"weights": "w", "weighting": "sampling"}
RISK, EVENT = pl.col("risk"), pl.col("event")


def dealt(rows):
    """Clusters stay whole."""
    ids = pl.col("id")
    return {"a": rows.filter(ids == 2), "b": rows.filter(ids != 2, ids < 20), "c": rows.filter(ids >= 20)}


def both(folder, mapper, rows, tables=None, **limits):
    study = MaskedStudy(
        {"mapper": mapper}, tables or {"a": rows[:1], "b": rows[1:13], "c": rows[13:]}, folder, **limits
    )
    return study.run(), metafw.run({"mapper": mapper, "executor": "serial"}, rows), study


def numbers(result):
    return np.array([[result[name].estimate, result[name].std_error] for name in result.names], float)


def remarks(result):
    return {*map(str, result.warnings), *result.notes}


@pytest.mark.parametrize(
    "name", ["events frequency", "clustered events sampling", "certain and wrong plain", "amounts precision"]
)
def test_the_terms_are_those_of_r(tmp_path, name):
    case = CASES[name]
    result = masked_study({"mapper": case["mapper"]}, dealt(ROWS), tmp_path)
    assert set(result.names) == set(case["tables"]["terms"])
    for term, wanted in case["tables"]["terms"].items():
        estimate, error = np.array([wanted["estimate"], wanted.get("std_error")], float)
        near = (0.1, 0.02) if term == "auc" else (1e-6, 1e-5)
        assert result[term].estimate == pytest.approx(estimate, abs=np.nan_to_num(near[0] * error), nan_ok=True)
        assert result[term].std_error == pytest.approx(error, rel=near[1], nan_ok=True)
    assert result.warning_codes == ["certain-and-wrong"] * ("wrong" in name)
    assert result.rounds <= 12


def test_few_values_give_the_pooled_answer_and_curves(tmp_path):
    rows = ROWS.with_columns(risk=((RISK * 4).floor().clip(0, 2) + 1) / 7).sort("event")
    ours, pooled, _ = both(tmp_path, {**EVENTS, **SAMPLED}, rows)
    assert numbers(ours) == pytest.approx(numbers(pooled), rel=1e-6)
    for table, fields in [("roc", ["sensitivity", "specificity"]), ("calibration", ["n", "observed", "ci_low"])]:
        assert ours.to_polars(table)[fields].to_numpy() == pytest.approx(pooled.to_polars(table)[fields].to_numpy())
    assert [note[:11] for note in remarks(ours) ^ remarks(pooled)] == ["Under masks"]


def test_no_sum_and_no_step_of_a_curve_rests_on_a_few_rows(tmp_path):
    ours, _, study = both(tmp_path, {**EVENTS, **SAMPLED}, ROWS, min_rows=8)
    asked = {type(question): question for question, _ in study.seen}
    risk, event, weights = ROWS.select("risk", "event", "w").to_numpy().T

    def fewest(cells):
        return np.unique(cells, return_counts=True)[1].min()

    assert fewest(np.searchsorted(asked[CountOutcomes].edges, risk)) >= 8
    assert fewest(2 * np.searchsorted(asked[WeighOutcomes].edges, risk) + event) >= 8
    assert set(asked[FindInfluences].tenths) <= set(asked[WeighOutcomes].edges)
    roc = ours.to_polars("roc")
    positive = risk >= roc["threshold"].to_numpy()[:, None]
    assert fewest(2 * positive.sum(axis=0) + event) >= 8
    assert roc["sensitivity"].to_numpy() == pytest.approx(positive @ (weights * event) / (weights @ event))
    assert "Tenths of the calibration curve were merged until each had 8 rows of each outcome, or none." in ours.notes


@pytest.mark.parametrize(
    ("columns", "options", "code"),
    [
        ({"event": pl.lit(1)}, SAMPLED, "one-outcome"),
        ({"risk": 0.3 + 0.2 * EVENT * (pl.col("x") > 0)}, {}, "no-calibration"),
        # The first two sites hold only ones, and only the last has a score outside 0 to 1.
        ({"event": EVENT * (pl.int_range(pl.len()) > 13) + 1}, {}, "not-binary"),
        ({"risk": RISK + (pl.int_range(pl.len()) > 200)}, {}, "not-probabilities"),
    ],
)
def test_the_warnings_are_those_of_the_pooled_rows(tmp_path, columns, options, code):
    ours, pooled, _ = both(tmp_path, {**EVENTS, **options}, ROWS.with_columns(**columns))
    assert (ours.names, ours.warning_codes) == (pooled.names, [code])
    assert remarks(ours) >= remarks(pooled)
    assert numbers(ours)[1:] == pytest.approx(numbers(pooled)[1:], rel=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("rows", "remedy"),
    [(ROWS[:30], "more rows"), (ROWS.with_columns(risk=pl.Series(expit(33 + ROWS["x"].to_numpy()))), "logits")],
)
def test_a_coarse_auc_is_warned_of_with_a_bound_that_holds(tmp_path, rows, remedy):
    ours, pooled, _ = both(tmp_path, EVENTS, rows)
    warning = str(ours.warnings[ours.warning_codes.index("coarse-auc")])
    bound = float(warning.split("as much as ")[1].split(",")[0])
    assert 0 < abs(ours["auc"].estimate - pooled["auc"].estimate) < bound
    assert remedy in warning


def test_a_rare_outcome_ends_it_before_any_sum(tmp_path):
    rows = ROWS.with_columns(event=(pl.int_range(pl.len()) % 100 == 0).cast(int))
    study = MaskedStudy({"mapper": EVENTS}, dealt(rows), tmp_path)
    with pytest.raises(metafw.InputError, match=r'over all sites, "event" has .* fewer than 5 rows'):
        study.run()
    assert len(study.seen) == 1


def test_it_validates_the_prediction_of_another_analysis(tmp_path):
    model = {"mapper": {"kind": "glm", "family": "binomial", "formula": "event ~ arm"}, "reducer": "exact"}
    held_out = {"predict": {"p": "model"}, "mapper": {**EVENTS, "prediction": "p"}}
    spec = {"analyses": {"model": {**model, "where": "w < 1"}, "held_out": {**held_out, "where": "w >= 1"}}}
    ours = masked_study(spec, {name: ROWS[k::3] for k, name in enumerate("abc")}, tmp_path)["held_out"]
    pooled = metafw.run({**spec, "executor": "serial"}, ROWS)["held_out"]
    assert numbers(ours) == pytest.approx(numbers(pooled), rel=1e-5)
    assert [note[:11] for note in remarks(ours) - remarks(pooled)] == ["Under masks"]
