import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit, study
from scipy.special import expit
from sklearn.linear_model import ElasticNet, LassoCV, LogisticRegression
from sklearn.model_selection import PredefinedSplit


def sparse_problem(rows=400, size=12, seed=0):
    """Standardised, correlated columns of which the first three matter."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    eta = x[:, :3] @ [1.0, -0.8, 0.5]
    return x, eta + rng.normal(size=rows), (eta + rng.logistic(size=rows) > 0).astype(float)


def lasso(x, y, reducer=None, count=1, **options):
    data = pl.DataFrame(x).with_columns(y=y)
    return fit(data, {"kind": "glm_lasso", "response": "y", **options}, reducer, count)


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_the_penalised_fit_equals_scikit_learn(l1_ratio):
    x, y, _ = sparse_problem()
    expected = ElasticNet(alpha=0.1, l1_ratio=l1_ratio, tol=1e-14, max_iter=10**5).fit(x, y)
    result = lasso(x * 50 + 7, y, "vote", penalty=0.1, l1_ratio=l1_ratio)
    np.testing.assert_allclose(result.estimate[1:] * 50, expected.coef_, atol=1e-6)


def test_the_logistic_fit_is_one_newton_step_from_scikit_learns_lasso():
    x, _, y = sparse_problem()
    oracle = LogisticRegression(C=1 / (0.02 * len(y)), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5).fit(x, y)
    beta, design = np.append(oracle.intercept_, oracle.coef_), np.column_stack([np.ones(len(y)), x])
    mean = expit(design @ beta)
    covariance = np.linalg.inv(design.T @ ((mean * (1 - mean))[:, None] * design))
    debiased = beta + covariance @ design.T @ (y - mean)
    assert_same_answer(lasso(x, y, family="binomial", penalty=0.02), debiased, np.sqrt(np.diag(covariance)), 1e-4)


def test_cross_validation_lands_near_scikit_learns_choice():
    x, y, _ = sparse_problem(1000, 40)
    (penalty,) = lasso(x, y).details["penalties"]
    assert 0.5 < penalty / LassoCV(cv=10).fit(x, y).alpha_ < 2


@pytest.mark.parametrize(("rows", "size"), [(400, 60), (60, 90)])
def test_cross_validation_on_the_same_folds_and_grid_makes_scikit_learns_choice(rows, size):
    x, y, _ = sparse_problem(rows, size)
    folds = np.arange(rows) % 5
    mapper = {"kind": "glm_lasso", "response": "y", "cluster": "fold", "folds": 5}
    (penalty,) = fit(pl.DataFrame(x).with_columns(y=y, fold=folds), mapper, "vote").details["penalties"]
    oracle = LassoCV(cv=PredefinedSplit(folds), eps=1e-2 if size > rows else 1e-4, tol=1e-10, max_iter=10**5).fit(x, y)
    assert penalty == pytest.approx(oracle.alpha_)


def test_partitions_with_more_terms_than_rows_still_combine():
    x, y, _ = sparse_problem(600, 80)
    result = lasso(x, y, count=12, penalty=0.15)
    assert not np.isfinite(result.partitions.estimate).any()
    assert np.all(np.abs(result.estimate - [0, 1, -0.8, 0.5, *[0] * 77]) < 4 * result.std_error)


def test_adaptive_weights_drop_noise_and_shrink_signals_less():
    x, y, _ = sparse_problem()
    usual, adaptive = (lasso(x, y, "vote", penalty=0.02, adaptive=flag).estimate[1:] for flag in (False, True))
    weights = 1 / np.abs(usual[usual != 0])
    expected = ElasticNet(alpha=0.02, l1_ratio=1, tol=1e-14).fit(x[:, usual != 0] / weights, y).coef_ / weights
    np.testing.assert_allclose(adaptive[usual != 0], expected, atol=1e-5)
    assert np.flatnonzero(adaptive).tolist() == [0, 1, 2] != np.flatnonzero(usual).tolist()


def test_ridge_is_added_to_the_mean_information():
    x, y, _ = sparse_problem()
    beta = lasso(x, y, "vote", penalty=0.1).estimate[1:]
    expected = beta + np.linalg.solve(x.T @ x + 0.5 * len(y) * np.eye(12), x.T @ (y - x @ beta))
    np.testing.assert_allclose(lasso(x, y, penalty=0.1, ridge=0.5).estimate[1:], expected, atol=1e-7)


def test_a_partition_without_events_does_not_stop_the_run():
    x, _, y = sparse_problem()
    data = pl.DataFrame(x).with_columns(y=y, site=np.where((y == 0) & (np.arange(400) < 40), "none", "rest"))
    result = fit(data, {"kind": "glm_lasso", "family": "binomial", "response": "y"}, partitioner="site")
    assert np.isfinite(result.std_error).all()
    assert result.partitions.status[0] != "ok"


@pytest.mark.parametrize("partitioner", [1, 3])
def test_the_default_reducer_shows_what_was_selected(partitioner):
    mapper = {"kind": "glm_lasso", "formula": "y ~ x + visit + w", "penalty": 0.2}
    result, voted = (fit(study(), mapper, reducer, partitioner) for reducer in (None, "vote"))
    np.testing.assert_allclose(result.columns["sparse_estimate"], voted.estimate)
    assert (result.columns["sparse_estimate"] != 0).tolist() == [True, True, False, False]
    assert "kept 1 of 3 terms: x." in " ".join(result.summary().split())
    if partitioner == 1:
        slope, deviation = np.polyfit(study()["x"], study()["y"], 1)[0], study()["x"].std(ddof=0)
        assert result["x"].sparse_estimate == pytest.approx(slope - 0.2 / deviation)


def test_a_column_that_is_read_for_a_question_leaves_the_folds_alone():
    rows, lasso = study(), {"kind": "glm_lasso", "formula": "y ~ x + z + w + visit"}
    plain = fit(rows, lasso, "random_effects", "site", executor="serial")
    reducer = {"kind": "random_effects", "moderators": "amount"}
    asked = fit(rows, {**lasso, "effects": "x", "effects_by": "group"}, reducer, "site", executor="serial")
    np.testing.assert_array_equal(asked.estimate, plain.estimate)
