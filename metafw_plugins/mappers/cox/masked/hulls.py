"""Risk sets that cannot cancel out.

With entry times, a row's share may leave before it has entered. Where few are at risk that can outweigh all the others.
The hull of a risk set is all the rows that could be in it, each counted alike, so it is cruder but always positive.
"""

from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Mask
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import ENTRY, EVENT


@attrs.frozen(eq=False, slots=False)
class Hulls:
    """They are `used` at some slots."""

    cells: Cells
    used: Mask

    @cached_property
    def _brief(self) -> Mask:
        """Where some event's own entry is too near it to be told apart."""
        census = self.cells.census
        return np.asarray(census.at_risk < census.counts[EVENT])[:, None]

    @cached_property
    def _at_risk(self) -> Floats:
        census = self.cells.census
        return np.asarray(np.maximum(census.at_risk, census.counts[EVENT]))[:, None]

    @cached_property
    def _scale(self) -> Floats:
        return np.asarray(self._at_risk / np.maximum(self._whole(self.cells.rows[:, None]), 1))

    @property
    def dying(self) -> Floats:
        """The share of each that has an event."""
        return np.asarray(self.cells.census.counts[EVENT][:, None] / np.maximum(self._at_risk, 1))

    def _whole(self, sums: Floats) -> Floats:
        cells, ends = self.cells, np.zeros((2, len(self.used), sums.shape[1]))
        np.add.at(ends, ((cells.by_kind[ENTRY] > 0) * 1, cells.reach), sums)
        return np.asarray(cells.census.onward(ends[0] - ends[1]) + self._brief * ends[1])

    def at_risk(self, sums: Floats) -> Floats:
        """By slot, from sums by cell."""
        return self._scale * self._whole(sums)

    def accrued(self, rise: Floats, relief: Floats) -> Floats:
        """By cell, what its rows accrue at the slots where hulls are used."""
        cells, rise = self.cells, (rise - self.dying * relief) * self._scale * self.used[:, None]
        so_far = cells.census.so_far(rise)
        entering = (cells.by_kind[ENTRY] > 0)[:, None]
        return np.where(entering, (self._brief * rise - so_far)[cells.reach], so_far[cells.reach])
