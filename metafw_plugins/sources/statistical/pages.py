"""The pages of a SAS data set. A part is the pages that describe the columns, and a run of those with rows.

The format is not published. This follows Shotwell's "SAS7BDAT Database Binary Format", and counts as ReadStat does.
"""

import io
import struct
from collections.abc import Iterator, Sequence
from typing import IO, Any, Literal

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw_plugins.sources.statistical.parts import Part, by_offset, exactly

# A page's type.
_KIND, _DATA, _MIXED, _HAS_DELETED, _INDEX = 0x0F00, 0x0100, 0x0200, 0x0080, 0x9000
# What a page's pointer leads to.
_PLAIN, _MOVED_ROW, _COMPRESSED_ROW = 0, 3, 4
_ROW_SIZE, _COLUMN_SIZE = b"\xf7" * 4, b"\xf6" * 4


@attrs.frozen
class Page:
    """It `refers` to other pages for rows that outgrew it when they were edited."""

    rows: int
    describes: bool = False
    refers: bool = False


class Pages:
    def __init__(self, file: IO[bytes]) -> None:
        file.seek(0)
        start = exactly(file, 288)
        self._word, self._order = 8 if start[32] == 0x33 else 4, "<" if start[37] else ">"
        self._count_at = 204 + 4 * (start[35] == 0x33)
        header, self._size = struct.unpack_from(f"{self._order}2I", start, self._count_at - 8)
        self._header = start + exactly(file, header - len(start))
        self._row_bytes = self._mixed_rows = 0
        self._pages = [self._page(exactly(file, self._size)) for _ in range(self._number(start, self._count_at))]

    def parts(self, file: IO[bytes], total: int, rows: int, room: int) -> Iterator[Part]:
        """If the pages' rows do not add up, the file has a feature that is unknown here, and ReadStat does it all."""
        if sum(page.rows for page in self._pages) != total:
            yield from by_offset(file, total, rows)
            return
        describing, done = {k for k, page in enumerate(self._pages) if page.describes}, 0
        for run in self._runs(rows, room):
            count, chosen = sum(self._pages[k].rows for k in run), sorted(describing.union(run))
            if any(self._pages[k].refers for k in chosen):
                yield Part(file, count, done)
            else:
                yield Part(self._file_of(file, chosen), count, sum(self._pages[k].rows for k in chosen if k < run[0]))
            done += count

    def _runs(self, rows: int, room: int) -> Iterator[list[int]]:
        run, count = [], 0
        for k, page in enumerate(self._pages):
            if page.rows:
                run.append(k)
            if (count := count + page.rows) >= rows or len(run) * self._size >= room:
                yield run
                run, count = [], 0
        if run:
            yield run

    def _file_of(self, file: IO[bytes], pages: Sequence[int]) -> IO[bytes]:
        part = io.BytesIO(self._header)
        part.seek(self._count_at)
        part.write(len(pages).to_bytes(self._word, self._endian))
        part.seek(len(self._header))
        for k in pages:
            file.seek(len(self._header) + k * self._size)
            part.write(exactly(file, self._size))
        return part

    def _page(self, page: bytes) -> Page:
        kind, blocks, count = struct.unpack_from(f"{self._order}3H", page, 4 * self._word)
        start = 4 * self._word + 8
        if kind & _KIND == _DATA:
            return Page(blocks - self._deleted(page, kind, start, blocks))
        if kind & _INDEX:
            return Page(0)
        pointers = self._pointers(page, start, count)
        plain = pointers[pointers["kind"] == _PLAIN]
        described = [self._describes(page, offset) or not flag for offset, _, _, flag in plain.tolist()]
        moved, compressed = (int(np.count_nonzero(pointers["kind"] == own)) for own in (_MOVED_ROW, _COMPRESSED_ROW))
        rows = moved + compressed + described.count(False)
        if kind & _KIND == _MIXED:
            first = (start + count * pointers.itemsize + 7) // 8 * 8
            rows += self._mixed_rows - self._deleted(page, kind, first, self._mixed_rows)
        return Page(rows, any(described), moved > 0)

    def _pointers(self, page: bytes, start: int, count: int) -> NDArray[Any]:
        word = f"{self._order}u{self._word}"
        fields = {"names": ["offset", "length", "kind", "flag"], "formats": [word, word, "u1", "u1"]}
        layout: Any = {**fields, "itemsize": 3 * self._word}
        pointers: NDArray[Any] = np.frombuffer(page, np.dtype(layout), count, start)
        return pointers[pointers["length"] > 0]

    def _describes(self, page: bytes, offset: int) -> bool:
        """Whether a subheader has a signature. If not, it may be a row that did not shrink."""
        if page.startswith(_ROW_SIZE, offset):
            self._row_bytes, total, mixed = (self._number(page, offset + k * self._word) for k in (5, 6, 15))
            self._mixed_rows = min(total, mixed)
        signature = self._number(page, offset) - 256**self._word
        return page.startswith((_ROW_SIZE, _COLUMN_SIZE), offset) or signature in (-1026, -1024) or signature >= -8

    def _deleted(self, page: bytes, kind: int, first: int, rows: int) -> int:
        """A bit for each row follows the rows and the unused bytes."""
        if not kind & _HAS_DELETED:
            return 0
        start = first + rows * self._row_bytes + self._number(page, 3 * self._word)
        return (int.from_bytes(page[start : start + (rows + 7) // 8]) >> (-rows % 8)).bit_count()

    def _number(self, content: bytes, place: int) -> int:
        return int.from_bytes(content[place : place + self._word], self._endian)

    @property
    def _endian(self) -> Literal["little", "big"]:
        return "little" if self._order == "<" else "big"
