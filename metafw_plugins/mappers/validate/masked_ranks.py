"""The order of the predictions, from totals over sites.

The predictions alone are counted in fine cells. Those are merged into intervals that have enough rows, and only then
are the outcomes counted. The intervals are merged again, into blocks in which each outcome has enough rows or none.
Weights are summed, and the curves are given, by block.
"""

from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Indices, Mask, Rounds
from metafw_plugins.mappers.grid import Grid, refined
from metafw_plugins.mappers.intervals import small
from metafw_plugins.mappers.summaries import ratio, sums_by
from metafw_plugins.mappers.validate.masked_questions import CountOutcomes, Outcomes, PlacePredictions, WeightSums
from metafw_plugins.mappers.validate.rows import Rows, Scale

# Up to the first, every cell is kept that has enough rows. The second bounds the size of a reply.
_FEW_CELLS, _MOST_INTERVALS = 1000, 8000
# A threshold lies just above an edge that has rows of the cell below on it.
_NUDGE, _TINY = 1e-13, 1e-300
_DECILES = np.arange(1, 10) / 10


@attrs.frozen(eq=False, slots=False)
class Placed:
    """The predictions alone."""

    cells: Grid
    min_rows: int

    @classmethod
    def found(cls, min_rows: int) -> Rounds["Placed"]:
        def worth_splitting(name: str, cells: Grid) -> Floats:
            return np.where(cells.inside[:, 0] >= _fewest(cells), cells.inside[:, 0], 0.0)

        return cls((yield from refined(PlacePredictions(), min_rows, rows=worth_splitting))["prediction"], min_rows)

    @cached_property
    def deciles(self) -> Floats:
        """The edges of the cells that hold them."""
        passed = np.cumsum(self.cells.counts)
        ranks = np.floor(1 + _DECILES * max(passed[-1] - 1, 0))
        return np.unique(self.cells.high[np.searchsorted(passed[:-1], ranks * (1 - 1e-10))])

    @cached_property
    def intervals(self) -> Grid:
        fewest = max(self.min_rows, _fewest(self.cells))
        return self.cells.merged(lambda counts: bool(counts[0] >= fewest), self.deciles)

    @cached_property
    def large(self) -> Mask:
        """The cells that are looked into for ties."""
        return np.asarray(self.cells.counts[:, 0] >= max(self.min_rows, _fewest(self.cells)))

    def question(self, scale: Scale) -> CountOutcomes:
        large = self.cells.only(self.large)
        return CountOutcomes(scale=scale, edges=self.intervals.high, low=large.low, high=large.high)


def _fewest(cells: Grid) -> float:
    """In intervals of √n/5 rows, no order of the rows could move the auc by more than a part of its error."""
    n = float(cells.counts.sum())
    return max(n**0.5 / 5, n / _MOST_INTERVALS) if len(cells.high) > _FEW_CELLS else 0.0


@attrs.frozen(eq=False, slots=False)
class Ranks:
    """Arrays are by interval, and then by outcome. The `weighed` blocks are needed unless weights are frequencies."""

    placed: Placed
    outcomes: Outcomes
    weighed: WeightSums | None = None

    @property
    def edges(self) -> Floats:
        return self.placed.intervals.high

    @property
    def counts(self) -> Floats:
        return self.outcomes.counts

    @cached_property
    def blocks(self) -> Floats:
        """Their upper edges."""
        grid = attrs.evolve(self.placed.intervals, inside=self.counts, on_edge=0 * self.counts)
        return grid.merged(lambda counts: not small(counts, self.placed.min_rows).any(), self._deciles).high

    @property
    def tenths(self) -> Floats:
        """Whole tenths are merged. Edges that followed the outcomes would bias the share of events between them."""
        return np.union1d(np.intersect1d(self._deciles, self.blocks), self.edges[-1:])

    @property
    def merged_tenths(self) -> bool:
        return len(self.tenths) < len(np.union1d(self.placed.deciles, self.edges[-1:]))

    @cached_property
    def weights(self) -> Floats:
        """A block's weight is shared equally among its rows."""
        if self.weighed is None:
            return self.counts
        return np.asarray(self.counts * ratio(self.weighed.weights, self.by_block(self.counts), 0.0)[self._block])

    def by_block(self, values: Floats) -> Floats:
        return np.add.reduceat(values, _firsts(self._block))

    @property
    def thresholds(self) -> Floats:
        """For each block, a round number that its predictions reach, and no lower one does."""
        cells = self.placed.cells
        taken = np.isin(cells.low, cells.high[cells.on_edge[:, 0] > 0])
        above = np.where(taken, cells.low + _NUDGE * np.abs(cells.low) + _TINY * (cells.low == 0), cells.low)
        return np.where(cells.exact, cells.high, above)[_firsts(self._block[self._interval])]

    def bounds(self, scale: Scale) -> tuple[Floats, Floats]:
        """By outcome, on the least and the greatest of the predictions that are not certain."""
        intervals, tied = self.placed.intervals, self._loose == 0
        held = (self.counts > 0).T & ~(intervals.exact & np.isin(intervals.high, (0, 1)) & tied & scale.binary)
        least = np.where(held, np.where(tied, intervals.high, intervals.low), np.inf)
        return least.min(axis=1), np.where(held, intervals.high, -np.inf).max(axis=1)

    def stand_ins(self, scale: Scale) -> Rows:
        """Rows in the middle of each cell, with the outcomes of its interval."""
        cells = self.placed.cells
        shares = cells.counts / self.placed.intervals.counts[self._interval]
        counts, weights = (shares * own[self._interval] for own in (self.counts, self.weights))
        middles = np.where(cells.exact, cells.high, (cells.low + cells.high) / 2)
        at, y = np.nonzero(counts)
        return Rows(
            scale=scale,
            y=y.astype(float),
            prediction=middles[at],
            weights=weights[at, y],
            counts=counts[at, y],
            clusters=None,
        )

    @cached_property
    def _loose(self) -> Floats:
        """The rows that are not known to share their interval's commonest value."""
        rows = sums_by(self._interval, self.placed.cells.counts[:, 0])
        return np.asarray(rows - np.maximum.reduceat(self._ties, _firsts(self._interval)))

    def doubt(self) -> float:
        """How far the auc could be from that of the rows, since pairs within an interval count as tied."""
        shares = self.weights / self.weights.sum(axis=0)
        unordered = np.minimum(ratio(self._loose, self.counts.min(axis=1), 0.0), 1.0)
        return float(shares.prod(axis=1) @ unordered / 2 + self._doubt_of_weights())

    def _doubt_of_weights(self) -> float:
        """The auc is corrected for each outcome's uneven weights. This is twice the error that their products leave."""
        if self.weighed is None:
            return 0.0
        weights, squares = self.weighed.weights, self.weighed.squares
        uneven = np.maximum(squares - ratio(weights**2, self.by_block(self.counts), 0.0), 0) / weights.sum(axis=0) ** 2
        mixed = (np.bincount(self._block) > 1) | (self.by_block(self._loose) > 0)
        return float(np.sqrt(uneven.prod(axis=1) @ mixed))

    @cached_property
    def _ties(self) -> Floats:
        """The rows of each cell that are known to be equal."""
        cells, large = self.placed.cells, self.placed.large
        ties, (mean, square) = cells.on_edge[:, 0].copy(), self.outcomes.marks / cells.counts[large, 0]
        ties[large] = np.where(square - mean**2 <= 1e-9 * square, cells.counts[large, 0], cells.on_edge[large, 0])
        return np.asarray(np.maximum(ties - self.outcomes.saturated * (cells.high == 1), 0))

    @property
    def _deciles(self) -> Floats:
        return np.intersect1d(self.placed.deciles, self.edges)

    @cached_property
    def _interval(self) -> Indices:
        """Each cell's."""
        return np.searchsorted(self.edges, self.placed.cells.high)

    @cached_property
    def _block(self) -> Indices:
        """Each interval's."""
        return np.searchsorted(self.blocks, self.edges)


def _firsts(rising: Indices) -> Indices:
    return np.flatnonzero(np.diff(rising, prepend=-1))
