"""The description from totals. They count as one site's answer, with its small cells hidden in the same way."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from metafw import Floats
from metafw.errors import counted
from metafw_plugins.mappers.describe.at_site import Described, Part
from metafw_plugins.mappers.describe.between_sites import Consortium, quartile_limits
from metafw_plugins.mappers.describe.masked.levels import Levels
from metafw_plugins.mappers.describe.masked.numbers import (
    Summed,
    part_without_values,
    quartiles_of_spreads,
    quartiles_of_sums,
)
from metafw_plugins.mappers.describe.masked.questions import MISSING, CellSums, Subset
from metafw_plugins.mappers.describe.masked.ranks import Ranked
from metafw_plugins.mappers.describe.pooled import QUARTERS, Counts, Description, Variable
from metafw_plugins.mappers.intervals import Spread
from metafw_plugins.mappers.summaries import Grouped, ratio

# Times the limit on the rows.
_FEW = 3
# Of the standard deviation.
_ROUNDING = 1e-11


@attrs.frozen(eq=False, kw_only=True)
class Totalled(Consortium):
    """A number has `sums` in each slot with enough values, and may have the ranks of all of them `overall`."""

    hiding: ClassVar[str] = "Some counts of {} are small even over all sites, and are hidden."
    intervals: ClassVar[str] = "intervals of several rows, unless enough rows share the value"

    levels: Levels
    sums: Mapping[Subset, Summed]
    overall: Mapping[str, Ranked]

    @classmethod
    def of(
        cls,
        mapper: Grouped,
        levels: Levels,
        weighed: CellSums,
        sums: Mapping[Subset, Summed],
        overall: Mapping[str, Ranked],
    ) -> "Totalled":
        def part(name: str, slot: int, counts: Floats) -> Part:
            if found := sums.get(Subset(name, (slot,))):
                return found.part
            return part_without_values(counts.sum(), levels.least, trimmed=bool(counts[:MISSING].any()))

        numbers = {name: tuple(part(name, *own) for own in enumerate(levels.counts[name])) for name in levels.numbers}
        answer = Described(rows=levels.rows(weighed), tables=levels.tables(weighed), numbers=numbers)
        return cls(mapper, levels.schema, {"the sites": answer}, levels=levels, sums=sums, overall=overall)

    def description(self) -> Description:
        """Without a limit on the rows nothing is hidden, so exact quartiles leave nothing to bound."""
        found = super().description()
        ends = [one.bounds.quartiles for one in found.variables if one.bounds and one.bounds.quartiles is not None]
        if self.levels.least or any(np.any(low < high) for low, high in ends):
            return attrs.evolve(found, variables=list(map(_with_hidden_ones, found.variables)))
        return attrs.evolve(found, variables=[attrs.evolve(one, bounds=None) for one in found.variables])

    def quartiles(
        self, name: str, slots: Sequence[Sequence[Spread]], counts: Counts, mean: Floats, variance: Floats
    ) -> Floats:
        sums = {subset.slots[0]: own for subset, own in self.sums.items() if subset.name == name}
        if not sums:
            return super().quartiles(name, slots, counts, mean, variance)
        found = np.full((3, len(slots), 3), np.nan)
        for slot, own in sums.items():
            found[:, slot] = quartiles_of_sums([own])
        if ranked := self.overall.get(name):
            found[:, 0] = quartiles_of_spreads([ranked.spread(mean[0], variance[0], None, sure=True)])
        else:
            found[:, 0] = quartiles_of_sums(list(sums.values()))
        # The limits may narrow what the intervals say, but never contradict it.
        found = np.clip(found, *np.clip(quartile_limits(mean, variance), found[1], found[2]))
        return _without_rounding(found, _ROUNDING * np.sqrt(variance)[:, None])

    def is_coarse(self, variable: Variable, found: Description) -> bool:
        """In a small group, the middle count of missing values can move the mean by half its error."""
        filled = [
            subset.slots[0] for subset, own in self.sums.items() if subset.name == variable.name and own.number.filled
        ]
        few = variable.counts.effective[filled] < _FEW * self.levels.least
        return bool(few.any()) or super().is_coarse(variable, found)

    def notes(self, found: Description) -> Iterator[str]:
        yield from super().notes(found)
        if rows := self.levels.left_out:
            some = "a few rows" if rows < self.levels.least else counted(rows, "row")
            yield f"Left out, also overall, since their small cells would show: {some} without {self.mapper.by}."


def _without_rounding(quartiles: Floats, slack: Floats) -> Floats:
    """Weights add up to the rows only within rounding, which would part an exact quartile from its bounds."""
    likely, low, high = quartiles
    exact = np.where(np.abs(likely - np.rint(likely)) <= slack, np.rint(likely), likely)
    return np.where(high - low <= slack, exact, quartiles)


def _with_hidden_ones(variable: Variable) -> Variable:
    """A quartile of 0 and 1 could be either, if the rows that are hidden could take the share of zeros across it."""
    if (bounds := variable.bounds) is None or bounds.counts is None or bounds.quartiles is None:
        return variable
    hidden = np.ptp(bounds.counts, axis=0) + np.ptp(bounds.missing, axis=0)[:, None]
    reach = ratio(hidden + 1, variable.counts.effective[:, None])
    either = (hidden > 0) & (np.abs(1 - variable.mean - QUARTERS) < reach)
    ends = np.where(either, np.array([0.0, 1.0])[:, None, None], bounds.quartiles)
    return attrs.evolve(variable, bounds=attrs.evolve(bounds, quartiles=ends))
