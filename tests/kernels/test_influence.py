import numpy as np
import pytest

from metafw import kernels

RNG = np.random.default_rng(0)
X, Y, WEIGHTS = RNG.integers(-1, 6, 50), RNG.integers(4, size=50), RNG.integers(1, 4, 50) * 1.0
ENDS = np.array([0, 7, 8, 30, 50])
CLUSTERS = np.repeat(np.arange(5), np.diff(ENDS, prepend=0))


@pytest.mark.parametrize("orders", [1, 2, 5])
def test_influences_are_summed_by_cluster(orders):
    by_x, by_y, used = RNG.normal(size=(5, orders, 2)), RNG.normal(size=(3, orders + 1)), (X >= 0) & (X < 5) & (Y < 3)
    x, y = by_x[X[used]], by_y[Y[used]]
    rows = WEIGHTS[used, None] * (x[..., 0] * y[:, :1] + x[..., 1] + y[:, 1:])
    q = np.array([rows[CLUSTERS[used] == k].sum(axis=0) for k in np.unique(CLUSTERS[used])])
    expected = [*(q.T @ q).ravel(), *np.sum(q**4, axis=0), len(q), used.sum(), np.sum(WEIGHTS[used] ** 2)]
    np.testing.assert_allclose(kernels.influence_sums(X, by_x, Y, by_y, WEIGHTS, ENDS, False), expected)


def test_cells_are_summed_by_cluster():
    for cell, found in enumerate(kernels.cell_sums(X, 5, Y * 1.0, WEIGHTS, ENDS, False)):
        w = WEIGHTS * (cell == X)
        total, sums = np.bincount(CLUSTERS, w), np.bincount(CLUSTERS, w * Y)
        expected = [np.sum(w > 0), w.sum(), w @ Y, w @ Y**2, total @ total, total @ sums, sums @ sums]
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("ends", [[51], [-1, 50], [9, 8, 50]])
def test_clusters_must_lie_within_the_rows(ends):
    with pytest.raises(ValueError, match="ends must rise"):
        kernels.cell_sums(X, 5, Y * 1.0, None, np.array(ends), True)


@pytest.mark.parametrize("odd", [np.nan, 2.5, -7.0, 1e300, -np.inf])
def test_whole_numbers_get_the_bins_that_a_search_gives(odd):
    x, knots = np.insert(RNG.integers(-2, 5, 3000) * 1.0, 2000, odd), np.array([-2, -1, 0, 0.5, 1, 2, 3, 4.0])
    expected = np.searchsorted(knots, x) + np.searchsorted(knots, x, "right")
    np.testing.assert_array_equal(kernels.bins_of(x, knots), np.where(np.isnan(x), 17, expected))
