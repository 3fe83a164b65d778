"""The round that finds each partition's value of the moderators."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Mask, OptionError, Over, Partition, Schema, Use
from metafw.errors import quoted

_MEANS = Over("cells", "each moderator's mean, and the rows that lack it")


def _alias(column: str) -> str:
    """The model may have the same column in another form."""
    return f"{column} (moderator)"


def moderator_uses(columns: Sequence[str], *, at_site: bool) -> list[Use]:
    """A gap drops no row. Sites take only numbers, since the spec has no place for a moderator's levels."""
    role: metafw.Role = "number" if at_site else "any"
    return [Use(column, "moderators", role, alias=_alias(column), spare=True) for column in columns]


def names_of(column: str, schema: Schema) -> list[str]:
    """A category has the share of each level but the first."""
    levels = schema.levels.get(_alias(column), ())
    return [f"{column}[{level}]" for level in levels[1:]] or [column]


@metafw.statistic
class ModeratorSums:
    """For each of the `names_of` the columns, over the rows that have a value. `gaps` counts the other rows."""

    sums: Floats = metafw.summed(_MEANS)
    weights: Floats = metafw.summed(_MEANS)
    gaps: Floats = metafw.summed(_MEANS)


@attrs.frozen
class SumModerators(metafw.RowQuestion[ModeratorSums]):
    apart: ClassVar[bool] = True
    optional: ClassVar[bool] = True

    columns: tuple[str, ...]

    def answer(self, mapper: Any, data: Partition) -> ModeratorSums:
        weights = data.numbers(data.schema.weights) if data.schema.weights else np.ones(data.rows)
        found = [
            (total, weights[present].sum(), np.count_nonzero(~present))
            for column, values, present in self._values(data)
            for total in _sums(values[present], weights[present], data.schema.levels.get(_alias(column)))
        ]
        return ModeratorSums(*np.array(found, float).T)

    def cells(self, mapper: Any, data: Partition) -> Mapping[str, Floats]:
        """The sum of a column with two values tells the count of each."""
        cells = {}
        for column, values, present in self._values(data):
            cells[f"the rows with or without {column}"] = metafw.tally([present.astype(float)], None)
            if present.any() and len(np.unique(values[present])) <= 2:
                cells[f"one value of {column}"] = metafw.tally([values[present]], None)
        return cells

    def remedy(self, mapper: Any) -> str:
        return "Fill the gaps or merge the values with source.derive, or leave that moderator out"

    def _values(self, data: Partition) -> Iterator[tuple[str, Floats, Mask]]:
        for column in self.columns:
            if (name := _alias(column)) in data.schema.levels:
                yield column, (codes := data.codes(name)).astype(float), codes >= 0
            elif name in data.schema.numeric:
                yield column, (numbers := data.numbers(name)), ~np.isnan(numbers)
            else:
                problem = f"the request asks for the mean of {quoted(column)}, which this spec does not list"
                raise OptionError("reducer.moderators", f"{problem}; all must use one spec")


def _sums(values: Floats, weights: Floats, levels: Sequence[str] | None) -> Floats:
    if levels is None:
        return np.array([np.sum(weights * values)])
    return np.asarray(np.bincount(values.astype(np.int64), weights, max(len(levels), 2))[1:], float)
