"""Formulas, against columns that were computed beforehand."""

import edges
import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit, study
from scipy.interpolate import CubicSpline

import metafw

DATA = study(500)


def glm(formula, data=DATA, partitioner=3, **options):
    return fit(data, {"kind": "glm", "formula": formula, **options}, partitioner=partitioner)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("log(z)", pl.col("z").log()),
        ("I(-x^2/2 + 2^-w)", -(pl.col("x") ** 2) / 2 + 0.5 ** pl.col("w")),
        ("sqrt(abs(x - 1e-1))", (pl.col("x") - 0.1).abs().sqrt()),
        ("I(x > 0 & !z >= 15 | w == 1)", (pl.col("x") > 0) & (pl.col("z") < 15) | (pl.col("w") == 1)),
        ('I(group != "b")', pl.col("group") != "b"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_computed_term(term, column):
    result, expected = glm(f"log(amount) ~ {term}"), glm("y ~ v", DATA.with_columns(v=column, y=pl.col("amount").log()))
    assert result.names == ("(Intercept)", term)
    assert_same_answer(result, expected.estimate, expected.std_error)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ site/x", "site[north] site[west] site[east]:x site[north]:x site[west]:x"),
        ("y ~ site:x + x", "site[north]:x site[west]:x x"),
        ("y ~ factor(binary) + factor(binary):factor(event)", "binary[1] binary[0]:event[1] binary[1]:event[1]"),
        ("y ~ factor(w) + w:x", "w[2] w[3] w:x"),
    ],
)
def test_interactions_are_coded_as_in_r(formula, names):
    result = glm(formula)
    assert (" ".join(result.names[1:]), result.warnings) == (names, [])


@pytest.mark.parametrize(("formula", "expected"), edges.in_r("formulas").items())
def test_a_formula_is_lms_model(formula, expected):
    result = glm(formula, edges.spells()["months", "x", "a", "b"])
    assert {"terms": len(result.names), "deviance": result.fit["deviance"]} == pytest.approx(expected)


def test_a_columns_name_stands_for_its_spline_in_a_joint_test():
    mapper, expected = {"kind": "glm", "formula": "months ~ ns(x, 3) * factor(a)"}, edges.in_r("spline_tests")
    result = fit(edges.spells(), mapper, tests={name: [name] for name in expected})
    assert {name: test.statistic for name, test in result.tests.items()} == pytest.approx(expected)
    assert result.wald_test("ns(x,3)").terms == result.wald_test("x").terms
    assert glm("y ~ log(z) + I(z^2) + x").wald_test("z").terms == ["log(z)", "I(z^2)"]


def test_a_slope_for_each_level_survives_a_far_origin():
    result = glm("y ~ site/t", DATA.with_columns(t=pl.col("x") + 1.7e9))
    slopes = [glm("y ~ x", DATA.filter(site=site))["x"].estimate for site in ("east", "north", "west")]
    np.testing.assert_allclose(result.estimate[3:], slopes, rtol=1e-5)


@pytest.mark.parametrize("partitioner", [1, {"kind": "blocks", "size": 37}])
def test_a_spline_has_its_knots_at_the_pooled_quantiles_and_a_loaded_result_keeps_them(tmp_path, partitioner):
    data = DATA.sort("x")
    knots = np.quantile(data["x"], [0, 0.25, 0.5, 0.75, 1])
    basis = CubicSpline(knots, np.eye(5), bc_type="natural")
    coefficients = np.linalg.lstsq(basis(data["x"]), data["y"].to_numpy())[0]
    glm("y ~ ns(x, df = 4)", data, partitioner).save(tmp_path / "result.json")
    result = metafw.load(tmp_path)
    np.testing.assert_allclose(result.model["schema"]["constants"]["ns(x, df = 4)"], knots, rtol=1e-14)
    beyond = basis(knots[-1]) + (9 - knots[-1]) * basis(knots[-1], 1)
    expected = np.vstack([basis([-1, 0.3]), beyond]) @ coefficients
    np.testing.assert_allclose(result.predict(pl.DataFrame({"x": [-1.0, 0.3, 9.0]})), expected)
    assert result.wald_test("ns(x, df = 4)").df == 4


def test_successes_and_failures_are_a_proportion_of_trials():
    data = DATA.with_columns(trials=pl.col("count") + pl.col("grade"))
    result = glm("cbind(count, grade) ~ x", data, family="binomial")
    expected = glm(
        "p ~ x",
        data.filter(pl.col("trials") > 0).with_columns(p=pl.col("count") / pl.col("trials")),
        family="binomial",
        weights="trials",
    )
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert result.fit == pytest.approx(expected.fit)
    assert result.rows.dropped == {"zero weight": (data["trials"] == 0).sum()}


def test_survival_and_offsets():
    data = DATA.with_columns(start=pl.col("time") / 3, status=pl.col("event") + 1, off=pl.col("z").log() + pl.col("w"))
    formula = "Surv(start, time, status == 2) ~ x + strata(site, binary) + offset(log(z)) + offset(w)"
    options = {"entry": "start", "time": "time", "event": "event", "strata": ["site", "binary"], "offset": "off"}
    result, expected = (
        fit(data, {"kind": "cox", **own}, None, 3) for own in ({"formula": formula}, {**options, "predictors": "x"})
    )
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_the_dot_leaves_out_the_columns_of_the_response():
    assert glm("log(amount / z) ~ .", DATA["amount", "z", "x"]).names == ("(Intercept)", "x")


@pytest.mark.parametrize(
    ("formula", "spelt_out"),
    [
        ("y ~ .^2", "y ~ x * w"),
        ("y ~ .:ns(x, 2)", "y ~ (x + w):ns(x, 2)"),
        ("y ~ x:. + factor(w)", "y ~ x + x:w + factor(w)"),
    ],
)
def test_the_dot_is_its_columns_wherever_it_stands(formula, spelt_out):
    data = DATA["y", "x", "w"]
    np.testing.assert_allclose(glm(formula, data).predict(data), glm(spelt_out, data).predict(data))


@pytest.mark.parametrize(
    ("formula", "plain", "options"),
    [
        ("Surv(time, event) ~ 1 + x", "Surv(time, event) ~ x", {"kind": "cox"}),
        ("y ~ 1 + x", "y ~ x", {"absorb": "site"}),
        ("factor(status) ~ x", "binary ~ x", {"family": "binomial"}),
        ("ordered(grade) ~ 1 + x", "grade ~ x", {"kind": "ordinal"}),
        ("as.factor(grade) ~ x", "grade ~ x", {"kind": "multinomial"}),
    ],
)
def test_what_an_r_user_writes_out_of_habit(formula, plain, options):
    result, expected = (glm(own, DATA.with_columns(status=pl.col("binary") + 1), **options) for own in (formula, plain))
    assert result.names == expected.names
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_a_new_row_where_the_formula_is_undefined_has_no_prediction():
    assert np.isnan(glm("y ~ log(z)").predict(pl.DataFrame({"z": [1, 0, -1, None]}))).tolist() == [
        False,
        True,
        True,
        True,
    ]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("log(count) ~ x", {}, r'row \d+: column "count" is 0, but "log\(count\)" is undefined'),
        ("y ~ I(sqrt(x) > 1)", {}, "undefined"),
        ("I(count - 1) ~ x", {"family": "poisson"}, "cannot be negative"),
        ("cbind(count, -count) ~ x", {"family": "binomial"}, "undefined|negative"),
        ("cbind(count, w) ~ x", {}, "family: binomial"),
        ("Surv(time, event) ~ x", {}, "cox mapper"),
        ("y ~ x + offset(z)", {"kind": "quantile"}, "a model with an offset"),
        ("y ~ x + offset(z)", {"offset": "w"}, "an offset already"),
        ("y ~ ns(binary, 3)", {}, "do not rise"),
        ('y ~ I(site == "south")', {}, 'never "south"'),
        ("y ~ x:I(z > 15)", {}, "where it is false"),
        ("factor(count) ~ x", {"family": "poisson"}, "response is a number"),
        ("factor(grade) ~ x", {"family": "binomial"}, "has 4 levels"),
        ("y ~ w + ns(x, 2):(z - .)", {}, "no term is left"),
        ("y ~ log(site)", {}, "site"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(metafw.InputError, match=words):
        glm(formula, **options)
