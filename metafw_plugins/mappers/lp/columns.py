"""A partition's columns as LP reads them: ordered numbers, and bins of them."""

from collections.abc import Sequence
from typing import Protocol

import attrs
import numpy as np

from metafw import MISSING_KEY, Floats, Indices, Partition, Schema, kernels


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
