"""A partition that lacks a specific predictor altogether keeps its rows. One that has it drops the rows that do not."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import attrs
import numpy as np

from metafw.contracts.mapper import Partition
from metafw.contracts.summary import Summary, Sums
from metafw.errors import OptionError, listed, quoted
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.regression.formula import Formula, Term
from metafw.regression.views import Reordered, View

# In a summary's notes, before the column.
_MISSING = "missing "


@attrs.frozen(eq=False)
class Filled(View):
    """The same rows, with one `value` for some numbers and the reference level for some categories."""

    names: Collection[str]
    value: float

    def numbers(self, column: str) -> Floats:
        return np.full(self.rows, self.value) if column in self.names else self.source.numbers(column)

    def codes(self, column: str) -> Indices:
        return np.zeros(self.rows, np.int64) if column in self.names else self.source.codes(column)


@attrs.frozen(eq=False, kw_only=True)
class Gaps:
    """The `rows` that are left, the columns that are `lacking` in all, and `notes` on how many each other one cost."""

    rows: Partition
    lacking: tuple[str, ...] = ()
    notes: Sums = attrs.field(factory=dict)

    @classmethod
    def of(cls, partition: Partition, columns: Sequence[str]) -> "Gaps":
        if not columns:
            return cls(rows=partition)
        kept, lacking, notes = np.ones(partition.rows, bool), list[str](), dict[str, Floats]()
        for column in columns:
            if (missing := _missing(partition, column)).all():
                lacking.append(column)
            elif lost := np.count_nonzero(missing & kept):
                kept, notes[_MISSING + column] = kept & ~missing, np.array([lost], float)
        if not kept.any():
            names = listed(quoted(name.removeprefix(_MISSING)) for name in notes)
            remedy = "drop that partition with source.where"
            raise OptionError("specific", f"no row of partition {partition.name} has all of {names}; {remedy}")
        rows = partition if kept.all() else Reordered(partition, np.flatnonzero(kept))
        # The terms of such a column are held at zero, so any value serves at which a formula is defined.
        filled = Filled(rows, [*lacking, *(f"factor({column})" for column in lacking)], 1.0)
        return cls(rows=filled if lacking else rows, lacking=tuple(lacking), notes=notes)

    def predictors(self, formula: Formula) -> list[Term]:
        """Those that a lacking column is behind."""
        return [parts for parts in self.rows.schema.predictors if self._variables(parts, formula)]

    def zeroed(self, computed: Partition, formula: Formula) -> Partition:
        """The rows as the design is to have them. A column of zeros leaves the partition's separate fit as it is."""
        if not self.lacking:
            return computed
        return Filled(computed, self._variables(itertools.chain(*computed.schema.predictors), formula), 0.0)

    def _variables(self, names: Iterable[str], formula: Formula) -> set[str]:
        return {name for name in names if not set(formula.inputs(name)).isdisjoint(self.lacking)}


def _missing(partition: Partition, column: str) -> Mask:
    if column in partition.schema.numeric:
        return np.isnan(partition.numbers(column))
    name = next((name for name in (column, f"factor({column})") if name in partition.schema.levels), None)
    return np.ones(partition.rows, bool) if name is None else partition.codes(name) < 0


def dropped_rows(summaries: Iterable[Summary], columns: Sequence[str]) -> dict[str, int]:
    causes, dropped = [_MISSING + column for column in columns], Counter[str]()
    for summary in summaries:
        dropped.update({cause: int(summary.notes[cause][0]) for cause in causes if cause in summary.notes})
    return dict(dropped)
