"""A mapper made from ψ alone, against direct solutions and the glm mapper."""

import numpy as np
import polars as pl
import pytest
from helpers import PREDICTORS, assert_same_answer, fit, study
from scipy import optimize, special

import metafw
from metafw.regression import EstimatingFunction

DATA = study(600)
REDUCERS = ["fixed_effects", "random_effects", "dlsa", "rao_cd", "exact", "average"]


@metafw.plugin
class Huber(EstimatingFunction):
    kind = "huber"
    scale: float = metafw.option("The residuals' spread.", default=1.0)

    def psi(self, rows, theta):
        return rows.x * np.clip((rows.y - rows.x @ theta) / self.scale, -1.345, 1.345)[:, None]


@metafw.plugin
class Canonical(EstimatingFunction):
    kind = "canonical"
    family: str = metafw.option("The GLM to imitate.")
    factor: float = metafw.option("A multiple of ψ, which should change nothing.", default=1.0)

    def psi(self, rows, theta):
        mean = {"gaussian": np.positive, "binomial": special.expit, "poisson": np.exp}[self.family]
        return self.factor * rows.x * (rows.y - mean(rows.x @ theta))[:, None]


@metafw.plugin
class WithSensitivity(Canonical):
    overstated: float = metafw.option("A multiple of the true sensitivity.", default=1.0)

    def sensitivity(self, rows, theta):
        return self.overstated * (rows.x.T * rows.weights) @ rows.x


@metafw.plugin
class Instrumented(EstimatingFunction):
    kind = "instrumented"

    def psi(self, rows, theta):
        return instruments(rows.x) * (rows.y - rows.x @ theta)[:, None]


def instruments(x):
    return np.column_stack([x[:, 0], np.tanh(x[:, 1]) + 0.2 * x[:, 2], np.log(x[:, 2]), x[:, 3:]])


def design(data):
    return np.column_stack([np.ones(len(data)), data["x"], data["z"], data["group"] == "b", data["group"] == "c"])


def sandwich_errors(sensitivity, psi):
    return np.linalg.norm(np.linalg.solve(sensitivity, psi.T), axis=1)


def huber_directly(data, scale):
    x, y = design(data), data["y"].to_numpy()
    options = {"loss": "huber", "f_scale": 1.345 * scale, "xtol": 1e-15, "ftol": None, "gtol": None, "max_nfev": 5000}
    theta = optimize.least_squares(lambda theta: x @ theta - y, np.zeros(5), lambda _: x, **options).x
    residuals = (y - x @ theta) / scale
    inner = x[np.abs(residuals) < 1.345]
    return theta, sandwich_errors(inner.T @ inner / scale, x * np.clip(residuals, -1.345, 1.345)[:, None])


def model(kind, **options):
    return {"kind": kind, "response": "y", "predictors": PREDICTORS, **options}


def assert_matches_glm(data, reducer="exact", partitions=3, kind=Canonical, within=1e-4, own=None, **options):
    options = {"family": "gaussian", **options}
    ours = fit(data, model(kind, **options, **own or {}), reducer, partitions)
    theirs = fit(data, model("glm", variance="robust", **options), reducer, partitions)
    assert ours.converged
    assert_same_answer(ours, theirs.estimate, theirs.std_error, within)
    return ours


@pytest.mark.parametrize(("scale", "partitions"), [(1.4, 1), (1.4, 4), (0.05, 1), (0.05, 30)])
def test_huber_matches_a_direct_solution(scale, partitions):
    result = fit(DATA, model(Huber, scale=scale), "exact", partitions)
    assert result.converged
    assert_same_answer(result, *huber_directly(DATA, scale), within=1e-3)


@pytest.mark.parametrize("partitions", [1, 4])
@pytest.mark.parametrize("size", [1e3, 1e8])
def test_huber_is_found_when_outliers_put_least_squares_far_away(size, partitions):
    def with_outliers(size):
        return DATA.with_columns(y=pl.when(pl.col("id") % 15 == 0).then(size).otherwise("y"))

    estimate, errors = huber_directly(with_outliers(50.0), 1.4)
    moved = with_outliers(size).with_columns(pl.col("y") + 500)
    result = fit(moved, model(Huber, scale=1.4), "exact", partitions)
    assert_same_answer(result, estimate + 500 * np.eye(5)[0], errors, within=1e-3)


@pytest.mark.parametrize(("shift", "factor"), [(0, 1e9), (0, 1e-9), (1e9, 1)])
def test_huber_follows_the_units_of_the_response(shift, factor):
    estimate, errors = huber_directly(DATA, 1.4)
    result = fit(DATA.with_columns(pl.col("y") * factor + shift), model(Huber, scale=1.4 * factor), "exact", 3)
    assert_same_answer(result, estimate * factor + shift * np.eye(5)[0], errors * factor, within=1e-3)


@pytest.mark.parametrize("reducer", REDUCERS)
@pytest.mark.parametrize(("family", "response"), [("binomial", "binary"), ("poisson", "count")])
def test_every_reducer_matches_the_robust_glm(family, response, reducer):
    assert_matches_glm(DATA, reducer, family=family, response=response)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"cluster": "id"},
        {"weights": "w", "cluster": "id"},
        {"intercept": False},
        {"standardize": True},
        {"predictors": []},
        {"predictors": ["x", "visit", "x:visit"], "categorical": ["visit"]},
    ],
    ids=str,
)
def test_regression_options(options):
    assert_matches_glm(DATA, family="poisson", response="count", **options)


@pytest.mark.parametrize("reducer", ["exact", "dlsa", "rao_cd"])
def test_the_later_of_collinear_terms_is_left_empty(reducer):
    data = DATA.with_columns(both=pl.col("x") - 3 * pl.col("z"), constant=pl.lit(7.0))
    predictors = ["x", "z", "both", "constant", "group"]
    result = assert_matches_glm(data, reducer, family="binomial", response="binary", predictors=predictors)
    assert [term.term for term in result.terms if term.estimate is None or np.isnan(term.estimate)] == predictors[2:4]


def test_partitions_that_each_lack_levels():
    assert_matches_glm(DATA, partitions="group", family="poisson", response="count")


@pytest.mark.parametrize("kind", [Canonical, WithSensitivity])
def test_badly_scaled_columns(kind):
    assert_matches_glm(DATA.with_columns(pl.col("x") * 1e-8, pl.col("z") * 10 + 1.7e9), kind=kind)


def test_a_time_stamp_in_a_logistic_model():
    assert_matches_glm(DATA.with_columns(pl.col("z") * 100 + 1.7e9), family="binomial", response="binary")


@pytest.mark.parametrize("factor", [1e3, 1e12])
def test_large_counts(factor):
    assert_matches_glm(DATA.with_columns(pl.col("count") * factor), family="poisson", response="count")


def test_an_estimate_of_zero():
    mirrored = pl.concat([DATA, DATA.with_columns(-pl.col("y"))])
    assert_matches_glm(mirrored, partitions=1)


@pytest.mark.parametrize("reducer", ["exact", "rao_cd"])
@pytest.mark.parametrize("factor", [-1, 1e-12, 1e12])
def test_a_multiple_of_psi_changes_nothing(factor, reducer):
    assert_matches_glm(DATA, reducer, family="poisson", response="count", own={"factor": factor})


@pytest.mark.parametrize(("reducer", "partitions"), [("exact", 3), *((reducer, 1) for reducer in REDUCERS)])
def test_a_sensitivity_that_is_not_symmetric(reducer, partitions):
    x, y = design(DATA), DATA["y"].to_numpy()
    z = instruments(x)
    theta = np.linalg.solve(z.T @ x, z.T @ y)
    result = fit(DATA, model(Instrumented), reducer, partitions)
    assert_same_answer(result, theta, sandwich_errors(z.T @ x, z * (y - x @ theta)[:, None]), within=1e-4)


@pytest.mark.parametrize("reducer", ["fixed_effects", "rao_cd"])
def test_precision_weights_with_a_sensitivity_that_is_not_symmetric(reducer):
    alone = [fit(part, model(Instrumented)) for part in DATA.partition_by("site")]
    precisions = [np.linalg.inv(result.covariance) for result in alone]
    covariance = np.linalg.inv(sum(precisions))
    theta = covariance @ sum(p @ result.estimate for p, result in zip(precisions, alone, strict=True))
    assert_same_answer(fit(DATA, model(Instrumented), reducer, "site"), theta, np.diag(covariance) ** 0.5, 1e-4)


def test_a_supplied_sensitivity_is_the_one_used():
    true = assert_matches_glm(DATA, kind=WithSensitivity, weights="w")
    overstated = fit(DATA, model(WithSensitivity, family="gaussian", weights="w", overstated=1.25), "exact", 3)
    assert_same_answer(overstated, true.estimate, true.std_error / 1.25, within=1e-4)


def test_a_separated_level_has_no_estimate():
    data = DATA.with_columns(binary=pl.when(pl.col("group") == "c").then(0).otherwise("binary"))
    result = fit(data, model(Canonical, family="binomial", response="binary"), "exact", 2)
    assert np.isnan(result.estimate).tolist() == [False] * 4 + [True]
    assert any("Separation" in warning for warning in result.warnings)


@pytest.mark.parametrize("kind", [Canonical, WithSensitivity])
def test_rows_in_several_blocks(kind, monkeypatch):
    monkeypatch.setattr("metafw.regression.sample._BLOCK_CELLS", 1)
    assert_matches_glm(DATA, partitions=1, kind=kind, cluster="id", weights="w")


def test_a_redescending_psi_finds_the_root_among_the_data():
    @metafw.plugin
    class Bisquare(Huber):
        def psi(self, rows, theta):
            r = rows.y - rows.x @ theta
            return rows.x * (r * np.maximum(1 - (r / 6) ** 2, 0) ** 2)[:, None]

    clean = DATA.filter(pl.col("id") % 15 > 0).with_columns(pl.col("y") + 500)
    outliers = DATA.filter(pl.col("id") % 15 == 0).with_columns(y=pl.lit(1e4))
    alone, together = fit(clean, model(Bisquare)), fit(pl.concat([clean, outliers]), model(Bisquare), "exact", 3)
    assert_same_answer(together, alone.estimate, alone.std_error, within=1e-4)
    assert np.all(np.abs(alone.estimate - fit(clean, model("glm")).estimate) < alone.std_error)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"psi": lambda self, rows, theta: rows.y}, r"psi returned shape \(600,\); it must be rows by terms"),
        ({"sensitivity": lambda self, rows, theta: np.ones(5)}, r"sensitivity returned shape \(5,\)"),
        ({"psi": lambda self, rows, theta: rows.y.sort()}, "read-only"),
    ],
)
def test_an_authors_mistake_is_named(methods, message):
    with pytest.raises(metafw.RunError, match=message):
        fit(DATA, model(metafw.plugin(type("Mistaken", (Huber,), methods))))
