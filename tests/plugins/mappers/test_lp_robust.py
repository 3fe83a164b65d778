"""The variance of `lp`: clusters, weights, and the warnings where 1/n is unsafe."""

import numpy as np
import polars as pl
import pytest
from helpers import fit, study
from scipy import stats

import metafw
from metafw.numerics import lp_statistics
from metafw_plugins import LP

ROWS = study(600).with_columns(
    gappy=pl.when(pl.col("visit") > 0).then(pl.col("z").round()), id=pl.col("id").shuffle(0) // 2
)


def jackknife(data, mapper, name):
    """The covariance of a predictor's orders, from moving each unit's weight a little."""
    x, y = (data[column].cast(float).to_numpy() for column in (name, mapper["response"]))
    weights = data[mapper["weights"]].cast(float).to_numpy() if "weights" in mapper else np.ones(len(x))
    units = data[mapper["cluster"]].to_numpy() if "cluster" in mapper else np.arange(len(x))

    def moved(unit, step):
        return lp_statistics(x, y, mapper["order"], weights * (1 + step * (units == unit)))[0]

    moves = np.array([(moved(unit, 1e-5) - moved(unit, -1e-5)) / 2e-5 for unit in np.unique(units)])
    return moves.T @ moves, np.sum(moves**2, axis=0) ** 2 / np.sum(moves**4, axis=0)


@pytest.mark.parametrize("partitions", [1, 7])
@pytest.mark.parametrize(
    "options",
    [
        {"response": "y", "cluster": "id"},
        {"response": "binary", "cluster": "id", "weights": "w"},
        {"response": "grade", "variance": "robust"},
        {"response": "y", "weights": "amount", "weighting": "sampling"},
        {"response": "binary", "weights": "amount", "weighting": "precision"},
    ],
    ids=str,
)
def test_the_sandwich_is_the_jackknife(options, partitions):
    mapper = {"kind": "lp", "predictors": ["x", "gappy"], "order": 3, **options}
    result = fit(ROWS, mapper, "exact", partitions)
    variables = {row["term"]: row for row in result.to_polars("variables").to_dicts()}
    for k, name in enumerate(mapper["predictors"]):
        (covariance, df), own = jackknife(ROWS, mapper, name), slice(3 * k, 3 * k + 3)
        np.testing.assert_allclose(result.std_error[own] ** 2, np.diag(covariance), rtol=1e-6)
        np.testing.assert_allclose(result.columns["df"][own], df, rtol=1e-5)
        wald = result.estimate[own] @ np.linalg.solve(covariance, result.estimate[own])
        assert variables[name]["statistic"] == pytest.approx(wald, rel=1e-6)
        assert variables[name]["p_value"] == pytest.approx(stats.f.sf(wald / 3, 3, df.min()), rel=1e-4)
    assert variables["gappy"]["n"] == (450 if "w" not in options.values() else ROWS.drop_nulls()["w"].sum())
    assert not result.warnings


def test_bins_hardly_move_the_sandwich():
    mapper = {"kind": "lp", "response": "y", "predictors": ["x"], "order": 2, "cluster": "id"}
    binned, whole = (fit(study(30_000), mapper, "exact", count) for count in (3, 1))
    assert binned.details["binned"] == ["x"]
    np.testing.assert_allclose(binned.std_error, whole.std_error, rtol=1e-4)


@pytest.mark.parametrize("options", [{"variance": "robust"}, {"cluster": "id"}], ids=str)
def test_frequencies_equal_repeated_rows(options):
    mapper = {"kind": "lp", "response": "y", "predictors": ["x", "group"], "categorical": ["group"], **options}
    repeated = fit(ROWS[np.repeat(np.arange(600), ROWS["w"])], mapper, "exact", 3)
    weighted = fit(ROWS, {**mapper, "weights": "w"}, "exact", 3)
    for table in ("variables", "shapes"):
        numbers = [one.to_polars(table).select(pl.selectors.numeric()).to_numpy() for one in (weighted, repeated)]
        np.testing.assert_allclose(*numbers, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("weighting", ["sampling", "precision"])
def test_other_weights_have_no_scale(weighting):
    mapper = {"kind": "lp", "response": "y", "predictors": ["gappy"], "weights": "amount", "weighting": weighting}
    small, large = (fit(ROWS.with_columns(pl.col("amount") * by), mapper, "exact", 4) for by in (1e-3, 1e4))
    assert (small.std_error, small.columns["n"]) == (pytest.approx(large.std_error), 450)


@pytest.mark.parametrize("reducer", ["fixed_effects", "random_effects", "average"])
def test_other_reducers_combine_the_partitions_own_sandwiches(reducer):
    mapper, data = {"kind": "lp", "response": "y", "predictors": ["x"], "order": 1, "cluster": "id"}, study(900)
    result = fit(data, mapper, reducer, "site")
    own = [jackknife(data.filter(site=site), mapper, "x")[0].item() for site in result.partitions.names]
    np.testing.assert_allclose(result.partitions.std_error.ravel() ** 2, own, rtol=1e-6)
    assert result.to_polars("variables")["p_value"].item() == pytest.approx(result.terms[0].p_value)


def test_a_flag_whose_rows_have_no_event_is_no_discovery():
    data = pl.DataFrame({"y": np.arange(4000) % 50 == 49, "flag": np.arange(4000) < 40})
    term = fit(data, {"kind": "lp", "response": "y", "variance": "robust"}, "exact", 3).terms[0]
    assert term.std_error == pytest.approx(4000**-0.5)
    assert term.p_value > 0.3


def test_rare_values_do_not_bias_a_mean_over_many_partitions():
    rng = np.random.default_rng(0)
    data = pl.DataFrame(rng.random((40_000, 13)) < 0.05).rename({"column_0": "y"})
    combined, pooled = (
        fit(data, {"kind": "lp", "response": "y", "variance": "robust"}, r, 100) for r in (None, "exact")
    )
    assert abs(np.mean((combined.estimate - pooled.estimate) / pooled.std_error)) < 0.2
    np.testing.assert_allclose(combined.std_error, pooled.std_error, rtol=0.2)


def test_a_rare_event_that_a_survey_oversampled_keeps_its_power():
    rng = np.random.default_rng(0)
    died = np.arange(4000) < 400
    belt, weight = rng.random(4000) < np.where(died, 0.4, 0.7), np.where(died, 1, 100) * rng.uniform(1, 2, 4000)
    data, mapper = pl.DataFrame({"y": died, "x": belt, "w": weight}), {"weights": "w", "weighting": "sampling"}
    term = fit(data, {"kind": "lp", "response": "y", **mapper}, "exact", 2).terms[0]
    assert term.statistic < -8


def test_a_copy_of_the_response_leads_although_its_sandwich_vanishes():
    result = fit(ROWS.with_columns(copy="y"), {"kind": "lp", "response": "y", "cluster": "id"}, "exact", 2)
    assert result.to_polars("variables").row(0)[:3] == ("copy", 600, pytest.approx(1))


RARE = study(2000).with_columns(a=pl.int_range(2000) % 100 == 0, b=pl.int_range(2000).is_in([0, 100, 200, 1, 2, 3]))


@pytest.mark.parametrize(
    ("options", "reducer", "partitioner", "codes"),
    [
        ({"weights": "amount"}, "exact", 2, ["fractional-weights"]),
        ({"weights": "amount", "weighting": "frequency"}, "exact", 2, []),
        ({}, "exact", {"kind": "random", "count": 4, "by": "id"}, ["groups-without-cluster"]),
        ({}, "exact", "id", ["groups-without-cluster"]),
        ({}, "exact", "site", []),
        ({"cluster": "id"}, "exact", {"kind": "random", "count": 4, "by": "id"}, []),
        ({"response": "a", "predictors": ["b"]}, "exact", 1, ["rests-on-few-rows"]),
        ({"response": "a", "predictors": ["b"]}, "exact", 3, ["rests-on-few-rows"]),
        ({"response": "a", "predictors": ["b"], "variance": "robust"}, "exact", 3, []),
        ({"response": "a"}, "exact", 3, []),
        ({"cluster": "site"}, "exact", 1, ["few-clusters"]),
        ({"cluster": "id"}, {"kind": "fixed_effects", "check": False}, 100, ["few-local-clusters"]),
    ],
    ids=str,
)
def test_an_unsafe_variance_is_named_and_a_safe_one_is_not(options, reducer, partitioner, codes):
    result = fit(RARE, {"kind": "lp", "response": "y", "predictors": ["x"], **options}, reducer, partitioner)
    assert [code for code in result.warning_codes if code != "heterogeneity"] == codes


def test_one_row_in_a_small_partition_makes_no_heterogeneity():
    rng = np.random.default_rng(0)
    large = pl.DataFrame({"site": np.arange(8000) % 4, "x": rng.random(8000) < 0.1, "y": rng.random(8000) < 0.1})
    small = pl.DataFrame({"site": np.full(60, 9), "x": np.arange(60) == 0, "y": np.arange(60) == 0})
    mapper = {"kind": "lp", "response": "y"}
    result, without = (fit(rows, mapper, None, "site") for rows in (pl.concat([large, small]), large))
    assert result.partitions.estimate[-1] == pytest.approx(1)
    assert result.terms[0].q == without.terms[0].q
    assert "stay out of Q and I² for LP1(x) (1)" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "id", "variance": "model"}, "variance: with a cluster"),
        ({"weighting": "sampling"}, "name their column"),
        ({"predictors": ["x"], "categorical": ["group"]}, '"group" is listed twice, or is not among the predictors'),
        ({"categorical": ["y"]}, "not among the predictors"),
        ({"cluster": "idd"}, 'did you mean "id"'),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(metafw.InputError, match=message):
        fit(ROWS, {"kind": "lp", "response": "y", **options})


def test_a_subclass_with_its_own_fit_does_not_ignore_a_cluster():
    @metafw.plugin
    class Own(LP):
        def fit(self, data):
            return metafw.Summary(n=data.rows, estimate=np.zeros(1), variance=np.ones(1))

    with pytest.raises(metafw.InputError, match="cluster: lp has a fit of its own"):
        fit(ROWS, Own(response="y", predictors=["x"], cluster="id"))


@pytest.mark.parametrize("visits", [1, 2], ids=["together", "each cluster in two runs"])
@pytest.mark.parametrize("partitions", [1, 70])
def test_the_clusters_own_columns_give_the_same_answer_in_any_order_of_rows(visits, partitions):
    """In long runs they are screened on a row or two of each cluster, and shuffled they cannot be."""
    rng, runs = np.random.default_rng(0), 300 * visits
    run = np.repeat(np.arange(runs), rng.integers(5, 30, runs))
    search, level = run % 300, rng.normal(size=300)
    columns = {
        "search": search,
        "booked": rng.random(len(run)) < 0.1 + 0.2 * (level[search] > 0),
        "far": np.where(rng.random(300) < 0.8, np.nan, level)[search],
        "nights": np.rint(level)[search],
        "site": rng.integers(6, size=300)[search],
        "of_run": rng.integers(4, size=runs)[run],
        "nearly": np.append(level[search][:-1], 9).round(1),
    }
    rows = pl.DataFrame(columns, nan_to_null=True)
    mapper = {"kind": "lp", "response": "booked", "cluster": "search", "categorical": ["site"], "missingness": True}
    ours, shuffled = (
        fit(own, mapper | {"order": 2}, "exact", partitions)
        for own in (rows, rows.sample(fraction=1, shuffle=True, seed=1))
    )
    for read in [
        lambda result: [result.estimate, result.std_error],
        lambda result: result.partitions.estimate,
        lambda result: result.tables["variables"].columns["statistic"],
        lambda result: result.tables["shapes"].columns["std_error"],
    ]:
        np.testing.assert_allclose(read(ours), read(shuffled), rtol=1e-8, atol=1e-12)
