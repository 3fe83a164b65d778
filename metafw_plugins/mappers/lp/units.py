"""A partition's rows as the kernels take them: each predictor coded, beside the response and its clusters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from metafw import Indices, Partition, kernels
from metafw.regression import number_keys
from metafw_plugins.mappers.lp.columns import Ranker, flagged, ordered, weights_of

T = TypeVar("T")
# Shorter runs of a cluster's rows are not worth collapsing.
_LONG_RUN = 8
# Most columns show in so many rows that they vary within a cluster.
_FIRST_ROWS = 2000


class Beside(NamedTuple):
    """A predictor and the response, on the same rows."""

    x: kernels.Coded
    y: kernels.Responses


class Units:
    """The rows of a partition, or of several of these `sizes`."""

    def __init__(self, mapper: Ranker, partition: Partition, sizes: Indices | None = None) -> None:
        self.partition = partition
        y, coding = _stored(partition, mapper.response, _packed(partition, mapper.response))
        self._runs = _Runs(partition, mapper.cluster) if mapper.cluster else None
        self.responses = kernels.Responses(
            coding(y),
            weights_of(mapper, partition),
            self._runs.by_row() if self._runs else None,
            mapper.repeats,
            np.array([partition.rows]) if sizes is None else sizes,
        )
        self._latest: dict[str, Beside] = {}

    def beside(self, name: str) -> Beside:
        """A column that belongs to the clusters, as a search's features do, takes only a row or two of each."""
        if gappy := flagged(self.partition.schema, name):
            x, y = self.beside(gappy)
            return Beside(x.gaps(), y)
        if name not in self._latest:
            self._latest = {name: self._read(name)}
        return self._latest[name]

    def _read(self, name: str) -> Beside:
        packed = _packed(self.partition, name)
        runs = self._runs if self._collapsed else None
        if packed and not (runs and runs.are_constant(packed.values(_FIRST_ROWS))) and (listed := packed.listed()):
            return Beside(kernels.Coded.of_listed(packed.rows, *listed), self.responses)
        stored, coding = _stored(self.partition, name, packed)
        if runs and self._collapsed and runs.belongs_to_clusters(stored):
            return Beside(coding(stored[self._collapsed[1]]), self._collapsed[0])
        return Beside(coding(stored), self.responses)

    def in_turn(self, names: Sequence[str], work: Callable[[int], T]) -> tuple[T, ...]:
        """`work` for each position. A flag takes its turn with its column, which is then read only once."""
        columns = [flagged(self.partition.schema, name) or name for name in names]
        done = {k: work(k) for k in sorted(range(len(names)), key=columns.__getitem__)}
        return tuple(done[k] for k in range(len(names)))

    @cached_property
    def _collapsed(self) -> tuple[kernels.Responses, Indices] | None:
        """Weighted rows that stand for all, and a row of the cluster of each."""
        if not (self._runs and self._runs.are_long and (collapsed := self.responses.collapsed())):
            return None
        return collapsed[0], self._runs.firsts[collapsed[1]]


class _Runs:
    """Stretches of rows in one cluster. A cluster's rows mostly lie together, so only each first is looked up."""

    def __init__(self, partition: Partition, cluster: str) -> None:
        keys = partition.keys(cluster)
        self._goes_on = keys[1:] == keys[:-1]
        self._starts = np.flatnonzero(np.append(True, ~self._goes_on))
        self._clusters, _ = number_keys(keys[self._starts])
        self.are_long = len(self._starts) <= len(keys) // _LONG_RUN

    @cached_property
    def firsts(self) -> Indices:
        """Each cluster's first row."""
        return self._starts[np.diff(np.maximum.accumulate(self._clusters), prepend=-1) > 0]

    def by_row(self) -> NDArray[np.int32]:
        return np.repeat(self._clusters.astype(np.int32), np.diff(self._starts, append=len(self._goes_on) + 1))

    def are_constant(self, column: NDArray[Any]) -> bool:
        """Whether each run has one value, as far as the column goes."""
        bits = column.view(f"i{column.itemsize}")
        return not np.count_nonzero((bits[1:] != bits[:-1]) & self._goes_on[: len(bits) - 1])

    def belongs_to_clusters(self, column: NDArray[Any]) -> bool:
        if not (self.are_constant(column[:_FIRST_ROWS]) and self.are_constant(column)):
            return False
        bits, whole = column.view(f"i{column.itemsize}"), len(self.firsts) == len(self._starts)
        return whole or np.array_equal(bits[self._starts], bits[self.firsts][self._clusters])


def _packed(partition: Partition, column: str) -> kernels.Packed | None:
    """A number as it is stored, if the partition offers that."""
    offered = getattr(partition, "packed", None) if column in partition.schema.numeric else None
    return offered(column) if offered else None


def _stored(
    partition: Partition, column: str, packed: kernels.Packed | None
) -> tuple[NDArray[Any], Callable[[NDArray[Any]], kernels.Coded]]:
    """The `ordered` values in the form that is nearest at hand, and what codes them."""
    if column in partition.schema.levels:
        return partition.codes(column), lambda codes: kernels.Coded.of_integers(codes.astype(np.int32), gap=-1)
    if packed and (scaled := packed.integers()):
        return scaled[0], lambda integers: kernels.Coded.of_integers(integers, scaled[1])
    return np.ascontiguousarray(ordered(partition, column)), kernels.Coded.of
