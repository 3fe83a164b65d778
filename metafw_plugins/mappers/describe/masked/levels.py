"""The totals of groups by levels: which rows count, and how their weights can be asked for."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Indices, Schema
from metafw_plugins.mappers.describe.masked.questions import MISSING, ONE, OTHER, ZERO, CellSums, Hiding, LevelCounts
from metafw_plugins.mappers.describe.suppression import Table, hiding_moves, suppressed
from metafw_plugins.mappers.summaries import ratio


@attrs.frozen(eq=False, slots=False)
class Levels:
    schema: Schema
    found: LevelCounts
    least: int

    @cached_property
    def left_out(self) -> float:
        """The rows in no group, if they are few or their small cells would cost a column its groups."""
        ungrouped = float(next(iter(self.found.tables.values()))[0].sum())
        tables = (_unweighted(own[:, levels]) for _, own, levels in self._tabulated(self.found.tables))
        spoilt = (
            hiding_moves(own, self.least) is None and hiding_moves(_grouped(own), self.least) is not None
            for own in tables
            if own[1:].any()
        )
        return ungrouped if ungrouped < self.least or any(spoilt) else 0.0

    @cached_property
    def counts(self) -> dict[str, Floats]:
        return {name: _grouped(own) if self.left_out else own for name, own in self.found.tables.items()}

    @cached_property
    def numbers(self) -> dict[str, bool]:
        """The columns that get no table, and whether each is of whole numbers."""
        tabulated = {name for name, _, _ in self._tabulated(self.counts)}
        each = zip(self.schema.predictors, self.found.fractional, strict=True)
        return {name: not fractional for (name,), fractional in each if name not in tabulated}

    @cached_property
    def hidings(self) -> dict[str, Hiding]:
        """For each table that can be weighed, the moves that `suppressed` will make."""
        hidings = {}
        for name, counts, levels in self._tabulated(self.counts):
            for by_slot in (True, False):
                plain = Hiding(levels=levels, by_slot=by_slot, moves=())
                if (moves := hiding_moves(plain.arranged(_unweighted(counts)), self.least)) is not None:
                    hidings[name] = attrs.evolve(plain, moves=tuple(moves))
                    break
        return hidings

    def rows(self, weighed: CellSums) -> Floats:
        """Slots by one level by (observations, Σw, Σw²)."""
        counted = next(iter(self.counts.values())).sum(axis=1, keepdims=True)
        return _unweighted(counted) if weighed.rows is None else weighed.rows

    def tables(self, weighed: CellSums) -> dict[str, Table]:
        each = self._tabulated(self.counts)
        return {name: suppressed(self._restored(name, weighed, levels), self.least) for name, _, levels in each}

    def _restored(self, name: str, weighed: CellSums, levels: Indices) -> Floats:
        """The true counts, and weights that differ from the true ones only in what `suppressed` hides."""
        counts, rows = self.counts[name], self.rows(weighed)
        sums = counts[..., None] * ratio(rows, rows[..., :1], 0.0)
        if name not in weighed.tables:
            return sums[:, levels]
        hiding = self.hidings[name]
        table = weighed.tables[name] + hiding.shift(hiding.arranged(sums))
        table = table if hiding.by_slot else rows * table / table.sum(axis=1, keepdims=True)
        table[..., 0] = counts[:, levels]
        return table

    def _tabulated(self, counts: Mapping[str, Floats]) -> Iterator[tuple[str, Floats, Indices]]:
        """The categories, and the numbers that are only ever 0 or 1, with the levels that their tables have."""
        for name, own in counts.items():
            if name in self.schema.levels:
                yield name, own, np.arange(own.shape[1])
            elif not own[:, OTHER].any():
                yield name, own, np.array([ZERO, ONE, MISSING])


def _unweighted(counts: Floats) -> Floats:
    return np.repeat(counts[..., None], 3, axis=-1)


def _grouped(by_slot: Floats) -> Floats:
    return np.concatenate([0 * by_slot[:1], by_slot[1:]])
