"""Cells of rows with neighbouring times, and the risk sets that follow from sums by cell.

A point is the rows of one kind in one slot. Each row is in the cell of its exit's point, and with entry times in that
of its entry's too. Which of a cell's rows are at which point is not known, so each is taken to be at every point in
proportion to the counts.
"""

from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Indices
from metafw_plugins.mappers.cox.masked.census import ENTRY, EVENT, Census, rounded_times
from metafw_plugins.mappers.cox.risk_sets import Spells
from metafw_plugins.mappers.cox.times import Marks
from metafw_plugins.mappers.grid import cell_of


@attrs.frozen(eq=False, kw_only=True)
class Places:
    """What a site needs to find its rows' cells, of which there are `size`: by kind, the cell up to each of `highs`."""

    strata: Floats
    highs: Floats
    cells: Indices
    size: int

    def of_rows(self, spells: Spells) -> tuple[Indices, Indices | None]:
        """The cell of each row's exit, and that of its entry."""
        exits = self.cells[spells.event.astype(np.int64), self._slots(spells.exits)]
        return exits, None if spells.entries is None else self.cells[ENTRY, self._slots(spells.entries)]

    def _slots(self, marks: Marks) -> Indices:
        edges, ranks = np.unique(self.highs, return_inverse=True)
        own = marks.moments.real + 1j * cell_of(edges, rounded_times(marks))
        return np.asarray(np.searchsorted(self.strata + 1j * ranks, own)[marks.index])


@attrs.frozen(eq=False, slots=False)
class Cells:
    """`index` has the cell of each point, as kinds by slots. Cells of exits come before those of entries."""

    census: Census
    index: Indices

    @classmethod
    def labelled(cls, census: Census, labels: Indices) -> "Cells":
        """Points with the same label are one cell."""
        used = np.unique(labels[census.counts > 0])
        return cls(census, np.minimum(np.searchsorted(used, labels), len(used) - 1))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def by_kind(self) -> Floats:
        """The rows, as kinds by cells."""
        size = self.index.max() + 1
        return np.array([np.bincount(*pair, size) for pair in zip(self.index, self.census.counts, strict=True)])

    @cached_property
    def rows(self) -> Floats:
        return np.asarray(self.by_kind.sum(axis=0))

    @property
    def exits(self) -> int:
        return int(np.sum(self.by_kind[ENTRY] == 0))

    @property
    def exact(self) -> bool:
        """Whether nothing has been merged."""
        return len(self) == np.count_nonzero(self.census.counts)

    @cached_property
    def places(self) -> Places:
        strata = self.census.timeline.strata
        last = np.append(np.diff(np.vstack([self.index, strata])).any(axis=0), True)
        return Places(strata=strata[last], highs=self.census.highs[last], cells=self.index[:, last], size=len(self))

    @cached_property
    def reach(self) -> Indices:
        """The last slot of each cell of exits, and the first of each cell of entries."""
        kinds, slots = np.nonzero(self.census.counts)
        signed = np.full(len(self), -len(self.census.timeline))
        np.maximum.at(signed, self.index[kinds, slots], np.where(kinds == ENTRY, -slots, slots))
        return np.asarray(np.abs(signed))

    def shared_out(self, sums: Floats) -> Floats:
        """From rows of sums by cell, those of each point."""
        return np.asarray(sums[self.index] * (self.census.counts / self.rows[self.index])[..., None])

    def total(self, by_point: Floats) -> Floats:
        """The sum over each cell's rows of a value for each point."""
        return np.asarray(np.bincount(self.index.ravel(), (by_point * self.census.counts).ravel(), len(self)))

    def mean(self, by_point: Floats) -> Floats:
        return self.total(by_point) / self.rows

    def at_events(self, by_slot: Floats) -> Floats:
        """The mean over each cell's events; zero without any."""
        sums = np.bincount(self.index[EVENT], by_slot * self.census.counts[EVENT], len(self))
        return np.asarray(sums / np.maximum(self.by_kind[EVENT], 1))

    def covariance(self, one: Floats, other: Floats) -> Floats:
        """That of Σ one·x and Σ other·x, for each unit of x's variance, if rows are dealt to the points at random."""
        products = (one - self.mean(one)[self.index]) * (other - self.mean(other)[self.index])
        return np.asarray(self.total(products) * self.rows / np.maximum(self.rows - 1, 1))

    def straddling(self, by_slot: Floats) -> Floats:
        """Σ value·a(n − a)/(n − 1) over the slots, where a of the cell's n rows are still to come."""
        passed = self.census.so_far(by_slot[:, None])[:, 0]
        return np.asarray(self.total(self._ranks * passed) / np.maximum(self.rows - 1, 1))

    @cached_property
    def _ranks(self) -> Floats:
        """For each point, the rows before it in its cell less those after it."""
        index, counts = self.index.T.ravel(), self.census.counts.T.ravel()
        order, ranks = np.argsort(index, kind="stable"), np.empty(len(index))
        middles = np.cumsum(self.rows) - self.rows / 2
        ranks[order] = 2 * (np.cumsum(counts[order]) - counts[order] / 2 - middles[index[order]])
        return ranks.reshape(-1, 3).T
