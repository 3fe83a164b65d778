"""The grid on which values are counted where only totals are known."""

import attrs
import numpy as np
import pytest

import metafw
from metafw.engine.codec import Codec
from metafw_plugins.mappers.grid import CellCounts, Column, CountCells, cell_of, piece_of, refined

RANDOM = np.random.default_rng(5)


@attrs.frozen(eq=False)
class CountValues(CountCells):
    def columns(self, mapper, data):
        return data


def counted(sites, fewest=5, **options):
    """The grids of these sites' columns, and each round's total."""
    totals, codec = [], Codec(())

    def answers(question):
        question = codec.decode(CountValues, codec.encode(question))
        totals.append(metafw.total(codec.decode(CellCounts, codec.encode(question.answer(None, s))) for s in sites))
        return totals[-1:]

    return metafw.answered(refined(CountValues(), fewest, **options), answers), totals


def grid_of(values, fewest=5, **options):
    sites = [{"x": Column(np.array(own, float))} for own in (values[:1], values[1:], [])]
    grids, totals = counted(sites, fewest, **options)
    return grids["x"], len(totals)


@pytest.mark.parametrize(
    ("distinct", "rounds"),
    [
        ([0, 1], 1),
        (np.arange(18, 95), 3),
        (np.arange(1, 5000, 7), 4),
        (np.arange(-300, 300) / 100, 3),
        (np.arange(1, 50) * 1e-12, 4),
        ([2e20, 3e20, 1e-40], 3),
    ],
)
def test_short_decimals_that_enough_rows_share_are_exact(distinct, rounds):
    grid, taken = grid_of(np.repeat(distinct, 6))
    np.testing.assert_allclose(grid.high, np.sort(distinct), rtol=1e-15)
    assert grid.exact.all()
    assert np.all(grid.counts == 6)
    assert taken <= rounds


def test_a_value_that_rounding_moved_is_on_its_edge():
    grid, _ = grid_of([0.1 + 0.2, 0.3, 0.7 - 0.4, -0.1 - 0.2] * 5)
    assert (grid.high.tolist(), grid.on_edge.ravel().tolist()) == ([-0.3, 0.3], [5, 15])


@pytest.mark.parametrize(
    "values",
    [RANDOM.normal(size=3000), RANDOM.beta(0.2, 3, 3000), 1.7e9 + RANDOM.uniform(0, 3e7, 3000)],
    ids=["normal", "probabilities", "time stamps"],
)
def test_cells_hold_the_rows_that_they_say_and_few_of_them(values):
    grid, rounds = grid_of(values)
    cells = cell_of(grid.high, values)
    assert np.bincount(cells).tolist() == grid.counts.ravel().tolist()
    assert np.all((grid.low[cells] < values) & (values <= grid.high[cells]))
    assert grid.counts.max() <= 10
    assert rounds <= 4


def test_rounds_go_on_while_one_cell_has_most_rows():
    grid, rounds = grid_of(1.7e9 + RANDOM.uniform(0, 5000, 200))
    assert grid.counts.max() < 50
    assert rounds > 4


def test_a_cell_with_few_rows_is_not_split():
    grid, _ = grid_of([*[3] * 50, 104, 117, 250, 990, np.nan])
    assert (grid.low[-1], grid.high[-1], grid.inside[-1, 0]) == (100, 1000, 4)


def test_without_a_limit_any_value_becomes_exact():
    values = RANDOM.normal(size=2)
    grid, _ = grid_of(values, 0, rounds=6)
    assert grid.exact.all()
    np.testing.assert_allclose(grid.high, np.sort(values), rtol=1e-12)


def test_only_the_tallies_and_cells_that_matter_are_split():
    values, tally = np.repeat([15.0, 250.0, 7.0], 8), np.repeat([0, 1, -1], 8)
    grids, _ = counted([{"x": Column(values, tally, 2)}], rows=lambda name, grid: grid.inside[:, 0], edges=[365.25])
    assert grids["x"].high.tolist() == [15, 365.25]
    assert grids["x"].counts.tolist() == [[8, 0], [0, 8]]


@pytest.mark.parametrize(("repeat", "field"), [(6.0, "whole"), (6.5, "fractions")])
def test_repeats_travel_as_whole_numbers_if_they_all_are(repeat, field):
    sites = [{"x": Column(np.array([value]), repeats=np.array([own]))} for value, own in ((20.0, 7.0), (30.0, repeat))]
    grids, totals = counted(sites)
    assert grids["x"].on_edge.ravel().tolist() == [7, repeat]
    assert list(getattr(totals[-1], field)) == ["x"]


def test_a_round_stays_small_with_many_tallies():
    values = RANDOM.lognormal(size=50_000)
    grids, totals = counted([{"x": Column(values, RANDOM.integers(0, 100, len(values)), 100)}])
    assert max(own.whole["x"].size for own in totals) < 400_000
    assert grids["x"].counts.sum() == len(values)


def test_neighbours_are_merged_until_each_passes():
    grid, _ = grid_of(np.repeat([1, 2, 3, 4, 5, 7, 8], [2, 3, 9, 1, 4, 6, 2]))
    merged = grid.merged(lambda counts: counts[0] >= 5)
    assert (merged.high.tolist(), merged.counts.ravel().tolist()) == ([2, 3, 5, 8], [5, 9, 5, 8])
    assert merged.exact.tolist() == [False, True, False, False]
    assert grid.merged(lambda counts: counts[0] >= 5, first=[0, 4.5, 99]).high.tolist() == [2, 4, 8]
    assert grid.merged(lambda counts: False).counts.tolist() == [[27]]


def test_the_rows_on_an_edge_can_be_parted_from_those_inside():
    values = np.array([-0.5, 0, 0, 3, 7, 10, 10 + 1e-14, 100, 250])
    parted = grid_of(values)[0].parted()
    assert parted.counts.ravel().tolist() == [1, 2, 2, 2, 1, 1]
    assert piece_of(parted.high, np.append(values, np.nan)).tolist() == [0, 1, 1, 2, 2, 3, 3, 4, 5, 6]


def test_a_column_without_values_has_no_cells():
    grid, rounds = grid_of([np.nan])
    assert (len(grid.merged(bool).high), rounds) == (0, 1)
