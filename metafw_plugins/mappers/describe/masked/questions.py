"""What `describe` asks under masks. Slots are as in the pooled questions."""

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Mask, Over, Partition, largest, statistic, summed
from metafw_plugins.mappers.describe.questions import Slots
from metafw_plugins.mappers.describe.suppression import Move
from metafw_plugins.mappers.grid import Column, CountCells, piece_of
from metafw_plugins.mappers.summaries import Grouped, sums_by

# The levels by which a number is counted at first. As in a category, the missing values are last.
ZERO, ONE, OTHER, MISSING = range(4)
_WEIGHTS = Over("cells", "the weights by group, level and interval of values")


def _levels_of(data: Partition, name: str) -> tuple[Indices, int]:
    """Each row's, and how many there are."""
    if name in data.schema.levels:
        codes, count = data.codes(name), len(data.schema.levels[name])
        return np.where(codes < 0, count, codes), count + 1
    values = data.numbers(name)
    return np.select([values == 0, values == 1, np.isnan(values)], [ZERO, ONE, MISSING], OTHER), MISSING + 1


@statistic(kw_only=True)
class LevelCounts:
    """Each column's observations, slots by levels; and in the columns' order, whether any value is `fractional`."""

    tables: Mapping[str, Floats] = summed(Over("count", "the rows at each level by group, and those without a value"))
    fractional: Mask = largest(Over("no row", "whether a column holds whole numbers"))


@attrs.frozen
class CountLevels(metafw.Question[LevelCounts]):
    def answer(self, mapper: Grouped, data: Partition) -> LevelCounts:
        slots, names = Slots.of(mapper, data), [name for (name,) in data.schema.predictors]
        return LevelCounts(
            tables={name: slots.by_level(*_levels_of(data, name))[..., int(mapper.repeats)] for name in names},
            fractional=np.array(
                [name not in data.schema.levels and np.any(data.numbers(name) % 1 > 0) for name in names]
            ),
        )


@attrs.frozen
class Subset:
    """A number in some of the slots."""

    name: str
    slots: tuple[int, ...]

    @property
    def key(self) -> str:
        return f"{self.name} {list(self.slots)}"

    def of(self, data: Partition, slots: Slots) -> tuple[Floats, Floats | None]:
        """Its values, and any weights."""
        rows = np.isin(slots.index, self.slots)
        return data.numbers(self.name)[rows], None if slots.weights is None else slots.weights[rows]


@attrs.frozen(eq=False, kw_only=True)
class CountValues(CountCells):
    """Each subset has a grid of its own, so that a large group does not bring a small one's rows into fine cells."""

    subsets: tuple[Subset, ...]

    def columns(self, mapper: Grouped, data: Partition) -> Mapping[str, Column]:
        slots = Slots.of(mapper, data)
        found = {one.key: one.of(data, slots) for one in self.subsets if self.asks_for(one.key)}
        return {key: Column(values, repeats=own if mapper.repeats else None) for key, (values, own) in found.items()}


@statistic(kw_only=True)
class Moments:
    """The `weights` are by interval. The `sums` are (Σw², Σwd, Σwd²), where d is a value less the centre."""

    weights: Floats = summed(_WEIGHTS)
    sums: Floats = summed(Over("cells", "means and standard deviations by group"))


@attrs.frozen(eq=False, kw_only=True)
class Intervals:
    """The `edges` of a parted grid, and the interval that each of its cells lies `within`, or -1 to leave it out.

    If they are `filled`, the rows that have no value or are left out count in the first interval, at the centre.
    """

    subset: Subset
    edges: Floats
    within: Indices
    centre: float
    filled: bool

    def moments(self, mapper: Grouped, data: Partition, slots: Slots) -> Moments:
        values, weights = self.subset.of(data, slots)
        weights = np.ones(len(values)) if weights is None else weights
        cells = np.append(self.within, -1)[piece_of(self.edges, values)]
        deviations = np.where(cells < 0, 0.0, values - self.centre)
        weights = weights * ((cells >= 0) | self.filled)
        return Moments(
            weights=sums_by(np.maximum(cells, 0), weights, self.within.max() + 1),
            sums=np.array([np.ones(len(values)) if mapper.repeats else weights, deviations, deviations**2]) @ weights,
        )


@attrs.frozen(eq=False, kw_only=True)
class Hiding:
    """A table of these `levels`, by slot or of all together, whose `moves` take each small cell's rows to others.

    Only the margins are then as they were, so no sum or difference gives a small cell's weight.
    """

    levels: Indices
    by_slot: bool
    moves: tuple[Move, ...]

    def arranged(self, sums: Floats) -> Floats:
        return sums[:, self.levels] if self.by_slot else sums[:, self.levels].sum(axis=0, keepdims=True)

    def shift(self, table: Floats) -> Floats:
        """What the hidden cells of an arranged table add to each cell."""
        return sum((move.signs[..., None] * table[move.slot, move.level] for move in self.moves), 0 * table)


@statistic(kw_only=True)
class CellSums:
    """`rows` and the `tables` are slots by levels by (rows, Σw, Σw²). Frequencies need neither."""

    rows: Floats | None = summed(_WEIGHTS, default=None)
    tables: Mapping[str, Floats] = summed(_WEIGHTS, default={})
    numbers: Mapping[str, Moments] = summed(default={})


@attrs.frozen(eq=False, kw_only=True)
class SumCells(metafw.Question[CellSums]):
    """The rows in no group count only with `ungrouped`."""

    premerged: ClassVar[bool] = True

    ungrouped: bool
    tables: Mapping[str, Hiding]
    numbers: tuple[Intervals, ...]

    def answer(self, mapper: Grouped, data: Partition) -> CellSums:
        slots = Slots.of(mapper, data)

        def sums(codes: Indices, levels: int) -> Floats:
            return slots.by_level(np.where((slots.index > 0) | self.ungrouped, codes, -1), levels)

        tables = {name: own.arranged(sums(*_levels_of(data, name))) for name, own in self.tables.items()}
        return CellSums(
            rows=None if mapper.repeats else sums(np.zeros(data.rows, np.int64), 1),
            tables={name: own - self.tables[name].shift(own) for name, own in tables.items()},
            numbers={one.subset.key: one.moments(mapper, data, slots) for one in self.numbers},
        )


MASKED_QUESTIONS = (CountLevels, CountValues, SumCells)
