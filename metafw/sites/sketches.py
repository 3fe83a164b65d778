"""What a site measures of its numeric columns for their profiles. Workers run this, so no polars here."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.mapper import Partition
from metafw.contracts.statistic import statistic, summed
from metafw.foundation.arrays import Floats


@attrs.frozen
class Sketch:
    """One column of one piece. Of a number with many values, `counts` has only one more than are few."""

    n: float
    counts: Mapping[float, float]
    mean: float
    variance: float

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, values: Floats, weights: Floats, most: int) -> "Sketch":
        values, weights = values[kept := np.isfinite(values)], weights[kept]
        if not len(values):
            return cls(0.0, {}, 0.0, 0.0)
        mean = float(np.average(values, weights=weights))
        first = np.unique(values[:1000])
        distinct = (first if len(first) > most else np.unique(values))[: most + 1].tolist()
        counts = {value: float(weights[values == value].sum()) for value in distinct}
        return cls(float(weights.sum()), counts, mean, float(np.average((values - mean) ** 2, weights=weights)))

    def __add__(self, other: "Sketch") -> "Sketch":
        share, gap = other.n / (self.n + other.n or 1), other.mean - self.mean
        counts = {
            value: self.counts.get(value, 0) + other.counts.get(value, 0) for value in {*self.counts, *other.counts}
        }
        variance = (1 - share) * self.variance + share * other.variance + share * (1 - share) * gap * gap
        return Sketch(self.n + other.n, counts, self.mean + share * gap, variance)


@statistic
class Sketches:
    columns: Mapping[str, Sketch] = summed()


def sketches_of(names: Sequence[str], counts: str | None, most: int, mapper: Any, data: Partition) -> Sketches:
    """`counts` is the column of frequencies, and so many values at `most` are few."""
    weights = data.numbers(counts) if counts else np.ones(data.rows)
    return Sketches({name: Sketch.of(data.numbers(name), weights, most) for name in names})
