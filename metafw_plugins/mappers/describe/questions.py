"""What `describe` asks. Sums are by slot: first the rows that are in no group, and then each group."""

from collections.abc import Mapping

import attrs
import numpy as np

import metafw
from metafw import Floats, Histogram, Indices, Over, Partition, Ranges, largest, merged_by, statistic, summed
from metafw_plugins.mappers.summaries import Grouped, sums_by

_BY_GROUP = Over("cells", "counts and sums by group, however small")
_EXTREMES = Over("one row", "the least and the greatest weight")


@attrs.frozen(eq=False)
class Slots:
    """Each row's slot, of so many; and its weight, if there are any."""

    index: Indices
    count: int
    weights: Floats | None

    @classmethod
    def of(cls, mapper: Grouped, data: Partition) -> "Slots":
        weights = mapper.weights_of(data) if mapper.weights else None
        return cls(mapper.groups_of(data) + 1, len(mapper.group_names(data.schema)) + 1, weights)

    def by_level(self, codes: Indices, levels: int) -> Floats:
        """Slots by levels by (rows, Σw, Σw²). A row whose code is -1 is left out."""
        cells, size, w = self.index * (levels + 1) + codes + 1, self.count * (levels + 1), self.weights
        rows = np.bincount(cells, minlength=size)
        sums = [rows] * 3 if w is None else [rows, np.bincount(cells, w, size), np.bincount(cells, w * w, size)]
        return np.stack(sums, axis=-1, dtype=float).reshape(self.count, levels + 1, 3)[:, 1:]

    def weighted_sum(self, values: Floats) -> Floats:
        values = np.where(np.isnan(values), 0.0, values)
        return sums_by(self.index, values if self.weights is None else self.weights * values, self.count)


@statistic(kw_only=True)
class Totals:
    """`rows` and each column's `counts` are as `by_level` gives them; a number has one level.

    A number also has its `sums` Σwx, and the observations that are `ones`.
    """

    rows: Floats = summed(_BY_GROUP)
    counts: Mapping[str, Floats] = summed(_BY_GROUP)
    sums: Mapping[str, Floats] = summed(_BY_GROUP)
    ones: Mapping[str, Floats] = summed(_BY_GROUP)
    least_weight: Floats = merged_by(np.minimum, _EXTREMES)
    greatest_weight: Floats = largest(_EXTREMES)


@attrs.frozen
class SumColumns(metafw.Question[Totals]):
    def answer(self, mapper: Grouped, data: Partition) -> Totals:
        slots, counts, sums, ones = Slots.of(mapper, data), {}, {}, {}
        observations = mapper.observations(mapper.weights_of(data))
        for (name,) in data.schema.predictors:
            if name in data.schema.levels:
                counts[name] = slots.by_level(data.codes(name), len(data.schema.levels[name]))
            else:
                values = data.numbers(name)
                counts[name] = slots.by_level(-np.isnan(values).astype(np.int64), 1)
                sums[name] = slots.weighted_sum(values)
                ones[name] = sums_by(slots.index[values == 1], observations[values == 1], slots.count)
        least, greatest = np.full(slots.count, np.inf), np.zeros(slots.count)
        if slots.weights is not None:
            np.minimum.at(least, slots.index, slots.weights)
            np.maximum.at(greatest, slots.index, slots.weights)
        rows = slots.by_level(np.zeros(data.rows, np.int64), 1)
        return Totals(rows=rows, counts=counts, sums=sums, ones=ones, least_weight=least, greatest_weight=greatest)


@statistic
class Deviations:
    """For each column, slots by (Σwd, Σwd²). The first takes the rounding of the centre out of the second."""

    sums: Mapping[str, Floats] = summed(_BY_GROUP)


@attrs.frozen(eq=False)
class SumSquares(metafw.Question[Deviations]):
    centres: Mapping[str, Floats]

    def answer(self, mapper: Grouped, data: Partition) -> Deviations:
        slots, sums = Slots.of(mapper, data), {}
        for name, centres in self.centres.items():
            deviations = data.numbers(name) - centres[slots.index]
            sums[name] = np.column_stack([slots.weighted_sum(deviations), slots.weighted_sum(deviations**2)])
        return Deviations(sums)


@statistic
class Histograms:
    columns: Mapping[str, Histogram] = summed()


@attrs.frozen(eq=False)
class CountColumns(metafw.Question[Histograms]):
    ranges: Mapping[str, Ranges]

    def answer(self, mapper: Grouped, data: Partition) -> Histograms:
        slots = Slots.of(mapper, data)
        return Histograms(
            {
                name: Histogram.of(data.numbers(name), ranges, [slots.weights], slots.index, slots.count)
                for name, ranges in self.ranges.items()
            }
        )
