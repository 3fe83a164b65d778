"""Zhou and Song's tables, in a few replications. Too few for coverage, so standard errors are held to theory."""

import numpy as np
import pytest

from studies import rao_cd
from studies.monte_carlo import rmse
from studies.study import stack


def test_table_1_median_regression_has_the_asymptotic_standard_error():
    draws = stack([rao_cd.median(seed) for seed in range(4)])
    # τ(1 − τ)/f(0)² = π/2, and nine predictors with correlation 0.5 have 1.8 on their inverse covariance's diagonal.
    asymptotic = np.sqrt(np.pi / 2 * 1.8 / 10_000)
    for method in ("rao_cd", "exact"):
        assert draws[f"{method} std_error"][:, 1:].mean() == pytest.approx(asymptotic, rel=0.05)
        # The RMSE of 36 errors has a relative error of 1/√72.
        assert rmse(draws[f"{method} error"][:, 1:]).value == pytest.approx(asymptotic, rel=0.35)


def test_table_2_gee_has_the_published_standard_error():
    record = rao_cd.gee(0, sites=5, subjects=10_000)
    # 1.142e-3 at ten times the subjects. Ignoring the correlation would give 24% more.
    published = 1.142e-3 * np.sqrt(10)
    for method in rao_cd.REDUCERS:
        assert record[f"{method} std_error"] == pytest.approx(published, rel=0.03)
        assert record[f"{method} error"] == pytest.approx(record["exact error"], abs=0.2 * published)
    assert abs(record["exact error"]) < 3 * published


def test_table_3_outliers_in_one_partition_spoil_only_the_pooled_fit():
    draws = stack([rao_cd.outliers(seed, sites=20, concentrated=True) for seed in range(3)])
    assert draws["rao_cd std_error"].mean() == pytest.approx(3.683e-3, rel=0.03)
    assert np.abs(draws["rao_cd error"]).max() < 3 * 3.683e-3
    assert draws["exact std_error"].mean() > 2 * draws["rao_cd std_error"].mean()
    assert rmse(draws["exact error"]).value > 2 * rmse(draws["rao_cd error"]).value


def test_table_5_two_baseline_hazards_bias_only_the_pooled_fit():
    draws = stack([rao_cd.baselines(seed, sites=8) for seed in range(8)])
    for method in rao_cd.REDUCERS:
        assert draws[f"{method} std_error"].mean() == pytest.approx(0.021, rel=0.05)
        assert draws[f"{method} covers"].mean() >= 13 / 16
    assert draws["pooled covers"].mean() <= 10 / 16
    assert draws["pooled error"].mean() < -2 * 0.021
