"""A partition's columns as LP reads them: ordered numbers, cluster by cluster."""

from collections.abc import Callable, Sequence
from typing import Protocol

import attrs
import numpy as np

from metafw import MISSING_KEY, Floats, Indices, Partition, Schema, kernels
from metafw.regression import number_keys


class Ranker(Protocol):
    """What the questions need of the mapper."""

    @property
    def response(self) -> str: ...

    @property
    def order(self) -> int: ...

    @property
    def categorical(self) -> Sequence[str]: ...

    @property
    def weights(self) -> str | None: ...

    @property
    def cluster(self) -> str | None: ...

    @property
    def robust(self) -> bool: ...

    @property
    def repeats(self) -> bool: ...


def gap_flag(column: str) -> str:
    return f"missing({column})"


def flagged(schema: Schema, name: str) -> str | None:
    """The x of the predictor missing(x). A column that has such a name is no flag."""
    if name in schema.numeric or name in schema.levels or not (name.startswith("missing(") and name.endswith(")")):
        return None
    return name[len("missing(") : -1]


def weights_of(mapper: Ranker, partition: Partition) -> Floats | None:
    return partition.numbers(mapper.weights) if mapper.weights else None


def ordered(partition: Partition, column: str) -> Floats:
    """Numbers in the column's order, with NaN for a gap. The order of keys means nothing."""
    if column in partition.schema.levels:
        codes = partition.codes(column)
        return np.where(codes < 0, np.nan, codes)
    if column in partition.schema.numeric:
        return partition.numbers(column)
    if gappy := flagged(partition.schema, column):
        return np.isnan(ordered(partition, gappy)).astype(float)
    keys = partition.keys(column)
    return np.where(keys == MISSING_KEY, np.nan, kernels.mix(keys, 0) >> np.uint64(11))


def mapped(partition: Partition, column: str, function: Callable[[Floats], Indices]) -> Indices:
    """`function` of the `ordered` values, worked out once for each where they are few."""
    if gappy := flagged(partition.schema, column):
        present, gap = function(np.array([0.0, 1.0]))
        return mapped(partition, gappy, lambda values: np.isnan(values) * (gap - present) + present)
    if 0 < (levels := len(partition.schema.levels.get(column, ()))) < partition.rows:
        return function(np.append(np.arange(levels), np.nan))[partition.codes(column)]
    stored = packed(partition, column)
    return stored.mapped(function) if stored else function(ordered(partition, column))


def packed(partition: Partition, column: str) -> kernels.Packed | None:
    """A number as it is stored, if the partition offers that."""
    offered = getattr(partition, "packed", None) if column in partition.schema.numeric else None
    return offered(column) if offered else None


@attrs.frozen(eq=False)
class Bins:
    """Each of a column's `knots` is a bin, and so is each stretch between or beyond them."""

    column: str
    knots: Floats

    def __len__(self) -> int:
        return 2 * len(self.knots) + 1

    def of(self, values: Floats) -> Indices:
        """Each value's bin, which is odd at a knot; a gap gets the number of bins."""
        return kernels.bins_of(values, self.knots)


class Units:
    """The rows with each cluster's together, and where the clusters end. Without a cluster each row is a unit."""

    def __init__(self, mapper: Ranker, partition: Partition) -> None:
        self.partition, self.repeats = partition, mapper.repeats
        self._order: Indices | None = None
        self.ends: Indices | None = None
        if mapper.cluster:
            clusters, count = number_keys(partition.keys(mapper.cluster))
            order, sizes = kernels.group_order(clusters, count)
            self._order, self.ends = order if np.any(clusters[1:] < clusters[:-1]) else None, np.cumsum(sizes)
        self.weights = self.column(mapper.weights) if mapper.weights else None
        # The response's bins serve one predictor after another, and a predictor's serve each of its orders.
        self._binned: dict[Bins, Indices] = {}

    @classmethod
    def of(cls, mapper: Ranker, data: "Partition | Units") -> "Units":
        return data if isinstance(data, Units) else cls(mapper, data)

    def column(self, name: str) -> Floats:
        values = ordered(self.partition, name)
        return values if self._order is None else values[self._order]

    def mapped(self, name: str, function: Callable[[Floats], Indices]) -> Indices:
        values = mapped(self.partition, name, function)
        return values if self._order is None else values[self._order]

    def binned(self, bins: Bins) -> Indices:
        if (found := self._binned.pop(bins, None)) is None:
            found = self.mapped(bins.column, bins.of)
        self._binned = dict([*self._binned.items(), (bins, found)][-3:])
        return found

    def cell_sums(self, cells: Indices, size: int, y: Floats) -> Floats:
        return kernels.cell_sums(cells, size, y, self.weights, self.ends, self.repeats)
