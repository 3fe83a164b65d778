from types import MappingProxyType

import numpy as np
import polars as pl
import pytest
from metafw_example import BLB, SAVGM

import metafw
from metafw.testing import MapperChecks, sample_table

DATA = sample_table()
SCREEN = {"response": "binary", "predictors": ["x", "z", "group"]}
BY_POSITION = MappingProxyType({"ignores_row_order": "rows are drawn by position"})


class TestBLB(MapperChecks):
    mapper = BLB(**SCREEN, rows=900, resamples=10, weights="w")
    exempt = BY_POSITION


class TestSAVGM(MapperChecks):
    mapper = SAVGM(**SCREEN, order=2)
    exempt = BY_POSITION


def run(mapper, reducer=None, data=DATA):
    return metafw.run({"mapper": mapper, "reducer": reducer, "partitioner": {"kind": "column", "by": "site"}}, data)


def test_csl_for_least_squares_in_closed_form():
    x, y, first = np.column_stack([np.ones(900), DATA["x"]]), DATA["y"].to_numpy(), DATA["site"].to_numpy() == "north"
    start = np.linalg.lstsq(x[first], y[first])[0]
    expected = start + np.linalg.solve(3 * x[first].T @ x[first], x.T @ (y - x @ start))
    result = run({"kind": "glm", "response": "y", "predictors": ["x"]}, "csl")
    np.testing.assert_allclose(result.estimate, expected, rtol=1e-9)
    assert result.rounds == 1


def test_csl_solves_the_surrogate_equations():
    x, y = np.column_stack([np.ones(900), DATA["x"]]), DATA["count"].to_numpy()
    first = DATA["site"].to_numpy() == "north"
    mapper = {"kind": "glm", "family": "poisson", "response": "count", "predictors": ["x"]}
    start = run(mapper, "equal_weights").estimate
    theta = run(mapper, {"kind": "csl", "start": "average", "steps": 5}).estimate
    surrogate = 3 * (np.exp(x @ start) - np.exp(x @ theta))[first] @ x[first] + (y - np.exp(x @ start)) @ x
    np.testing.assert_allclose(surrogate, 0, atol=1e-6)


def test_blb_gives_the_error_of_an_estimate_from_all_rows():
    blb, lp = run({"kind": "lp_blb", "rows": 900, **SCREEN}), run({"kind": "lp", **SCREEN}, "fixed_effects")
    np.testing.assert_allclose(blb.estimate, lp.estimate, atol=0.3 / 30)
    np.testing.assert_allclose(blb.std_error, 1 / 30, rtol=0.15)


def test_savgm_keeps_a_statistic_that_every_subsample_shares():
    result = run(
        {"kind": "lp_savgm", "response": "y", "predictors": ["x"], "ratio": 0.2}, data=DATA.with_columns(x="y")
    )
    np.testing.assert_allclose([result.estimate[0], result.std_error[0]], [1, (900 * 0.8) ** -0.5])


@pytest.mark.parametrize("mapper", [{"kind": "lp_blb", "rows": 900, "resamples": 5}, {"kind": "lp_savgm"}])
def test_the_seed_decides_the_answer_and_a_constant_has_none(mapper):
    data = DATA.with_columns(z=pl.lit(1.0))
    first, again, other = (run({**mapper, **SCREEN, "seed": seed}, data=data).estimate for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert first[0] != other[0]
    assert np.isnan(first).tolist() == [False, True, False]
