"""The MetaLP paper's figures; the simulations at their smallest sizes."""

import numpy as np
import pytest

from studies import metalp
from studies.monte_carlo import ratio
from studies.study import stack


def test_berkeley_and_the_batting_averages_match_to_the_printed_digit():
    record = metalp.paradoxes()
    assert record["berkeley"] == pytest.approx(0.81, abs=0.005)
    np.testing.assert_allclose(record["batting"], list(metalp.BATTING.values()), atol=0.0005)


def test_table_2_finds_the_signals_and_stays_near_the_undivided_statistics():
    draws = stack([metalp.accuracy(seed, rows=5_000) for seed in range(4)])
    assert draws["found"].all()
    assert draws["distance"].mean() == pytest.approx(119.69e-5, rel=0.25)
    # 188 tests at 5%: halving the variance would raise 17%, and doubling it 0.6%.
    assert 0.015 < draws["false alarms"].mean() < 0.09


def test_table_3_is_closer_than_blb_and_savgm_on_unequal_partitions():
    draws = stack([metalp.rivals(seed, rows=10_000, equal=False) for seed in range(2)])
    for rival in ("BLB", "SAVGM"):
        assert ratio(draws[rival], draws["MetaLP"]).value > 1.5


def test_figure_9_is_steady_from_50_to_500_partitions():
    record = metalp.steadiness(0, rows=200_000, counts=(50, 500))
    estimate, std_error = record["estimate"], record["std_error"]
    assert np.max(np.abs(estimate[1:] - estimate[0]) / std_error[0]) < 1
    # These two predictors have no missing value and little effect, so their variance is 1/n at any count.
    weak = [metalp.HOTEL_PREDICTORS.index(name) for name in ("price_usd", "srch_length_of_stay")]
    np.testing.assert_allclose(std_error[:, weak], 200_000**-0.5, rtol=0.15)
