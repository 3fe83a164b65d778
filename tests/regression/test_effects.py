"""Effects where they are easily got wrong, against R."""

import datetime
import json

import numpy as np
import polars as pl
import pytest
from by_hand import Study
from helpers import fit
from reference import ROWS, in_r

from metafw.sites.files import digest

DERIVE = {
    "square": "age * age",
    "logged": "LN(square + 1)",
    "log_age": "LN(age)",
    "past_50": "GREATEST(age - 50, 0)",
    "senior": "age >= 65",
    "band": "CASE WHEN age >= 65 THEN 'old' ELSE 'young' END",
    "flag_x": "flag * x",
    "x_in_b": "CASE WHEN \"group\" = 'b' THEN x ELSE 0 END",
    "arm": "CASE WHEN flag = 1 THEN \"group\" ELSE 'control' END",
    "twice": "2 * x",
}
CASES = [
    ("flag", "event ~ flag * x + dose", {}),
    ("flag in a formula", "event ~ I(flag == 1) + x + I(x * exp(flag))", {}),
    ("chain", "y ~ age + square + logged", {}),
    ("chain", "y ~ age + square + log(square + 1)", {}),
    ("only derived", "event ~ log_age + x", {}),
    ("kink and step", "event ~ age + past_50 + senior", {}),
    ("kink and step", "event ~ age + past_50 + band", {}),
    ("derived products", "event ~ flag + group + x + flag_x + x_in_b", {}),
    ("derived category", "event ~ x + arm", {}),
    ("collinear by derive", "y ~ x + twice", {}),
    ("absorbed", "y ~ x + x:factor(year)", {"absorb": ["firm", "year"]}),
    ("beside collinear", "y ~ x * state", {"absorb": "firm"}),
]


def glm(formula, effects, rows=ROWS, partitioner=3, derive=DERIVE, **options):
    family = "binomial" if formula.startswith("event") else "gaussian"
    mapper = {"kind": "glm", "family": family, "formula": formula, "effects": effects, **options}
    return fit(rows, mapper, partitioner=partitioner, source={"derive": derive})


def effects_of(result):
    return {row["term"]: (row["estimate"], row["std_error"]) for row in result.effects}


def as_in_r(case):
    return {term: pytest.approx(pair, rel=2e-5) for term, pair in in_r(case).items()}


def columns_of(case):
    return list(dict.fromkeys(term.partition("[")[0] for term in in_r(case)))


@pytest.mark.parametrize(("case", "formula", "options"), CASES, ids=[case[1] for case in CASES])
def test_effects_equal_rs(case, formula, options):
    """Within a partition the dose is constant, and in two of them it is 0 or 1."""
    result = glm(formula, columns_of(case), partitioner="dose", **options)
    assert effects_of(result) == as_in_r(case)
    assert not [code for code in result.warning_codes if code.startswith("effect")]


def at_sites(folder, case, formula, **options):
    rows = ROWS.with_columns(site=pl.col("dose").replace_strict({0.0: "east", 1.0: "east", 0.1: "north", 2.0: "west"}))
    mapper = {"kind": "glm", "family": "binomial", "formula": formula, "effects": columns_of(case), **options}
    sites = Study(folder, mapper, rows=rows, strict=True)
    sites.spec["source"] = {"derive": DERIVE}
    return sites


@pytest.mark.parametrize(
    ("case", "options"), [(CASES[0], {}), (CASES[7], {"levels": {"group": ["a", "b", "c"]}})], ids=["flag", "derive"]
)
def test_strict_sites_give_the_same(tmp_path, case, options):
    """The dose is 0 or 1 at one site only."""
    assert effects_of(at_sites(tmp_path, *case[:2], **options).finish()) == as_in_r(case[0])


def test_a_reply_from_an_earlier_release_finishes_the_study_with_a_warning(tmp_path):
    sites = at_sites(tmp_path, *CASES[0][:2])
    sites.finish()
    reply = json.loads(sites.files[-1].read_text())
    del reply["checksum"], reply["evaluation"]["changes"], reply["evaluation"]["graded"]
    sites.files[-1].write_text(json.dumps({**reply, "checksum": digest(reply)}))
    result = sites.reduce(sites.files)
    assert effects_of(result)["dose"] == as_in_r("flag")["dose"]
    assert any("earlier release" in warning for warning in result.warnings)


def test_a_boolean_column_is_a_flag_too():
    rows = ROWS.with_columns(pl.col("flag") == 1)
    derive = {**DERIVE, "flag_x": "CASE WHEN flag THEN x ELSE 0 END"}
    result = glm(CASES[7][1], "flag", rows, derive=derive)
    assert effects_of(result)["flag"] == as_in_r("derived products")["flag"]
    assert "The effect of flag is the change from 0 to 1." in result.notes


def test_a_date_has_a_slope_per_day_through_derive():
    rows = ROWS.with_columns(born=datetime.date(2020, 1, 1) + pl.duration(days="age")).drop("age")
    derive = {"age": "born - DATE '2020-01-01' + 0", "log_age": "LN(age)"}
    assert effects_of(glm("event ~ log_age + x", "born", rows, derive=derive))["born"] == as_in_r("only derived")["age"]


def test_a_column_behind_the_model_drops_no_row():
    rows = ROWS.with_columns(age=pl.when(pl.col("firm") > 10).then("age"))
    result = glm("y ~ known", "age", rows, derive={"known": "COALESCE(age, 50)"})
    assert result.rows.used == len(ROWS)
    assert result.effects[0]["estimate"] == pytest.approx(result["known"].estimate * 200 / 240)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_slope_through_derive_suits_any_units(scale):
    result = glm("event ~ log_age + x", "age", ROWS.with_columns(pl.col("age") * scale))
    assert tuple(np.array(effects_of(result)["age"]) * scale) == as_in_r("only derived")["age"]


def test_a_time_stamp_leaves_the_errors_as_they_are():
    rows = ROWS.with_columns(pl.col("dose") + 1.6e9)
    assert effects_of(glm(CASES[0][1], ["flag", "dose"], rows)) == as_in_r("flag")


@pytest.mark.parametrize("options", [{"predictors": ["x"]}, {"formula": "y ~ ."}, {}], ids=str)
def test_the_only_absorbed_column_gets_terms_for_its_effect(options):
    rows, response = ROWS.select("y", "x", "year"), {} if "formula" in options else {"response": "y"}
    result = fit(rows, {"kind": "glm", "absorb": "year", "effects": "year", **response, **options})
    expected = glm("y ~ x + factor(year)", "year")
    assert effects_of(result) == {term: pytest.approx(pair) for term, pair in effects_of(expected).items()}


def test_a_column_that_is_a_number_and_a_category_changes_as_both():
    result = glm("y ~ year + x:factor(year)", "year")
    means = [result.predict(ROWS.with_columns(year=year)).mean() for year in (2001, 2004)]
    assert result.effects[-1]["estimate"] == pytest.approx(means[1] - means[0])


@pytest.mark.parametrize(
    ("formula", "column", "options", "words"),
    [
        ("y ~ x * state", "state", {"absorb": "firm"}, "collinear"),
        ("event ~ x + copy", "x", {}, "collinear"),
        ("y ~ x + shifted", "x", {"absorb": ["firm", "year"]}, "collinear"),
        ("y ~ senior", "age", {}, "only in steps"),
        ("y ~ x + flag_x", "flag", {"absorb": "arm"}, "the absorbed arm would change"),
        ("y ~ group + x_in_b", "group", {"levels": {"group": ["a", "c", "(other)"]}}, "no prediction"),
    ],
)
def test_an_effect_that_the_rows_do_not_determine_is_empty(formula, column, options, words):
    rows = ROWS.with_columns(copy=3 * pl.col("x") + 1, shifted=pl.col("x") + pl.col("firm") + pl.col("year"))
    result = glm(formula, column, rows, **options)
    assert [result.effects[-1][field] for field in ("estimate", "std_error", "p_value")] == [None] * 3
    assert any(words in warning for warning in result.warnings if warning.code == "effects-incomplete")


def test_an_empty_cell_takes_only_its_own_level_with_it():
    result = glm("event ~ group * flag", "group", ROWS.filter((pl.col("group") != "c") | (pl.col("flag") == 0)))
    assert [row["estimate"] is None for row in result.effects] == [False, True]


def test_separated_levels_leave_the_other_effects():
    found = effects_of(glm("event ~ x + ward", ["x", "ward"]))
    assert found == {**as_in_r("separated"), "ward[none]": (None, None), "ward[only]": (None, None)}


@pytest.mark.parametrize(("column", "warned"), [("square", True), ("senior", False), ("age", False)])
def test_a_slope_that_holds_its_own_source_fixed_is_doubted(column, warned):
    assert ("effect-holds-fixed" in glm("y ~ age + square + senior", column).warning_codes) == warned


@pytest.mark.parametrize(
    ("mapper", "change", "scale"),
    [
        ({"kind": "multinomial", "formula": "grade ~ x + I(x^2) + I(x^3)"}, pl.col("x") + 20, 1),
        ({"kind": "quantile", "formula": "y ~ x * flag", "tau": 0.4871}, pl.col("y") * 1e9, 1e9),
    ],
    ids=["nearly collinear", "large units"],
)
def test_large_coefficients_leave_the_errors_as_they_are(mapper, change, scale):
    expected, found = (effects_of(fit(rows, {**mapper, "effects": "x"})) for rows in (ROWS, ROWS.with_columns(change)))
    np.testing.assert_allclose(list(found.values()), scale * np.array(list(expected.values())), rtol=1e-4)
