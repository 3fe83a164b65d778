"""`weighting`, `small_sample`, `dispersion` and t intervals.

The reference values are those of R 4.2.2 on `DATA`, by the call beside each.
"""

import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study
from models import ROBUST, pairs
from scipy import stats

import metafw
from metafw.numerics import distributions
from metafw.regression import Regression

DATA = (
    study(240)
    .with_columns(sw=pl.col("w") * pl.col("z") / 7, cw=1 + pl.col("id") % 5 / 2, trials=pl.col("w") + 2)
    .with_columns(
        share=pl.min_horizontal("count", "trials") / pl.col("trials"),
        entry=(pl.col("time") * pl.col("visit") / 5).floor() + 0.5,
    )
)
SAMPLING, PRECISION = ({"weights": "sw", "weighting": kind} for kind in ("sampling", "precision"))
SMALL, SHARES = {"small_sample": True}, {"family": "binomial", "weights": "trials"}
SURVIVAL = {"time": "time", "event": "event", "weights": "w"}
# Firth's penalty needs a likelihood.
SURVEYS = [name for name in ROBUST if name != "firth"]


def model(kind, response=None, **options):
    return {"kind": kind, "response": response, "predictors": ["x", "group"], **options}


# The mapper, and the estimate, standard error and degrees of freedom of x.
IN_R = {
    "lm(weights)": (model("glm", "y", **PRECISION), 0.39406024, 0.093750176, 236),
    "sandwich(lm)": (model("glm", "y", **SAMPLING), 0.39406024, 0.096840388, None),
    "vcovHC(lm, HC1)": (model("glm", "y", **SAMPLING, **SMALL), 0.39406024, 0.097657621, 236),
    "vcovCL(lm, HC1)": (model("glm", "y", **PRECISION, **SMALL, cluster="id"), 0.39406024, 0.10106288, 59),
    "glm(Gamma)": (model("glm", "amount", family="gamma", link="log", **PRECISION), 0.060631419, 0.032472564, 236),
    "sandwich(glm)": (model("glm", "binary", family="binomial", **SAMPLING), 0.61796194, 0.15713616, None),
    "svyglm": (model("glm", "binary", family="binomial", **SAMPLING, **SMALL, cluster="id"), 0.61796194, 0.1529335, 59),
    "glm(quasibinomial)": (model("glm", "share", **SHARES, dispersion="pearson"), 0.61004926, 0.091385027, 236),
    "sandwich(proportions)": (model("glm", "share", **SHARES, variance="robust"), 0.61004926, 0.087195663, None),
    "vcovHC(proportions, HC1)": (model("glm", "share", **SHARES, **SMALL), 0.61004926, 0.087931504, 236),
    "glm(quasipoisson)": (model("glm", "count", family="poisson", dispersion="pearson"), 0.44508087, 0.059103723, 236),
    "coxph(robust)": (model("cox", **SURVIVAL, entry="entry", weighting="sampling"), 0.36086076, 0.086554136, None),
    "coxph(weights)": (model("cox", **SURVIVAL, weighting="precision"), 0.4049368, 0.059457575, None),
    "rq(ker)": (model("quantile", "y", tau=0.3, **SAMPLING), 0.4895124, 0.14190159, None),
    "rq(nid)": (model("quantile", "y", tau=0.3, density="nid", **PRECISION), 0.4895124, 0.11932401, None),
    "svyolr, less n/(n - 1)": (model("ordinal", "grade", link="logit", **SAMPLING), 0.61742759, 0.13562454, None),
    "geeglm": (
        model("gee", "y", cluster="id", correlation="exchangeable", weights="cw", weighting="sampling"),
        *(0.48796204, 0.094160646, None),
    ),
}


@pytest.mark.parametrize(("mapper", "estimate", "error", "df"), IN_R.values(), ids=IN_R)
def test_the_answer_is_that_of_r(mapper, estimate, error, df):
    result = fit(DATA, mapper, partitioner=1 if mapper["kind"] in ("cox", "quantile") else "site")
    term, reach = result["x"], stats.t.ppf(0.975, df or np.inf) * error
    assert [term.estimate, term.std_error, term.ci_high] == pytest.approx([estimate, error, estimate + reach], rel=1e-5)
    assert term.extra.get("df") == df
    assert all("disagree" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["vcovHC(proportions, HC1)", "glm(quasibinomial)"])
def test_a_partition_whose_proportions_are_all_0_or_1_still_has_trials(name):
    mapper, estimate, error, df = IN_R[name]
    data = DATA.with_columns(edge=pl.col("share").is_in([0.0, 1.0]))
    term = fit(data, mapper, partitioner="edge")["x"]
    assert [term.estimate, term.std_error, term.extra["df"]] == pytest.approx([estimate, error, df], rel=1e-5)
    assert any("weighting: precision" in warning for warning in fit(data, mapper, "average", "edge").warnings)


def test_weights_of_one_leave_a_robust_proportion_alone():
    mapper = model("glm", "share", family="binomial", variance="robust")
    expected = fit(DATA, mapper)
    assert_same_answer(
        fit(DATA.with_columns(one=1), {**mapper, "weights": "one"}), expected.estimate, expected.std_error
    )


@pytest.mark.parametrize(("name", "reducer"), pairs(["exact", "fixed_effects"], SURVEYS))
def test_the_scale_of_sampling_weights_does_not_matter(name, reducer):
    mapper = {**REGRESSIONS[name], **SAMPLING, "standardize": True}
    expected, result = (fit(DATA.with_columns(pl.col("sw") * scale), mapper, reducer, 2) for scale in (1, 1e-9))
    assert_same_answer(result, expected.estimate, expected.std_error, 1e-4)
    assert result.partitions.n.sum() == len(DATA)


@pytest.mark.parametrize("reducer", ["dlsa", "fixed_effects", "average", "random_effects", "rao_cd"])
def test_every_reducer_applies_the_small_sample_factor_once(reducer):
    mapper = {**IN_R["vcovCL(lm, HC1)"][0], "standardize": True}
    expected, result = fit(DATA, mapper), fit(DATA, mapper, reducer)
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert result["x"].extra.get("df") == (None if reducer == "random_effects" else 59)


def test_a_model_written_for_frequencies_and_clusters_takes_any_weighting():
    @metafw.plugin
    class LeastSquares(Regression):
        kind = "least_squares"

        def equations(self, sample, theta, nuisance, variability):
            residual = sample.y - sample.linear_predictor(theta)
            return metafw.Evaluation(
                n=sample.frequencies.sum(),
                score=sample.design.score(sample.weighted(residual)),
                sensitivity=sample.design.gram(sample.weights),
                variability=sample.variability(residual),
                pearson=sample.weighted(residual) @ residual,
                units=sample.units,
            )

    for options, name in [(PRECISION, "lm(weights)"), (SAMPLING, "sandwich(lm)")]:
        term = fit(DATA, LeastSquares(response="y", predictors=("x", "group"), **options), partitioner=3)["x"]
        assert (term.estimate, term.std_error, term.extra.get("df")) == pytest.approx(IN_R[name][1:])


def test_several_quantiles_cost_the_degrees_of_freedom_of_one():
    one, both = (fit(DATA, model("quantile", "y", tau=tau, **SMALL)) for tau in (0.31, [0.31, 0.62]))
    assert (both["x@0.31"].std_error, both["x@0.31"].extra["df"]) == pytest.approx((one["x"].std_error, 236))


def test_a_joint_test_is_f_where_the_table_has_t(tmp_path):
    """lmtest::waldtest(lm(y ~ x + group, weights = sw), "group")"""
    fit(DATA, IN_R["lm(weights)"][0], "dlsa", 3, tests={"groups": "group"}).save(tmp_path / "result.json")
    result = metafw.load(tmp_path / "result.json")
    test = result.tests["groups"]
    assert test == result.wald_test("group")
    assert (test.statistic, test.df, test.df_residual, test.p_value) == pytest.approx(
        (9.23775, 2, 236, 1.3721e-4), 1e-4
    )
    assert "F = 9.24 on 2 and 236 df" in result.summary()
    np.testing.assert_allclose(result.intervals()[:, 0], result.columns["ci_low"])


def test_a_test_of_one_term_agrees_with_the_table_under_knapp_hartung():
    result = fit(DATA, model("glm", "y"), {"kind": "random_effects", "interval": "knapp_hartung"}, "site")
    assert result.wald_test("x").p_value == pytest.approx(result["x"].p_value)


@pytest.mark.parametrize("df", [999, 1000, 1e7])
def test_the_series_for_t_equal_scipy(df):
    t, levels = np.array([-30, -5, -0.1, 0, 2, np.inf]), np.array([1e-12, 1e-8, 0.025, 0.6])
    np.testing.assert_allclose(distributions.cdf(t, df), stats.t.cdf(t, df), rtol=1e-8)
    for some in (levels, levels[1:]):
        np.testing.assert_allclose(distributions.quantile(some, df), stats.t.ppf(some, df), rtol=1e-8)


def test_a_separated_quasi_fit_is_named_as_such():
    data = DATA.with_columns(binary=pl.col("x") > 0)
    result = fit(data, model("glm", "binary", family="binomial", dispersion="pearson"), partitioner=2)
    assert np.isnan(result["x"].estimate)
    assert any("Separation" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weighting": "sampling"}, "weighting: .*name their column"),
        ({**SAMPLING, "variance": "model"}, "variance: .*always robust"),
        ({**SMALL, "variance": "model"}, "small_sample: .*robust variance"),
        ({"dispersion": "fixed"}, "dispersion: .*always estimated"),
    ],
)
def test_options_that_contradict_each_other_are_refused(options, words):
    with pytest.raises(metafw.InputError, match=words):
        fit(DATA, model("glm", "y", **options))
