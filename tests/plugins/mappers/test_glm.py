import warnings

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import PREDICTORS, REGRESSIONS, assert_same_answer, fit, study

import metafw
from metafw.regression import Design
from metafw_plugins.mappers.glm import fitting

links = sm.families.links
DATA = study()
LOGISTIC = {"kind": "glm", "family": "binomial", "response": "binary", "predictors": PREDICTORS}


def plain(data=DATA):
    group = data["group"].to_numpy()
    return np.column_stack([np.ones(len(data)), data["x"], data["z"], group == "b", group == "c"])


@pytest.mark.parametrize(
    ("family", "link", "response", "oracle", "their_link"),
    [
        ("gaussian", None, "y", sm.families.Gaussian, links.Identity),
        ("gaussian", "log", "amount", sm.families.Gaussian, links.Log),
        ("gaussian", "inverse", "amount", sm.families.Gaussian, links.InversePower),
        ("binomial", None, "binary", sm.families.Binomial, links.Logit),
        ("binomial", "probit", "binary", sm.families.Binomial, links.Probit),
        ("binomial", "cloglog", "binary", sm.families.Binomial, links.CLogLog),
        ("poisson", None, "count", sm.families.Poisson, links.Log),
        ("gamma", None, "amount", sm.families.Gamma, links.InversePower),
        ("gamma", "log", "amount", sm.families.Gamma, links.Log),
        ("gamma", "identity", "amount", sm.families.Gamma, links.Identity),
    ],
)
def test_each_family_equals_statsmodels(family, link, response, oracle, their_link):
    with warnings.catch_warnings(action="ignore"):
        expected = sm.GLM(DATA[response].to_numpy(), plain(), oracle(their_link())).fit(tol=1e-13)
    mapper = {"kind": "glm", "family": family, "link": link, "response": response, "predictors": PREDICTORS}
    assert_same_answer(fit(DATA, mapper, partitioner=6), expected.params, expected.bse)


def test_robust_and_clustered_errors_with_an_offset():
    data = DATA.with_columns(exposure=pl.col("w").log())
    model = sm.GLM(data["count"].to_numpy(), plain(), sm.families.Poisson(), offset=data["exposure"].to_numpy())
    mapper = {"kind": "glm", "family": "poisson", "response": "count", "predictors": PREDICTORS, "offset": "exposure"}
    robust = model.fit(cov_type="HC0", tol=1e-13)
    assert_same_answer(fit(data, {**mapper, "variance": "robust"}, partitioner=5), robust.params, robust.bse)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": data["id"].to_numpy(), "use_correction": False})
    shuffled = data.sample(fraction=1, shuffle=True, seed=1)
    assert_same_answer(fit(shuffled, {**mapper, "cluster": "id"}, partitioner=5), clustered.params, clustered.bse)


@pytest.mark.parametrize(
    "formula", ["y ~ x * group", "y ~ group * site + x:z", "y ~ group + x - 1", "y ~ x + z - 1", "y ~ x * group * site"]
)
def test_interactions_and_no_intercept_equal_statsmodels(formula):
    expected = smf.ols(formula, DATA.to_pandas()).fit()
    names = {frozenset(name.replace("[T.", "[").split(":")): name for name in expected.params.index}
    result = fit(DATA, {"kind": "glm", "formula": formula}, partitioner="site")
    order = [names[frozenset(name.replace("(Intercept)", "Intercept").split(":"))] for name in result.names]
    assert len(order) == len(names)
    assert_same_answer(result, expected.params[order].to_numpy(), expected.bse[order].to_numpy())


def test_proportions_with_trials_equal_the_rows_they_stand_for():
    mapper = {**LOGISTIC, "predictors": ["group", "visit"]}
    table = DATA.group_by("group", "visit").agg(pl.col("binary").mean(), trials=pl.len())
    expected = fit(DATA, mapper)
    assert_same_answer(
        fit(table, {**mapper, "weights": "trials"}, partitioner=2), expected.estimate, expected.std_error
    )


@pytest.mark.parametrize("reducer", ["exact", "dlsa", "random_effects"])
def test_standardize_equals_scaling_the_columns(reducer):
    scaled = DATA.with_columns((pl.col("x", "z") - pl.col("x", "z").mean()) / pl.col("x", "z").std())
    expected = fit(scaled, LOGISTIC, reducer, "site")
    result = fit(DATA, {**LOGISTIC, "standardize": True}, reducer, "site")
    assert_same_answer(result, expected.estimate, expected.std_error)


@pytest.mark.parametrize("reducer", ["exact", "dlsa", "average"])
@pytest.mark.parametrize("formula", ["y ~ z - 1", "y ~ x + z - 1", "y ~ z + z:group"])
def test_standardize_divides_by_the_deviation_where_it_cannot_centre(formula, reducer):
    data, mapper = DATA.sort("z"), {"kind": "glm", "formula": formula}
    raw, result = (
        fit(data, {**mapper, "standardize": s}, reducer, {"kind": "blocks", "size": 500}) for s in (False, True)
    )
    for name in set(raw.names) - {"(Intercept)"}:
        deviation = data[name[0]].std()
        assert result[name].estimate == pytest.approx(raw[name].estimate * deviation)
        assert result[name].std_error == pytest.approx(raw[name].std_error * deviation)
    if reducer == "exact":
        np.testing.assert_allclose(result.predict(data[:9]), raw.predict(data[:9]))


def test_levels_set_the_reference_and_max_levels_pools_the_rare():
    assert fit(DATA, {**LOGISTIC, "levels": {"group": ["c", "a", "b"]}}).names[3:] == ("group[a]", "group[b]")
    data = DATA.with_columns(group=pl.Series(["p"] * 100 + ["q"] * 500 + ["r"] * 100 + ["s"] * 500))
    assert fit(data, {**LOGISTIC, "max_levels": {"group": 3}}).names[3:] == ("group[q]", "group[s]", "group[(other)]")


@pytest.mark.parametrize("partitioner", [240, "binary", "group"])
def test_exact_converges_from_partitions_that_cannot_be_fitted(partitioner):
    expected, result = fit(DATA, LOGISTIC), fit(DATA, LOGISTIC, partitioner=partitioner)
    assert set(result.partitions.status) != {"ok"}
    assert result.converged
    assert_same_answer(result, expected.estimate, expected.std_error)


def test_an_absent_reference_level_leaves_no_contrast_estimable():
    data = DATA.filter((pl.col("site") != "east") | (pl.col("group") != "a"))
    own = fit(data, LOGISTIC, partitioner="site").partitions
    assert np.isfinite(own.estimate[0]).tolist() == [False, True, True, False, False]


def test_a_rare_outcome_with_a_common_level_does_not_overshoot():
    rows = np.arange(40_000)
    data = pl.DataFrame({"rare": rows < 20, "y": (rows < 10) | (rows >= 39_996)})
    result = fit(data, {"kind": "glm", "family": "binomial", "response": "y"}, partitioner=3)
    assert result["rare"].estimate == pytest.approx(np.log(39_976 / 4))


@pytest.mark.parametrize("reducer", ["exact", "dlsa", "fixed_effects", "rao_cd"])
@pytest.mark.parametrize("count", [1, 3])
def test_separation_is_named_and_left_empty(reducer, count):
    data = DATA.with_columns(binary=pl.when(group="c").then(0).otherwise("binary"))
    result = fit(data, LOGISTIC, reducer, count)
    assert np.isnan(result.estimate).tolist() == [False] * 4 + [True]
    assert any("Separation" in warning and "group[c]" in warning for warning in result.warnings)
    if reducer == "exact":
        rest = fit(data.filter(pl.col("group") != "c"), LOGISTIC)
        np.testing.assert_allclose(result.estimate[:4], rest.estimate, atol=1e-5)


@pytest.mark.parametrize("rows", [1200, 300_000])
def test_a_separated_reference_level_empties_every_contrast(rows):
    data = study(rows).with_columns(binary=pl.when(group="a").then(0).otherwise("binary"))
    result = fit(data, LOGISTIC, partitioner=2)
    assert np.isnan(result.estimate).tolist() == [True, False, False, True, True]


def test_complete_separation_by_a_number_is_reported():
    result = fit(DATA.with_columns(binary=pl.col("x") > 0.3), {**LOGISTIC, "predictors": ["x"]}, partitioner=3)
    assert np.isnan(result["x"].estimate)
    assert any("Separation" in warning for warning in result.warnings)


def test_the_later_of_collinear_terms_is_left_empty():
    data = DATA.with_columns(both=pl.col("x") + pl.col("z"), constant=pl.lit(0.1), twin=pl.col("group"))
    result = fit(data, {**LOGISTIC, "predictors": [*PREDICTORS, "both", "constant", "twin"]}, partitioner=7)
    assert np.isnan(result.estimate[5:]).all()
    np.testing.assert_allclose(result.estimate[:5], fit(DATA, LOGISTIC).estimate, rtol=1e-6)
    assert "No estimate for both: collinear with x, z." in result.warnings


def test_running_out_of_rounds_is_reported():
    result = fit(DATA, LOGISTIC, {"kind": "exact", "rounds": 1}, 20)
    assert not result.converged
    assert any("Not converged" in warning and "x" in warning for warning in result.warnings)


def test_a_perfect_fit_converges_and_says_so():
    result = fit(DATA.with_columns(y=2 * pl.col("x") + 1), {"kind": "glm", "formula": "y ~ x + z"}, partitioner=3)
    assert result.converged
    np.testing.assert_allclose(result.estimate, [1, 2, 0], atol=1e-10)
    assert any("exactly" in warning for warning in result.warnings)


def test_a_response_far_from_zero_keeps_its_errors():
    mapper = {"kind": "glm", "formula": "y ~ x + group"}
    expected, result = fit(DATA, mapper), fit(DATA.with_columns(pl.col("y") + 1.6e9), mapper, partitioner=4)
    np.testing.assert_allclose(result.std_error, expected.std_error, rtol=1e-5)
    np.testing.assert_allclose(result.estimate[1:], expected.estimate[1:], atol=1e-5)


@pytest.mark.parametrize(
    ("family", "response"), [("binomial", "count"), ("binomial", "group"), ("poisson", "y"), ("gamma", "count")]
)
def test_a_response_outside_its_family_is_refused(family, response):
    with pytest.raises(metafw.InputError, match=f'"{response}".*{family}'):
        fit(DATA, {"kind": "glm", "family": family, "response": response, "predictors": ["x"]})


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_large_partitions_stop_sooner_without_changing_the_exact_fit(link):
    data, mapper = study(220_000), {**REGRESSIONS["glm"], "link": link}
    exact, whole, own = (
        fit(data, mapper, reducer, count) for reducer, count in [("exact", 2), ("dlsa", 1), ("fixed_effects", 2)]
    )
    assert_same_answer(exact, whole.estimate, whole.std_error)
    errors = own.partitions.std_error
    np.testing.assert_allclose(exact.partitions.estimate / errors, own.partitions.estimate / errors, atol=1e-3)
    np.testing.assert_allclose(exact.partitions.std_error, errors, rtol=1e-3)


@pytest.mark.parametrize("trouble", [None, "outlier", "rare level"])
def test_a_start_from_a_subsample_saves_passes_and_changes_no_answer(trouble, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000)
    y, rare = rng.poisson(np.exp(1 + x)), np.arange(100_000) % 16_000 == 1
    x[1] = 600 if trouble == "outlier" else x[1]
    data = pl.DataFrame({"x": x, "y": y, **({"rare": rare} if trouble == "rare level" else {})})
    mapper, glm, rows = {"kind": "glm", "family": "poisson", "response": "y"}, Design.glm, []
    monkeypatch.setattr(
        Design, "glm", lambda self, *given, **named: rows.append(self.rows) or glm(self, *given, **named)
    )
    ahead, work = fit(data, mapper, "dlsa"), sum(rows)
    monkeypatch.setattr(fitting, "head_start", lambda *_: None)
    plain = fit(data, mapper, "dlsa")
    assert_same_answer(ahead, plain.estimate, plain.std_error)
    assert ahead.warning_codes == plain.warning_codes
    assert trouble or work < 0.8 * (sum(rows) - work)
