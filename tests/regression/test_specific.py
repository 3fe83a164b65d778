"""Terms of each partition's own: R's fit with a dummy for each, and the same with few rows, gaps and sites."""

import json
import re

import likelihoods
import numpy as np
import polars as pl
import pytest
from by_hand import Study
from helpers import REGRESSIONS, fit, study
from partitions import assert_as_in_r, every_term
from reference import ROWS

import metafw
from metafw.regression import EstimatingFunction
from metafw.results.nesting import ratio_test
from metafw.sites.files import digest, write_document

OWN = "(Intercept)"
LINEAR = {"kind": "glm", "formula": "y ~ flag + x", "specific": [OWN, "x"]}
LOGISTIC = {"kind": "glm", "family": "binomial", "formula": "event ~ flag + x", "specific": [OWN, "x"]}
COUNTS = {"kind": "glm", "family": "poisson", "formula": "count ~ x + flag", "specific": OWN}
LACKING = ROWS.with_columns(x=pl.when(pl.col("year") != 2002, pl.col("age") >= 25).then("x"))


def run(rows, mapper, by="year", **blocks):
    return fit(rows, mapper, partitioner=by, executor="serial", **blocks)


@pytest.mark.parametrize(
    ("case", "mapper", "by"),
    [
        ("linear", LINEAR, "year"),
        ("linear, HC1", {**LINEAR, "small_sample": True}, "year"),
        ("linear, by firm", {**LINEAR, "cluster": "firm"}, "year"),
        ("linear, two-way", {**LINEAR, "cluster": ["firm", "age"]}, "year"),
        ("common intercept", {**LOGISTIC, "specific": "x"}, "year"),
        ("probit", {**LOGISTIC, "link": "probit"}, "year"),
        ("negative binomial", {**COUNTS, "family": "negative_binomial"}, "year"),
        ("no events", COUNTS, "state"),
        ("no events, by firm", {**COUNTS, "cluster": "firm", "small_sample": True}, "state"),
        ("cox", {"kind": "cox", "formula": "Surv(amount, event) ~ flag + x", "specific": [OWN, "x"]}, "year"),
    ],
)
def test_the_answer_is_that_of_r(case, mapper, by):
    assert_as_in_r(run(ROWS, mapper, by), case)


def test_a_partition_without_events_has_no_intercept_and_predicts_none():
    result, none = run(ROWS, COUNTS, "state"), (ROWS["state"] < 4).to_numpy()
    assert "(Intercept) | 0, (Intercept) | 1" in result.warnings[result.warning_codes.index("specific-incomplete")]
    assert result.converged
    assert result.predict(ROWS)[none].max() < 1e-4
    np.testing.assert_array_equal(np.isnan(result.predict(ROWS, "link")), none)


@pytest.mark.parametrize("options", [{}, {"cluster": "year"}])
def test_firth_gives_a_partition_without_events_an_intercept(options):
    mapper = {**COUNTS, "firth": True, **options}
    result = run(ROWS, mapper, "state")
    dummies = run(ROWS, {**mapper, "formula": "count ~ 0 + factor(state) + x + flag", "specific": []}, 1)
    expected = {re.sub(r"state\[(.*)]", r"(Intercept) | \1", name): own for name, own in every_term(dummies).items()}
    np.testing.assert_allclose([every_term(result)[name] for name in expected], list(expected.values()), 1e-4, 1e-5)


def test_a_partition_may_lack_a_predictor_and_the_others_drop_their_gaps():
    result = run(LACKING, LINEAR)
    assert_as_in_r(result, "lacking")
    gaps = (LACKING["x"].is_null() & (LACKING["year"] != 2002)).to_numpy()
    assert (result.rows.used, result.rows.dropped["missing x"]) == (240 - gaps.sum(), gaps.sum())
    assert "without x in 1 partition (2002), so the common terms are less adjusted" in " ".join(result.notes)
    assert "x | 2002" not in result.to_polars("specific")["term"]
    np.testing.assert_array_equal(np.isnan(result.predict(LACKING)), gaps)


@pytest.mark.parametrize(("term", "column"), [("log(amount)", "amount"), ("group", "group"), ("factor(dose)", "dose")])
def test_any_kind_of_predictor_may_be_lacking(term, column):
    rows = ROWS.with_columns(pl.when(pl.col("year") != 2002).then(column).alias(column))
    constant = ROWS.with_columns(pl.when(pl.col("year") != 2002).then(column).otherwise(pl.min(column)).alias(column))
    mapper = {"kind": "glm", "formula": f"y ~ flag + {term}", "specific": [OWN, term], "effects": "flag"}
    result, expected = run(rows, mapper), run(constant, mapper)
    assert result.rows.used == 240
    assert result.effects[0] == pytest.approx(expected.effects[0])
    np.testing.assert_allclose(result.predict(rows), expected.predict(constant))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_term_that_varies_only_where_there_are_no_events_has_no_estimate(family):
    rows = ROWS.with_columns(flag=pl.col("flag") * (pl.col("state") < 4))
    result = run(rows, {**COUNTS, "family": family}, "state")
    assert result.details["collinear"] == ["flag"]
    assert result.to_polars("specific")["estimate"].is_null().to_list() == [True] * 4 + [False] * 11


def test_one_row_and_a_level_that_a_partition_lacks():
    rows = ROWS.with_columns(year=pl.when(pl.int_range(240) == 0).then(1).otherwise("year"))
    rows = rows.filter((pl.col("year") != 2003) | (pl.col("group") != "c"))
    result = run(rows, {"kind": "glm", "formula": "y ~ x + group", "specific": [OWN, "group"]})
    dummies = run(rows, {"kind": "glm", "formula": "y ~ x + factor(year) * group"}, 1)
    assert (result["x"].estimate, result["x"].std_error) == pytest.approx(every_term(dummies)["x"])
    assert result.fit == pytest.approx(dummies.fit)
    assert "group[c] | 2003" not in every_term(result)
    assert np.isnan(result.predict(rows.with_columns(year=2003, group=pl.lit("c")))).all()


def test_an_error_that_rests_on_one_cluster_is_left_empty():
    result = run(ROWS, {**LINEAR, "specific": OWN, "cluster": "state"}, "state")
    assert result.to_polars("specific")["std_error"].is_null().all()
    assert "single cluster" in " ".join(result.warnings)
    assert np.isnan(result.predict(ROWS, interval="confidence")[:, 1:]).all()


@metafw.plugin
class Leaning(EstimatingFunction):
    """Its sensitivity is not symmetric, as with an instrument."""

    kind = "leaning"

    def psi(self, rows, theta):
        instruments = rows.x.copy()
        instruments[:, -1] **= 3
        return (rows.y - rows.x @ theta)[:, None] * instruments


@pytest.mark.parametrize(
    "mapper",
    [
        {**REGRESSIONS["glm"], "effects_by": "group"},
        {**REGRESSIONS["glm"], "cluster": "visit", "small_sample": True, "weights": "w"},
        {**REGRESSIONS["glm"], "family": "gamma", "response": "amount", "standardize": True},
        {**REGRESSIONS["gee"], "family": "poisson", "response": "count"},
        REGRESSIONS["firth"],
        REGRESSIONS["multinomial"],
        {"kind": likelihoods.Tobit, "response": "count", "variance": "robust"},
        {"kind": Leaning, "response": "y"},
    ],
    ids=["subgroups", "spanning", "gamma", "gee", "firth", "multinomial", "likelihood", "estimating function"],
)
def test_effects_and_predictions_are_those_of_the_model_with_dummies(mapper):
    rows, mapper = study(480), {**mapper, "effects": ["z", "x"]}
    result = run(rows, {**mapper, "predictors": ["z", "x"], "specific": [OWN, "z"]}, "site")
    dummies = run(rows, {**mapper, "predictors": ["site", "z", "z:site", "x"]}, 1)
    for name in result.names:
        assert every_term(result)[name] == pytest.approx(every_term(dummies)[name], rel=1e-4)
    assert result.fit == pytest.approx(dummies.fit)
    for ours, theirs in zip(result.effects, dummies.effects, strict=True):
        assert (ours["estimate"], ours["std_error"]) == pytest.approx((theirs["estimate"], theirs["std_error"]), 1e-4)
    np.testing.assert_allclose(*(one.predict(rows, interval="confidence") for one in (result, dummies)), 1e-4, 1e-5)


def test_thresholds_are_the_intercepts_even_where_a_grade_is_absent():
    rows = study(600).filter((pl.col("site") != "east") | (pl.col("grade") != 1))
    mapper = {"kind": "ordinal", "formula": "grade ~ x", "specific": OWN}
    result = run(rows, mapper, "site")
    own = every_term(result)
    assert own["0|1 | east"] == own["1|2 | east"]
    # With the slope as it is, each partition's likelihood is at most that of its separate fit.
    separate = [run(part, {**mapper, "specific": []}, 1) for _, part in rows.group_by("site")]
    assert 0 < sum(one.fit["log_likelihood"] for one in separate) - result.fit["log_likelihood"] < 3
    assert result.fit["df_residual"] == len(rows) - 9
    chances = result.predict(rows)[np.arange(len(rows)), rows["grade"].to_numpy()]
    assert np.log(chances).sum() == pytest.approx(result.fit["log_likelihood"])


def test_a_stored_result_predicts_the_same(tmp_path):
    result = run(LACKING, {**LOGISTIC, "cluster": "firm"})
    (tmp_path / "result.json").write_text(result.to_json())
    stored = metafw.load(tmp_path / "result.json")
    assert every_term(stored) == every_term(result)
    np.testing.assert_array_equal(*(one.predict(LACKING, interval="confidence") for one in (stored, result)))


def test_a_likelihood_ratio_test_knows_which_terms_are_specific():
    pooled, intercepts, slopes = (run(ROWS, {**LINEAR, "specific": own}) for own in ([], OWN, [OWN, "x"]))
    assert (ratio_test(pooled, intercepts).df, ratio_test(intercepts, slopes).df) == (3, 3)
    assert "only the smaller has flag" in ratio_test(run(ROWS, {**LINEAR, "specific": "flag"}), slopes)
    assert "other partitions" in ratio_test(intercepts, run(ROWS, LINEAR, "group"))


def test_a_scale_can_be_specific():
    mapper = {"kind": likelihoods.Tobit, "formula": "count ~ x", "specific": "log(scale)"}
    result = run(study(300), mapper, "site")
    assert list(every_term(result)) == [OWN, "x", *(f"log(scale) | {site}" for site in ("east", "north", "west"))]


def test_new_rows_name_their_partition(tmp_path):
    by_two = run(ROWS, LINEAR | {"specific": OWN}, {"kind": "column", "by": ["year", "group"]})
    dummies = run(ROWS, {"kind": "glm", "formula": "y ~ flag + x + factor(year) * group"}, 1)
    np.testing.assert_allclose(by_two.predict(ROWS), dummies.predict(ROWS))
    with pytest.raises(metafw.InputError, match="2005"):
        by_two.predict(ROWS.with_columns(year=2005))
    for (year,), rows in ROWS.group_by("year"):
        rows.write_csv(tmp_path / f"{year}.csv")
    by_file = run(sorted(tmp_path.glob("*.csv")), LINEAR, {"kind": "files"})
    named = ROWS.with_columns(partition=pl.col("year").replace_strict(range(2001, 2005), by_file.partitions.names))
    np.testing.assert_allclose(by_file.predict(named), run(ROWS, LINEAR).predict(ROWS))


@pytest.mark.parametrize("label", [pl.col("age") > 30, pl.format("{} / x", "flag")])
def test_one_of_the_partitions_columns_may_be_a_boolean_or_have_a_slash(label):
    rows = ROWS.with_columns(half=label)
    result = run(rows, LINEAR | {"specific": OWN}, {"kind": "column", "by": ["half", "group"]})
    dummies = run(rows, {"kind": "glm", "formula": "y ~ flag + x + factor(half) * group"}, 1)
    np.testing.assert_allclose(result.predict(rows), dummies.predict(rows))


@pytest.mark.parametrize("common", ["age", "group + age:group"])
def test_a_hazard_with_specific_slopes_is_relative_to_terms_of_zero(common):
    cox = {"kind": "cox", "formula": f"Surv(amount, event) ~ {common} + dose", "specific": "dose"}
    dummies = {"kind": "cox", "formula": f"Surv(amount, event) ~ {common} + I(dose * (year == 2001))"}
    dummies["formula"] += " + I(dose * (year == 2002)) + strata(year)"
    rows = ROWS.filter(pl.col("year") < 2003)
    found, expected = (
        own.predict(rows, "link", interval="confidence") for own in (run(rows, cox), run(rows, dummies, 1))
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_many_small_partitions_bias_a_logit_and_a_warning_says_so():
    rows = study(600)
    assert "incidental-parameters" in run(rows, {**REGRESSIONS["glm"], "specific": OWN}, "id").warning_codes
    linear = {"kind": "glm", "formula": "y ~ x", "specific": OWN, "variance": "robust"}
    assert {"specific-shrinks-sandwich", "specific-on-few-units"} == {*run(rows, linear, "id").warning_codes}


@pytest.mark.parametrize(
    ("options", "blocks", "words"),
    [
        ({}, {"by": 3}, "these partitions mean nothing"),
        ({}, {"reducer": "dlsa"}, "use the exact reducer"),
        ({"specific": "age"}, {}, '"age" is not among the model\'s predictors'),
        ({"specific": "flga"}, {}, 'did you mean "flag"'),
        ({"specific": [OWN, "x", "flag"]}, {}, "no term in common"),
        ({}, {"contrasts": {"twice": "2 * x"}}, r"contrasts\.twice"),
        ({"intercept": False}, {}, "no intercept"),
        ({"absorb": "firm"}, {}, "beside absorb"),
        ({"kind": "quantile"}, {}, "smooth loss"),
        ({"kind": "mixed", "group": "firm"}, {}, "mixed model"),
        ({"kind": "cox", "formula": "Surv(amount, event) ~ x + flag", "baseline": "common"}, {}, "risk sets"),
        ({"standardize": True}, {}, "no standard deviation"),
    ],
)
def test_refusals_give_the_reason(options, blocks, words):
    with pytest.raises(metafw.InputError, match=words):
        run(LACKING, {**LINEAR, **options}, **blocks)


@pytest.fixture
def unsaved(monkeypatch):
    monkeypatch.setattr("metafw.sites.coordinator.save_folder", lambda result, out: None)


@pytest.mark.parametrize("year", [2001, 2002])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_file_need_not_have_the_column(tmp_path, year, suffix):
    for (name,), rows in ROWS.group_by("year"):
        getattr(rows.drop(["x"] * (name == year)), f"write_{suffix}")(tmp_path / f"{name}.{suffix}")
    expected = run(ROWS.with_columns(x=pl.when(pl.col("year") != year).then("x")), LINEAR)
    assert every_term(run(sorted(tmp_path.iterdir()), LINEAR)) == every_term(expected)
    with pytest.raises(metafw.InputError, match='no column "x"'):
        run(sorted(tmp_path.iterdir()), {**LINEAR, "specific": OWN})


def test_a_site_counts_only_the_rows_that_have_its_specific_predictor(tmp_path):
    rows = study(600).with_columns(z=pl.when(pl.int_range(600) < 3).then("z"))
    with pytest.raises(metafw.InputError, match="only 3 usable rows"):
        Study(tmp_path, {**LINEAR, "formula": "y ~ x + z", "specific": "z"}, rows=rows).map("east")


@pytest.mark.parametrize("absent", [[], ["z"]])
def test_strict_sites_reach_the_answer_of_one_run(tmp_path, unsaved, absent):
    rows = study(600).with_columns(z=pl.when(pl.col("site") != "east", pl.col("visit") > 0).then("z"))
    mapper = {**LOGISTIC, "formula": "binary ~ x + z", "specific": [OWN, "z"], "cluster": "id", "effects": "x"}
    sites = Study(tmp_path, mapper, rows=rows, strict=True)
    rows.filter(site="east").drop(absent).write_parquet(tmp_path / "east.parquet")
    result, expected = sites.finish(), run(rows, mapper, "site")
    assert result.rows == expected.rows
    np.testing.assert_allclose(*(list(every_term(one).values()) for one in (result, expected)), rtol=1e-7)
    assert result.effects[0] == pytest.approx(expected.effects[0])
    np.testing.assert_allclose(result.predict(rows.rename({"site": "partition"})), expected.predict(rows))


def test_a_site_guards_the_point_that_it_solves_for(tmp_path):
    rows = study(600).with_columns(x=pl.when(pl.int_range(600) == 0).then(5.0).otherwise("x"))
    sites = Study(tmp_path, {**COUNTS, "formula": "count ~ x"}, rows=rows, strict=True)
    assert sites.round(0) == 1
    asked = json.loads(sites.request.read_text())
    for request in asked["requests"]:
        request["request"]["theta"]["x"] = 12.0
    del asked["checksum"]
    write_document(sites.request, {**asked, "checksum": digest(asked)})
    with pytest.raises(metafw.InputError, match="too few effective rows"):
        sites.map("east", 1)
