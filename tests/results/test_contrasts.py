import json

import numpy as np
import polars as pl
import pytest
from helpers import fit
from questions import ROWS, assert_as_in_r

import metafw

LINEAR = {"kind": "glm", "formula": "y ~ age + I(age^2) + flag + dose"}
CONTRASTS = {"peak": "-age / (2 * `I(age^2)`)", "ratio": "log(-flag) - sqrt(dose)", "sum": "`(Intercept)` + 2 * flag"}


@pytest.fixture(scope="module")
def result():
    return fit(ROWS, LINEAR, partitioner=3, contrasts=CONTRASTS)


def test_against_car(result):
    assert_as_in_r("contrasts", json.loads(result.to_json())["contrasts"])
    assert not result.warnings


def test_a_stored_result_gives_the_same(result, tmp_path):
    result.save(tmp_path / "result.json")
    stored = metafw.load(tmp_path / "result.json")
    for row in stored.tables["contrasts"].rows():
        term = stored.contrast(CONTRASTS[row["term"]])
        assert (term.estimate, term.ci_low, term.p_value) == (row["estimate"], row["ci_low"], row["p_value"])


@pytest.mark.parametrize("options", [{}, {"cluster": "state", "small_sample": True}])
def test_a_term_is_its_own_contrast_on_the_fits_df(options):
    result = fit(ROWS, {**LINEAR, **options})
    assert result.contrast("dose").distribution == result["dose"].distribution
    assert result.contrast("dose + flag").extra == {"df": 14 if options else 235}


def test_a_sum_of_log_odds_ratios_has_the_odds_ratio_of_a_refit():
    mapper = {"kind": "glm", "family": "binomial", "formula": "event ~ flag * group"}
    result, refit = fit(ROWS, mapper), fit(ROWS, {**mapper, "levels": {"group": ["b", "a", "c"]}})
    found = result.contrast("flag + `flag:group[b]`").extra
    assert found == pytest.approx({name: refit["flag"].extra[name] for name in ("ratio", "ratio_low", "ratio_high")})
    assert not any(result.contrast(text).extra for text in ("exp(flag)", "flag + 1", "flag * flag", "`(Intercept)`"))


def test_a_column_far_from_zero_costs_no_digits():
    mapper = {"kind": "glm", "formula": "y ~ x"}
    far = fit(ROWS.with_columns(pl.col("x") + 1e8), mapper).contrast("`(Intercept)` + 1e8 * x")
    assert far.std_error == pytest.approx(fit(ROWS, mapper)["(Intercept)"].std_error, rel=1e-6)


@pytest.mark.parametrize(
    ("expression", "problem"),
    [
        ("-age / (2 * I(age ^ 2))", r"goes in backticks: `I\(age\^2\)`"),
        ("dos - flag", 'no term "dos"; did you mean "dose"'),
        ("'dose'", "backticks, not in quotes"),
        ("dose > flag", "a comparison has no standard error"),
        ("dose flag", "expected"),
        ("sin(dose)", r"sin\(\) is not known"),
        ("2", "uses no term"),
    ],
)
def test_a_fault_is_refused_with_its_place(expression, problem):
    with pytest.raises(metafw.InputError, match=f"contrasts.mine: .*{problem}"):
        fit(ROWS, LINEAR, contrasts={"mine": expression})


@pytest.mark.parametrize(
    ("reducer", "expression", "cause"),
    [
        ("exact", "x - `I(2 * x)`", "no estimate for I"),
        ("exact", "log(flag)", "undefined"),
        ("random_effects", "dose - flag", "needs the terms' covariance"),
    ],
)
def test_the_fit_stands_beside_a_contrast_with_no_value(reducer, expression, cause):
    mapper = {"kind": "glm", "formula": "y ~ flag + dose + x + I(2 * x)"}
    result = fit(ROWS, mapper, reducer, "year", contrasts={"none": expression, "twice": "2 * dose"})
    np.testing.assert_allclose(result.tables["contrasts"].columns["std_error"], [np.nan, 2 * result["dose"].std_error])
    assert cause in result.warnings[result.warning_codes.index("contrast-left-out")]
    with pytest.raises(metafw.InputError, match=cause):
        result.contrast(expression)


@pytest.mark.parametrize("expression", ["flag / (dose - 0.2)", "flag * (dose - 0.2)^-1"])
def test_a_denominator_that_may_be_zero_is_warned_of(expression):
    result = fit(ROWS, {"kind": "glm", "formula": "y ~ flag + dose"}, contrasts={"a": expression, "b": "dose / flag"})
    assert result.warning_codes == ["contrast-unstable"]
    with pytest.warns(UserWarning, match="interval holds zero"):
        result.contrast(expression)
