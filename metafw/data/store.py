"""Partitions as references to stored rows, and loading one in a worker. This module does not import polars."""

from collections.abc import Mapping, Sequence
from typing import overload

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw import kernels
from metafw.contracts.mapper import Layout
from metafw.contracts.needs import Schema
from metafw.data.spill import Run, read_into
from metafw.foundation.arrays import Bytes, Floats, Indices, Keys

# The slot that marks an analysis's rows in a table that it shares.
OWN_ROWS = "flag", "rows"


@attrs.frozen(eq=False)
class Reference:
    """Where a partition's segments are. `widths` and `decimals` are segments by slots."""

    name: str
    places: list[Bytes | str]
    offsets: Indices
    sizes: Indices
    widths: NDArray[np.int8]
    decimals: NDArray[np.int8]
    shares: Indices

    def __str__(self) -> str:
        return f"partition {self.name}"

    @property
    def lengths(self) -> Indices:
        return np.asarray(self.sizes * self.widths.sum(axis=1, dtype=np.int64))


class References(Sequence[Reference]):
    """The partitions in order. A reference is made when it is asked for, since there may be very many segments."""

    def __init__(self, names: Sequence[str], runs: Sequence[Sequence[Run]], recodes: Sequence[Indices]) -> None:
        """`runs[s]` are share s's runs, and `recodes[s]` the position in `names` of each of its groups."""
        self._runs = [run for share in runs for run in share]
        self._shares = np.repeat(np.arange(len(runs)), [len(share) for share in runs])
        self._widths = np.array([run.widths for run in self._runs])
        self._decimals = np.array([run.decimals for run in self._runs])
        partitions = np.concatenate(
            [recodes[s][run.groups] for s, run in zip(self._shares.tolist(), self._runs, strict=True)]
        )
        order, segments = kernels.group_order(partitions, len(names))
        self._run = np.repeat(np.arange(len(self._runs), dtype=np.int32), [len(run.sizes) for run in self._runs])[order]
        self._sizes = np.concatenate([run.sizes for run in self._runs])[order]
        self._offsets = np.concatenate(
            [run.offset + (np.cumsum(run.sizes) - run.sizes) * run.row_bytes for run in self._runs]
        )[order]
        self._starts = np.append(0, np.cumsum(segments[segments > 0]))
        self.names = tuple(names[k] for k in np.flatnonzero(segments).tolist())
        self.rows: Indices = np.add.reduceat(self._sizes, self._starts[:-1])
        self.row_bytes = int(self._widths.sum(axis=1, dtype=np.int64).max())
        self.in_memory = not any(isinstance(run.place, str) for run in self._runs)
        self.bytes_held = sum(len(run.place) for run in self._runs) if self.in_memory else 0

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, k: int) -> Reference: ...
    @overload
    def __getitem__(self, k: slice) -> list[Reference]: ...
    def __getitem__(self, k: int | slice) -> Reference | list[Reference]:
        if isinstance(k, slice):
            return [self[position] for position in range(len(self))[k]]
        name, own = self.names[k], slice(self._starts[k], self._starts[k + 1])
        runs, offsets = self._run[own], self._offsets[own]
        places = [self._runs[run].place for run in runs.tolist()]
        reference = Reference(
            name=name,
            places=places,
            offsets=offsets,
            sizes=self._sizes[own],
            widths=self._widths[runs],
            decimals=self._decimals[runs],
            shares=self._shares[runs],
        )
        if isinstance(places[0], str):
            return reference
        # Only the partition's own bytes, so that sending the reference to a worker does not send the others.
        pieces = [
            place[first : first + length]
            for place, first, length in zip(places, offsets, reference.lengths, strict=True)
        ]
        return attrs.evolve(reference, places=pieces, offsets=np.zeros_like(offsets))


@attrs.frozen(eq=False)
class Recode:
    """A share's own code, from -1, has the position `table[starts[share] + code]` among the levels."""

    table: Indices
    starts: Indices

    @classmethod
    def of(cls, by_share: Sequence[Indices]) -> "Recode":
        lengths = np.array([len(positions) + 1 for positions in by_share])
        return cls(
            np.concatenate([np.append(-1, positions) for positions in by_share]),
            np.cumsum(lengths) - lengths + 1,
        )


@attrs.frozen(eq=False)
class Catalogue:
    """What a worker needs in order to read any partition."""

    slots: Mapping[tuple[str, str], int]
    recodes: Mapping[str, Recode]
    schema: Schema
    layout: Layout
    wanted: frozenset[str]

    @property
    def has_own_rows(self) -> bool:
        return OWN_ROWS in self.slots


class StoredPartition:
    """Implements `Partition`. Columns stay compact until they are asked for."""

    def __init__(self, reference: Reference, catalogue: Catalogue) -> None:
        self.name, self.rows = reference.name, int(reference.sizes.sum())
        self.schema, self.layout, self.wanted = catalogue.schema, catalogue.layout, catalogue.wanted
        self._catalogue, self._sizes, self._shares = catalogue, reference.sizes, reference.shares
        lengths, (first, *others) = reference.lengths, reference.places
        if others or isinstance(first, str):
            first = np.empty(lengths.sum(), np.uint8)
            read_into(first, reference.places, reference.offsets.tolist(), lengths.tolist())
        self._data, self._widths = first, np.ascontiguousarray(reference.widths.T, np.int64)
        self._decimals = np.ascontiguousarray(reference.decimals.T, np.int64)
        self._offsets = np.cumsum(lengths) - lengths + (np.cumsum(self._widths, axis=0) - self._widths) * self._sizes
        self._own: Indices | slice = slice(None)
        if catalogue.has_own_rows and not (flags := self._stored(*OWN_ROWS).values()).all():
            self._own = np.flatnonzero(flags)
            self.rows = len(self._own)

    def numbers(self, column: str) -> Floats:
        return self._stored("number", column).values()[self._own]

    def codes(self, column: str) -> Indices:
        recode = self._catalogue.recodes[column]
        return self._stored("category", column).looked_up(recode.table, recode.starts[self._shares])[self._own]

    def keys(self, column: str) -> Keys:
        return self._stored("key", column).values().view(np.uint64)[self._own]

    def packed(self, column: str) -> kernels.Packed:
        return (
            self._stored("number", column) if isinstance(self._own, slice) else kernels.Packed.of(self.numbers(column))
        )

    def _stored(self, form: str, column: str) -> kernels.Packed:
        if (slot := self._catalogue.slots.get((form, column))) is None:
            raise KeyError(f"the mapper's needs do not make {column!r} a {form}")
        return kernels.Packed(self._data, self._offsets[slot], self._sizes, self._widths[slot], self._decimals[slot])
