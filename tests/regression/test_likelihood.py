"""A regression from one row's log-likelihood gives R's answer, or names the cause."""

import attrs
import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit
from likelihoods import CASES, ROWS, Beta, Logistic, Student, Tobit, Weibull, in_r, model
from numpy.testing import assert_allclose
from scipy.special import expit, gammaln, log_ndtr

import metafw
from metafw.regression import Likelihood
from metafw.regression.likelihood.rows import Observations, Point
from metafw.testing import MapperChecks

FORMULA = "~ x + income + group"


def variant(base, **members):
    return metafw.plugin(type(f"Changed{base.__name__}", (base,), members))


@pytest.mark.parametrize("case", CASES)
def test_it_gives_rs_fit(case):
    result, (estimate, errors, likelihoods) = fit(ROWS, model(case), partitioner=3), in_r(case)
    assert_same_answer(result, estimate, errors, within=1e-4)
    assert_allclose([result.fit["log_likelihood"], result.fit["null_log_likelihood"]], likelihoods, rtol=1e-9)
    assert result.fit["aic"] == pytest.approx(2 * len(estimate) - 2 * likelihoods[0])
    assert not result.warnings


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("robust", {"variance": "robust"}),
        ("clusters", {"cluster": "id"}),
        ("two ways", {"cluster": ("id", "visit")}),
        ("frequencies", {"weights": "w"}),
        ("sampling", {"weights": "share", "weighting": "sampling"}),
        ("offset", {"offset": "shift"}),
    ],
)
def test_weights_clusters_and_offsets_are_survregs(case, options):
    result = fit(ROWS.with_columns(visit=pl.int_range(300) % 40), model("weibull", **options), partitioner=3)
    assert_same_answer(result, *in_r(f"weibull, {case}")[:2])
    assert not result.warnings


@pytest.mark.parametrize(("case", "unit"), [("tobit", 1e-9), ("tobit", 1e6), ("student", 1e-3), ("student", 1e6)])
def test_the_responses_units_do_not_matter(case, unit):
    result = fit(ROWS.with_columns(pl.col(CASES[case][1]) * unit), model(case), partitioner=2)
    estimate, errors, _ = in_r(case)
    units = np.where(np.arange(len(estimate)) < 5, unit, 1.0)
    assert_same_answer(result, estimate * units + np.log(unit) * (np.arange(len(estimate)) == 5), errors * units, 1e-4)


@pytest.mark.parametrize(("case", "specific"), [("scale", ("log(scale)",)), ("line", ("(Intercept)", "x"))])
def test_each_partition_may_have_its_own_terms(case, specific):
    result = fit(ROWS.with_columns(pl.col("spent") * 1e6), model("tobit", specific=specific), partitioner="site")
    (estimate, errors, _), is_scale = in_r(f"tobit, own {case}"), np.equal(result.names, "log(scale)")
    assert_same_answer(
        result, np.where(is_scale, estimate + np.log(1e6), 1e6 * estimate), errors * np.where(is_scale, 1, 1e6)
    )
    assert len(result.details["convergence"]) < 8


def test_partitions_of_three_rows_do_no_harm():
    whole, parts = (fit(ROWS.head(30), model("lognormal"), None, count, executor="serial") for count in (1, 10))
    assert_same_answer(parts, whole.estimate, whole.std_error)
    assert not parts.warnings


@pytest.mark.parametrize("standardize", [False, True])
def test_effects_and_intervals_allow_for_the_scale(standardize):
    result = fit(ROWS, model("tobit", effects=("x",), standardize=standardize), partitioner=2)
    effect = result.effects[0]
    assert_allclose([[effect["estimate"]], [effect["std_error"]]], in_r("tobit, effect")[:2], rtol=1e-5)
    (mean, low, high), (means, errors, _) = result.predict(ROWS.head(5), interval="confidence").T, in_r("tobit, means")
    assert_allclose(mean, means, rtol=1e-6)
    assert_allclose((high - low) / 2, 1.96 * errors, rtol=0.03)


def test_the_interval_of_a_mean_lifetime_is_symmetric_in_its_logarithm():
    result = fit(ROWS, model("lognormal", formula="days ~ x"))
    (a, b, scale), gradient = result.estimate, np.array([1, 2, np.exp(2 * result.estimate[2])])
    reach = 1.959964 * np.sqrt(gradient @ result.covariance @ gradient) * np.array([0, -1, 1])
    expected = np.exp(a + 2 * b + np.exp(2 * scale) / 2 + reach)
    assert_allclose(result.predict({"x": [2.0]}, interval="confidence")[0], expected, rtol=1e-6)


def test_a_predicted_that_ignores_its_offset_still_has_intervals():
    def predicted(self, design, estimate, offset, scale):
        return Tobit.predicted(self, design, estimate, 0 * offset, scale)

    result = fit(ROWS, variant(Tobit, predicted=predicted)(formula=f"spent {FORMULA}"))
    _, low, high = result.predict(ROWS.head(5), interval="confidence").T
    assert_allclose((high - low) / 2, 1.959964 * in_r("tobit, means")[1], rtol=1e-5)


def test_a_result_predicts_with_the_class_that_fitted_it():
    def fitted(factor):
        return fit(ROWS, variant(Logistic, mean=lambda self, eta, extras: factor * expit(eta))(formula="flag ~ x"))

    once, twice = fitted(1), fitted(2)
    assert_allclose(2 * once.predict(ROWS), twice.predict(ROWS))


def test_a_stored_result_finds_a_class_that_is_only_defined(tmp_path):
    fit(ROWS, model("tobit")).save(tmp_path / "result.json")
    assert_allclose(metafw.load(tmp_path).predict(ROWS.head(5)), in_r("tobit, means")[0], rtol=1e-6)


def test_nested_fits_have_a_likelihood_ratio_test():
    fits = [fit(ROWS, model("weibull", formula=formula)) for formula in ("days ~ 1", f"days {FORMULA}")]
    full, null = in_r("weibull")[2]
    assert f"{2 * (full - null):.1f}" in str(metafw.compare(*fits))


def test_without_a_mean_only_the_link_is_predicted():
    result = fit(ROWS, model("truncated", formula="nights ~ x"))
    assert_allclose(result.predict({"x": [1.0]}, "link"), result.estimate.sum())
    with pytest.raises(metafw.InputError, match="defines no `mean`"):
        result.predict(ROWS)
    with pytest.raises(metafw.InputError, match="effects: they need the mean response"):
        fit(ROWS, model("truncated", effects=("x",)))


def weibull_derivatives(self, rows, eta, extras):
    scale, event = np.exp(extras[0]), rows[self.event]
    z = (np.log(rows.y) - eta) / scale
    rest, cross = np.exp(z) - event, -(np.exp(z) * (z + 1) - event) / scale
    return [rest / scale, z * rest - event], [[-np.exp(z) / scale**2, cross], [cross, z * scale * cross]]


def test_an_author_may_give_derivatives_and_a_start():
    given = variant(Weibull, derivatives=weibull_derivatives, starting_values=lambda self, rows: (np.log(rows.y), [0]))
    assert_same_answer(fit(ROWS, given(formula=f"days {FORMULA}"), partitioner=2), *in_r("weibull")[:2])


def forgets_the_scale(self, rows, eta, extras):
    first, second = weibull_derivatives(self, rows, eta, extras)
    return [first[0] * np.exp(extras[0]), first[1]], second


def returning(function):
    return {"log_likelihood": lambda self, rows, eta, extras: function(rows, eta)}


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (returning(lambda rows, eta: None), "log_likelihood returned nothing"),
        (returning(lambda rows, eta: -np.sum((rows.y - eta) ** 2)), r"returned shape \(\); it must give one value for"),
        (returning(lambda rows, eta: -((rows.y[:, None] - eta) ** 2)), r"returned shape \(256, 256\)"),
        (returning(lambda rows, eta: np.log(-np.exp(eta))), "is nan in 300 rows"),
        (returning(lambda rows, eta: -((rows.y - rows.y.mean() - eta) ** 2)), "another value beside other rows"),
        (returning(lambda rows, eta: rows["x"]), 'the rows have no "x"; list the option'),
        ({"derivatives": forgets_the_scale}, "the one in η is not that of log_likelihood"),
        ({"derivatives": lambda self, rows, eta, extras: (eta, eta)}, "a list of 2 first derivatives"),
        ({"starting_values": lambda self, rows: [0.0, 0.0, 0.0]}, "must return η, as one number"),
        ({"extras": "log(scale)"}, "extras must be a tuple"),
        ({"extras": ("x",)}, '"x" is a parameter of'),
        ({"columns": ("died",)}, 'lists "died", which is not one of its options'),
    ],
)
def test_a_fault_in_the_class_is_named(members, message):
    with pytest.raises(metafw.MetafwError, match=message):
        fit(ROWS, variant(Weibull, **members)(formula="days ~ x"))


def test_one_row_that_the_model_does_not_allow_is_named():
    rows = ROWS.with_columns(ROWS["fraction"].clone().scatter(3, 1.0))
    with pytest.raises(metafw.InputError, match=r"in 1 row of .* the response is 1\. .* source.where"):
        fit(rows, Beta(formula="fraction ~ x"))


def test_an_extra_at_infinity_leaves_the_limits_fit():
    rows, formula = ROWS.select("x", y=pl.col("x") + pl.col("shift")), "y ~ x"
    result, normal = fit(rows, Student(formula=formula)), fit(rows, {"kind": "glm", "formula": formula})
    assert result.warning_codes == ["no-maximum"]
    assert "log(df) heads for infinity" in result.warnings[0]
    assert np.isnan(result["log(df)"].estimate)
    assert_allclose(result.predict(rows), normal.predict(rows), atol=1e-5)


def test_an_extra_whose_curvature_is_lost_in_rounding_has_reached_its_limit():
    def negative_binomial(self, rows, eta, extras):
        y, size = rows.y, np.exp(extras[0])
        constant = gammaln(y + size) - gammaln(size) + size * extras[0]
        return constant + y * eta - (y + size) * np.logaddexp(extras[0], eta)

    counts = variant(Tobit, log_likelihood=negative_binomial, extras=("log(size)",))
    result = fit(ROWS, counts(formula="flag ~ x"))
    poisson = fit(ROWS, {"kind": "glm", "family": "poisson", "formula": "flag ~ x"})
    assert result.warning_codes == ["no-maximum"]
    assert_allclose(result.estimate, [*poisson.estimate, np.nan], atol=1e-5)


def test_separation_is_still_called_so():
    rows = ROWS.with_columns(spent=pl.col("spent") * (pl.col("group") != "c"))
    result = fit(rows, model("tobit"), partitioner=2)
    assert result.warning_codes == ["separation"]
    assert_same_answer(
        attrs.evolve(result, columns={name: np.delete(own, 4) for name, own in result.columns.items()}),
        (rest := fit(rows.filter(pl.col("group") != "c"), model("tobit"))).estimate,
        rest.std_error,
        within=1e-4,
    )


def scaled_probit(self, rows, eta, extras):
    return log_ndtr((2 * rows.y - 1) * eta / np.exp(extras[0]))


def laplace(self, rows, eta, extras):
    return -np.abs(rows.y - eta) / np.exp(extras[0]) - extras[0]


@pytest.mark.parametrize(
    ("members", "formula", "code"),
    [
        ({}, "I(2 * x + 9) ~ x", "no-maximum"),
        ({"log_likelihood": scaled_probit}, "flag ~ x", "no-maximum"),
        ({"log_likelihood": laplace}, "heavy ~ x", "rough-likelihood"),
    ],
    ids=["unbounded", "ridge", "corners"],
)
def test_a_likelihood_with_no_smooth_peak_is_warned_of(members, formula, code):
    assert code in fit(ROWS.head(60), variant(Tobit, **members)(formula=formula), {"rounds": 15}).warning_codes


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda rows, eta: np.logaddexp(0, eta) - rows.y * eta, "the wrong sign"),
        (lambda rows, eta: np.where(eta < 0.55, -((rows.y - eta) ** 2), np.nan), "NaN or infinite a little farther"),
    ],
)
def test_a_climb_that_does_not_end_has_its_likely_cause(function, cause):
    result = fit(ROWS, variant(Logistic, **returning(function))(formula="flag ~ x"), {"rounds": 15})
    assert not result.converged
    assert cause in result.warnings[-1]


def test_precision_weights_do_not_pass_for_variances():
    options = {"weights": "share", "weighting": "precision"}
    assert fit(ROWS, model("tobit", **options)).warning_codes == ["precision-as-frequency"]
    assert not fit(ROWS, model("tobit", variance="robust", **options)).warnings


def test_rows_near_the_edge_of_the_domain_get_shorter_steps():
    @metafw.plugin
    class Additive(Likelihood):
        kind = "additive_gamma"

        def log_likelihood(self, rows, eta, extras):
            return -rows.y / eta - np.log(eta)

    rows = ROWS.select(dose=10 ** (2 * pl.col("x")), y=10 ** (2 * pl.col("x")) * pl.col("share"))
    result, slope = fit(rows, Additive(formula="y ~ 0 + dose")), ROWS["share"].mean()
    assert_same_answer(result, [slope], [slope / np.sqrt(len(rows))])


class TestConformance(MapperChecks):
    mapper = model(
        "weibull", formula="days ~ x + group + offset(shift)", weights="w", cluster=("id", "site"), specific=("x",)
    )
    data = ROWS


@pytest.mark.parametrize("miss", [0.0, *10.0 ** np.arange(-15, -2)])
def test_a_row_that_is_fitted_exactly_has_no_curvature_in_its_scale(miss):
    """As the only row of a partition is, by its own intercept."""
    point = Point(Tobit(response="y"), Observations(np.array([5.0]), {}), np.array([5.0 + miss]), np.array([2.0]))
    z = miss / np.exp(2)
    expected = [[-np.exp(-4), 2 * z / np.exp(2)], [2 * z / np.exp(2), -2 * z**2]]
    assert_allclose(point.derivatives(point.values()).hessian[..., 0], expected, atol=1e-7)
