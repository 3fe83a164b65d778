"""The first counts: the moves at each time, without a row's group or weight."""

from collections.abc import Mapping

import attrs
import numpy as np

from metafw import Floats, Indices, Partition, Rounds
from metafw_plugins.mappers.grid import Column, CountCells, Grid, cell_of, refined
from metafw_plugins.mappers.kaplan_meier.life_table import from_each_on
from metafw_plugins.mappers.kaplan_meier.options import ENTRY, MOVES, FollowUp, Options

# The share of the moves to come whose order does not matter; and the share for each group that bounds the table's size.
_HARMLESS, _HARMLESS_FOR_A_GROUP = 2**-12, 2**-15
# However few its rows, no cell may be wider than this share of the follow-up.
_WIDEST = 1 / 200
# The rounds, and the width at which a cell is left alone, as a share of the time until it. A tie would never part.
_GUARDED, _UNGUARDED = (4, 1e-4), (7, 1e-9)


@attrs.frozen(eq=False, kw_only=True)
class CountTimes(CountCells):
    def columns(self, mapper: Options, data: Partition) -> Mapping[str, Column]:
        moves = each_move(mapper.follow_up(data))
        repeats = moves.weights if mapper.weights and mapper.repeats else None
        return {"time": Column(moves.time, moves.ending, len(MOVES), repeats)}


def each_move(rows: FollowUp) -> FollowUp:
    """An entry becomes a row of its own."""
    if rows.entry is None:
        return rows
    return FollowUp(
        time=np.append(rows.time, rows.entry),
        entry=None,
        ending=np.append(rows.ending, np.full(len(rows.time), ENTRY)),
        group=np.tile(rows.group, 2),
        weights=np.tile(rows.weights, 2),
        variance_weights=np.tile(rows.variance_weights, 2),
    )


def places_of(edges: Floats, times: Floats) -> Indices:
    """Twice the number of a time's cell, and one more if it is on the upper edge."""
    return cell_of(edges, times) + len(edges) - cell_of(-edges[::-1], -times)


@attrs.frozen(eq=False, kw_only=True)
class Census:
    """The `places` among the grid's `edges` that have rows. `counts` is moves by places.

    A place's times lie from its `least` to its `greatest`, which are equal on an edge.
    """

    edges: Floats
    places: Indices
    least: Floats
    greatest: Floats
    counts: Floats

    @classmethod
    def of(cls, grid: Grid) -> "Census":
        def paired(inside: Floats, on_edge: Floats) -> Floats:
            return np.stack([inside, on_edge], axis=1).reshape(2 * len(inside), *inside.shape[1:])

        counts = paired(grid.inside, grid.on_edge)
        places = np.flatnonzero(counts.any(axis=1))
        return cls(
            edges=grid.high,
            places=places,
            least=paired(np.nextafter(grid.low, np.inf), grid.high)[places],
            greatest=paired(just_before(grid.high), grid.high)[places],
            counts=counts[places].T,
        )

    def span(self, followed: float = 0) -> tuple[float, float]:
        """Times by which follow-up had begun, and until which it went on for so many rows, or for half of them."""
        staying = _staying(self.counts[:ENTRY].sum(axis=0))
        first, last = self.greatest[0], self.least[staying >= min(followed, staying[0] / 2)][-1]
        return float(min(first, last)), float(max(first, last))

    def maybe_tied(self, groups: int, min_rows: int) -> Indices:
        """Those inside a cell that have enough rows, where a tie could matter."""
        rows = self.counts.sum(axis=0)
        enough = np.maximum(min_rows * (min_rows > 1), _harmless(groups, min_rows) * _staying(rows))
        return np.flatnonzero((self.least < self.greatest) & (rows >= enough))

    def with_ties(self, probed: Indices, moments: Floats) -> "Census":
        """Times such as days / 365.25 are on no edge. `moments` sums their distance from it, and its square."""
        mean, square = moments / self.counts.sum(axis=0)[probed]
        times = self.edges[self.places[probed] // 2] + mean
        rounding = np.maximum(1e-6 * (self.greatest - self.least)[probed], 1e-12 * np.abs(times))
        tied = square - mean**2 <= rounding**2
        least, greatest = self.least.copy(), self.greatest.copy()
        least[probed[tied]] = greatest[probed[tied]] = times[tied]
        return attrs.evolve(self, least=least, greatest=greatest)


def just_before(times: Floats) -> Floats:
    return np.asarray(np.nextafter(times, -np.inf))


def take_census(mapper: Options, groups: int, min_rows: int) -> Rounds[Census]:
    harmless, fewest = _harmless(groups, min_rows), max(min_rows, 1)
    rounds, finest = _GUARDED if min_rows > 1 else _UNGUARDED

    def worth(_: str, grid: Grid) -> Floats:
        inside = grid.inside.sum(axis=1)
        rows = inside * np.minimum(fewest / (harmless * _staying(grid.counts.sum(axis=1))), 1)
        widths = grid.high - grid.low
        wide, narrow = widths > _WIDEST * abs(grid.low[-1] - grid.high[0]), widths < finest * (grid.high - grid.low[0])
        # One row is in order already.
        return np.asarray(np.maximum(rows * (inside > 1) * ~narrow, 10 * fewest * wide))

    return Census.of((yield from refined(CountTimes(), fewest, rounds=rounds, edges=mapper.times, rows=worth))["time"])


def _harmless(groups: int, min_rows: int) -> float:
    """The share of the moves to come that may be left in no order. Without guards, only the table's size counts."""
    return max(_HARMLESS * (min_rows > 1), groups * _HARMLESS_FOR_A_GROUP)


def _staying(moves: Floats) -> Floats:
    return from_each_on(moves)[:-1]
