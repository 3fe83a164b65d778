"""The rounds of `describe` under masks.

They count the levels, then the numbers' values on grids, and then take the sums. Where a weighted quartile lies is
known only from those, so further rounds may count and weigh the rows around it more finely.
"""

from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from metafw import Floats, Mask, Rounds, Schema, ask
from metafw_plugins.mappers.describe.masked.levels import Levels
from metafw_plugins.mappers.describe.masked.numbers import Number, Summed, reach_of_quartiles
from metafw_plugins.mappers.describe.masked.questions import (
    MISSING,
    CellSums,
    CountLevels,
    CountValues,
    Subset,
    SumCells,
)
from metafw_plugins.mappers.describe.masked.ranks import Ranked, has_few_values, near_quartiles
from metafw_plugins.mappers.describe.masked.result import Totalled
from metafw_plugins.mappers.grid import Grid, further, refined
from metafw_plugins.mappers.summaries import Grouped

# With a limit on the rows, only a tie that is no short decimal takes them all. Without one, any such value does.
_ROUNDS, _UNLIMITED_ROUNDS = 6, 16
_MOST_WEIGHINGS = 4
# The intervals that one round weighs, in all; and the parts into which it may divide one.
_MOST_INTERVALS, _PARTS = 20_000, (8, 2_000)


def totalled(mapper: Grouped, schema: Schema, min_rows: int) -> Rounds[Totalled]:
    levels = Levels(schema, (yield from ask(CountLevels())), min_rows if min_rows > 1 else 0)
    ranked = yield from _ranked(levels, repeats=mapper.repeats)
    found, sums = yield from _summed(levels, ranked, repeats=mapper.repeats)
    for _ in range(0 if mapper.repeats else _MOST_WEIGHINGS):
        if not (pending := _around_quartiles(sums)):
            break
        sums |= yield from _reweighed(sums, pending, levels.least)
    overall = {subset.name: own for subset, own in ranked.items() if len(subset.slots) > 1}
    return Totalled.of(mapper, levels, found, sums, overall)


def _subsets(levels: Levels, *, repeats: bool) -> Iterator[Subset]:
    """All rows get a grid too, unless it would have to be weighed: it would differ from the groups' by a few rows."""
    for name in levels.numbers:
        present = levels.counts[name][:, :MISSING].sum(axis=1)
        slots = tuple(np.flatnonzero((present > 0) & (present >= levels.least)).tolist())
        yield from (Subset(name, (slot,)) for slot in slots)
        if repeats and len(slots) > 1:
            yield Subset(name, slots)


def _ranked(levels: Levels, *, repeats: bool) -> Rounds[dict[Subset, Ranked]]:
    """Those that have values to keep."""
    if not (subsets := tuple(_subsets(levels, repeats=repeats))):
        return {}
    least, whole, parts = levels.least, levels.numbers, _parts(len(subsets))

    def aimed(grid: Grid, *, whole: bool = False) -> Ranked:
        sized = Ranked(grid=grid, least=least, whole=whole).aiming(np.ones(1, bool), parts)
        return attrs.evolve(sized, sizes=np.array([least])) if repeats or has_few_values(grid, least) else sized

    def rows(key: str, grid: Grid) -> Floats:
        wanted = near_quartiles(grid, least) if repeats else aimed(grid).too_full(grid)
        return np.asarray(grid.inside[:, 0] * (wanted | has_few_values(grid, least)))

    grids = yield from refined(CountValues(subsets=subsets), least, rounds=_rounds(least), rows=rows)
    ranked = {one: aimed(grids[one.key], whole=whole[one.name]) for one in subsets}
    return {one: own.divided() for one, own in ranked.items() if not own.trimmed.all()}


def _summed(
    levels: Levels, ranked: Mapping[Subset, Ranked], *, repeats: bool
) -> Rounds[tuple[CellSums, dict[Subset, Summed]]]:
    """The tables' weights, and each number's sums in each slot."""
    missing = {one: levels.counts[one.name][one.slots[0], MISSING] for one in ranked if len(one.slots) == 1}
    numbers = [
        Number(subset=one, ranked=ranked[one], missing=rows, repeats=repeats, centre=ranked[one].centre)
        for one, rows in missing.items()
    ]
    if repeats and not numbers:
        return CellSums(), {}
    tables, intervals = {} if repeats else levels.hidings, tuple(one.intervals for one in numbers)
    found = yield from ask(SumCells(ungrouped=not levels.left_out, tables=tables, numbers=intervals))
    return found, {one.subset: Summed(one, found.numbers[one.subset.key]) for one in numbers}


def _around_quartiles(sums: Mapping[Subset, Summed]) -> dict[Subset, Mask]:
    """The intervals to divide, for their group's quartiles or for those of all rows."""
    pending = {}
    for name in dict.fromkeys(subset.name for subset in sums):
        slots = {subset: own for subset, own in sums.items() if subset.name == name}
        overall = reach_of_quartiles(list(slots.values()))
        for subset, own in slots.items():
            low, high = np.hstack([overall, reach_of_quartiles([own])])
            pending[subset] = own.number.ranked.divisible_near(low, high)
    return {subset: own for subset, own in pending.items() if own.any()}


def _reweighed(
    sums: Mapping[Subset, Summed], pending: Mapping[Subset, Mask], least: int
) -> Rounds[dict[Subset, Summed]]:
    parts = _parts(sum(int(own.sum()) for own in pending.values()))
    ranked = {subset.key: sums[subset].number.ranked.aiming(own, parts) for subset, own in pending.items()}
    grids = yield from further(
        CountValues(subsets=tuple(pending), fractional=False),
        {key: own.grid for key, own in ranked.items()},
        least,
        rounds=_rounds(least),
        rows=lambda key, grid: grid.inside[:, 0] * ranked[key].too_full(grid),
    )
    numbers = [
        attrs.evolve(sums[one].number, ranked=attrs.evolve(ranked[one.key], grid=grids[one.key]).divided())
        for one in pending
    ]
    changed = tuple(one.intervals for one in numbers if len(one.ranked.ends) > len(pending[one.subset]))
    found = (yield from ask(SumCells(ungrouped=False, tables={}, numbers=changed))).numbers if changed else {}
    return {one.subset: Summed(one, found.get(one.subset.key, sums[one.subset].moments)) for one in numbers}


def _parts(intervals: int) -> int:
    return int(np.clip(_MOST_INTERVALS // intervals, *_PARTS))


def _rounds(least: int) -> int:
    return _ROUNDS if least else _UNLIMITED_ROUNDS
