"""The rows of an SPSS system file, uncompressed. The format is in the PSPP developers' guide."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray

from metafw_plugins.sources.statistical.parts import Damaged, Part, exactly

_HEADER, _COMPRESSION, _CASES, _BIAS = 176, 72, 80, 84
_BLOCK = 2**20
# A cell takes eight bytes, and compressed it is one of these codes or a small whole number.
_PADDING, _END, _LITERAL, _SPACES, _MISSING = 0, 252, 253, 254, 255


def parts(file: IO[bytes], start: int, total: int | None, rows: int, room: int) -> Iterator[Part]:
    """The rows begin at `start`. A part has up to so many `rows`, and to about `room` bytes."""
    file.seek(0)
    head = exactly(file, start)
    order = "<" if head[64] in (2, 3) else ">"
    width = 8 * _cells_a_row(head, order)
    size, waiting = width * max(min(rows, room // width), 1), bytearray()
    for cells in _cells(file, head, order):
        waiting += cells
        while len(waiting) >= size and total != 0:
            count = size // width if total is None else min(size // width, total)
            yield _part(head, order, waiting[:size], count)
            del waiting[:size]
            total = None if total is None else total - count
        if total is not None and len(waiting) >= total * width:
            del waiting[total * width :]
            break
    if len(waiting) % width:
        raise Damaged("it ends within a row")
    if waiting:
        yield _part(head, order, waiting, len(waiting) // width)


def _part(head: bytes, order: str, cells: bytearray, count: int) -> Part:
    plain = bytearray(b"$FL2" + head[4:])
    struct.pack_into(f"{order}i", plain, _COMPRESSION, 0)
    struct.pack_into(f"{order}i", plain, _CASES, count)
    return Part(io.BytesIO(plain + cells), count)


def _cells_a_row(head: bytes, order: str) -> int:
    """There is a record for each. The header has a count too, which some programs get wrong."""
    place, count = _HEADER, 0
    while struct.unpack_from(f"{order}i", head, place)[0] == 2:
        labelled, missing = struct.unpack_from(f"{order}2i", head, place + 8)
        label = 4 + (struct.unpack_from(f"{order}I", head, place + 32)[0] + 3) // 4 * 4 if labelled else 0
        place, count = place + 32 + label + 8 * abs(missing), count + 1
    if not count:
        raise Damaged("it has no variables")
    return count


def _cells(file: IO[bytes], head: bytes, order: str) -> Iterator[bytes]:
    (compression,) = struct.unpack_from(f"{order}i", head, _COMPRESSION)
    blocks = _inflated(file, order) if compression == 2 else iter(lambda: file.read(_BLOCK), b"")
    return _expanded(blocks, order, *struct.unpack_from(f"{order}d", head, _BIAS)) if compression else blocks


def _inflated(file: IO[bytes], order: str) -> Iterator[bytes]:
    """A .zsav has zlib streams, one after another, up to an index of them."""
    _, end, _ = struct.unpack(f"{order}3q", exactly(file, 24))
    packed = b""
    while packed or file.tell() < end:
        stream = zlib.decompressobj()
        while not stream.eof:
            packed = packed or exactly(file, max(min(_BLOCK, end - file.tell()), 1))
            yield stream.decompress(packed, _BLOCK)
            packed = stream.unused_data if stream.eof else stream.unconsumed_tail


def _expanded(blocks: Iterator[bytes], order: str, bias: float) -> Iterator[bytes]:
    """Each group of eight codes is followed by those of its cells that are literal."""
    meanings = (np.arange(256) - bias).astype(f"{order}f8")
    meanings[_MISSING], meanings.view(np.uint64)[_SPACES] = np.nan, int.from_bytes(b" " * 8)
    rest = b""
    for block in blocks:
        text = rest + block
        words = np.frombuffer(text, np.uint64, len(text) // 8)
        starts, used = _groups(words.view(np.uint8))
        codes, rest = words[starts].view(np.uint8), text[8 * used :]
        cells = meanings.view(np.uint64)[codes]
        cells[codes == _LITERAL] = np.delete(words[:used], starts)
        ends = np.flatnonzero(codes == _END)
        stop = ends[0] if len(ends) else len(codes)
        yield cells[:stop][codes[:stop] != _PADDING].tobytes()
        if len(ends):
            return
    if rest.strip(b"\0\x1a\r\n "):
        raise Damaged("it ends within a row")


def _groups(octets: NDArray[np.uint8]) -> tuple[NDArray[np.intp], int]:
    """The words at which the whole groups start, and how many words they take."""
    steps = (np.bitwise_count((octets == _LITERAL).view(np.uint64)) + 1).tobytes()
    starts, place, count = [], 0, len(steps)
    while place < count:
        starts.append(place)
        place += steps[place]
    if place > count:
        place = starts.pop()
    return np.array(starts, np.intp), place
