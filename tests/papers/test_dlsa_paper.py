"""Zhu, Li and Wang's Tables 2 to 6, in three replications each."""

from functools import cache

import numpy as np
import pytest

from studies import dlsa
from studies.monte_carlo import efficiency
from studies.runs import draw, fit
from studies.study import stack


@cache
def unlike(model):
    return stack([dlsa.example(seed, model=model, unlike=True, rows=10_000) for seed in range(3)])


@pytest.mark.parametrize("model", dlsa.MAPPERS)
def test_tables_2_to_6_dlsa_is_as_efficient_as_the_pooled_fit(model):
    draws = unlike(model)
    # A gap of g standard errors gives an efficiency of 1/√(1 + g²), with far less noise than a ratio of two RMSEs.
    gap = (draws["dlsa error"] - draws["pooled error"]) / draws["pooled std_error"]
    assert (1 + np.mean(gap**2)) ** -0.5 > 0.92
    # For Cox this is stratified by partition, as dlsa is.
    data = draw(f"dlsa_{model}", 10_000, 0, sites=5, heterogeneous=True)
    exact = fit(data, {**dlsa.MAPPERS[model], "predictors": dlsa.TERMS}, "exact")
    np.testing.assert_allclose(draws["dlsa std_error"][0], exact.std_error[-8:], rtol=0.03)
    np.testing.assert_allclose(draws["exact error"], draws["pooled error"], atol=1e-4)


def test_tables_2_to_6_the_standard_errors_match_the_errors():
    z = np.array([unlike(model)["dlsa error"] / unlike(model)["dlsa std_error"] for model in dlsa.MAPPERS])
    # The spread of 120 standard normals has an error of 0.065.
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("model", dlsa.MAPPERS)
def test_tables_2_to_6_dbic_finds_the_true_model(model):
    assert unlike(model)["true model"].all()


def test_table_2_least_squares_is_exact_with_the_textbook_variance():
    record = dlsa.example(0, model="linear", unlike=False, rows=10_000)
    np.testing.assert_allclose(record["dlsa error"], record["pooled error"], atol=1e-9)
    np.testing.assert_allclose(record["dlsa std_error"], 10_000**-0.5, rtol=0.04)


def test_table_4_unlike_covariates_cost_averaging_and_csl():
    draws = unlike("poisson")
    for method in ("average", "CSL"):
        assert efficiency(draws[f"{method} error"], draws["pooled error"]).value < 0.85
