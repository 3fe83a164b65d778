import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from metafw import kernels

VALUES = st.lists(st.sampled_from([-np.inf, -1.5, 0.0, 1e-300, 1.0, 2.0, 3.0, 1e300, np.nan]), max_size=30)


@settings(deadline=None, derandomize=True)
@given(VALUES, VALUES)
def test_bins_alternate_between_stretches_and_knots(x, knots):
    x, knots = np.array(x, float), np.unique([knot for knot in knots if not np.isnan(knot)]).astype(float)
    expected = np.searchsorted(knots, x) + np.searchsorted(knots, x, "right")
    np.testing.assert_array_equal(kernels.bins_of(x, knots), np.where(np.isnan(x), 2 * len(knots) + 1, expected))


@pytest.mark.parametrize("sizes", [(0, 0), (0, 5), (40, 3), (50, 50)])
def test_merged_atoms_are_those_of_both(sizes):
    rng = np.random.default_rng(0)
    a, b = (np.array([np.sort(rng.permutation(60)[:n]), rng.random(n), rng.normal(size=n)]) for n in sizes)
    values, index = np.unique(np.append(a[0], b[0]), return_inverse=True)
    expected = [values, *(np.bincount(index, np.append(a[k], b[k])) for k in (1, 2))]
    np.testing.assert_allclose(kernels.merge_atoms(*a, *b), expected)


def test_thinning_keeps_heavy_values_alone_and_shares_out_the_rest():
    values, counts = np.arange(10_000.0), np.ones(10_000)
    counts[[0, 5_000]] = 1e9
    kept, merged, sums = kernels.thin_atoms(values, counts, 2 * counts, 100)
    assert list(kept[merged > 1e8]) == [0, 5_000]
    assert 100 <= len(kept) <= 102
    assert merged[merged < 1e8].max() <= 103
    assert (merged.sum(), sums.sum()) == (counts.sum(), 2 * counts.sum())


def test_a_tally_leaves_out_bins_that_are_out_of_range():
    bins, other = np.array([2, 0, 2, 4, -1, 3, 3]), np.array([0, 1, 1, 0, 0, 2, -1])
    tallied = kernels.tally_bins(bins, 4, other, np.array([10.0, 1.0]), np.arange(1.0, 8))
    np.testing.assert_array_equal(tallied, [[0, 2], [2, 4], [2, 13]])


def test_lengths_that_differ_are_refused():
    one, two = np.ones(1), np.ones(2)
    with pytest.raises(ValueError, match="differ in length"):
        kernels.merge_atoms(one, one, one, one, two, one)
    with pytest.raises(ValueError, match="differ in length"):
        kernels.tally_bins(np.zeros(2, np.int64), 1, np.zeros(2, np.int64), one, one)


@pytest.mark.parametrize("size", [1, 2, 9, 700])
def test_many_values_find_their_bins_however_the_knots_lie(size):
    rng = np.random.default_rng(size)
    for drawn in [
        rng.normal(size=size),
        rng.lognormal(0, 1.5, size),
        rng.lognormal(0, 50, size),
        rng.uniform(-1, 1, size) * 1.7e308,
    ]:
        knots = np.unique(drawn)
        x = np.concatenate([knots, np.nextafter(knots, np.inf), np.nextafter(knots, -np.inf), [np.inf, -np.inf, 0]])
        expected = np.searchsorted(knots, x) + np.searchsorted(knots, x, "right")
        assert kernels.bins_of(np.append(x, np.nan), knots).tolist() == [*expected, 2 * len(knots) + 1]
