"""Properties of every regression, and the grid of regressions by reducers."""

import numpy as np
import polars as pl
import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study
from hypothesis import given, settings
from hypothesis import strategies as st
from models import MODELS, ROBUST, pairs

import metafw

DATA = study(601)
# A quantile that the rows do not divide evenly has one optimum.
MAPPERS = {**REGRESSIONS, "quantile": {**REGRESSIONS["quantile"], "tau": 0.4871}}
REDUCERS = ["fixed_effects", "random_effects", "dlsa", "rao_cd", "exact", "average"]
every_model = pytest.mark.parametrize("name", MODELS)
every_pair = pytest.mark.parametrize(("name", "reducer"), pairs(REDUCERS))
seeded = settings(derandomize=True, deadline=None, max_examples=4)


@every_pair
@pytest.mark.parametrize("predictors", [["x"], ["x", "z", "group"]], ids=len)
def test_every_reducer_lands_near_the_pooled_fit(name, reducer, predictors):
    data, mapper = study(3000), {**MAPPERS[name], "predictors": predictors}
    pooled, result = fit(data, mapper, "exact"), fit(data, mapper, reducer, 3)
    assert result.converged
    assert np.all(np.abs(result.estimate - pooled.estimate) < pooled.std_error)
    assert np.all(result.std_error / pooled.std_error > 0.85)
    assert reducer == "random_effects" or np.all(result.std_error / pooled.std_error < 1.15)


@every_pair
def test_one_partition_gives_its_own_fit(name, reducer):
    result = fit(DATA, {**MAPPERS[name], "variance": "robust" if name in ROBUST else "model"}, reducer)
    if (name, reducer) != ("glm_lasso", "exact"):
        assert_same_answer(result, result.partitions.estimate[0], result.partitions.std_error[0], 1e-4)
    assert not result.columns["q"].any()
    assert not result.columns["i2"].any()


@every_model
@seeded
@given(seed=st.integers(0, 2**16))
def test_the_order_of_rows_and_partitions_does_not_matter(name, seed):
    names = dict(
        zip(["east", "north", "west"], np.random.default_rng(seed).permutation(list("abc")).tolist(), strict=True)
    )
    shuffled = DATA.sample(fraction=1, shuffle=True, seed=seed).with_columns(pl.col("site").replace(names))
    mapper, reducer = MAPPERS[name], MODELS[name].reducer("dlsa")
    expected = fit(DATA, mapper, reducer, "site")
    assert_same_answer(fit(shuffled, mapper, reducer, "site"), expected.estimate, expected.std_error)


@every_model
@seeded
@given(power=st.integers(-9, 9), shift=st.sampled_from([1.6e9, -2020.0, 0.0]), reducer=st.sampled_from(REDUCERS[2:5]))
def test_units_do_not_matter(name, power, shift, reducer):
    mapper, reducer = MAPPERS[name], MODELS[name].reducer(reducer)
    expected = fit(DATA, mapper, reducer, "site")
    result = fit(DATA.with_columns(pl.col("x") * 10.0**power, pl.col("z") + shift), mapper, reducer, "site")
    ending = "@1" if name == "multinomial" else ""
    for term, scale in [("x", 10.0**power), ("z", 1), ("group[b]", 1)]:
        ours, theirs = result[term + ending], expected[term + ending]
        assert ours.estimate * scale == pytest.approx(theirs.estimate, abs=1e-3 * theirs.std_error)
        assert ours.std_error * scale == pytest.approx(theirs.std_error, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in MODELS]
    + [(name, own) for name in ROBUST for own in ({"variance": "robust"}, {"cluster": "id"})],
    ids=str,
)
def test_weights_equal_repeated_rows(name, options):
    mapper, reducer = {**MAPPERS[name], **options}, MODELS[name].reducer("dlsa")
    repeated = fit(DATA[np.repeat(np.arange(len(DATA)), DATA["w"])], mapper, reducer, "site")
    weighted = fit(DATA, {**mapper, "weights": "w"}, reducer, "site")
    assert_same_answer(weighted, repeated.estimate, repeated.std_error)


@every_pair
def test_a_partition_of_one_row_does_not_stop_the_run(name, reducer):
    mapper = MAPPERS[name]
    data = DATA.with_columns(site=pl.when(id=150).then(pl.lit("tiny")).otherwise("site"))
    result, without = fit(data, mapper, reducer, "site"), fit(data.filter(pl.col("id") < 150), mapper, reducer, "site")
    assert result.partitions.status[2] != "ok"
    assert np.all(np.abs(result.estimate - without.estimate) < 0.5 * without.std_error)
    np.testing.assert_allclose(result.std_error, without.std_error, rtol=0.05)


@pytest.mark.parametrize(
    ("mapper", "reducer"),
    [({"kind": "lp", "response": "y"}, kind) for kind in ("dlsa", "rao_cd")]
    + [(MAPPERS["glm"], "vote"), ({"kind": "estimates", "estimate": "y", "variance": "z"}, "exact")],
)
def test_a_pair_that_makes_no_sense_is_refused_before_data_is_read(mapper, reducer):
    with pytest.raises(metafw.InputError, match=f'"{reducer}" needs .* "{mapper["kind"]}" does not give'):
        metafw.run({"source": {"path": "absent.csv"}, "mapper": mapper, "reducer": reducer})
