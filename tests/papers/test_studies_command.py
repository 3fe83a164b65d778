"""The command that reruns the studies, and its Monte Carlo errors."""

import numpy as np
import pytest
from click.testing import CliRunner

from metafw.spec.registry import registry
from studies.__main__ import main
from studies.calibration import rates
from studies.designs import MODELS, REDUCERS
from studies.monte_carlo import mean, proportion, ratio

LINEAR = ["dlsa", "--only", "dlsa-linear-iid-10000"]


def printed(*arguments):
    result = CliRunner().invoke(main, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0
    return result.output


def test_a_resumed_run_prints_what_one_run_does(tmp_path):
    printed(*LINEAR, "--replications", 1, "--keep", tmp_path)
    resumed = printed(*LINEAR, "--replications", 2, "--keep", tmp_path)
    assert resumed == printed(*LINEAR, "--replications", 2)
    assert "| 1.00 | 1.000 ± 0.000 | 1.000 ± 0.000 | 2 |" in resumed


def test_settings_left_out_by_the_time_limit_are_named():
    assert "Not run: `modac-25`, `modac-100`." in printed("modac", "--minutes", 0)


def test_an_unknown_setting_is_refused():
    result = CliRunner().invoke(main, ["modac", "--only", "modac-7"])
    assert result.exit_code == 2
    assert "modac-25" in result.output


def test_copies_of_a_term_do_not_shrink_the_error():
    hits = (np.arange(100) % 2).astype(float)
    copies = np.tile(hits[:, None], 10)
    assert mean(copies).error == proportion(copies).error == pytest.approx(0.5 / np.sqrt(99))


def test_a_proportion_of_one_still_has_an_error():
    assert proportion(np.ones(16)).error == pytest.approx(np.sqrt(0.9 * 0.1 / 20))


def test_a_ratios_error_is_its_spread_over_repeated_studies():
    rng = np.random.default_rng(0)
    below = rng.exponential(size=(1000, 200))
    ratios = [ratio(each + rng.exponential(size=200), each) for each in below]
    assert np.mean([each.error for each in ratios]) == pytest.approx(np.std([each.value for each in ratios]), rel=0.1)


def test_the_calibration_study_has_every_mapper_and_every_reducer_with_intervals():
    kinds = {
        role: {kind for kind, (cls,) in found.items() if "metafw_plugins" in cls.__module__}
        for role, found in registry().classes.items()
    }
    # These two have no terms.
    assert {model.mapper["kind"] for model in MODELS.values()} == kinds["mapper"] - {"describe", "kaplan_meier"}
    assert set(REDUCERS) == kinds["reducer"] - {"vote"}
    assert "| firth | " in printed("calibration", "--only", "calibration-firth", "--replications", 1)


def test_a_warning_excuses_a_miss_and_is_needless_only_where_the_intervals_hold():
    holding, failing = np.zeros((2, 100, 3))
    holding[:5, 0] = holding[3:23, 1:] = failing[:30, 0] = failing[10:, 1:] = 1
    assert (rates(holding), rates(failing)) == ((0.03, 0.2), (0.1, 0.0))
