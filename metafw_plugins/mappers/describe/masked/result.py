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
from metafw_plugins.mappers.describe.pooled import Counts, Description
from metafw_plugins.mappers.intervals import Spread
from metafw_plugins.mappers.summaries import Grouped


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
            return found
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
        return np.asarray(np.clip(found, *np.clip(quartile_limits(mean, variance), found[1], found[2])))

    def notes(self, found: Description) -> Iterator[str]:
        yield from super().notes(found)
        if rows := self.levels.left_out:
            some = "a few rows" if rows < self.levels.least else counted(rows, "row")
            yield f"Left out, also overall, since their small cells would show: {some} without {self.mapper.by}."
