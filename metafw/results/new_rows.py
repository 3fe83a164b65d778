"""Rows to predict for, read a frame at a time and coded as the fit's were."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
import polars as pl

from metafw.contracts.mapper import Layout
from metafw.contracts.needs import Needs, Schema, Use
from metafw.contracts.source import Source, Table
from metafw.data.batch import FrameBatch, in_slices
from metafw.data.kinds import Mistyped
from metafw.data.labels import Dictionary, Merged
from metafw.data.levels import OTHER, final_levels
from metafw.data.reading import with_guessed_kinds
from metafw.data.recipe import Names, Recipe
from metafw.errors import InputError, listed, quoted, suggestion
from metafw.foundation.arrays import Floats, Indices, Keys, Mask


@attrs.frozen(eq=False, kw_only=True)
class NewRows:
    """Implements `Partition`. Missing values are filled with harmless ones, and their rows marked."""

    schema: Schema
    columns: dict[tuple[str, str], Any]
    incomplete: Mask
    name: str = "new rows"
    layout: Layout = attrs.field(factory=lambda: Layout(terms=()))
    wanted: frozenset[str] = frozenset()

    @classmethod
    def of(cls, batch: FrameBatch, schema: Schema, uses: Sequence[Use]) -> NewRows:
        columns, incomplete = dict[tuple[str, str], Any](), np.zeros(batch.rows, bool)
        for use in uses:
            if use.role == "number":
                values = batch.numbers(use.column)
                missing = np.isnan(values)
                columns[use.role, use.name] = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
            elif use.role == "key":
                columns[use.role, use.name], missing = batch.keys(use.column), np.zeros(batch.rows, bool)
            else:
                codes = _codes(batch, use.column, schema.levels[use.name])
                missing = codes < 0
                columns[use.role, use.name] = np.maximum(codes, 0)
            if use.spare:
                columns["gaps", use.name] = missing
            else:
                incomplete |= missing
        return cls(schema=schema, columns=columns, incomplete=incomplete)

    @property
    def rows(self) -> int:
        return len(self.incomplete)

    def gaps(self, use: Use) -> Mask:
        """The rows that lack a spare column, which does not make them `incomplete`."""
        return np.asarray(self.columns.get(("gaps", use.name), ()), bool)

    def numbers(self, column: str) -> Floats:
        return np.asarray(self.columns.get(("number", column), ()), float)

    def codes(self, column: str) -> Indices:
        return np.asarray(self.columns.get(("category", column), ()), np.int64)

    def keys(self, column: str) -> Keys:
        return np.asarray(self.columns.get(("key", column), ()), np.uint64)


def _codes(batch: FrameBatch, column: str, levels: Sequence[str]) -> Indices:
    dictionary = Dictionary()
    codes = dictionary.encode(*batch.labels(column))
    dictionary.close(column, batch.source)
    found = Merged.of([dictionary], declared=levels)
    positions = final_levels(found, column, list(dict.fromkeys([*levels, OTHER])), None)[1]
    if new := [label for label, position in zip(found.labels, positions, strict=True) if position == len(levels)]:
        problem = f"the fit had no row where {quoted(column)} is {listed(map(quoted, new), 5)}"
        raise InputError(f"cannot predict: {problem}{suggestion(new[0], levels)}")
    return np.append(positions[found.recodes[0]], -1)[codes]


def read_rows(
    table: Table, source: Source, schema: Schema, uses: Sequence[Use], kept: Sequence[str] = ()
) -> Iterator[tuple[NewRows, pl.DataFrame]]:
    """Each frame's rows, beside its `kept` columns as they were read. An empty table gives one empty frame."""
    empty = True
    for share in table.shares if table.rows != 0 else ():
        names = Names.of(source, table, only=[use.column for use in uses])
        recipe = with_guessed_kinds(share, Recipe.of(names, Needs(uses=tuple(uses)), None))
        scan, offset = recipe.scan(), 0
        # A model with only an intercept still needs some column to count the rows by.
        columns = tuple(dict.fromkeys([*scan.columns, *kept])) or table.columns[:1]
        scan = attrs.evolve(scan, columns=columns, numeric=scan.numeric.difference(kept))
        for frame in in_slices(recipe, share.frames(scan)):
            try:
                rows = NewRows.of(FrameBatch(recipe, frame, share, offset=offset), schema, uses)
            except Mistyped as error:
                raise InputError(str(error)) from error
            empty, offset = False, offset + frame.height
            yield rows, frame.select([frame[name] for name in kept])
    if empty:
        yield NewRows(schema=schema, columns={}, incomplete=np.zeros(0, bool)), pl.DataFrame(schema=list(kept))
