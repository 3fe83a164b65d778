"""What a site sends for `describe`: all of it in one reply, with nothing that rests on a few rows."""

from collections.abc import Mapping

import attrs
import numpy as np

import metafw
from metafw import Floats, Mask, Over, Partition
from metafw_plugins.mappers.describe.questions import Slots
from metafw_plugins.mappers.describe.suppression import Table, suppressed
from metafw_plugins.mappers.intervals import AtSite, Spread, own, small
from metafw_plugins.mappers.summaries import Grouped, sums_by

# So few values' counts follow from their number, sum and sum of squares.
SOLVABLE = 3


@metafw.statistic(kw_only=True)
class Part:
    """A number in one slot. `sums` are (observations, Σw, Σw²), and `missing` the least and most rows without one.

    It is `trimmed` if a few values were left out, since its mean would have given them away.
    """

    spread: Spread = own()
    sums: Floats = own(Over("cells", "the rows in each group that have a value, and that lack one"))
    missing: Floats = own(Over("cells", "the rows in each group that have a value, and that lack one"))
    trimmed: bool = own(Over("no row", "whether a few unusual values were left out"))


def missing_range(lacking: float, least: int, *, trimmed: bool, filled: bool) -> Floats:
    """Of the rows that are `lacking` a value in the sums, some had one if any were `trimmed`."""
    ends = [0 if trimmed else 1, least - 1] if filled else [max(lacking - 2 * least * trimmed, 0), lacking]
    return np.array(ends, float)


@metafw.statistic(kw_only=True)
class Described:
    """A category has one of the `tables`, with its missing values last; so has a number that is only ever 0 or 1."""

    rows: Floats = own(Over("cells", "the rows in each group"))
    tables: Mapping[str, Table] = own()
    numbers: Mapping[str, tuple[Part, ...]] = own()


@attrs.frozen(eq=False)
class DescribeSite(AtSite[Described]):
    def answer(self, mapper: Grouped, data: Partition) -> Described:
        slots, weights = Slots.of(mapper, data), mapper.weights_of(data)
        counts, tables, numbers = mapper.observations(weights), {}, {}

        def sums(codes: metafw.Indices, levels: int) -> Floats:
            found = slots.by_level(np.where(codes < 0, levels, codes), levels + 1)
            return found[..., [1, 1, 1]] if mapper.repeats else found

        for (name,) in data.schema.predictors:
            if name in data.schema.levels:
                tables[name] = suppressed(sums(data.codes(name), len(data.schema.levels[name])), self.least)
            elif np.all(np.isin(np.nan_to_num(values := data.numbers(name)), (0, 1))):
                tables[name] = suppressed(sums(np.nan_to_num(values, nan=-1).astype(np.int64), 2), self.least)
            else:
                each = (slots.index == slot for slot in range(slots.count))
                numbers[name] = tuple(self._part(values[rows], counts[rows], weights[rows]) for rows in each)
        return Described(rows=sums(np.zeros(data.rows, np.int64), 0), tables=tables, numbers=numbers)

    def _part(self, values: Floats, counts: Floats, weights: Floats) -> Part:
        """A few missing values are filled in with the value nearest the mean, so that their number does not show."""
        trimmed = self._telling(values, counts)
        kept = ~np.isnan(values) & ~trimmed
        lacking = counts[~kept].sum()
        filled = 0 < lacking < self.least and bool(kept.any())
        if filled:
            nearest = np.abs(values[kept] - np.average(values[kept], weights=weights[kept])).argmin()
            values, kept = np.where(kept, values, values[kept][nearest]), np.ones(len(values), bool)
        counts, weights = counts[kept], weights[kept]
        return Part(
            spread=Spread.of(values[kept], counts, weights, self.least),
            sums=np.array([counts.sum(), weights.sum(), np.sum(weights**2 / counts)]),
            missing=missing_range(lacking, self.least, trimmed=bool(trimmed.any()), filled=filled),
            trimmed=bool(trimmed.any()),
        )

    def _telling(self, values: Floats, counts: Floats) -> Mask:
        """The rows whose values the moments would single out."""
        present = ~np.isnan(values)
        distinct, index = np.unique(values[present], return_inverse=True)
        tallies = sums_by(index, counts[present])
        if len(distinct) > SOLVABLE and tallies.sum() - tallies.max() >= self.least:
            return np.zeros(len(values), bool)
        return np.isin(values, distinct[small(tallies, self.least)])

    def cells_sent(self, answer: Described) -> Mapping[str, Floats]:
        cells = {"one group": answer.rows[..., 0]}
        cells |= {f"one value of {name} in a group": table.exact for name, table in answer.tables.items()}
        for name, parts in answer.numbers.items():
            cells[f"one interval of {name}"] = np.concatenate([part.spread.counts for part in parts])
        return cells
