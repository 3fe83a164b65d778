"""The life table that the totals suggest, and how far from the rows' own it may be."""

from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Indices, Mask
from metafw_plugins.mappers.kaplan_meier.life_table import LifeTable, from_each_on
from metafw_plugins.mappers.kaplan_meier.masked.cells import Intervals
from metafw_plugins.mappers.kaplan_meier.options import CENSORED, ENTRY, EVENT, MOVES
from metafw_plugins.mappers.summaries import ratio, sums_by

# Of a row, where it is not known that nobody survives.
_FEWEST_SURVIVORS = 0.5
# With fewer effective rows, the next row more or less is no small change.
_THIN = 2.5


@attrs.frozen(eq=False, slots=False, kw_only=True)
class _Table(LifeTable):
    """Its `survivors` are given."""

    left: Floats

    @cached_property
    def survivors(self) -> Floats:
        return self.left


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Spread:
    """Each group has its share of an interval's rows at every time in it, and each row its cell's mean weight.

    `counts` and `cells` are intervals by groups. `weights` has each cell's Σw and Σw², unless rows only repeat.
    """

    intervals: Intervals
    counts: Floats
    cells: Indices
    weights: Floats | None

    @cached_property
    def totals(self) -> Floats:
        """The observations, as moves by groups."""
        return np.array([self.counts[self.intervals.move == move].sum(axis=0) for move in MOVES])

    @cached_property
    def _index(self) -> Indices:
        return self.intervals.index

    @cached_property
    def _shares(self) -> Floats:
        return ratio(self.counts, self.counts.sum(axis=1, keepdims=True), 0.0)

    @cached_property
    def _rows(self) -> Floats:
        """Moves by places by groups."""
        return np.asarray(self.intervals.census.counts[..., None] * self._shares[self._index])

    @cached_property
    def _means(self) -> Floats:
        """Of w and w², by cell."""
        rows = sums_by(self.cells.ravel(), self.counts.ravel())
        return np.ones((2, len(rows))) if self.weights is None else ratio(self.weights, rows, 0.0)

    def _tabled(self, tallies: list[Floats]) -> LifeTable:
        census = self.intervals.census
        return LifeTable.of(census.least, census.greatest, np.transpose(tallies, (2, 3, 1, 0)))

    @cached_property
    def _counted(self) -> LifeTable:
        return self._tabled([self._rows])

    @cached_property
    def _guessed(self) -> Mask:
        """By the table's rows and groups: where there may be an event, and it is not known who outlives it."""
        table, places = self._counted, np.bincount(self._index[self.intervals.census.counts > 0])
        shared = ((self._shares > 0) & (self._shares < 1) & (places[:, None] > 1)).any(axis=0)
        parts = np.abs([table.events, table.survivors] - np.rint([table.events, table.survivors])).max(axis=0) > 1e-9
        unknown = shared & (parts | (table.survivors == 0))
        # If all who are left have events, their order does not matter.
        began = table.rows[self.intervals.first[self._index[EVENT]]][np.unique(table.rows, return_index=True)[1]]
        others = from_each_on(table.moves[CENSORED] + table.moves[ENTRY])[np.minimum(began, np.arange(len(began)))]
        return np.asarray((table.events > 0) & (unknown | table.mixed[:, None]) & (others > 0))

    @cached_property
    def table(self) -> LifeTable:
        table, left = self._counted, self._counted.survivors
        left = np.where(self._guessed, np.maximum(left, _FEWEST_SURVIVORS), left)
        if self.weights is not None:
            weights, squares = self._rows * self._means[:, self.cells[self._index]]
            table = self._tabled([weights, self._rows, squares])
            # The mean weights of those who entered and of those who left need not cancel.
            mean = ratio(table.events, self._counted.events, 0.0)
            left = np.where((table.survivors > 0) & (left > 0), table.survivors, left * mean)
        return _Table(**attrs.asdict(table, recurse=False), left=left)

    @cached_property
    def thin(self) -> Mask:
        """By rows and groups: from where a curve turns on which of a few rows were at risk."""
        table = self.table
        rows, weights, squares = (
            own.sum(axis=(0, 1)) for own in (table.counted_moves, table.moves, table.variance_moves)
        )
        effective = self._counted.survivors * ratio(weights**2, rows * squares, 1.0)
        return np.asarray(np.logical_or.accumulate(self._guessed & (effective < _THIN)))

    def followed(self, group: int, times: Floats) -> Floats:
        """The group's observations that end at these times or later."""
        leaving = self.table.counted_moves[:ENTRY, :, group].sum(axis=0)
        return from_each_on(leaving)[np.searchsorted(self.table.time, times)]

    def may_have_ended(self, group: int, time: float) -> bool:
        """Whether it is unknown if the group has a row that ends at this time or later."""
        later = self._rows[:ENTRY, :, group] * (self.intervals.census.greatest >= time)
        own, counts = sums_by(self._index[:ENTRY].ravel(), later.ravel(), len(self.counts)), self.counts[:, group]
        # Those of an interval that are not before the time need not be the group's, unless the others are too few.
        certain = counts - (1 - ratio(own, counts, 0.0)) * self.counts.sum(axis=1)
        return bool(0 < own.sum() < _THIN and certain.max() < 1e-9)

    def spans(self, group: int) -> tuple[Floats, Floats]:
        """The first and last times at which each of a group's cells may have an event."""
        census, own = self.intervals.census, np.flatnonzero(self._rows[EVENT, :, group])
        cells = self.cells[self._index[EVENT, own], group]
        first, last = (own[np.diff(cells, **{end: -1}) != 0] for end in ("prepend", "append"))
        return census.least[first], census.greatest[last]

    def variance(self, group: int, effects: Floats) -> float:
        """Of the group's sum of weights times `effects`, by moves and rows, from not knowing which rows it has."""
        own = self._rows[..., group] > 0
        rows, intervals, effects = self._rows[..., group][own], self._index[own], effects[:, self.table.rows][own]
        mean, square = self._means[:, cells := self.cells[intervals, group]]
        # A group's rows are drawn from the interval's without replacement.
        drawn = np.minimum(ratio(self.counts.sum(axis=1) - self.counts[:, group], self.counts.sum(axis=1) - 1, 0.0), 1)
        by_group = drawn[intervals] * (mean * _centred(effects, rows, intervals)) ** 2
        return float(rows @ (by_group + np.maximum(square - mean**2, 0) * _centred(effects, rows, cells) ** 2))


def _centred(values: Floats, weights: Floats, index: Indices) -> Floats:
    return np.asarray(values - ratio(sums_by(index, weights * values), sums_by(index, weights), 0.0)[index])
