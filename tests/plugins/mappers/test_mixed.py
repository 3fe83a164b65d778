"""A random intercept. The figures from R are lme4 1.1's, with 25 nodes.

Under quadrature glmer leaves the saturated model's likelihood out of its own, so that is added back.
"""

import edges
import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit, study

import metafw
from metafw_plugins.mappers.mixed.sizes import gathered

# Groups of one to four rows.
DATA = (
    study(600)
    .filter(pl.col("visit") <= pl.col("id") % 4)
    .with_columns(late=pl.col("y") > 0, many=pl.col("y").exp().round())
)
MIXED = {"kind": "mixed", "group": "id", "formula": "y ~ x + group"}
# The options, then the estimates, their errors, the group variance and the log-likelihood.
LME4 = {
    "reml": (
        {},
        [-0.086489744, 0.431242931, 0.678743916, -0.0681067659],
        [0.14828675, 0.0633478182, 0.165083822, 0.153346514],
        1.4450458,
        -655.459889,
    ),
    "ml": (
        {"reml": False, "weights": "amount", "weighting": "precision"},
        [-0.093745072, 0.398956533, 0.646706942, -0.073580145],
        [0.151592611, 0.0623337426, 0.162585861, 0.149854831],
        1.59941287,
        -664.163642,
    ),
    "binomial": (
        {"family": "binomial", "formula": "late ~ x"},
        [0.192353855, 0.741092264],
        [0.203958117, 0.166450897],
        3.03021419,
        -229.195154,
    ),
    "poisson": (
        {"family": "poisson", "formula": "many ~ x"},
        [0.444445273, 0.588891921],
        [0.12330272, 0.038148017],
        1.6997051,
        -990.569539,
    ),
}


@pytest.mark.parametrize("partitioner", [1, 9, "site"])
@pytest.mark.parametrize("case", LME4)
def test_it_equals_lme4(case, partitioner):
    options, estimate, std_error, variance, log_likelihood = LME4[case]
    result = fit(DATA, {**MIXED, **options}, partitioner=partitioner)
    assert_same_answer(result, estimate, np.array(std_error), 1e-3)
    assert (result.fit["group_variance"], result.fit["log_likelihood"]) == pytest.approx(
        (variance, log_likelihood), rel=1e-4
    )


def test_balanced_groups_in_closed_form_from_one_round():
    """REML is then the analysis of variance. Each group is a partition."""
    data = study(120)
    cells = data["y"].to_numpy().reshape(-1, 4)
    within, between = cells.var(axis=1, ddof=1).mean(), 4 * cells.mean(axis=1).var(ddof=1)
    result = fit(data, {**MIXED, "formula": "y ~ 1"}, partitioner="id")
    assert_same_answer(result, [cells.mean()], np.sqrt([between / 120]))
    variance = (between - within) / 4
    assert (result.fit["dispersion"], result.fit["group_variance"]) == pytest.approx((within, variance))
    assert result.fit["intraclass_correlation"] == pytest.approx(variance / (variance + within))
    assert (result.rounds, result.warnings) == (1, [])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_variance_of_zero_is_said(family):
    data, model = study(400).with_columns(y=pl.col("visit") + 1), {"family": family, "formula": "y ~ x"}
    result, expected = fit(data, {**MIXED, **model}, partitioner=3), fit(data, {"kind": "glm", **model})
    assert_same_answer(result, expected.estimate, expected.std_error)
    assert result.fit["group_variance"] == 0
    assert any("estimated at zero" in note for note in result.notes)


def test_frequencies_repeat_rows():
    repeated = DATA.with_columns(w=pl.int_ranges("w")).explode("w")
    expected = fit(repeated, MIXED)
    assert_same_answer(fit(DATA, {**MIXED, "weights": "w"}, partitioner=3), expected.estimate, expected.std_error)


def test_predictions_are_for_a_typical_group():
    result = fit(DATA, {**MIXED, "formula": "y ~ x"})
    np.testing.assert_allclose(result.predict(pl.DataFrame({"x": [0, 1]})), np.cumsum(result.estimate))


def test_a_separated_level_leaves_the_others_their_predictions():
    data, rows = DATA.with_columns(y=pl.col("many") * (pl.col("group") != "c")), pl.DataFrame({"x": 1, "group": ["b"]})
    result, without = (fit(own, {**MIXED, "family": "poisson"}) for own in (data, data.filter(pl.col("group") != "c")))
    assert "separation" in result.warning_codes
    assert result.predict(rows) == pytest.approx(without.predict(rows), rel=1e-4)


def test_a_term_that_rests_on_few_groups_is_named():
    data = DATA.with_columns(block=pl.col("id") % 6, treated=pl.col("id") % 2)
    (warning,) = fit(data, {**MIXED, "group": "block", "formula": "y ~ x + treated"}).warnings
    assert "6 groups stand behind treated," in warning


@pytest.mark.parametrize(
    ("options", "blocks", "words"),
    [
        ({}, {"reducer": "dlsa"}, "use exact"),
        ({}, {"partitioner": "visit"}, "span partitions"),
        ({"cluster": "site"}, {}, "no robust variance"),
        ({"family": "poisson", "reml": True}, {}, "only to the gaussian"),
        ({"family": "binomial", "link": "probit"}, {}, "only logit"),
        ({"group": "z"}, {}, "one row for each value"),
        ({"group": "nobody"}, {}, r"mapper\.group"),
    ],
)
def test_refusals(options, blocks, words):
    with pytest.raises(metafw.InputError, match=words):
        fit(DATA, {**MIXED, **options}, **blocks)


BY_G = {"kind": "mixed", "group": "g", "formula": "y ~ x"}


@pytest.mark.parametrize(
    ("table", "options", "partitioner"),
    [
        (edges.large_counts, {"family": "poisson"}, 1),
        (edges.large_counts, {"family": "poisson"}, 5),
        (edges.wide_intercepts, {"family": "binomial"}, 3),
        (edges.precisions, {"weights": "w", "weighting": "precision"}, 1),
        (edges.precisions, {"weights": "w", "weighting": "precision"}, 7),
    ],
)
def test_the_edges_equal_r(table, options, partitioner):
    result, expected = fit(table(), {**BY_G, **options}, partitioner=partitioner), edges.in_r(table.__name__)
    assert_same_answer(result, expected["estimate"], np.array(expected["std_error"]), 2e-3)
    assert result.fit["group_variance"] == pytest.approx(expected["variance"], rel=1e-3)
    if "log_likelihood" in expected:
        assert result.fit["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-5)
    assert result.warnings == []


def test_groups_that_each_have_their_own_size_share_a_few():
    sizes = np.random.default_rng(0).lognormal(size=5000)
    kept, counts = np.array([(size, share.sum()) for size, _, share in gathered(sizes)]).T
    assert len(kept) <= 100
    assert counts @ np.log1p(3 * kept) == pytest.approx(np.log1p(3 * sizes).sum(), rel=1e-12)


@pytest.mark.parametrize("partitioner", [1, "g"])
def test_bic_counts_rows_of_trials_whatever_the_partitions(partitioner):
    """glmer's likelihood is Laplace's, which is a little off."""
    mapper = {**BY_G, "family": "binomial", "formula": "p ~ x", "weights": "n"}
    measures = fit(edges.trials(), mapper, partitioner=partitioner).fit
    assert measures["bic"] == pytest.approx(-2 * measures["log_likelihood"] + 3 * np.log(60))
    assert measures["bic"] == pytest.approx(edges.in_r("trials")["bic"], abs=0.2)


@pytest.mark.parametrize(("formula", "family"), [("y ~ x", "poisson"), ("cbind(y, 60 - y) ~ x", "binomial")])
@pytest.mark.parametrize("noise", [0, 0.6])
def test_overdispersion_within_groups_is_warned_of(formula, family, noise):
    rng, data = np.random.default_rng(0), study(200).select("x", g="id")
    eta = np.repeat(rng.normal(size=50), 4) + rng.normal(0, noise, 200)
    y = rng.poisson(10 * np.exp(eta)) if family == "poisson" else rng.binomial(60, 1 / (1 + np.exp(-eta)))
    result = fit(data.with_columns(y=y), {**BY_G, "family": family, "formula": formula}, partitioner=2)
    assert ("overdispersion" in result.warning_codes) == bool(noise)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (pl.col("binary"), {"family": "binomial", "group": "z"}, "one row for each value"),
        (pl.col("binary").first().over("id"), {"family": "binomial"}, "no value with both outcomes"),
        (pl.col("y").first().over("id"), {}, "response is constant"),
        (pl.col("y").first().over("id") + 2 * pl.col("x"), {}, "follows the terms exactly"),
    ],
    ids=range(4),
)
def test_a_response_that_does_not_vary_within_groups_is_refused(y, options, words):
    with pytest.raises(metafw.InputError, match=words):
        fit(DATA.with_columns(y=y), {**MIXED, **options}, partitioner=3)


@pytest.mark.parametrize(
    ("y", "family", "code"),
    [
        (pl.col("count").first().over("id"), "poisson", "repeated-counts"),
        (
            pl.when(pl.col("id") < 12).then("binary").otherwise(pl.col("binary").first().over("id")),
            "binomial",
            "constant-in-groups",
        ),
    ],
    ids=range(2),
)
def test_a_response_that_hardly_varies_within_groups_is_warned_of(y, family, code):
    result = fit(study(160).with_columns(y=y), {**MIXED, "formula": "y ~ x", "family": family})
    assert code in result.warning_codes
