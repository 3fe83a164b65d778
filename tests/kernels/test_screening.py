import numpy as np
import pytest

from metafw import kernels
from metafw.numerics import lp_statistics

ROWS = 300
RNG = np.random.default_rng(0)
GAPS, WEIGHTS = RNG.random(ROWS) < 0.3, RNG.integers(1, 4, ROWS) * 1.0
# In order of first appearance, and not together.
CLUSTERS = kernels.factorize(RNG.integers(20, size=ROWS) * 1.0)[0]
COLUMNS = {"few": RNG.integers(-2, 3, ROWS) * 1.0, "many": RNG.normal(size=ROWS), "flag": GAPS * 1.0}
RESPONSES = {"two": RNG.choice([-1.0, 4.0], ROWS), "more": RNG.integers(7, size=ROWS) / 3, "one": np.ones(ROWS)}


def coded(kind):
    """The column, and its values row by row."""
    x = np.where(GAPS, np.nan, COLUMNS[kind])
    return (kernels.Coded.of(x).gaps(), COLUMNS[kind]) if kind == "flag" else (kernels.Coded.of(x), x)


def codes_of(column):
    return column.spread(np.arange(len(column.values)), -1)


def responses(y, weights=None, clusters=None, sizes=None):
    clusters = None if clusters is None else clusters.astype(np.int32)
    return kernels.Responses(kernels.Coded.of(y), weights, clusters, weights is None, np.array(sizes or [len(y)]))


@pytest.mark.parametrize("rows", [0, 1, 63, 64, 700, 9000])
@pytest.mark.parametrize("gaps", [0, 0.5, 0.97, 1])
def test_a_coded_column_holds_the_values_and_ranks_them(rows, gaps):
    rng = np.random.default_rng(rows)
    for x in [
        rng.integers(-3, 4, rows) * 1.0,
        rng.choice([-(2.0**31) + 1, 0.0, -0.0, 2.0**31 - 1], rows),
        np.repeat(rng.normal(size=rows), 5)[:rows],
        rng.normal(size=rows) * 10.0 ** rng.integers(-300, 300, rows),
        # The last bits decide, which the first passes of the sort do not see.
        rng.choice([-1e300, 1, 3], rows) * (1 + 2.0**-52 * rng.integers(4000, size=rows)),
    ]:
        x[rng.random(rows) < gaps] = np.nan
        for column in (kernels.Coded.of(x), ranked := kernels.Coded.of(x).ranked()):
            np.testing.assert_array_equal(np.append(column.values, np.nan)[codes_of(column)], x)
            np.testing.assert_array_equal(codes_of(column.gaps()), np.isnan(x))
        assert np.all(ranked.values[1:] > ranked.values[:-1])
        assert ranked.present == np.count_nonzero(x == x)


@pytest.mark.parametrize("values", [[-127, 0, 127], [-300, 5, 299], [0.25, -1.5, 2], [1, 1e6, 3], [0.01, 1e5, 7]])
def test_stored_integers_are_coded_as_their_values_are(values):
    x = RNG.choice([*values, np.nan], 900)
    stored, decimals = (kernels.narrowed(x), 0) if np.nansum(x % 1) == 0 else kernels.without_point(x)
    pieces = np.array([[0, 400 * stored.itemsize], [400, 500], [stored.itemsize] * 2, [decimals] * 2])
    integers, divisor = kernels.Packed(stored.view(np.uint8), *pieces).integers()
    column = kernels.Coded.of_integers(integers, divisor)
    np.testing.assert_array_equal(np.append(column.values, np.nan)[codes_of(column)], x)
    pieces[3, 0] += 1
    assert kernels.Packed(stored.view(np.uint8), *pieces).integers() is None
    assert kernels.Packed.of(x).integers() is None


@pytest.mark.parametrize("orders", [1, 2, 3, 5])
@pytest.mark.parametrize("given", [WEIGHTS, None], ids=["weighted", "plain"])
@pytest.mark.parametrize("clusters", [CLUSTERS, None], ids=["clusters", "rows"])
def test_influences_are_summed_by_unit(orders, given, clusters):
    weights, units = np.ones(ROWS) if given is None else given, np.arange(ROWS) if clusters is None else clusters
    for column, beside in [(coded(x)[0], responses(y, given, clusters)) for x in COLUMNS for y in RESPONSES.values()]:
        by_x, by_y = RNG.normal(size=(len(column.values), orders, 2)), RNG.normal(size=(len(beside.values), orders + 1))
        used = codes_of(column) >= 0
        x, y = by_x[codes_of(column)[used]], by_y[beside.codes[used]]
        rows = weights[used, None] * (x[..., 0] * y[:, :1] + x[..., 1] + y[:, 1:])
        q = (np.unique(units[used])[:, None] == units[used]) @ rows
        expected = [*(q.T @ q).ravel(), *np.sum(q**4, axis=0), len(q), used.sum(), np.sum(weights[used] ** 2)]
        squares = (given is not None) * weights[used] ** 2 @ np.column_stack([x[..., 0], y[:, 0]]) ** 2
        found = beside.influence_sums(column, by_x, by_y)
        np.testing.assert_allclose(found, [*expected, *np.sum(rows**2, axis=0), *squares])


@pytest.mark.parametrize("given", [WEIGHTS, None], ids=["weighted", "plain"])
@pytest.mark.parametrize("clusters", [CLUSTERS, None], ids=["clusters", "rows"])
def test_cells_are_summed_by_unit(given, clusters):
    weights, units = np.ones(ROWS) if given is None else given, np.arange(ROWS) if clusters is None else clusters
    for column, y in [(coded(x)[0], y) for x in COLUMNS for y in RESPONSES.values()]:
        beside, cells = responses(y, given, clusters), RNG.integers(4, size=len(column.values))
        for cell, found in enumerate(beside.cell_sums(column, cells, 4, beside.values)):
            w = weights * (cell == column.spread(cells, 3))
            total, sums = np.bincount(units, w), np.bincount(units, w * y)
            expected = [np.sum(w > 0), w.sum(), w @ y, w @ y**2, total @ total, total @ sums, sums @ sums]
            np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("given", [WEIGHTS, None], ids=["weighted", "plain"])
@pytest.mark.parametrize("clustered", [True, False])
def test_partitions_are_screened_together_as_each_is_alone(given, clustered):
    sizes, clusters = [1, 19, 200, 80], np.append(0, np.arange(ROWS - 1) * 0.2 + 1.25).astype(np.int64)
    for kind, y in [(kind, y) for kind in COLUMNS for y in RESPONSES.values()]:
        (column, x), beside = coded(kind), responses(y, given, clusters if clustered else None, sizes)
        screened, atoms, counts = beside.screen(column, 3, True)
        expected = kernels.atoms(x, y, given)
        np.testing.assert_allclose(atoms, expected[:, np.argsort(expected[0])])
        np.testing.assert_allclose(counts, np.bincount(beside.codes, (x == x) * (1 if given is None else given)))
        for own, rows in zip(screened, np.split(np.arange(ROWS), np.cumsum(sizes)[:-1]), strict=True):
            weights = None if given is None else given[rows]
            alone = responses(y[rows], weights, clusters[rows] - clusters[rows[0]] if clustered else None)
            np.testing.assert_allclose(own, alone.screen(kernels.Coded.of(x[rows]), 3, True)[0][0], atol=1e-9)
            statistics, n = lp_statistics(x[rows], y[rows], 3, weights)
            np.testing.assert_allclose(own[:4], [n, *statistics], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sizes": [2, 1]}, "add up"),
        ({"sizes": [0, 4]}, "positive"),
        ({"y": np.array([1, 2, np.nan, 3])}, "gap"),
        ({"weights": np.ones(3)}, "length"),
        ({"clusters": np.array([0, 2, 1, 1])}, "first appearance"),
        ({"clusters": np.array([0, 1, 1, 2]), "sizes": [2, 2]}, "span"),
    ],
)
def test_a_response_is_checked(change, message):
    with pytest.raises(ValueError, match=message):
        responses(**{"y": np.ones(4), **change})


def test_tables_must_fit_the_columns():
    beside, column = responses(RESPONSES["two"]), coded("few")[0]
    for wrong in [
        lambda: beside.screen(kernels.Coded.of(np.ones(3)), 1, False),
        lambda: beside.screen(column, 51, False),
        lambda: beside.influence_sums(column, np.ones((4, 1, 2)), np.ones((2, 2))),
        lambda: beside.influence_sums(column, np.ones((5, 1, 2)), np.ones((1, 2))),
        lambda: beside.cell_sums(column, np.arange(5), 4, np.ones(2)),
        lambda: beside.row_cell_sums(np.arange(5), 4, np.ones(5)),
        lambda: column.spread(np.arange(4), 0),
    ]:
        with pytest.raises(ValueError, match=r"length|must|outside"):
            wrong()
