"""Models and options at random. Under `exact`, nothing in a result may depend on how its rows were arranged.

METAFW_DRAWS=20 asks for twenty times as many draws. A test's name has its seed.
"""

import json
import os

import attrs
import numpy as np
import polars as pl
import pytest
from draws import Draw
from models import MODELS, SUMMARIES

from metafw.regression import Regression
from metafw.spec.registry import registry

TIMES = int(os.environ.get("METAFW_DRAWS", 1))
DRAWS = [(name, seed) for name, model in MODELS.items() for seed in range(TIMES * model.draws)]
# These found faults.
DRAWS = list(dict.fromkeys([*DRAWS, ("multinomial", 76), ("mixed", 35), ("gee", 107), ("cox", 33)]))
ONE = {"kind": "random", "count": 1}
# Warnings about single terms.
BY_TERM = {"few-effective-clusters", "not-proportional"}
# All else in a stored result is compared. `model` is compared through the predictions.
ABOUT_PARTITIONS = {
    *("spec", "partitions", "arbitrary", "rounds", "q", "i2", "warnings", "notes", "model"),
    *("convergence", "penalties"),
}


def test_every_regression_is_in_the_list():
    kinds = {kind for kind, (cls, *_) in registry().classes["mapper"].items() if issubclass(cls, Regression)}
    assert kinds == {model.block["kind"] for model in MODELS.values()}


@pytest.mark.parametrize(("name", "seed"), DRAWS)
def test_a_draw(name, seed):
    draw = Draw.of(name, seed)
    print({key: value for key, value in draw.mapper.items() if value})
    result = draw.fit(draw.table, ONE)
    assert result.converged
    check_effects(draw, result)
    check_arrangement(draw, result)
    if seed % 3 == 1:
        check_own_terms(draw)
    # As in R, the repair of a two-way covariance depends on the columns' units.
    if not is_repaired(result):
        check_units(draw, result)


def is_repaired(result):
    return any("negative eigenvalues" in remark for remark in (*result.notes, *result.warnings))


def check_own_terms(draw):
    """`specific` is the model with a dummy for each partition."""
    if not (pair := draw.with_own_terms()):
        return
    own, dummies = pair[0].fit(draw.table, {"kind": "column", "by": "region"}), pair[1].fit(draw.table, ONE)
    common = [dummies.names.index(name) for name in own.names]
    assert_close(own.estimate / own.std_error, dummies.estimate[common] / own.std_error, draw.within)
    assert own.fit.get("aic", 0) == pytest.approx(dummies.fit.get("aic", 0), rel=draw.within)
    if not (is_repaired(own) or is_repaired(dummies)):
        assert_close(own.std_error / dummies.std_error[common], 1 + 0 * own.estimate, draw.within)
        errors = np.where((errors := column_of(dummies.effects, "std_error")) == 0, 1.0, errors)
        for field in ("estimate", "std_error"):
            assert_close(*(column_of(one.effects, field) / errors for one in (own, dummies)), draw.within, field)


@pytest.mark.parametrize(("name", "seed"), [(name, seed) for name in MODELS for seed in range(TIMES)])
def test_subgroups_and_contrasts_of_a_draw(name, seed):
    draw = Draw.of(name, seed)
    draw = attrs.evolve(draw, mapper={**draw.mapper, "effects_by": "visit" if draw.mapper.get("effects") else None})
    results = draw.fit(draw.table, ONE), draw.fit(draw.table.reverse(), draw.partitioner())
    known = [f"`{term.term}`" for term in results[0].terms if term.std_error > 0]
    contrasts = (one.contrast(f"{known[0]} - 2 * {known[-1]}^2").statistic for one in results)
    assert_close(*contrasts, 10 * draw.within)
    assert_close(*(column_of(one.effects, "statistic") for one in results), 10 * draw.within)
    tests = (one.tables["equal_effects"].rows() if "equal_effects" in one.tables else [] for one in results)
    assert_close(*(column_of(own, "p_value") for own in tests), 100 * draw.within)


@pytest.mark.parametrize(
    ("name", "seed"), [(name, seed) for name, model in SUMMARIES.items() for seed in range(TIMES * model.draws)]
)
def test_a_draw_of_tables(name, seed):
    draw = Draw.of_summary(name, seed)
    print(draw.mapper, partitioner := draw.partitioner())
    result = draw.fit(draw.table, ONE)
    assert_alike(result, draw.fit(draw.table.sample(fraction=1, shuffle=True, seed=seed), partitioner), draw.within)
    if draw.mapper.get("weights") == "w":
        repeated = draw.table[np.repeat(np.arange(len(draw.table)), draw.table["w"])]
        unweighted = attrs.evolve(draw, mapper={**draw.mapper, "weights": None})
        assert_alike(result, unweighted.fit(repeated, ONE), draw.within, besides=("rows", "sources"))
    check_scale_free(draw, result)


def check_scale_free(draw, result):
    """Neither the units of what is measured nor those of sampling weights have a say in these."""
    scale, mapper = 10.0 ** draw.rng.randint(-6, 6), draw.mapper
    table = draw.table.with_columns((pl.col("x", "y", "time", "entry") + draw.shift) * scale)
    table = table.with_columns(pl.col("size") * (scale if mapper.get("weighting") == "sampling" else 1))
    times = {"times": [(time + draw.shift) * scale for time in mapper["times"]]} if "times" in mapper else {}
    other = attrs.evolve(draw, mapper=mapper | times).fit(table, draw.partitioner())
    free = {"descriptives": ["n", "share"], "balance": ["smd"], "log_rank": ["statistic"], "roc": ["sensitivity"]}
    for name, fields in {**free, "curves": ["estimate", "std_error"], "terms": ["statistic"]}.items():
        if name in (*result.tables, "terms"):
            assert_close(*(own.to_polars(name)[fields].to_numpy() for own in (other, result)), draw.within, name)


def assert_alike(result, other, within, besides=()):
    ours, theirs = (dict(leaves(comparable(one) | dict.fromkeys(besides))) for one in (result, other))
    assert ours.keys() == theirs.keys()
    for place, value in ours.items():
        expected = pytest.approx(value, rel=within, abs=within) if isinstance(value, float) else value
        assert theirs[place] == expected, place


def check_effects(draw, result):
    """Each is a difference of mean predictions."""
    mapper, table = draw.mapper, draw.table
    weights = table[mapper["weights"]] if mapper.get("weights") and mapper.get("weighting") != "precision" else None

    def mean(column, values):
        return np.average(result.predict(table.with_columns(**{column: values})), axis=0, weights=weights)

    expected = []
    for column in mapper.get("effects", ()):
        if column in ("group", "flag") or f"factor({column})" in mapper["formula"]:
            reference, *others = (mean(column, pl.lit(value)) for value in table[column].unique().sort())
            expected += [other - reference for other in others]
        else:
            expected.append((mean(column, pl.col(column) + 1e-5) - mean(column, pl.col(column) - 1e-5)) / 2e-5)
    found = column_of(result.effects, "estimate")
    assert_close(found[known := ~np.isnan(found)], np.ravel(expected)[known], 1e-6, "effects")
    assert known.all() or {"collinear", "separation"} & set(result.warning_codes)


def check_arrangement(draw, result):
    partitioner = draw.partitioner()
    print(partitioner)
    other = draw.fit(draw.table.sample(fraction=1, shuffle=True, seed=draw.rng.randrange(2**32)), partitioner)
    assert_alike(result, other, draw.within)
    theirs = predictions(other, draw.table)
    for name, expected in predictions(result, draw.table).items():
        assert_close(theirs[name], expected, draw.within, name)


def check_units(draw, result):
    rng, response = draw.rng, draw.mapper["formula"].split()[0]
    scales = {name: 10.0 ** rng.randint(-6, 6) for name in ("x", "z", "dose")}
    # An offset of a linear model is in the response's units.
    stretch = 10.0 ** rng.randint(-6, 6) if response in ("y", "amount") else 1.0
    scales |= {response: stretch, "exposure": stretch} if response == "y" else {"amount": stretch}
    shift = rng.choice([0, -draw.shift, draw.shift])
    print(scales, shift, partitioner := draw.partitioner())
    table = draw.table.with_columns(pl.col("x") + shift).with_columns(pl.col(name) * by for name, by in scales.items())
    other = draw.fit(table, partitioner)
    # A power of x is another column after a shift, and may rest on other rows.
    assert {*causes(other)} ^ {*causes(result)} <= (BY_TERM if shift else set())
    units = np.array([stretch / scales.get(row["term"].partition("@")[0], 1.0) for row in result.effects])
    # A level that enters no term has an effect of exactly zero.
    errors = np.where((errors := column_of(result.effects, "std_error")) == 0, 1.0, errors)
    for field in ("estimate", "std_error"):
        expected = column_of(result.effects, field)
        assert_close(column_of(other.effects, field) / units / errors, expected / errors, draw.within, field)
    assert_close(column_of(other.ph_tests, "statistic")[-1:], column_of(result.ph_tests, "statistic")[-1:], draw.within)
    # As in lmer, a restricted likelihood has the determinant of XᵀX, and so the columns' units.
    in_units = ("log_likelihood", "aic", "bic") if result.spec["mapper"].get("reml") else ()
    for name in [name for name in result.fit if name not in in_units] if stretch == 1 else ():
        assert other.fit[name] == pytest.approx(result.fit[name], rel=draw.within), name
    theirs = predictions(other, table)
    for name, expected in predictions(result, draw.table).items():
        if name != "link":
            assert_close(theirs[name] / stretch, expected, draw.within, name)


def comparable(result):
    """Estimates and their covariance are in standard errors, so that one tolerance suits all."""
    stored, errors = json.loads(result.to_json()), result.std_error
    for row in [*stored["terms"], *stored.get("effects", ())]:
        if error := row["std_error"]:
            row |= {field: row[field] / error for field in ("estimate", "ci_low", "ci_high")}
            row |= {field: np.log(row[field]) / error for field in row if field.startswith("ratio") and row[field]}
            row["std_error"] = np.log(error)
    correlations = np.nan_to_num(result.covariance / errors / errors[:, None], nan=2.0)
    return {**stored, "covariance": (correlations + 1).tolist(), "warning_codes": causes(result)}


def causes(result):
    return sorted(set(result.warning_codes) - {"heterogeneity", "confounded-by-partition"})


def leaves(value, place=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from () if key in ABOUT_PARTITIONS else leaves(item, (*place, key))
    else:
        yield place, value


def predictions(result, table):
    mapper, table = result.spec["mapper"], table[:40]
    if mapper["kind"] == "cox":
        # A hazard is relative to the origin.
        link = result.predict(table, "link")
        return {"hazard": link - link[0], "survival": result.predict(table, times=[3, 10.5, 30])}
    interval = None if mapper.get("absorb") else "confidence"
    return {scale: result.predict(table, scale, interval=interval) for scale in ("response", "link")}


def column_of(rows, field):
    return np.array([row[field] for row in rows], float)


def assert_close(found, expected, within, name=""):
    np.testing.assert_allclose(found, expected, rtol=within, atol=within, err_msg=name)
