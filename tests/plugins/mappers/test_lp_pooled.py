"""`lp` with `exact`: the statistics of the undivided rows."""

import numpy as np
import polars as pl
import pytest
from helpers import fit, study
from hypothesis import given, settings
from hypothesis import strategies as st

import metafw
from metafw.numerics import lp_scores, lp_statistics
from metafw_plugins import LP
from metafw_plugins.mappers.lp import pooled


def undivided(data, mapper):
    """(statistics, rows), from the whole columns."""
    y, weights = (
        data[name].cast(float).to_numpy() if name else None for name in map(mapper.get, ["response", "weights"])
    )
    found = [lp_statistics(data[x].cast(float).to_numpy(), y, mapper["order"], weights) for x in mapper["predictors"]]
    return np.concatenate([lp for lp, _ in found]), np.repeat([n for _, n in found], mapper["order"])


def distance(result, data, mapper):
    """The largest, in standard errors."""
    statistics, rows = undivided(data, mapper)
    np.testing.assert_array_equal(np.isnan(result.estimate), np.isnan(statistics))
    return np.nanmax(np.abs(result.estimate - statistics) * np.sqrt(rows), initial=0)


PARTITIONERS = st.one_of(
    st.builds(dict, kind=st.just("random"), count=st.integers(1, 40), seed=st.integers(0, 9)),
    st.builds(dict, kind=st.just("blocks"), size=st.integers(1, 60)),
    st.builds(dict, kind=st.just("column"), by=st.sampled_from(["a", "y"])),
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    rows=st.integers(5, 120),
    responses=st.sampled_from([1, 2, 3, 1000]),
    shift=st.sampled_from([0, -3.5, 1e12]),
    weights=st.sampled_from([None, "w"]),
    sort=st.sampled_from(["y", "a", "w"]),
    partitioner=PARTITIONERS,
)
def test_the_answer_does_not_depend_on_the_partitioning(seed, rows, responses, shift, weights, sort, partitioner):
    rng = np.random.default_rng(seed)
    y, a = rng.integers(responses, size=rows), rng.integers(4, size=rows)
    b, c = (np.where(rng.random(rows) < gaps, np.nan, rng.normal(y)) for gaps in (0.3, 0.95))
    columns = {"y": y + shift, "a": a, "b": b, "c": c, "w": rng.uniform(0.5, 3, rows)}
    data = pl.DataFrame(columns, nan_to_null=True).sort(sort)
    mapper = {"kind": "lp", "response": "y", "predictors": ["a", "b", "c"], "order": 3, "weights": weights}
    result = fit(data, mapper, "exact", partitioner, executor="serial")
    assert distance(result, data, mapper) < 1e-8
    known = np.isfinite(result.estimate)
    np.testing.assert_allclose(result.columns["n"][known], undivided(data, mapper)[1][known])
    np.testing.assert_allclose(result.std_error[known] ** -2, result.columns["n"][known])


def many_values(case, rows=120_000):
    rng = np.random.default_rng(1)
    z, u, noise = rng.normal(size=rows), rng.random(rows), rng.normal(size=rows)
    x, y, *weights = {
        "two continuous columns": (z, z + noise),
        "time stamps that differ in their last bits": (1.5e9 + u, (400 * u) % 1),
        "a predictor that is nearly always zero": (np.where(u < 0.8, 0, z), z + noise),
        "a response that is nearly always zero": (z + noise, np.where(u < 0.8, 0, z)),
        "events only at the very top": (z, z > 3.5),
        "repeated rows": (np.tile(z[:12_000], 10), np.tile(u[:12_000], 10)),
        "large weights": (z, u, np.ceil(rng.lognormal(5, 2, rows))),
        "a predictor present only at high responses": (np.where(z > 2, u, np.nan), z),
    }[case]
    return pl.DataFrame({"x": x, "y": y, "other": u > 0.5, "w": weights[0] if weights else 1}, nan_to_null=True)


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize(
    "case",
    [
        "two continuous columns",
        "time stamps that differ in their last bits",
        "a predictor that is nearly always zero",
        "a response that is nearly always zero",
        "events only at the very top",
        "repeated rows",
        "large weights",
        "a predictor present only at high responses",
    ],
)
def test_bins_cost_under_a_hundredth_of_a_standard_error(case, in_order):
    data = many_values(case)
    mapper = {"kind": "lp", "response": "y", "predictors": ["x", "other"], "order": 3, "weights": "w"}
    partitioner = {"kind": "blocks", "size": 2_000} if in_order else 6
    result = fit(data.sort("x") if in_order else data, mapper, "exact", partitioner)
    assert distance(result, data, mapper) < (0.01 if "binned" in result.details else 1e-8)
    assert any("bins" in note for note in result.notes) == ("binned" in result.details)
    assert not result.warnings


def test_bins_that_cannot_be_fine_enough_are_a_warning(monkeypatch):
    monkeypatch.setattr(pooled, "_MOST_ATOMS", 8192)
    result = fit(many_values("large weights"), {"kind": "lp", "response": "y", "weights": "w"}, "exact", 4)
    assert "finest bins may move the statistics of x" in result.warnings[0]


def test_many_predictors_are_pooled_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(pooled, "_MOST_ATOMS", 2 * 1200)
    mapper = {"kind": "lp", "response": "binary", "predictors": ["x", "z", "w", "count", "grade"], "order": 2}
    result = fit(study(), mapper, "exact", 7)
    assert result.rounds == 3 + 1, "the last is for the shapes"
    assert distance(result, study(), mapper) < 1e-8


def test_text_is_pooled_in_its_level_order():
    mapper = {"kind": "lp", "response": "site", "predictors": ["group"], "order": 2, "levels": {"group": list("cab")}}
    data = study().with_columns(site=pl.when(pl.col("y") > 1).then(pl.lit("high")).otherwise("site"))
    np.testing.assert_allclose(fit(data, mapper, "exact", "group").estimate, fit(data, mapper).estimate)


def test_the_partitions_give_the_heterogeneity_and_all_rows_the_score_functions():
    mapper = {"kind": "lp", "response": "y", "predictors": ["count"], "order": 2}
    exact, combined = (fit(study(), mapper, reducer, "group") for reducer in ("exact", "fixed_effects"))
    np.testing.assert_array_equal(exact.columns["q"], combined.columns["q"])
    np.testing.assert_array_equal(exact.partitions.estimate, combined.partitions.estimate)
    expected = lp_scores(study()["count"].to_numpy(), 2).scores
    np.testing.assert_allclose(exact.details["score_functions"]["count"]["scores"], expected, atol=1e-3)
    assert "described_partition" not in exact.details


def searches(count=1_000):
    """Hotel rows as they really are: about one booking a search, and competitors' columns that few searches have."""
    rng = np.random.default_rng(5)
    search = np.repeat(np.arange(count), 25)
    quality = rng.normal(size=len(search))
    appeal = (quality + rng.gumbel(size=len(search))).reshape(count, 25)
    booked = (appeal == appeal.max(axis=1, keepdims=True)) & (rng.random((count, 1)) < 0.7)
    columns = {"search": search, "booked": booked.ravel(), "quality": quality}
    for k in range(12):
        present = (rng.random(count) < 0.2)[search] & (rng.random(len(search)) < 0.3)
        cheaper = rng.random(len(search)) < 0.01 + 0.02 * booked.ravel()
        columns[f"rival{k}"] = np.where(present, cheaper, np.nan)
    return pl.DataFrame(columns, nan_to_null=True)


def test_rare_columns_and_few_searches_a_partition_mislead_all_but_exact():
    data, partitioner = searches(), {"kind": "random", "count": 200, "by": "search"}
    mapper = {"kind": "lp", "response": "booked", "predictors": data.columns[2:], "order": 1}
    exact, combined = (fit(data, mapper, reducer, partitioner) for reducer in ("exact", "random_effects"))
    assert distance(exact, data, mapper) < 0.01
    assert exact.warning_codes == ["rests-on-few-rows", "groups-without-cluster"]
    assert exact.tables["variables"].columns["term"][0] == "quality"
    assert np.nanmax(combined.estimate[1:]) > combined.estimate[0]
    assert combined.pooled_gap == pytest.approx(np.nanmax(np.abs(combined.estimate - exact.estimate) / exact.std_error))
    assert combined.pooled_gap > 5
    assert "exact reducer" in combined.warnings[0]
    np.testing.assert_array_equal(combined.columns["pooled_estimate"], exact.estimate)


def test_a_subclass_with_its_own_fit_is_not_pooled_as_plain_lp():
    @metafw.plugin
    class Halved(LP):
        def fit(self, data):
            whole = super().fit(data)
            return metafw.Summary(n=whole.n, estimate=whole.estimate / 2, variance=whole.variance / 4)

    mapper = Halved(response="y", predictors=["x"])
    assert fit(study(), mapper, None, 3).pooled_gap is None
    with pytest.raises(metafw.InputError, match='"exact" needs'):
        fit(study(), mapper, "exact", 3)
