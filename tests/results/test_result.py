import csv
import json
import re
import unicodedata

import attrs
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from helpers import REGRESSIONS, fit, study
from scipy import special, stats

import metafw

DATA, NEW = study(), study(30, seed=1)


def slopes(result, data, suffix=""):
    columns = {"x": data["x"], "z": data["z"], "group[b]": data["group"] == "b", "group[c]": data["group"] == "c"}
    return sum(result[name + suffix].estimate * column.to_numpy() for name, column in columns.items())


def columns_wide(line):
    return sum(
        1 + (unicodedata.east_asian_width(character) in "WF") for character in unicodedata.normalize("NFC", line)
    )


@pytest.fixture(scope="module")
def oracle():
    return smf.logit("binary ~ x + z + group", DATA.to_pandas()).fit(disp=False, tol=1e-12)


@pytest.mark.parametrize("name", ["logistic", "screening", "hostile", "large"])
def test_the_summary_fits_80_columns_and_has_no_control_codes(name, request):
    text = repr(request.getfixturevalue(name))
    assert max(map(columns_wide, text.splitlines())) <= 80
    assert not re.search("[\x1b\u202e]", text)


def test_the_summary_lines_up_under_wide_characters(logistic):
    result = attrs.evolve(logistic, names=("価格", "e\u0301", "予約" * 30, "\x1b", "x"))
    rows = [line for line in result.summary().splitlines() if line.endswith("%")]
    assert len(rows) == 5
    assert len({columns_wide(row) for row in rows}) == 1
    assert max(map(columns_wide, result.summary().splitlines())) <= 80


def test_a_ranking_leads_with_what_passes_and_says_where_the_rest_are():
    rng = np.random.default_rng(0)
    y = rng.normal(size=4000)
    columns = {f"noise{k}": rng.normal(size=4000) for k in range(30)}
    columns |= {
        "rare": np.where(np.arange(4000) < 8, y + rng.normal(size=4000), np.nan),
        "sure": y + rng.normal(0, 9, 4000),
    }
    result = fit(pl.DataFrame({**columns, "y": y}, nan_to_null=True), {"kind": "lp", "response": "y"})
    assert abs(result["LP1(rare)"].estimate) > result["LP1(sure)"].estimate
    rows = [line.split() for line in result.summary("terms").splitlines() if line.startswith("LP1(")]
    passing = np.sum(result.columns["p_adjusted"] < 0.05)
    assert [(rows[k][0], rows[k][-1]) for k in (0, passing)] == [("LP1(sure)", "4,000"), ("LP1(rare)", "8")]
    assert len(rows) == 20
    assert "12 more terms (0 passing the adjusted test) are in terms.csv" in result.summary("terms")
    assert result.summary().split("\n\n")[1].splitlines()[1].split()[::3] == ["sure", "4,000"]
    assert "22 more variables are in variables.csv" in result.summary()
    assert result.names == tuple(f"LP1({name})" for name in columns)


def test_the_notebook_display_styles_only_itself(screening):
    fragment = screening._repr_html_()
    rules = re.findall(r"([^{}]+)\{", "".join(re.findall("<style.*?>(.*?)</style>", fragment, re.DOTALL)))
    assert {selector.split()[0] for rule in rules for selector in rule.split(",")} == {".metafw"}
    assert "<td>LP1(x)</td>" in fragment
    assert "<html" not in fragment


def test_data_frames_hold_the_terms_and_the_partitions(screening):
    terms, partitions = screening.to_polars(), screening.to_pandas("partitions")
    assert terms["estimate"].to_list() == list(screening.estimate)
    assert terms["sparse_estimate"].null_count() == 4
    by_name = partitions.set_index(["partition", "term"])["estimate"]
    assert by_name["north", "LP1(x)"] == screening.partitions.estimate[1, 2]
    with pytest.raises(metafw.InputError, match='"terms", "partitions", "variables"'):
        screening.to_polars("rows")


def test_intervals_at_another_level_match_statsmodels(logistic, oracle):
    expected = oracle.conf_int(0.2).loc[["Intercept", "x", "z", "group[T.b]", "group[T.c]"]]
    np.testing.assert_allclose(logistic.intervals(0.8), expected, rtol=1e-5)
    with pytest.raises(metafw.InputError, match="between 0 and 1"):
        logistic.intervals(95)


def test_knapp_hartung_gives_a_t_distribution():
    reducer = {"kind": "random_effects", "interval": "knapp_hartung"}
    result = fit(DATA, {"kind": "lp", "response": "y", "predictors": ["x"]}, reducer, 5)
    (term,) = result.terms
    expected, values = stats.t(4, term.estimate, term.std_error), term.estimate + np.array([-0.05, 0.01])
    np.testing.assert_allclose(result.intervals(0.9)[0], expected.interval(0.9))
    np.testing.assert_allclose(term.distribution.cdf(values), expected.cdf(values))
    np.testing.assert_allclose(term.distribution.density(values), expected.pdf(values))
    np.testing.assert_allclose(term.distribution.quantile([0.025, 0.975]), [term.ci_low, term.ci_high])


def test_wald_test_matches_statsmodels(logistic, oracle):
    expected, test = oracle.wald_test_terms(scalar=True).table.loc["group"], logistic.wald_test("group")
    assert (test.terms, test.df) == (["group[b]", "group[c]"], 2)
    assert [test.statistic, test.p_value] == pytest.approx([expected["statistic"], expected["pvalue"]], rel=1e-4)


def test_terms_combined_one_by_one_have_no_joint_test(screening):
    with pytest.raises(metafw.InputError, match="needs the terms' covariance"):
        screening.wald_test(["LP1(x)", "LP1(z)"])


def test_an_unknown_term_gets_a_suggestion(logistic):
    with pytest.raises(KeyError, match=r"did you mean .group\[b\]"):
        logistic["grup[b]"]


def test_logistic_predictions_match_statsmodels(logistic, oracle):
    expected = oracle.predict(NEW.to_pandas())
    np.testing.assert_allclose(logistic.predict(NEW.to_pandas()), expected, rtol=1e-5)
    np.testing.assert_allclose(logistic.predict(NEW, "link"), special.logit(expected), atol=1e-5)


BY_HAND = {
    "glm": lambda r: special.expit(r["(Intercept)"].estimate + slopes(r, NEW)),
    "negative_binomial": lambda r: np.exp(r["(Intercept)"].estimate + slopes(r, NEW)),
    "firth": lambda r: special.expit(r["(Intercept)"].estimate + slopes(r, NEW)),
    "absorb": lambda r: (
        slopes(r, NEW) + (DATA["y"].to_numpy() - slopes(r, DATA)).reshape(-1, 4).mean(axis=1)[NEW["id"]]
    ),
    "mixed": lambda r: r["(Intercept)"].estimate + slopes(r, NEW),
    "multinomial": lambda r: (
        special.softmax(
            [np.zeros(len(NEW)), *(r[f"(Intercept)@{k}"].estimate + slopes(r, NEW, f"@{k}") for k in "123")], axis=0
        ).T
    ),
    "glm_lasso": lambda r: r["(Intercept)"].estimate + slopes(r, NEW),
    "gee": lambda r: r["(Intercept)"].estimate + slopes(r, NEW),
    "quantile": lambda r: r["(Intercept)"].estimate + slopes(r, NEW),
    "cox": lambda r: np.exp(slopes(r, NEW)),
    "ordinal": lambda r: np.diff(special.ndtr(r.estimate[:3] - slopes(r, NEW)[:, None]), prepend=0, append=1),
}


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_each_regression_predicts_from_its_coefficients(kind):
    result = fit(DATA, REGRESSIONS[kind])
    np.testing.assert_allclose(result.predict(NEW.select("group", "z", "x", "id")), BY_HAND[kind](result))


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_standardizing_leaves_predictions_as_they_are(kind):
    plain, standard = (fit(DATA, REGRESSIONS[kind] | {"standardize": on}).predict(NEW) for on in (False, True))
    if kind == "cox":  # The reference row moves to the means.
        plain, standard = plain / plain[0], standard / standard[0]
    np.testing.assert_allclose(standard, plain, atol=5e-3 if kind == "quantile" else 1e-5)


def test_several_quantiles_give_a_column_each():
    result = fit(DATA, REGRESSIONS["quantile"] | {"tau": [0.25, 0.75]})
    expected = [result[f"(Intercept)@{tau}"].estimate + slopes(result, NEW, f"@{tau}") for tau in (0.25, 0.75)]
    np.testing.assert_allclose(result.predict(NEW), np.transpose(expected))


def test_derived_predictors_and_offsets_are_computed_for_new_rows():
    source = {"derive": {"many": "count + w", "square": "x * x", "exposure": "ln(z)"}, "where": "visit > 0"}
    mapper = {"kind": "glm", "family": "poisson", "response": "many", "predictors": ["square"], "offset": "exposure"}
    result, new = fit(DATA, mapper, source=source), NEW.select("x", "z")
    expected = new["z"] * np.exp(result.estimate[0] + result.estimate[1] * new["x"] ** 2)
    np.testing.assert_allclose(result.predict(new), expected)


def test_a_row_that_lacks_a_predictor_gets_nan(logistic):
    new = pl.DataFrame({"x": [0.0, None, 0.0], "z": [15, 15, 15], "group": ["a", "a", None]})
    assert np.isnan(logistic.predict(new)).tolist() == [False, True, True]
    assert logistic.predict(new.clear()).shape == (0,)


def test_an_unseen_level_is_refused_unless_there_is_an_other(logistic):
    new = pl.DataFrame({"x": [0.0], "z": [0.0], "group": ["new"]})
    with pytest.raises(metafw.InputError, match=r'no row where "group" is "new"; the choices are a, b, c$'):
        logistic.predict(new)
    pooled = fit(DATA, REGRESSIONS["glm"] | {"max_levels": {"group": 2}})
    assert pooled.predict(new, "link") == pytest.approx(pooled.estimate[0] + pooled["group[(other)]"].estimate)


def test_predicting_needs_a_regression_and_its_columns(logistic, screening):
    with pytest.raises(metafw.InputError, match="only a regression"):
        screening.predict(NEW)
    with pytest.raises(metafw.InputError, match='no column "z"'):
        logistic.predict(NEW.drop("z"))


@pytest.mark.parametrize("name", ["logistic", "screening", "hostile"])
def test_saving_and_loading_loses_nothing(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path / "result.json")
    loaded = metafw.load(tmp_path)
    assert (loaded.to_json(), repr(loaded)) == (result.to_json(), repr(result))
    np.testing.assert_array_equal(loaded.covariance, result.covariance)


def test_a_loaded_result_predicts(logistic, tmp_path):
    logistic.save(tmp_path / "fit.json")
    np.testing.assert_array_equal(metafw.load(tmp_path / "fit.json").predict(NEW), logistic.predict(NEW))


def test_a_damaged_file_is_refused(logistic, tmp_path):
    (tmp_path / "result.json").write_text(json.dumps(json.loads(logistic.to_json()) | {"terms": []}))
    with pytest.raises(metafw.InputError, match="damaged"):
        metafw.load(tmp_path)


def test_csv_files_hold_no_formulas_and_keep_full_precision(tmp_path):
    data = pl.DataFrame({"site": ["=1+1", "@é", "-2"], "+cmd": [0.1, -0.2, 1 / 3], "v": [1.0, 1.0, 1.0]})
    fit(data, {"kind": "estimates", "estimate": "+cmd", "variance": "v"}, partitioner="site").save(tmp_path)
    with (tmp_path / "partitions.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = {(row["partition"], row["term"]): float(row["estimate"]) for row in csv.DictReader(file)}
    assert rows == pytest.approx({("'=1+1", "'+cmd"): 0.1, ("'@é", "'+cmd"): -0.2, ("-2", "'+cmd"): 1 / 3}, rel=1e-15)
