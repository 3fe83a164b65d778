"""The short cuts for large matrices and for very many small partitions give what the plain ways give."""

import numpy as np
import polars as pl
import pytest
from helpers import assert_same_answer, fit, study

import metafw
from metafw.engine import journal, tasks
from metafw.numerics import Basis, Inverse
from metafw.numerics.basis import FewColumns, congruent
from metafw.numerics.linalg import quadratic_forms

SIZE, VERY_MANY = 90, 40
LOGISTIC = {"kind": "glm", "family": "binomial", "response": "binary", "predictors": ["x", "z", "group"]}


@pytest.fixture(autouse=True)
def fewer_count_as_very_many(monkeypatch):
    monkeypatch.setattr("metafw.engine.catalogue._VERY_MANY", VERY_MANY)


@pytest.fixture
def columns():
    return np.random.default_rng(0).normal(size=(400, SIZE)) * np.geomspace(1e-3, 1e3, SIZE)


@pytest.mark.parametrize("change", ["none", "empty", "collinear"])
def test_a_large_inverse_is_that_of_the_terms_kept(columns, change):
    columns[:, 40] = {"none": columns[:, 40], "empty": 0, "collinear": columns[:, 38] - columns[:, 39]}[change]
    inverse, kept = Inverse.of(gram := columns.T @ columns), (np.arange(SIZE) != 40) | (change == "none")
    expected = np.zeros_like(gram)
    expected[np.ix_(kept, kept)] = np.linalg.inv(gram[np.ix_(kept, kept)])
    assert np.array_equal(inverse.kept, kept)
    np.testing.assert_allclose(inverse.matrix, expected, rtol=1e-7)


def test_a_change_of_basis_by_its_few_columns_is_the_whole_matrix(columns):
    rng, absorb, matrix = np.random.default_rng(1), np.zeros((SIZE, SIZE)), columns[:SIZE]
    ours, theirs, numeric = Basis.raw(SIZE), Basis.raw(SIZE), [3, 4, 70]
    absorb[0, numeric] = 1
    for basis in (ours, theirs):
        basis.centre[numeric], basis.spread[numeric] = rng.normal(size=3), rng.uniform(1, 2, 3)
    few, whole = ours.jacobian(theirs, absorb), ours.to(theirs, absorb)
    assert isinstance(few, FewColumns)
    np.testing.assert_allclose(few @ matrix[0], whole @ matrix[0])
    np.testing.assert_allclose(matrix[0] @ few, matrix[0] @ whole)
    np.testing.assert_allclose(congruent(matrix, few), whole.T @ matrix @ whole)
    np.testing.assert_allclose(quadratic_forms(whole, matrix), np.diag(whole @ matrix @ whole.T))


@pytest.mark.parametrize(
    "mapper",
    [
        LOGISTIC,
        LOGISTIC | {"cluster": "id", "effects": ["x"]},
        LOGISTIC | {"response": "count", "family": "poisson", "dispersion": "pearson", "standardize": True},
        LOGISTIC | {"response": "claims", "family": "negative_binomial"},
        {"kind": "ordinal", "response": "grade", "predictors": ["x", "z"]},
    ],
    ids=["logistic", "clusters", "quasi", "negative_binomial", "ordinal"],
)
def test_very_many_thin_random_partitions_give_the_pooled_fit(mapper):
    data = study()
    whole, many = fit(data, mapper), fit(data, mapper, partitioner=VERY_MANY)
    assert_same_answer(many, whole.estimate, whole.std_error)
    assert many.fit == pytest.approx(whole.fit, rel=1e-6)
    assert many.warnings == whole.warnings
    assert set(many.partitions.status) == {"not fitted alone"}


def test_partitions_whose_own_fits_are_read_are_still_fitted():
    data = study().with_columns(unit=pl.col("id") % VERY_MANY)
    for result in fit(data, LOGISTIC, partitioner="unit"), fit(data, LOGISTIC, "fixed_effects", VERY_MANY):
        assert np.isfinite(result.partitions.estimate[:, 1]).mean() > 0.8


def test_the_checkpoint_holds_no_matrix_for_a_thin_partition(tmp_path, monkeypatch):
    monkeypatch.setattr(journal.Journal, "discard", journal.Journal.close)
    data = study(6000).with_columns(group=(pl.col("id") % 100).cast(pl.String))
    data.write_parquet(tmp_path / "rows.parquet")
    mapper = LOGISTIC | {"categorical": ["group"]}
    spec = {"source": str(tmp_path / "rows.parquet"), "mapper": mapper, "partitioner": {"count": VERY_MANY}}
    first = metafw.run(spec, out=tmp_path / "out")
    assert (tmp_path / "out" / journal.NAME).stat().st_size < VERY_MANY * 102**2 * 8 / 2
    resumed = metafw.run(spec, out=tmp_path / "out", resume=True)
    assert any("Resumed" in note for note in resumed.notes)
    assert np.array_equal(resumed.estimate, first.estimate)


def test_an_array_that_all_partitions_share_takes_no_room_on_the_shelf():
    shared = np.ones((100, 100))
    assert 800 < tasks._array_bytes([shared, np.ones(100)], shared) < 2000
