import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study
from scipy import optimize, stats

DATA, QUANTILE = study(), REGRESSIONS["quantile"]


def plain(data):
    group = data["group"].to_numpy()
    return np.column_stack([np.ones(len(data)), data["x"], data["z"], group == "b", group == "c"])


def optimum(x, y, tau):
    """HiGHS on the dual programme."""
    return -optimize.linprog(-y, A_eq=x.T, b_eq=(1 - tau) * x.sum(axis=0), bounds=(0, 1)).eqlin.marginals


def check_loss(x, y, beta, tau):
    residual = y - x @ beta
    return np.sum(residual * (tau - (residual < 0)))


def half_width(tau, n):
    z = stats.norm.ppf(tau)
    return (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)


def sandwich(x, density, tau):
    bread = np.linalg.inv(x.T @ (density[:, None] * x))
    return np.sqrt(np.diag(tau * (1 - tau) * bread @ x.T @ x @ bread))


@pytest.mark.parametrize("density", ["kernel", "nid"])
def test_estimates_and_errors_follow_their_definitions(density):
    x, y, tau = plain(DATA), DATA["y"].to_numpy(), 0.731
    beta, h = optimum(x, y, tau), half_width(tau, len(y))
    residual = y - x @ beta
    width = (stats.norm.ppf(tau + h) - stats.norm.ppf(tau - h)) * min(residual.std(ddof=1), stats.iqr(residual) / 1.34)
    rise = x @ (optimum(x, y, tau + h) - optimum(x, y, tau - h))
    weights = stats.norm.pdf(residual, scale=width) if density == "kernel" else np.maximum(2 * h / rise, 0)
    assert_same_answer(fit(DATA, {**QUANTILE, "tau": tau, "density": density}), beta, sandwich(x, weights, tau))


@pytest.mark.parametrize("tau", [0.01, 0.5, 0.995])
@pytest.mark.parametrize("response", ["y", "count"])
def test_tall_data_reaches_the_optimum_in_the_tails_and_when_heaped(tau, response):
    data = study(12_000).with_columns(
        group=pl.when(pl.col("id") < 2).then(pl.lit("c")).otherwise(pl.col("group").replace("c", "a"))
    )
    x, y = plain(data), data[response].to_numpy().astype(float)
    result = fit(data, {**QUANTILE, "response": response, "tau": tau})
    assert result.converged
    assert check_loss(x, y, result.estimate, tau) == pytest.approx(check_loss(x, y, optimum(x, y, tau), tau), rel=1e-8)


@pytest.mark.parametrize("partitioner", [1, 5])
def test_a_factor_alone_gives_each_groups_quantile(partitioner):
    data = DATA.group_by("group").head(301)
    medians = data.group_by("group").agg(pl.col("y").median()).sort("group")["y"].to_numpy()
    result = fit(data, {**QUANTILE, "predictors": ["group"]}, partitioner=partitioner)
    np.testing.assert_allclose(
        result.estimate, medians - [0, medians[0], medians[0]], atol=0.004 if partitioner > 1 else 1e-7
    )


def test_a_heaped_response_is_fitted_and_flagged():
    for partitioner in (1, 4):
        result = fit(DATA, {**QUANTILE, "response": "count", "predictors": ["group"]}, partitioner=partitioner)
        np.testing.assert_allclose(result.estimate, [1, 0, 0], atol=0.01)
        assert any("heaped" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "options", [{}, {"tau": 0.953}, {"density": "nid"}, {"cluster": "id"}, {"weights": "w"}], ids=str
)
@pytest.mark.parametrize("partitioner", [6, "site"])
def test_exact_reaches_the_fit_to_all_rows(options, partitioner):
    data, mapper = study(6_000), {**QUANTILE, "tau": 0.4987, **options}
    expected, result = fit(data, mapper), fit(data, mapper, partitioner=partitioner)
    assert result.converged
    assert_same_answer(result, expected.estimate, expected.std_error, 0.03)


def test_exact_works_from_partitions_of_a_few_rows():
    expected, result = fit(DATA, QUANTILE), fit(DATA, QUANTILE, partitioner=300)
    assert_same_answer(result, expected.estimate, expected.std_error, 0.1)


def test_several_quantiles_equal_separate_fits_and_are_correlated():
    both = fit(DATA, {**QUANTILE, "tau": [0.251, 0.749]})
    apart = [fit(DATA, {**QUANTILE, "tau": tau}) for tau in (0.251, 0.749)]
    assert both.names[1::5] == ("x@0.251", "x@0.749")
    assert_same_answer(
        both, *(np.concatenate([getattr(one, key) for one in apart]) for key in ("estimate", "std_error"))
    )
    assert both.covariance[1, 6] / both.std_error[1] / both.std_error[6] == pytest.approx(1 / 3, abs=0.03)


def test_few_rows_beyond_the_quantile_give_a_warning():
    assert any("few rows beyond" in w for w in fit(DATA, {**QUANTILE, "tau": 0.95}, "dlsa", 6).warnings)


@pytest.mark.parametrize("partitioner", [60, "site"])
@pytest.mark.parametrize("weights", [{}, {"weights": "w"}, {"weights": "amount", "weighting": "precision"}], ids=str)
def test_the_bandwidth_is_that_of_all_rows(partitioner, weights):
    data = study(500).with_columns(y=pl.col("y") + 3 * (pl.col("site") == "east"))
    whole, parts = (fit(data, {**QUANTILE, "tau": 0.4871, **weights}, partitioner=one) for one in (1, partitioner))
    np.testing.assert_allclose(parts.std_error, whole.std_error, rtol=0.003)
