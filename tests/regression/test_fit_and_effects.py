"""Measures of fit, effects and intervals about predictions, against statsmodels."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import fit, study
from scipy import stats

import metafw

DATA = study(600)
TABLE = DATA.to_pandas()


def glm(formula, reducer=None, **options):
    return fit(DATA.sort("y"), {"kind": "glm", "formula": formula, **options}, reducer, {"kind": "blocks", "size": 200})


@pytest.mark.parametrize("intercept", ["", " - 1"])
def test_least_squares(intercept):
    expected, result = smf.ols("y ~ x + z" + intercept, TABLE).fit(), glm("y ~ x + z" + intercept)
    names = ("log_likelihood", "aic", "r_squared", "adjusted_r_squared", "dispersion", "df_residual")
    # R counts the variance as a parameter.
    values = expected.llf, expected.aic + 2, expected.rsquared, expected.rsquared_adj, expected.scale, expected.df_resid
    assert [result.fit[name] for name in names] == pytest.approx(values)


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize(
    ("response", "family", "reference"),
    [("binary", "binomial", sm.families.Binomial()), ("count", "poisson", sm.families.Poisson())],
)
def test_counts(response, family, reference, offset):
    expected = smf.glm(f"{response} ~ x", TABLE, family=reference, offset=TABLE.z / 10 if offset else None).fit()
    result = glm(f"{response} ~ x" + " + offset(z / 10)" * offset, family=family)
    names = ("deviance", "null_deviance", "log_likelihood", "null_log_likelihood", "aic", "bic")
    values = expected.deviance, expected.null_deviance, expected.llf, expected.llnull, expected.aic, expected.bic_llf
    assert [result.fit[name] for name in names] == pytest.approx(values)


def test_gamma_takes_its_dispersion_from_the_deviance_as_r_does():
    result = glm("amount ~ x", family="gamma")
    dispersion = result.fit["deviance"] / len(DATA)
    expected = stats.gamma.logpdf(DATA["amount"], 1 / dispersion, scale=result.predict(DATA) * dispersion).sum()
    assert result.fit["aic"] == pytest.approx(6 - 2 * expected)


def test_the_measures_cost_no_round_and_are_printed():
    result = fit(DATA, {"kind": "glm", "formula": "y ~ x"}, partitioner=3)
    assert result.rounds == 1
    assert all(f"AIC {result.fit['aic']:,.1f}" in text for text in (result.summary(), result.to_html()))


@pytest.mark.parametrize(
    ("options", "reducer"),
    [({"dispersion": "pearson"}, None), ({"weights": "w", "weighting": "sampling"}, None), ({}, "dlsa")],
)
def test_there_is_no_aic_without_a_maximised_likelihood(options, reducer):
    assert "aic" not in glm("count ~ x", reducer, family="poisson", **options).fit


@pytest.mark.parametrize("variance", ["model", "robust"])
def test_effects_equal_statsmodels(variance):
    model = smf.logit("binary ~ x + event", TABLE).fit(
        disp=False, cov_type="HC0" if variance == "robust" else "nonrobust"
    )
    expected = model.get_margeff(dummy=True)
    result = glm("binary ~ x + factor(event)", family="binomial", effects=["x", "event"], variance=variance)
    assert [row["term"] for row in result.effects] == ["x", "event[1]"]
    found = [[row[key] for key in ("estimate", "ci_low", "ci_high")] for row in result.effects]
    np.testing.assert_allclose(found, np.column_stack([expected.margeff, expected.conf_int()]), rtol=1e-5)


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "poisson", "standardize": True, "weights": "w"}])
def test_effects_go_through_every_term(options):
    result = glm("count ~ ns(x, 3) * group + log(z):x + offset(log(z))", effects=["x", "z", "group"], **options)

    def mean(**changes):
        return np.average(
            result.predict(DATA.with_columns(**changes)), weights=DATA["w"] if "weights" in options else None
        )

    slopes = [(mean(**{name: pl.col(name) + 1e-5}) - mean(**{name: pl.col(name) - 1e-5})) / 2e-5 for name in "xz"]
    contrasts = [mean(group=pl.lit(level)) - mean(group=pl.lit("a")) for level in "bc"]
    assert [row["estimate"] for row in result.effects] == pytest.approx(slopes + contrasts, rel=1e-6)
    assert all(f'data-kind="{kind}"' in result.to_html() for kind in ("effects", "splines"))


def test_in_a_linear_model_an_effect_is_the_coefficient_with_its_t_interval():
    result = fit(DATA[:12], {"kind": "glm", "formula": "y ~ x", "effects": "x"})
    assert (result.effects[0]["ci_low"], result.effects[0]["p_value"]) == pytest.approx(
        (result["x"].ci_low, result["x"].p_value)
    )


@pytest.mark.parametrize(
    ("formula", "reducer"), [("y ~ sqrt(count)", None), ("y ~ I(count > 1)", None), ("y ~ count", "random_effects")]
)
def test_an_effect_that_cannot_be_had_is_named(formula, reducer):
    result = glm(formula, reducer, effects="count")
    assert (result.effects[0]["std_error"], "effects-incomplete" in result.warning_codes) == (None, True)


def test_the_effect_of_a_column_outside_the_model_is_refused():
    with pytest.raises(metafw.InputError, match="not among"):
        glm("y ~ z", effects="x")


def test_intervals_about_predictions():
    expected = smf.ols("y ~ x + group", TABLE).fit().get_prediction(TABLE[:4])
    for kind in ("confidence", "prediction"):
        found = glm("y ~ x + group").predict(DATA[:4], interval=kind)
        np.testing.assert_allclose(found[:, 1:], expected.conf_int(obs=kind == "prediction"))
    expected = smf.glm("binary ~ x", TABLE, family=sm.families.Binomial()).fit(tol=1e-12).get_prediction(TABLE[:4])
    found = glm("binary ~ x", family="binomial").predict(DATA[:4], interval="confidence")
    np.testing.assert_allclose(found, np.column_stack([expected.predicted_mean, expected.conf_int()]), rtol=1e-6)


def test_intervals_about_two_outcomes_are_those_of_logistic_regression():
    found = glm("binary ~ x", kind="multinomial").predict(DATA[:4], interval="confidence")
    expected = glm("binary ~ x", family="binomial").predict(DATA[:4], interval="confidence")
    np.testing.assert_allclose(found[:, 1], expected, rtol=1e-5)
