import csv
import io
import json

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import fit, study

import metafw

DATA = study(400)


def glm(formula, data=DATA, **options):
    return fit(data, {"kind": "glm", "formula": formula, **options}, partitioner=2)


@pytest.mark.parametrize("order", [1, -1])
def test_nested_models_get_the_likelihood_ratio_test(order):
    small, large = (smf.ols(formula, DATA.to_pandas()).fit() for formula in ("y ~ x", "y ~ group * x"))
    (test,) = metafw.compare(*[glm("y ~ x"), glm("y ~ group * x")][::order]).tests
    assert (test.statistic, test.p_value, test.df) == pytest.approx(large.compare_lr_test(small))


def test_a_line_is_nested_in_its_spline_however_the_model_is_written():
    small = fit(DATA, {"kind": "cox", "time": "time", "event": "event", "predictors": "x"}, partitioner=3)
    assert metafw.compare(small, glm("Surv(time, event) ~ ns(x, 3)", kind="cox")).tests[0].df == 2


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (
            lambda: glm("y ~ x + z", DATA.with_columns(z=pl.when(pl.col("id") > 0).then("z"))),
            r"rows differ (400 and 396",
        ),
        (lambda: glm("y ~ x + z", study(400, seed=1)), "rows differ"),
        (lambda: glm("y ~ x + z", DATA.with_columns(y=pl.col("y") * 2)), "rows differ"),
        (lambda: glm("y ~ z + group"), "not nested"),
        (lambda: glm("y ~ x"), "same terms"),
        (lambda: glm("amount ~ x + z"), "differ in response"),
        (lambda: glm("y ~ x + z", cluster="id"), "robust"),
        (lambda: glm("y ~ x + z", kind="mixed", group="id"), "reml: false"),
        (lambda: fit(DATA, {"kind": "lp", "response": "y"}), "no likelihood"),
    ],
)
def test_the_test_is_declined_with_the_reason(other, words):
    comparison = metafw.compare(glm("y ~ x"), other())
    assert words in comparison.tests[0]
    assert "LR" not in comparison.to_csv()
    assert "No likelihood-ratio test" in comparison.summary()


def derived(formula, v=None, where=None, **options):
    source = {"derive": {"v": v} if v else {}, "where": where}
    return fit(DATA, {"kind": "glm", "formula": formula, **options}, source=source)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ({"formula": "y ~ visit"}, {"formula": "y ~ factor(visit)"}, 2),
        ({"formula": "y ~ log(w) * x"}, {"formula": "y ~ x * factor(w)"}, 2),
        ({"formula": "y ~ ns(x, 2) * site"}, {"formula": "y ~ site * ns(x, df = 4)"}, 6),
        ({"formula": "y ~ v", "v": "(z - 15) / 10"}, {"formula": "y ~ z + I((z - 1)^2)"}, 1),
        ({"formula": "v ~ x", "v": "LN(amount)"}, {"formula": "log(amount) ~ x + z"}, 1),
        (
            {"formula": "y ~ v", "v": "case when w > 1 then 'a' else 'b' end"},
            {"formula": "y ~ 1 + x", "absorb": "w"},
            2,
        ),
        ({"formula": "y ~ group", "max_levels": {"group": 1}}, {"formula": "y ~ 0 + group"}, 1),
        ({"formula": "y ~ x + offset(z)"}, {"formula": "y ~ x + z"}, 1),
        ({"formula": "y ~ 1", "where": "z is not null"}, {"formula": "y ~ z"}, 1),
    ],
)
def test_nesting_goes_by_what_the_terms_mean(small, large, df):
    small, large = derived(**small), derived(**large)
    (test,) = metafw.compare(small, large).tests
    assert (test.df, test.statistic) == pytest.approx((df, 400 * np.log(small.fit["deviance"] / large.fit["deviance"])))


MIXED = {"kind": "mixed", "group": "id", "reml": False}


@pytest.mark.parametrize(
    ("small", "large", "words"),
    [
        ({"formula": "y ~ v", "v": "x > 0"}, {"formula": "y ~ v + z", "v": "x > 1"}, "not nested"),
        ({"formula": "y ~ 0 + z"}, {"formula": "y ~ 0 + ns(z, 3)"}, "not nested"),
        ({"formula": "y ~ ns(x, 3)"}, {"formula": "y ~ ns(x, 4)"}, "not nested"),
        ({"formula": "y ~ x + offset(z)"}, {"formula": "y ~ x + w"}, "its offset"),
        ({"formula": "v ~ 1", "v": "y", **MIXED}, {"formula": "v ~ x", "v": "y / 2", **MIXED}, "in response"),
        ({"formula": "y ~ 1", "v": "w", "weights": "v"}, {"formula": "y ~ x", "v": "4 - w", "weights": "v"}, "weights"),
        (
            {"formula": "y ~ 1", "v": "visit", "where": "v < 2"},
            {"formula": "y ~ x", "v": "3 - visit", "where": "v < 2"},
            "conditions",
        ),
    ],
)
def test_the_same_names_do_not_make_models_nested(small, large, words):
    assert words in metafw.compare(derived(**small), derived(**large)).tests[0]


@pytest.mark.parametrize(("model", "nested"), [("of_x", True), ("of_z", False)])
def test_a_predicted_column_goes_by_its_model(model, nested):
    formulas = {"of_x": "amount ~ x", "of_z": "amount ~ z", "small": "y ~ p", "large": "y ~ p + group"}
    analyses = {name: {"mapper": {"kind": "glm", "formula": formula}} for name, formula in formulas.items()}
    analyses["small"]["predict"], analyses["large"]["predict"] = {"p": "of_x"}, {"p": model}
    results = metafw.run({"analyses": analyses}, DATA)
    (test,) = metafw.compare(results["small"], results["large"]).tests
    assert test.df == 2 if nested else "not nested" in test


def test_another_response_under_the_same_name_shows_in_a_model_with_no_null_likelihood():
    comparison = metafw.compare(glm("y ~ 1", **MIXED), glm("y ~ x", DATA.with_columns(pl.col("y") / 2), **MIXED))
    assert "rows differ" in comparison.tests[0]


def test_stored_results_go_by_their_names(tmp_path):
    small, large = glm("y ~ x"), glm("y ~ x + z")
    small.save(tmp_path / "small")
    large.save(tmp_path / "large.json")
    rows = {
        row["term"]: row
        for row in csv.DictReader(io.StringIO(metafw.compare(tmp_path / "small", tmp_path / "large.json").to_csv()))
    }
    assert (rows["z"]["small"], float(rows["z"]["large std_error"])) == ("", large["z"].std_error)
    assert float(rows["AIC"]["small"]) == small.fit["aic"]


@pytest.mark.parametrize(("field", "key"), [("spec", "mapper"), ("fit", "log_likelihood"), ("model", "schema")])
def test_a_damaged_result_is_named(tmp_path, field, key):
    document = json.loads((whole := glm("y ~ x")).to_json())
    del document[field][key]
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(metafw.InputError, match=r"result\.json .*damaged"):
        metafw.compare(tmp_path, whole)


def test_names_stay_text_in_every_format():
    name = "=a|b_$\\&<i>\x1b"
    result = fit(DATA.rename({"x": name}), {"kind": "glm", "response": "y", "predictors": [name]})
    comparison = metafw.compare(result, result, names=["@one", "50%"])
    assert "\x1b" not in comparison.summary() + comparison.to_csv() + comparison.to_markdown() + comparison.to_latex()
    assert all(cell in comparison.to_csv() for cell in ("'=a|b", "'@one"))
    assert r"=a\|b\_\$\\\&\<i\>" in comparison.to_markdown()
    assert all(cell in comparison.to_latex() for cell in (r"=a\textbar{}b\_\$\textbackslash{}\&\textless{}i", r"50\%"))
