"""Rows that stay on a cluster's workers, and reach their partitions by the engine's own means. No polars here."""

import functools
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.executor import Exchange, Shelf
from metafw.data.spill import Run
from metafw.errors import RunError
from metafw.foundation.arrays import Bytes

HELD = "(held by a worker)"
_BUCKET_BYTES = 32 * 2**20


def described(runs: Sequence[Run]) -> list[Run]:
    """The runs without their bytes, for the driver. The offset's place is taken by their checksum."""
    return [attrs.evolve(run, place=HELD, offset=_checksum(run)) for run in runs]


def check_unchanged(name: str, runs: Sequence[Run], checksums: list[int]) -> None:
    """A lost worker's rows are read again, and must then be the same."""
    if list(map(_checksum, runs)) != checksums:
        raise RunError(f"{name} gave other rows when it was read again; run again, on a source that stays put")


def _checksum(run: Run) -> int:
    assert not isinstance(run.place, str)
    return zlib.crc32(run.place.data)


@attrs.frozen(eq=False)
class Route:
    """Where one share's groups go: the name and the bucket of each one's partition."""

    name: str
    checksums: list[int]
    homes: Mapping[int, tuple[str, int]]
    buckets: int

    def __str__(self) -> str:
        return f"dealing {self.name}"

    def split(self, runs: Sequence[Run]) -> list[dict[str, Bytes]]:
        check_unchanged(self.name, runs, self.checksums)
        segments = defaultdict[tuple[str, int], list[Bytes]](list)
        for run in runs:
            ends = np.cumsum(run.lengths)
            for group, segment in zip(run.groups.tolist(), np.split(np.asarray(run.place), ends[:-1]), strict=True):
                segments[self.homes[group]].append(segment)
        buckets: list[dict[str, Bytes]] = [{} for _ in range(self.buckets)]
        for (name, bucket), own in segments.items():
            buckets[bucket][name] = np.concatenate(own)
        return buckets


def _gathered(parts: Sequence[Mapping[str, Bytes]]) -> dict[str, Bytes]:
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([part[name] for part in parts if name in part]) for name in names}


@attrs.frozen(eq=False)
class Shuffled:
    """Implements `Workers` for the partitions' tasks, each of which runs beside its bucket of rows."""

    exchange: Exchange
    count: int
    held: Any
    buckets: Mapping[str, int]

    @classmethod
    def of(
        cls,
        exchange: Exchange,
        count: int,
        held: Any,
        shares: Sequence[tuple[str, Sequence[Run], Mapping[int, str]]],
        together: Sequence[Sequence[str]],
    ) -> "Shuffled":
        """`shares` has each one's name, its described runs and the partition of each of its groups.

        The partitions that are listed `together` share a bucket.
        """
        size = sum(int(run.lengths.sum()) for _, runs, _ in shares for run in runs)
        many = min(max(size // _BUCKET_BYTES, 4 * count), len(together))
        buckets = {name: k * many // len(together) for k, names in enumerate(together) for name in names}
        routes = [
            Route(name, [run.offset for run in runs], {k: (own, buckets[own]) for k, own in homes.items()}, many)
            for name, runs, homes in shares
        ]
        return cls(exchange, count, exchange.regroup(held, routes, Route.split, _gathered, many), buckets)

    def map(self, task: Callable[[Any, Shelf], Any], items: Sequence[Any]) -> Iterator[Any]:
        places = [self.buckets[item.reference.names[0]] for item in items]
        return self.exchange.map_beside(functools.partial(_with_rows, task), items, self.held, places)


def _with_rows(task: Callable[[Any, Shelf], Any], item: Any, shelf: Shelf, bucket: Mapping[str, Bytes]) -> Any:
    own = [bucket[name] for name in item.reference.names]
    reference = item.reference.within(own[0] if len(own) == 1 else np.concatenate(own))
    return task(attrs.evolve(item, reference=reference), shelf)
