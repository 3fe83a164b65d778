"""A partition's rows, seen in another order."""

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.mapper import Layout, Partition
from metafw.contracts.needs import Schema
from metafw.foundation.arrays import Floats, Indices, Keys


@attrs.frozen(eq=False)
class View:
    """Another partition's rows. A subclass changes something about them."""

    source: Partition

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def rows(self) -> int:
        return self.source.rows

    @property
    def schema(self) -> Schema:
        return self.source.schema

    @property
    def layout(self) -> Layout:
        return self.source.layout

    @property
    def wanted(self) -> frozenset[str]:
        return self.source.wanted

    def numbers(self, column: str) -> Floats:
        return self.source.numbers(column)

    def codes(self, column: str) -> Indices:
        return self.source.codes(column)

    def keys(self, column: str) -> Keys:
        return self.source.keys(column)


@attrs.frozen(eq=False)
class Reordered(View):
    """The rows that are in `order`."""

    order: Indices

    @property
    def rows(self) -> int:
        return len(self.order)

    def numbers(self, column: str) -> Floats:
        return self.source.numbers(column)[self.order]

    def codes(self, column: str) -> Indices:
        return self.source.codes(column)[self.order]

    def keys(self, column: str) -> Keys:
        return self.source.keys(column)[self.order]


def number_keys(keys: Keys) -> tuple[Indices, int]:
    """Each row's group, numbered in order of first appearance, and how many groups there are."""
    # With one exponent bit cleared, no key reads as NaN. Mixing comes first, or the keys of 0 and 2 would merge.
    groups, distinct = kernels.factorize((kernels.mix(keys, 0) & ~np.uint64(1 << 62)).view(np.float64))
    return groups, len(distinct)


def by_cluster(partition: Partition, cluster: str, within: Floats | None) -> tuple[Partition, Indices]:
    """The partition with each cluster's rows together and in the order of `within`, and where the clusters start."""
    groups, count = number_keys(partition.keys(cluster))
    order, sizes = kernels.group_order(groups, count)
    if within is not None and np.any((np.diff(within[order]) < 0) & (np.diff(groups[order]) == 0)):
        order = np.lexsort((within, groups))
    starts = np.append(0, np.cumsum(sizes))
    return (partition if np.all(order[1:] > order[:-1]) else Reordered(partition, order)), starts
