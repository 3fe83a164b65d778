"""The subgroups of `effects_by`."""

from collections.abc import Collection, Iterator

import attrs
import numpy as np

from metafw.contracts.exposure import tally
from metafw.contracts.mapper import Partition
from metafw.contracts.needs import Schema, Use
from metafw.foundation.arrays import Floats, Indices
from metafw.regression.formula import Formula
from metafw.regression.formula.computing import computed
from metafw.regression.views import Reordered


def _alias(column: str) -> str:
    """The model may have the same column as a number."""
    return f"{column} (effects_by)"


def subgroup_uses(column: str | None) -> Iterator[Use]:
    """A gap drops no row from the fit."""
    if column:
        yield Use(column, "effects_by", "category", alias=_alias(column), spare=True)


@attrs.frozen(eq=False)
class Subgroup(Reordered):
    """The rows that are in `order`, which are those at this `position` among the column's values."""

    position: int

    @property
    def rows(self) -> int:
        return len(self.order)


def labels_of(column: str | None, schema: Schema) -> tuple[str, ...]:
    """What ends the name of an effect in each subgroup. Without a column, all rows are one."""
    return tuple(f" | {column}={level}" for level in schema.levels[_alias(column)]) if column else ("",)


def codes_of(column: str, rows: Partition) -> Indices:
    return rows.codes(_alias(column))


def subgroups_in(column: str, rows: Partition) -> Iterator[Subgroup]:
    codes = codes_of(column, rows)
    return (Subgroup(rows, np.flatnonzero(codes == code), code) for code in np.unique(codes[codes >= 0]).tolist())


def subgroup_cells(
    column: str, formula: Formula, rows: Partition, counts: Floats | None, two_valued: Collection[str] | None
) -> dict[str, Floats]:
    """A subgroup's gradients tell apart the levels of each predictor, and the rows in none are what the rest lack.

    Unless it is known which numbers are `two_valued`, these rows decide.
    """
    rows, codes = computed(formula, rows), codes_of(column, rows)

    def is_discrete(name: str) -> bool:
        return name in rows.schema.levels or (_two(rows.numbers(name)) if two_valued is None else name in two_valued)

    cells = {f"one value of {column}, or its gaps": tally([codes], counts)}
    for parts in rows.schema.predictors:
        names = filter(is_discrete, parts)
        if few := [rows.codes(name) if name in rows.schema.levels else rows.numbers(name) for name in names]:
            cells[f"{':'.join(parts)} within one value of {column}"] = tally([codes, *few], counts)
    return cells


def _two(values: Floats) -> bool:
    return bool(np.all((values == values.min()) | (values == values.max())))
