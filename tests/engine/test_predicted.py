"""A model's prediction as a column, and SPLIT."""

import re

import numpy as np
import polars as pl
import pytest
import yaml
from helpers import ROOT, assert_same_answer, fit, study
from reading import read

import metafw

ROWS = study(600)
MODEL = {"kind": "glm", "family": "binomial", "formula": "binary ~ ns(x, 2) + half + group"}
HALF = {"half": "z / 2"}
ON_P = {"kind": "glm", "formula": "y ~ p"}


def run(source=None, rows=ROWS, **analyses):
    return metafw.run({"source": source, "partitioner": {"kind": "random", "count": 2}, "analyses": analyses}, rows)


def assert_as_if_given(result, mapper, p, rows=ROWS):
    expected = fit(rows.with_columns(p=p), mapper)
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_a_model_reads_its_own_columns_whatever_the_analysis_calls_so():
    later = {"predict": {"p": "model"}, "derive": {"x": "0", "half": "1"}, "mapper": ON_P}
    results = run(later=later, model={"derive": HALF, "where": "SPLIT(id) < 0.6", "mapper": MODEL})
    assert_as_if_given(results["later"], ON_P, results["model"].predict(ROWS))
    assert any(note.startswith("p is the prediction of model") for note in results["later"].notes)


def test_the_sources_predict_may_name_an_analysis():
    source = {"predict": {"p": "model"}, "derive": {**HALF, "weight": "1 / p"}}
    mapper = {"kind": "glm", "formula": "y ~ x", "weights": "weight", "weighting": "sampling"}
    results = run(source, model={"mapper": MODEL}, later={"mapper": mapper})
    assert_as_if_given(results["later"], {**mapper, "weights": "p"}, 1 / results["model"].predict(ROWS))
    with pytest.raises(metafw.InputError, match=r'model uses "p", which needs its own result'):
        run(source, model={"mapper": ON_P})


def test_models_can_rest_on_predictions_in_turn(tmp_path):
    second = {"predict": {"q": "first"}, "mapper": {"kind": "glm", "formula": "count ~ q + z"}}
    results = run(
        first={"derive": HALF, "mapper": MODEL}, second=second, third={"predict": {"p": "second"}, "mapper": ON_P}
    )
    p = results["second"].predict(ROWS.with_columns(q=results["first"].predict(ROWS)))
    assert_as_if_given(results["third"], ON_P, p)
    results.save(file := tmp_path / "all.json")
    assert_as_if_given(fit(ROWS, ON_P, source={"predict": {"q": file / "first", "p": file / "second"}}), ON_P, p)
    with pytest.raises(metafw.InputError, match=r'source.predict.p: its model cannot be used .* no column "q"'):
        fit(ROWS, ON_P, source={"predict": {"p": file / "second"}})


@pytest.mark.parametrize(
    ("mapper", "outcome", "expected"),
    [
        ({"kind": "multinomial", "formula": "group ~ x"}, "c", lambda model: model.predict(ROWS)[:, 2]),
        ({"kind": "cox", "formula": "Surv(time, event) ~ x"}, "9", lambda model: model.predict(ROWS, times=[9])[:, 0]),
        ({**MODEL, "formula": "binary ~ x"}, "link", lambda model: model.predict(ROWS, "link")),
    ],
)
def test_an_outcome_a_time_or_the_link_can_be_named(mapper, outcome, expected):
    later = {"predict": {"p": f"model@{outcome}"}, "mapper": ON_P}
    results = run(model={"mapper": mapper}, later=later, bad={"like": "later", "predict": {"p": "model@zz"}})
    assert_as_if_given(results["later"], ON_P, expected(results["model"]))
    assert "analyses.bad.predict.p: " in results.failures["bad"]


def test_a_level_that_the_fit_never_met_is_named_only_where_it_costs_rows():
    model = {"derive": HALF, "where": "group <> 'c'", "mapper": MODEL}
    later = {"predict": {"p": "model"}, "mapper": ON_P}
    results = run(model=model, all=later, same={**later, "where": model["where"]})
    assert (results["all"].rows.dropped, results["same"].warnings) == ({"missing p": (ROWS["group"] == "c").sum()}, [])
    assert '"p" is missing where "group" is "c"' in results["all"].warnings[0]


def test_a_model_that_is_of_no_use_is_named():
    failures = run(
        screen={"mapper": {"kind": "lp", "response": "y", "predictors": "x"}},
        empty={"where": "z < 0", "derive": HALF, "mapper": MODEL},
        **{
            name: {"predict": {"p": model}, "mapper": ON_P}
            for name, model in zip("abc", ["screen", "empty", "emty"], strict=True)
        },
    ).failures
    assert "only a regression predicts" in failures["a"]
    assert failures["b"] == "it needs the predictions of empty, which has no result"
    assert 'neither an analysis nor a stored result; did you mean "empty"' in failures["c"]


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ({"derive": HALF, "reducer": {"kind": "exact", "rounds": 1}}, "did not converge"),
        ({"derive": {"half": "binary = 1 AND z > 19"}}, "is separated"),
    ],
)
def test_a_model_whose_estimates_have_not_settled_is_warned_of(flaw, words):
    later = run(model={"mapper": MODEL, **flaw}, later={"predict": {"p": "model"}, "mapper": ON_P})["later"]
    assert words in later.warnings[later.warning_codes.index("unsettled-prediction")]


def test_an_effect_holds_a_prediction_fixed():
    mapper = {"kind": "glm", "formula": "y ~ v", "effects": ["x"]}
    later = {"predict": {"p": "model"}, "derive": {"v": "2 * x + p"}, "mapper": mapper}
    result = run(model={"derive": HALF, "mapper": MODEL}, later=later)["later"]
    assert result.effects[0]["estimate"] == pytest.approx(2 * result["v"].estimate)


def test_the_manuals_held_out_rows_show_what_the_model_left_out():
    shown, held_out = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/analyses.md").read_text("utf-8"), re.DOTALL)
    assert shown == (ROOT / "specs/several.yaml").read_text("utf-8")
    results = metafw.run(yaml.safe_load(held_out))
    assert results["model"].rows.used + results["held_out"].rows.used == 6000
    assert results["unexplained"].to_polars("variables").sort("strength")["term"][-1] == "stage"


def split(values):
    return read(pl.DataFrame({"id": values, "k": 1}), "s", "k", derive={"s": "SPLIT(id)"})["s"]


def test_split_follows_from_the_value_however_it_is_stored():
    """The numbers are pinned, since a held-out set must stay the same in every version."""
    expected = [0.6354942284969358, 0.11491750191632466, 0.7088851746628996]
    assert split([7, 12]) == split([7.0, 12.0]) == split(["007", "12.0", "a", "b", "c"])[:2] == expected[:2]
    assert split(["a", "x"])[0] == expected[2]
    assert np.isnan(np.array(split([None, 1]), float)[0])


def test_split_is_even_and_has_nothing_to_do_with_the_partitions():
    rows = pl.DataFrame({"id": np.arange(20_000)})
    found = read(rows, "s", derive={"s": "SPLIT(id)"}, partitioner={"kind": "random", "count": 4, "by": "id"})
    for partition in found.partitions.values():
        np.testing.assert_allclose(np.histogram(partition["s"], 5, (0, 1))[0] / len(partition["s"]), 0.2, atol=0.02)


@pytest.mark.parametrize("text", ["SPLIT()", "SPLIT(1)", "SPLIT(id, ',')"])
def test_split_takes_one_column(text):
    with pytest.raises(metafw.InputError, match="SPLIT takes one column"):
        read(ROWS, "s", derive={"s": text})
