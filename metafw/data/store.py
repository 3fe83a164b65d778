"""Partitions as references to stored rows, and loading one in a worker. This module does not import polars."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, overload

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
# A bundle is no larger than a usual partition, and there are enough of them to share among the workers.
_BUNDLE_ROWS, _BUNDLE_BYTES, _FEWEST_BUNDLES = 250_000, 24 * 2**20, 32


@attrs.frozen(eq=False, slots=False)
class Reference:
    """Where the rows are of one partition, or of a bundle with several `names`.

    Their bytes are stretches of these `lengths`, end to end. In those, segment s has `sizes[s]` rows in
    `spans[s]` bytes from `starts[s]`. `widths` and `decimals` are segments by slots.
    """

    names: tuple[str, ...]
    places: list[Bytes | str]
    offsets: Indices
    lengths: Indices
    starts: Indices
    spans: Indices
    sizes: Indices
    widths: NDArray[np.int8]
    decimals: NDArray[np.int8]
    shares: Indices

    def __str__(self) -> str:
        return f"partition{'s' * (len(self.names) > 1)} {self.name}"

    @property
    def name(self) -> str:
        return self.names[0] if len(self.names) == 1 else f"{self.names[0]} to {self.names[-1]}"

    @cached_property
    def data(self) -> Bytes:
        """Its stretches end to end, read once for all the analyses that visit it."""
        if len(self.places) == 1 and not isinstance(self.places[0], str):
            return self.places[0]
        data = np.empty(self.lengths.sum(), np.uint8)
        read_into(data, self.places, self.offsets.tolist(), self.lengths.tolist())
        return data

    def within(self, data: Bytes) -> "Reference":
        """The same rows, where `data` has the segments in their order."""
        starts = np.cumsum(self.spans) - self.spans
        return attrs.evolve(self, places=[data], offsets=starts[:1], lengths=np.array([len(data)]), starts=starts)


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
        self._spans = np.concatenate([run.lengths for run in self._runs])[order]
        self._offsets = np.concatenate([run.offset + np.cumsum(run.lengths) - run.lengths for run in self._runs])[order]
        self._starts = np.append(0, np.cumsum(segments[segments > 0]))
        self.names = tuple(names[k] for k in np.flatnonzero(segments).tolist())
        self.rows: Indices = np.add.reduceat(self._sizes, self._starts[:-1])
        self.row_bytes = int(np.abs(self._widths).sum(axis=1, dtype=np.int64).max())
        self.in_memory = not any(isinstance(run.place, str) for run in self._runs)
        self.bytes_held = sum(len(run.place) for run in self._runs if not isinstance(run.place, str))

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, k: int) -> Reference: ...
    @overload
    def __getitem__(self, k: slice) -> list[Reference]: ...
    def __getitem__(self, k: int | slice) -> Reference | list[Reference]:
        if isinstance(k, slice):
            return [self[position] for position in range(len(self))[k]]
        return self.bundle(range(k := range(len(self))[k], k + 1))

    def bundles(self) -> list[range]:
        """The positions in consecutive runs, which are longer than one only where the partitions are small.

        They follow from the rows alone, so that sums are taken in the same order under every executor.
        """
        most = min(_BUNDLE_ROWS, _BUNDLE_BYTES // (2 * self._widths.shape[1]), int(self.rows.sum()) // _FEWEST_BUNDLES)
        before, edges = np.append(0, np.cumsum(self.rows)), [0]
        while (first := edges[-1]) < len(self):
            edges.append(max(int(np.searchsorted(before, before[first] + most, "right")) - 1, first + 1))
        return list(map(range, edges, edges[1:]))

    def bundle(self, positions: range) -> Reference:
        own = slice(self._starts[positions.start], self._starts[positions.stop])
        runs, offsets, spans = self._run[own], self._offsets[own], self._spans[own]
        stretches = _adjoined(runs, offsets, spans) if len(positions) > 1 else None
        read, offsets, lengths, starts = stretches or (runs, offsets, spans, np.cumsum(spans) - spans)
        places, offsets = [self._runs[run].place for run in read.tolist()], offsets.copy()
        for k, place in enumerate(places if self.bytes_held else ()):
            # Only its own bytes, so that sending the reference to a worker does not send the others.
            if not isinstance(place, str):
                places[k], offsets[k] = place[offsets[k] : offsets[k] + lengths[k]], 0
        return Reference(
            names=self.names[positions.start : positions.stop],
            places=places,
            offsets=offsets,
            lengths=lengths,
            starts=starts,
            spans=spans,
            sizes=self._sizes[own],
            widths=self._widths[runs],
            decimals=self._decimals[runs],
            shares=self._shares[runs],
        )


def _adjoined(runs: NDArray[np.int32], offsets: Indices, lengths: Indices) -> tuple[Any, Indices, Indices, Indices]:
    """Neighbours in a run are read at once: each stretch's run, offset and length, and each segment's start."""
    order, starts = np.lexsort((offsets, runs)), np.empty_like(offsets)
    runs, offsets, lengths = runs[order], offsets[order], lengths[order]
    starts[order] = np.cumsum(lengths) - lengths
    firsts = np.flatnonzero(np.append(True, (runs[1:] != runs[:-1]) | (offsets[1:] != (offsets + lengths)[:-1])))
    return runs[firsts], offsets[firsts], np.add.reduceat(lengths, firsts), starts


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
        self._data, self._widths = reference.data, np.ascontiguousarray(reference.widths.T, np.int64)
        self._decimals = np.ascontiguousarray(reference.decimals.T, np.int64)
        self._offsets = kernels.piece_offsets(self._data, reference.starts, self._sizes, self._widths)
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
