import edges
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import assert_same_answer, fit, study
from scipy import optimize, stats

import metafw

MODEL = {"kind": "glm", "family": "negative_binomial", "response": "y", "predictors": ["x"]}


def counts(level, theta):
    data = study(600).sort("x")
    mean = np.exp(level + 0.5 * data["x"].to_numpy())
    return data.with_columns(y=np.random.default_rng(1).negative_binomial(theta, theta / (theta + mean)))


def at_theta(data, theta, offset=None):
    family = sm.families.NegativeBinomial(alpha=1 / theta)
    return sm.GLM(data["y"].to_numpy(), sm.add_constant(data["x"].to_numpy()), family, offset).fit(tol=1e-13)


@pytest.mark.parametrize(("level", "theta"), [(1, 0.7), (-2, 0.2), (11, 30)])
@pytest.mark.parametrize("partitioner", [1, {"kind": "blocks", "size": 60}])
def test_it_is_the_maximum_of_the_likelihood(level, theta, partitioner):
    data = counts(level, theta)
    result = fit(data, MODEL, partitioner=partitioner)
    expected = at_theta(data, result.fit["theta"])
    assert_same_answer(result, expected.params, expected.bse)

    def loss(size):
        return -stats.nbinom.logpmf(data["y"], size, size / (size + expected.mu)).sum()

    best = optimize.minimize_scalar(loss, bounds=(theta / 3, theta * 3), options={"xatol": 1e-8})
    assert (result.fit["theta"], result.fit["aic"]) == pytest.approx((best.x, 2 * best.fun + 6), rel=1e-4)
    assert (result.fit["deviance"], result.fit["null_deviance"]) == pytest.approx(
        (expected.deviance, expected.null_deviance)
    )


def test_the_null_model_keeps_the_offset():
    data = counts(1, 2)
    result = fit(data, {**MODEL, "offset": "w"}, partitioner=3)
    assert result.fit["null_deviance"] == pytest.approx(
        at_theta(data, result.fit["theta"], data["w"].to_numpy()).null_deviance
    )


def test_without_overdispersion_it_is_the_poisson_fit_and_says_so():
    data = study().with_columns(y=pl.col("binary") + pl.col("w"))
    result, expected = (
        fit(data, {**MODEL, "family": family}, partitioner=4) for family in (MODEL["family"], "poisson")
    )
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert ("theta" in result.fit, result.warnings) == (False, [])
    assert any("Poisson fit" in note for note in result.notes)


def test_the_overdispersion_warning_points_here():
    assert "negative_binomial" in fit(counts(1, 0.7), {**MODEL, "family": "poisson"}).warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"response": "amount"}, "whole number"),
        ({"link": "identity"}, "takes log"),
        ({"dispersion": "pearson"}, "estimated"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(metafw.InputError, match=words):
        fit(counts(1, 1), {**MODEL, **options})


@pytest.mark.parametrize(("reducer", "partitioner"), [("exact", 6), ("dlsa", 1)])
@pytest.mark.parametrize("terms", ["x", "far", "factor(g)"])
def test_one_huge_count_does_not_hide_the_maximum(terms, reducer, partitioner):
    mapper = {"kind": "glm", "family": "negative_binomial", "formula": f"y ~ {terms}"}
    result, expected = fit(edges.outliers(), mapper, reducer, partitioner), edges.in_r(f"outliers {terms}")
    assert_same_answer(result, expected["estimate"], np.array(expected["std_error"]), 1e-3)
    assert result.converged
    if reducer == "exact":
        assert result.fit["theta"] == pytest.approx(expected["theta"], rel=1e-4)
