"""The warning that partitions confound the pooled fit."""

import re

import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, SPECS, fit, study

CODE = "confounded-by-partition"
ALIKE = study(900)


def run(rows, mapper, by="site"):
    return fit(rows, mapper, "exact", by, executor="serial")


def test_it_gives_both_values_and_the_remedy():
    mapper = {"kind": "glm", "family": "binomial", "formula": "admitted ~ male", "weights": "count"}
    pooled, within = (
        run(SPECS / "data/berkeley.csv", {**mapper, "specific": own}, "dept") for own in ([], "(Intercept)")
    )
    warning = pooled.warnings[pooled.warning_codes.index(CODE)]
    value = re.search(r"male is 0.61 here, and about (\S+) with an intercept .* specific: ", warning)[1]
    assert float(value) == pytest.approx(within["male"].estimate, abs=within["male"].std_error / 2)
    assert CODE not in within.warning_codes


@pytest.mark.parametrize("name", ["glm", "negative_binomial", "firth", "ordinal", "multinomial", "gee", "quantile"])
def test_every_model_with_an_intercept_has_it(name):
    # The sites differ in x, which the model leaves out, and z tells them apart.
    site = (pl.col("x").mean().over("id") * 2).round().clip(-1, 1)
    rows = ALIKE.with_columns(site=site).with_columns(z=pl.col("z") / 10 + pl.col("site"))
    mapper = {**REGRESSIONS[name], "predictors": ["z"]}
    assert CODE in run(rows, mapper).warning_codes
    assert CODE not in run(ALIKE, mapper).warning_codes


@pytest.mark.parametrize("reducer", ["dlsa", "fixed_effects", "random_effects", "average"])
def test_a_one_round_answer_has_it_if_it_pools(reducer):
    mapper = {"kind": "glm", "family": "binomial", "formula": "admitted ~ male", "weights": "count"}
    result = fit(SPECS / "data/berkeley.csv", mapper, reducer, "dept", executor="serial")
    assert (CODE in result.warning_codes) == (reducer in ("dlsa", "fixed_effects"))


def test_it_is_silent_where_nothing_is_confounded():
    rng, mapper = np.random.default_rng(1), {"kind": "glm", "formula": "y ~ x"}
    site = np.repeat(np.arange(6), 100)
    x, noise = rng.normal(size=(2, 600))
    rows = pl.DataFrame({"site": site, "x": x + site, "y": 3 * site + noise})
    assert CODE in run(rows, mapper).warning_codes
    quiet = [
        run(rows, mapper, 6),
        run(rows, mapper, {"kind": "blocks", "size": 100}),
        run(rows, {**mapper, "formula": "y ~ x + factor(site)"}),
        run(rows.with_columns(y=pl.col("x") + noise), mapper),
        run(rows.with_columns(x=x), mapper),
    ]
    assert not any(CODE in result.warning_codes for result in quiet)


def test_files_of_cases_and_of_controls_do_not_set_it_off():
    assert CODE not in run(ALIKE.with_columns(site="binary"), REGRESSIONS["glm"]).warning_codes


def test_small_partitions_of_a_nonlinear_model_give_only_the_direction():
    rows = ALIKE.with_columns(site=(pl.col("x").rank() // 30), z=pl.col("z") / 10 + pl.col("x"))
    assert "and lower with an intercept" in " ".join(run(rows, {**REGRESSIONS["glm"], "predictors": ["z"]}).warnings)


def test_many_small_partitions_that_are_alike_do_not_set_it_off():
    rng = np.random.default_rng(2)
    site = np.repeat(np.arange(150), 12)
    x = rng.normal(size=len(site)) + rng.normal(size=150)[site]
    rows = pl.DataFrame({"site": site, "x": x, "y": (rng.logistic(size=len(x)) < 1.5 * x) * 1})
    assert CODE not in run(rows, {"kind": "glm", "family": "binomial", "formula": "y ~ x"}).warning_codes
