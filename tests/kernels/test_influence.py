import numpy as np
import pytest

from metafw import kernels

RNG = np.random.default_rng(0)
X, Y, WEIGHTS = RNG.integers(-1, 6, 50), RNG.integers(4, size=50), RNG.integers(1, 4, 50) * 1.0
ENDS = np.array([0, 7, 8, 30, 50])
CLUSTERS = np.repeat(np.arange(5), np.diff(ENDS, prepend=0))


@pytest.mark.parametrize("orders", [1, 2, 3, 5])
@pytest.mark.parametrize("given", [WEIGHTS, None], ids=["weighted", "plain"])
def test_influences_are_summed_by_cluster(orders, given):
    weights = np.ones(50) if given is None else given
    by_x, by_y, used = RNG.normal(size=(5, orders, 2)), RNG.normal(size=(3, orders + 1)), (X >= 0) & (X < 5) & (Y < 3)
    x, y = by_x[X[used]], by_y[Y[used]]
    rows = weights[used, None] * (x[..., 0] * y[:, :1] + x[..., 1] + y[:, 1:])
    q = np.array([rows[CLUSTERS[used] == k].sum(axis=0) for k in np.unique(CLUSTERS[used])])
    expected = [*(q.T @ q).ravel(), *np.sum(q**4, axis=0), len(q), used.sum(), np.sum(weights[used] ** 2)]
    found = kernels.influence_sums(X, by_x, Y, by_y, given, ENDS, given is None)
    squares = (given is not None) * weights[used] ** 2 @ np.column_stack([x[..., 0], y[:, 0]]) ** 2
    np.testing.assert_allclose(found, [*expected, *np.sum(rows**2, axis=0), *squares])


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


@pytest.mark.parametrize("values", [[-127, 0, 127], [-300, 5, 299], [0.25, -1.5, 2], [1, 1e6, 3], [np.pi, 1, 2]])
def test_a_function_of_a_packed_column_is_that_of_its_values(values):
    x, knots = RNG.choice([*values, np.nan], 900), np.array([-1.5, 0, 3.0])
    stored, decimals = (kernels.narrowed(x), 0) if np.nansum(x % 1) == 0 else kernels.without_point(x)
    pieces = np.array([[0, 400 * stored.itemsize], [400, 500], [stored.itemsize] * 2, [decimals] * 2])
    found = kernels.Packed(stored.view(np.uint8), *pieces).mapped(lambda some: kernels.bins_of(some, knots))
    np.testing.assert_array_equal(found, kernels.bins_of(x, knots))
