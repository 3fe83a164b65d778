"""Rows in compact runs, in memory or in a scratch file. A run holds one segment for each partition it has rows of."""

import contextlib
import functools
import io
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw import kernels
from metafw.errors import RunError, scratch_is_full
from metafw.foundation.arrays import Bytes, Floats, Indices, Keys
from metafw.foundation.threads import each_column

# With many partitions, batches are gathered until the segments are worth a read each.
_ROWS_A_SEGMENT = 256
_MOST_GATHERED = 96 * 2**20
# What a batch's column holds beside its values, which is most of it in a very wide table.
_ARRAY_BYTES = 1024
_SAMPLED, _SPARSE_SHARE = 1000, 0.7


@attrs.define(eq=False)
class Run:
    """`place` is the bytes, or the file that has them at `offset`. Segment s has `sizes[s]` rows of `groups[s]`, in
    `lengths[s]` bytes.

    A column with a few `decimals` is stored as whole numbers, without its point. One with a negative width is sparse.
    """

    place: Bytes | str
    offset: int
    widths: NDArray[np.int8]
    decimals: NDArray[np.int8]
    groups: Indices
    sizes: Indices
    lengths: Indices

    def columns(self) -> list[NDArray[Any]]:
        """The stored columns of a run that has one segment."""
        (rows,), data = self.sizes, np.empty(self.lengths[0], np.uint8)
        read_into(data, [self.place], [self.offset], [len(data)])
        widths, decimals = (own.astype(np.int64)[:, None] for own in (self.widths, self.decimals))
        offsets = kernels.piece_offsets(data, np.zeros(1, np.int64), self.sizes, widths)

        def column(offset: Indices, width: Indices, places: Indices) -> NDArray[Any]:
            if width[0] > 0 and not places[0]:
                return data[offset[0] :][: rows * width[0]].copy().view(f"i{width[0]}" if width[0] < 8 else np.float64)
            values = kernels.Packed(data, offset, self.sizes, width, places).values()
            return values if places[0] or width[0] == -8 else kernels.narrowed(values)

        return list(map(column, offsets, widths, decimals))


def read_into(out: Bytes, places: Sequence[Bytes | str], offsets: Sequence[int], lengths: Sequence[int]) -> None:
    """Fill `out` with these pieces, end to end. Pieces of one file are adjacent, so one is open at a time."""
    view, pieces = out, zip(places, offsets, lengths, strict=True)
    for path, run in itertools.groupby(pieces, lambda piece: piece[0] if isinstance(piece[0], str) else None):
        with _opened(path) if path else contextlib.nullcontext() as file:
            for place, offset, length in run:
                if not isinstance(place, str):
                    view[:length] = place[offset : offset + length]
                elif file and (file.seek(offset), file.readinto(view[:length].data)) != (offset, length):
                    raise RunError(f"the scratch file {place} was cut short during the run")
                view = view[length:]


def _opened(path: str) -> io.BufferedReader:
    try:
        return open(path, "rb")
    except FileNotFoundError as error:
        raise RunError(f"{path} is gone; executor.scratch must be a folder that all workers share") from error


@attrs.define(eq=False)
class Spill:
    """Keeps runs in memory while they fit in `room` bytes, and moves them all to the file `path()` once they do not.

    If it `keeps` those that did fit, only the later ones go to the file.
    """

    path: Callable[[], Path]
    room: int
    keeps: bool = False
    _held: list[Run] = attrs.field(factory=list)
    _file: Path | None = None
    _written: int = 0

    def add(self, run: Run) -> Run:
        self._held.append(run)
        self.room -= len(run.place)
        if self.room < 0:
            self._write()
        elif self.keeps:
            self._held.clear()
        return run

    def _write(self) -> None:
        self._file = self._file or self.path()
        try:
            with self._file.open("ab" if self._written else "wb") as file:
                for run in self._held:
                    assert not isinstance(run.place, str)
                    size = file.write(run.place.data)
                    run.place, run.offset, self._written = (
                        str(self._file),
                        self._written,
                        self._written + size,
                    )
        except OSError as error:
            raise scratch_is_full("rows", self._file.parent, error) from error
        self._held.clear()


@attrs.define(eq=False)
class RunWriter:
    """Orders one share's batches by partition."""

    spill: Spill
    runs: list[Run] = attrs.field(factory=list)
    _batches: list[tuple[Sequence[NDArray[Any]], Indices]] = attrs.field(factory=list)

    def add(self, columns: Sequence[NDArray[Any]], groups: Indices, count: int) -> None:
        """Rows whose group is negative are left out."""
        self._batches.append((columns, groups))
        rows = sum(len(groups) for _, groups in self._batches)
        size = rows * sum(c.itemsize for c in columns) + _ARRAY_BYTES * len(columns) * len(self._batches)
        if rows >= _ROWS_A_SEGMENT * count or size >= _MOST_GATHERED:
            self.flush()

    def flush(self) -> None:
        batches, self._batches = self._batches, []
        groups = _joined([groups for _, groups in batches]) if batches else np.zeros(0, np.int64)
        if (count := int(groups.max(initial=-1)) + 1) == 0:
            return
        by_column = zip(*(stored for stored, _ in batches), strict=True)
        compact = each_column(lambda pieces: _compact(_joined(pieces)), by_column, len(groups))
        columns, decimals = [column for column, _ in compact], np.array([places for _, places in compact], np.int8)
        order, sizes = kernels.group_order(groups, count)
        present, sparse = np.flatnonzero(sizes), [_is_sparse(column, len(order), count) for column in columns]
        widths = np.array([column.itemsize for column in columns], np.int8) * np.where(sparse, -1, 1).astype(np.int8)
        each = functools.partial(each_column, rows=len(order))
        packed, lengths = kernels.pack_segments(columns, order, sizes[present], sparse, each)
        run = Run(packed, 0, widths, decimals, groups=present, sizes=sizes[present], lengths=lengths)
        self.runs.append(self.spill.add(run))


def _compact(column: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """The keys of whole numbers are those numbers' bits, and come back the same."""
    return kernels.without_point(column.view(np.float64)) if column.itemsize == 8 else (column, 0)


def _is_sparse(column: NDArray[Any], rows: int, segments: int) -> bool:
    """Whether a bit for each row and the values that are present would take much less room, by a sample."""
    sample = column[:: len(column) // _SAMPLED + 1]
    present = np.count_nonzero(sample == sample if column.itemsize == 8 else sample != -(1 << 8 * column.itemsize - 1))
    return bool(present / len(sample) + (1 / 8 + 8 * segments / rows) / column.itemsize < _SPARSE_SHARE)


def _joined(pieces: Sequence[NDArray[Any]]) -> NDArray[Any]:
    if len(pieces) == 1:
        return pieces[0]
    if len({piece.dtype for piece in pieces}) == 1:
        return np.concatenate(pieces)
    return kernels.narrowed(np.concatenate([widened(piece) for piece in pieces]))


def widened(piece: NDArray[Any], decimals: int = 0) -> Floats:
    """The inverse of `kernels.narrowed`, and of `without_point`."""
    if piece.dtype == np.float64:
        return piece
    layout = np.array([[0], [len(piece)], [piece.itemsize], [decimals]], np.int64)
    return kernels.Packed(piece.view(np.uint8), *layout).values()


def dealt(hashes: Keys, count: int) -> Indices:
    """Each hash's partition. Changing this would change every random partitioning."""
    return (((hashes >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32)).astype(np.int64)
