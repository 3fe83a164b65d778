"""A partition's columns as LP reads them: ordered numbers, beside the response."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import attrs
import numpy as np

from metafw import MISSING_KEY, Floats, Indices, Keys, Partition, Schema, kernels
from metafw.regression import number_keys

T = TypeVar("T")
_GAP = np.iinfo(np.int32).min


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


def coded(partition: Partition, column: str) -> kernels.Coded:
    """The `ordered` values, straight from the stored integers where the partition offers those."""
    if column in partition.schema.levels:
        return kernels.Coded.of_integers(partition.codes(column).astype(np.int32), -1)
    packed = getattr(partition, "packed", None) if column in partition.schema.numeric else None
    if packed and (stored := packed(column).integers()):
        return kernels.Coded.of_integers(stored[0], _GAP, stored[1])
    return kernels.Coded.of(ordered(partition, column))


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
    """A partition's rows, or those of several of these `sizes`, with the response, weights and clusters."""

    def __init__(self, mapper: Ranker, partition: Partition, sizes: Indices | None = None) -> None:
        self.partition, self.sizes = partition, np.array([partition.rows]) if sizes is None else sizes
        self.y, self.weights = np.ascontiguousarray(ordered(partition, mapper.response)), weights_of(mapper, partition)
        clusters = _numbered(partition.keys(mapper.cluster)) if mapper.cluster else None
        self.responses = kernels.Responses(self.y, self.weights, clusters, mapper.repeats, self.sizes)
        self._response = mapper.response
        self._latest: dict[str, kernels.Coded] = {}

    def coded(self, name: str) -> kernels.Coded:
        if gappy := flagged(self.partition.schema, name):
            return self.coded(gappy).gaps()
        if name not in self._latest:
            self._latest = {name: coded(self.partition, name)}
        return self._latest[name]

    def in_turn(self, names: Sequence[str], work: Callable[[int], T]) -> tuple[T, ...]:
        """`work` for each position. A flag takes its turn with its column, which is then read only once."""
        columns = [flagged(self.partition.schema, name) or name for name in names]
        done = {k: work(k) for k in sorted(range(len(names)), key=columns.__getitem__)}
        return tuple(done[k] for k in range(len(names)))

    def binned(self, bins: Bins) -> Indices:
        """Each row's bin."""
        if bins.column == self._response:
            return bins.of(self.responses.values)[self.responses.codes]
        column = self.coded(bins.column)
        return column.spread(bins.of(column.values), len(bins))


def _numbered(keys: Keys) -> Indices:
    """A cluster's rows mostly lie together, so only the first of each run is looked up."""
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    return np.repeat(number_keys(keys[starts])[0], np.diff(starts, append=len(keys)))
