"""Terms that are collinear by design."""

import numpy as np
import polars as pl
import pytest
from helpers import fit
from questions import ROWS, assert_as_in_r

PANEL = {"kind": "glm", "absorb": ["firm", "year"], "levels": {"year": [2002, 2001, 2003, 2004]}}


def empty(result):
    return [term.term for term in result.terms if np.isnan(term.estimate)]


@pytest.mark.parametrize(
    ("terms", "absorb"),
    [
        ("treat:factor(year)", ["firm", "year"]),
        ("treat * factor(year)", ["firm", "year"]),
        ("treat:factor(year) + factor(year)", ["firm"]),
        ("treat:factor(year) + factor(year) + factor(firm)", []),
    ],
)
def test_the_first_level_is_the_reference_however_it_is_written(terms, absorb):
    result = fit(ROWS, {**PANEL, "formula": f"y ~ x + {terms}", "absorb": absorb}, partitioner=2)
    assert_as_in_r("event study", result.to_polars().to_dicts())
    assert not result.warnings
    assert len([note for note in result.notes if "treat" in note]) == 1
    assert " none" not in result.summary()
    dummies = fit(ROWS, {"kind": "glm", "formula": "y ~ x + treat * factor(year) + factor(firm)"})
    np.testing.assert_allclose(result.predict(ROWS), dummies.predict(ROWS), atol=1e-5)


def test_a_factor_of_treatment_has_its_reference_too():
    result = fit(ROWS, {**PANEL, "formula": "y ~ x + factor(treat):factor(year)"})
    assert_as_in_r("event study", result.to_polars().with_columns(pl.col("term").str.replace(r"\[1\]", "")).to_dicts())


def test_no_level_is_left_out_where_none_is_collinear():
    assert not empty(fit(ROWS, {**PANEL, "formula": "y ~ flag:factor(year)"}))


def test_without_levels_or_absorb_the_last_is_left_out_as_in_r():
    result = fit(ROWS, {"kind": "glm", "formula": "y ~ factor(firm) + treat:factor(year)"})
    assert (empty(result), result.warning_codes) == (["treat:year[2004]"], ["collinear"])


def test_a_predictor_that_was_wanted_for_itself_still_warns():
    result = fit(ROWS, {**PANEL, "formula": "y ~ state + treat * factor(year)"})
    assert result.warnings == ["No estimate for state: the rows hold no information about it."]


def test_a_first_level_that_is_collinear_for_another_reason_still_warns():
    rows = ROWS.with_columns(x=pl.when(group="a").then(1.0).otherwise("x"))
    result = fit(rows, {"kind": "glm", "formula": "y ~ group / x", "levels": {"group": ["a", "b", "c"]}})
    assert (empty(result), result.warning_codes) == (["group[a]:x"], ["collinear"])


def test_a_period_with_no_events_among_the_treated_spoils_only_itself():
    rows = ROWS.with_columns(count=pl.when(treat=1, year=2004).then(0).otherwise(pl.col("count") + pl.col("flag")))
    result = fit(rows, {**PANEL, "family": "poisson", "formula": "count ~ treat:factor(year)"}, partitioner=2)
    assert empty(result) == ["treat:year[2002]", "treat:year[2004]"]
