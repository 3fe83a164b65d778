"""The tables of `lp`: variables and shapes."""

import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import fit, study
from scipy import stats

import metafw

ROWS = study().with_columns(
    code=pl.col("id") * 7 % 40, gappy=pl.when(pl.col("x") + pl.col("binary") > 0).then(pl.col("w"))
)


def rows_of(result, table):
    return {row["term"]: row for row in result.to_polars(table).to_dicts()}


def screened(data=ROWS, reducer="exact", partitioner=5, **options):
    return fit(data, {"kind": "lp", "response": "y", **options}, reducer, partitioner)


@pytest.mark.parametrize(("reducer", "partitioner"), [("exact", 5), ("exact", "site"), (None, 1), (None, 5)])
def test_a_category_gets_the_kruskal_wallis_test(reducer, partitioner):
    names = ["group", "code", "gappy"]
    result = screened(reducer=reducer, partitioner=partitioner, predictors=names, categorical=names)
    assert result.names == ()
    for name, row in rows_of(result, "variables").items():
        groups = [own["y"] for _, own in ROWS.drop_nulls(name).group_by(name)]
        n, df = sum(map(len, groups)), len(groups) - 1
        share = stats.kruskal(*groups).statistic / (n - 1)
        assert (row["n"], row["df"], row["statistic"]) == (n, df, pytest.approx(n * share))
        assert row["strength"] == pytest.approx(max(0, 1 - (1 - share) * (n - 1) / (n - 1 - df)) ** 0.5)
        assert row["p_value"] == pytest.approx(stats.chi2.sf(n * share, df))


def test_a_result_without_terms_is_shown_and_stored(tmp_path):
    result = screened(predictors=["group"], categorical=["group"], cluster="id")
    result.save(tmp_path)
    assert repr(metafw.load(tmp_path)) == repr(result)
    assert metafw.load(tmp_path).to_html() == (tmp_path / "report.html").read_text("utf-8")
    assert "differs by level" in result.summary()


def test_a_clustered_category_is_divided_by_its_design_effect():
    rank = ROWS.select("code", "id", y=(pl.col("y").rank() - 600.5) / pl.col("y").rank().std(ddof=0))
    levels = rank.group_by("code", "id").agg(n=pl.len(), q=pl.sum("y")).group_by("code")
    n, total, squares = levels.agg(pl.sum("n"), pl.sum("q"), (pl.col("q") ** 2).sum().alias("s")).to_numpy().T[1:]
    effect = np.sum((1 - n / 1200) * squares / n) / 39
    row = rows_of(screened(predictors=["code"], categorical=["code"], cluster="id"), "variables")["code"]
    assert effect > 2
    assert row["statistic"] == pytest.approx(np.sum(total**2 / n) / effect)


def test_partitions_that_mean_something_compare_levels_within_them():
    data = ROWS.with_columns(y=pl.col("y") + 9 * (pl.col("site") == "east"), ward=pl.format("{}{}", "site", "visit"))
    result = screened(data, "random_effects", "site", predictors=["ward"], categorical=["ward"])
    row = rows_of(result, "variables")["ward"]
    assert (row["df"], row["direction"]) == (9, "no clear relation")


def test_a_gap_is_a_predictor_like_a_flag():
    result = screened(predictors=["gappy"], missingness=True, order=2, cluster="id")
    flag = screened(ROWS.with_columns(pl.col("gappy").is_null()), predictors=["gappy"], cluster="id").terms[0]
    assert result.names == ("LP1(gappy)", "LP2(gappy)", "LP1(missing(gappy))")
    assert (result.terms[2].estimate, result.terms[2].std_error) == pytest.approx((flag.estimate, flag.std_error))
    assert result.rows.used == 1200
    assert rows_of(result, "variables")["missing(gappy)"]["direction"] == "lower when missing"
    assert screened(predictors=["x"], missingness=True).names == ("LP1(x)",)


@pytest.mark.parametrize(("reducer", "partitioner"), [("exact", 3), ({"kind": "fixed_effects", "check": False}, 3)])
def test_the_direction_is_told_in_words(reducer, partitioner):
    rng = np.random.default_rng(0)
    up, down, peak, dip, noise = rng.uniform(-1, 1, (5, 6000))
    sex = rng.integers(2, size=6000)
    y = up - down - 2 * peak**2 + 2 * dip**2 + sex + rng.normal(size=6000)
    data = pl.DataFrame({"y": y, "up": up, "down": down, "peak": peak, "dip": dip, "noise": noise})
    result = screened(data.with_columns(sex=np.array(["f", "m"])[sex]), reducer, partitioner, order=2)
    assert {name: row["direction"] for name, row in rows_of(result, "variables").items()} == {
        "up": "rises",
        "down": "falls",
        "peak": "peaks in the middle",
        "dip": "dips in the middle",
        "sex": "higher for m",
        "noise": "no clear relation",
    }


@pytest.mark.parametrize("reducer", ["exact", "random_effects", {"kind": "fixed_effects", "check": False}])
def test_a_response_that_levels_off_does_not_peak(reducer):
    x, noise = np.random.default_rng(0).random((2, 5000))
    result = screened(
        pl.DataFrame({"x": x, "y": np.minimum(x, 0.2) + noise / 3, "site": np.arange(5000) % 3}),
        reducer,
        "site",
        order=2,
    )
    assert result.estimate[1] < -result.estimate[0] / 2
    assert rows_of(result, "variables")["x"]["direction"] == "rises"


def test_a_wave_is_no_trend_and_a_constant_is_not_tested():
    x, noise = np.random.default_rng(0).random((2, 3000))
    result = screened(pl.DataFrame({"x": x, "same": 1, "y": np.sin(2 * np.pi * x) + noise}), order=3)
    assert result.to_polars("variables")["direction"].to_list() == ["rises and falls", "not tested"]


def test_means_that_go_against_the_ranks_get_a_note():
    data = ROWS.with_columns(y=pl.col("y") + pl.col("visit") + 1000 * ((pl.col("visit") == 0) & (pl.col("id") < 9)))
    assert "mean goes the other way than its rank" in " ".join(screened(data, predictors=["visit"]).notes)


def test_small_partitions_do_not_inflate_a_categorys_strength():
    noise, reducer = ROWS.with_columns(code=pl.col("code").shuffle(0) % 4), {"kind": "fixed_effects", "check": False}
    row = rows_of(screened(noise, reducer, 300, predictors=["code"], categorical=["code"]), "variables")["code"]
    assert (row["strength"] ** 2 < 0.1, row["passes"]) == (True, 0)


def test_text_that_is_underrated_by_its_alphabetical_order_is_named():
    data = ROWS.with_columns(y=pl.col("y") + 5 * (pl.col("group") == "b"))
    for partitions in (1, 3):
        assert screened(data, partitioner=partitions, predictors=["group"]).warning_codes == ["text-as-ordered"]
    assert not screened(data, predictors=["group"], order=2).warnings


def test_a_shape_has_the_means_with_t_or_wilsons_interval():
    amounts = rows_of(screened(predictors=["gappy", "x"]), "shapes")
    shares = rows_of(screened(response="binary", predictors=["gappy", "x"]), "shapes")
    for (value,), own in ROWS.group_by("gappy"):
        term = f"gappy[{value or '(missing)'}]"
        expected = [len(own), own["y"].mean(), *stats.ttest_1samp(own["y"], 0).confidence_interval()]
        assert [amounts[term][key] for key in ("n", "estimate", "ci_low", "ci_high")] == pytest.approx(expected)
        wilson = stats.binomtest(own["binary"].sum(), len(own)).proportion_ci(method="wilson")
        assert (shares[term]["ci_low"], shares[term]["ci_high"]) == pytest.approx(wilson)


def test_a_shapes_errors_allow_for_clusters_and_weights():
    options = {"cluster": "id", "weights": "amount", "weighting": "sampling"}
    shape = screened(predictors=["group"], **options).to_polars("shapes")
    model = sm.WLS(ROWS["y"].to_numpy(), ROWS["group"].to_dummies().to_numpy() * 1.0, ROWS["amount"].to_numpy())
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": ROWS["id"].to_numpy(), "use_correction": False})
    np.testing.assert_allclose(shape["estimate", "std_error"].to_numpy().T, [expected.params, expected.bse])
    assert shape["n"].sum() == 1200


@pytest.mark.parametrize("rows", [1200, 30_000])
def test_ranges_hold_the_rows_that_their_names_say(rows):
    data = study(rows).with_columns(x=pl.when(pl.col("visit") == 0).then(0).otherwise(pl.col("x").exp()))
    shape = screened(data, predictors=["x"]).to_polars("shapes")
    assert shape["label"][0] == "0"
    edges = [float(label.split()[0]) for label in shape["label"]]
    assert np.histogram(data["x"], [*edges, np.inf])[0].tolist() == shape["n"].to_list()
    assert shape["n"][1:].max() < 1.2 * shape["n"][1:].min()


def test_many_levels_show_the_commonest():
    data = ROWS.with_columns(code=pl.when(pl.col("visit") == 0).then(33).otherwise("code"))
    shape = screened(data, predictors=["code"], categorical=["code"]).to_polars("shapes")
    assert (len(shape), shape["term"][0], shape["term"][-1], shape["n"].sum()) == (
        20,
        "code[33]",
        "code[(other)]",
        1200,
    )
    assert shape["estimate"][0] == pytest.approx(data.filter(code=33)["y"].mean())


def test_the_tables_are_fields_and_files_and_leave_none_behind(tmp_path):
    result = screened(predictors=["x", "group"])
    result.save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text("utf-8"))
    for name in ("variables", "shapes"):
        assert stored[name] == result.to_polars(name).to_dicts()
        assert pl.read_csv(tmp_path / f"{name}.csv")["term"].to_list() == [row["term"] for row in stored[name]]
    fit(ROWS, {"kind": "glm", "formula": "y ~ x"}).save(tmp_path)
    assert sorted(path.name for path in tmp_path.glob("*.csv")) == ["partitions.csv", "terms.csv"]


@pytest.mark.parametrize("partitions", [1, 2])
def test_a_wide_result_holds_no_matrix(partitions, tmp_path):
    data = pl.DataFrame(np.random.default_rng(0).normal(size=(40, 1101))).with_columns(y="column_1100")
    result = screened(data, partitioner=partitions)
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text("utf-8"))["covariance"] is None
    np.testing.assert_allclose(metafw.load(tmp_path).covariance, np.eye(1101) / 40)
    assert len(result.details["score_functions"]) <= 1000
    assert result.to_polars("shapes")["variable"][0] == "column_1100" in result.details["score_functions"]
