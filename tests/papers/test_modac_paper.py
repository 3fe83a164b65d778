"""Table 1's logistic model, shrunk to 40 predictors with the paper's ratio of predictors to rows at K = 25."""

import numpy as np
import pytest

from studies import modac
from studies.study import stack


@pytest.fixture(scope="module")
def draws():
    return stack([modac.logistic(seed, sites=10, rows=10 * 267, width=40) for seed in range(2)])


def test_table_1_modac_has_the_pooled_fits_standard_errors(draws):
    assert np.mean(draws["MODAC std_error"] / draws["exact std_error"]) == pytest.approx(1, abs=0.1)


def test_table_1_modac_covers(draws):
    z = draws["MODAC error"] / draws["MODAC std_error"]
    # The spread of 80 standard normals has an error of 0.08.
    assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=0.24)
    assert draws["MODAC covers"][:, modac.SIGNALS].mean() >= 0.85


def test_table_1_plain_meta_analysis_is_further_from_the_pooled_fit(draws):
    modac_gap, meta_gap = (
        np.abs(draws[f"{method} error"] - draws["exact error"])[:, modac.SIGNALS].mean() for method in ("MODAC", "META")
    )
    assert meta_gap > 1.5 * modac_gap
