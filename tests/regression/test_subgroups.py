"""`effects_by`."""

import numpy as np
import polars as pl
import pytest
from by_hand import LEVELS, Study
from helpers import fit, study
from questions import ROWS, assert_as_in_r

import metafw
from metafw.sites import coordinator

LOGISTIC = {"kind": "glm", "family": "binomial", "formula": "event ~ flag * group + x * dose"}
SURVEY = {"weights": "amount", "weighting": "sampling", "cluster": "state", "small_sample": True}


@pytest.mark.parametrize(
    ("case", "options", "partitioner"),
    [
        ("by a predictor", {"effects": "flag", "effects_by": "group"}, 3),
        ("by a column with gaps", {"effects": "x", "effects_by": "era"}, "year"),
        ("survey", {"formula": "event ~ x * group + flag", "effects": "x", "effects_by": "group", **SURVEY}, 2),
    ],
)
def test_against_r(case, options, partitioner):
    result = fit(ROWS, {**LOGISTIC, **options}, partitioner=partitioner)
    assert_as_in_r(case, result.effects, result.tables["equal_effects"].rows())
    assert result.rows.used == len(ROWS)
    notes = " ".join(result.notes)
    assert ("lack era (25%)" in notes) == ("No term multiplies x by era" in notes) == ("gaps" in case)


def test_specific_terms_give_what_products_with_the_partitions_do():
    mapper = {**LOGISTIC, "effects": "flag", "effects_by": "group"}
    own = {"formula": "event ~ flag + x * dose", "specific": ["(Intercept)", "flag"]}
    result = fit(ROWS, {**mapper, **own}, partitioner="group")
    assert_as_in_r("by a predictor", result.effects, result.tables["equal_effects"].rows())
    assert not any("multiplies" in note for note in result.notes)


def test_in_a_linear_model_the_test_is_that_of_the_product():
    result = fit(ROWS, {"kind": "glm", "formula": "y ~ x * dose + age", "effects": ["x", "age"], "effects_by": "dose"})
    x, age = result.tables["equal_effects"].rows()
    assert (x["subgroups"], x["df"], x["p_value"]) == (4, 1, pytest.approx(result["x:dose"].p_value))
    assert (age["df"], age["p_value"]) == (0, None)
    assert any("age by dose, so the model makes the effect the same" in note for note in result.notes)


def test_a_number_has_a_slope_at_each_of_its_own_values():
    result = fit(ROWS, {"kind": "glm", "formula": "y ~ dose + I(dose^2)", "effects": "dose", "effects_by": "dose"})
    expected = result.estimate[1] + 2 * result.estimate[2] * np.array([0, 0.1, 1, 2])
    np.testing.assert_allclose([row["estimate"] for row in result.effects], expected)
    assert len(result.predict(ROWS["dose",])) == len(ROWS)


def test_levels_order_the_subgroups_of_a_column_outside_the_model():
    options = {"formula": "event ~ x", "effects": "x", "effects_by": "group", "levels": {"group": list("cdab")}}
    assert [row["term"] for row in fit(ROWS, {**LOGISTIC, **options}).effects] == [f"x | group={g}" for g in "cab"]


def test_a_separated_subgroup_has_no_effect_and_stays_out_of_the_test():
    result = fit(ROWS, {**LOGISTIC, "formula": "event ~ x + ward", "effects": "x", "effects_by": "ward"})
    assert [row["term"] for row in result.effects if row["estimate"] is None] == ["x | ward=none", "x | ward=only"]
    assert result.tables["equal_effects"].rows()[0]["subgroups"] == 3


@pytest.mark.parametrize("column", ["amount", "nothing"])
def test_too_many_or_no_values_are_warned_of(column):
    rows = ROWS.with_columns(nothing=pl.lit(None, str))
    (warning,) = fit(rows, {**LOGISTIC, "effects": "x", "effects_by": column}).warnings
    assert f"{column} has {rows[column].drop_nulls().n_unique()} values" in warning


def test_it_needs_effects():
    with pytest.raises(metafw.InputError, match=r"effects_by: .*under effects"):
        fit(ROWS, {**LOGISTIC, "effects_by": "group"})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Drawing the coordinator's report would take most of the time."""
    monkeypatch.setattr(coordinator, "save_folder", lambda result, out: None)
    return tmp_path


def at_sites(folder, column, strict=False):
    mapper = {**LOGISTIC, "formula": "binary ~ x + group", "effects": "x", "effects_by": "by"}
    rows = study().with_columns(by=column.cast(int))
    return Study(folder, {**mapper, "levels": {**LEVELS, "by": [0, 1]}}, rows=rows, strict=strict)


def test_sites_reach_the_pooled_effects_though_one_lacks_a_subgroup(folder):
    sites = at_sites(folder, (pl.col("z") > 15) & (pl.col("site") != "east"), strict=True)
    assert sites.finish().effects == [pytest.approx(row) for row in fit(sites.rows, sites.spec["mapper"]).effects]


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        (pl.when(pl.col("id") > 0).then(pl.col("z") > 15), "or its gaps"),
        ((pl.col("group") == "a") | (pl.col("id") == 0), "group within one value of by"),
        (pl.col("id") == 0, "too few rows with by"),
    ],
)
def test_a_site_refuses_sums_of_few_rows(folder, column, cell):
    with pytest.raises(metafw.InputError, match=cell):
        at_sites(folder, column).finish()
