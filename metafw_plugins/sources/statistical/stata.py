"""Stata files with long strings (strL), which lie after the rows. The format is in Stata's `help dta`.

ReadStat loads them all for each batch of rows, and takes them for UTF-8 whatever the file's encoding.
"""

import array
import io
import struct
from collections.abc import Collection, Iterator
from typing import IO

import numpy as np

from metafw_plugins.sources.statistical.parts import Damaged, Part, exactly

_LONG = 32768
_WIDTHS = {_LONG: 8, 65526: 8, 65527: 4, 65528: 4, 65529: 2, 65530: 1}
# Entries of the file's map.
_TYPES, _DATA, _STRINGS = 2, 9, 10
_ENDING = (b"</data>", b"<strls></strls>", b"<value_labels></value_labels>", b"</stata_dta>")


class TaggedFile:
    """A file of Stata 13 or later."""

    def __init__(self, file: IO[bytes]) -> None:
        file.seek(0)
        start = file.read(2**12)
        self._file, self._release, self._order = file, int(start[28:31]), "<" if start[52:55] == b"LSF" else ">"
        self._count_at, self._map_at = start.index(b"</K><N>") + 7, start.index(b"</header><map>") + 14
        self._map = struct.unpack_from(f"{self._order}14Q", start, self._map_at)
        file.seek(0)
        self._head = exactly(file, self._map[_DATA] + len("<data>"))
        (count,) = struct.unpack_from(self._order + "HI"[self._release in (119, 121)], start, 70)
        self._types = struct.unpack_from(f"{self._order}{count}H", self._head, self._map[_TYPES] + 16)
        self._offsets = np.cumsum([0, *(_WIDTHS.get(kind, kind) for kind in self._types)]).tolist()

    @property
    def has_long_strings(self) -> bool:
        return _LONG in self._types

    def parts(self, used: Collection[int], total: int, rows: int, room: int) -> Iterator[Part]:
        long, width = [k for k in used if self._types[k] == _LONG], self._offsets[-1]
        strings = _Strings(self._file, self._map[_STRINGS], self._order, self._release) if long else None
        rows = max(min(rows, room // (width + len(long) * strings.usual if strings else width)), 1)
        for done in range(0, total, rows):
            self._file.seek(len(self._head) + done * width)
            content = exactly(self._file, (count := min(rows, total - done)) * width)
            cells = np.frombuffer(content, np.uint8).reshape(count, width)
            texts = {k: strings.at(cells[:, self._offsets[k] :][:, :8].tobytes()) for k in long} if strings else {}
            yield Part(self._file_of(content, count), count, texts=texts)

    def _file_of(self, content: bytes, count: int) -> IO[bytes]:
        head = bytearray(self._head)
        struct.pack_into(self._order + "IQ"[self._release > 117], head, self._count_at, count)
        places = len(head) + len(content) + np.cumsum([len(tag) for tag in _ENDING])
        struct.pack_into(f"{self._order}4Q", head, self._map_at + 8 * _STRINGS, *places)
        return io.BytesIO(b"".join([head, content, *_ENDING]))


class _Strings:
    """Where each long string is. It is known by the variable and the row in which it first appears."""

    def __init__(self, file: IO[bytes], start: int, order: str, release: int) -> None:
        self._file, self._order, self._release = file, order, release
        entry, found = struct.Struct(f"{order}I{'IQ'[release > 117]}BI"), array.array("Q")
        file.seek(start + len("<strls>"))
        while file.read(3) == b"GSO":
            variable, row, _, length = entry.unpack(file.read(entry.size))
            found.extend((self._key(variable, row), file.tell(), length))
            file.seek(length, io.SEEK_CUR)
        # The key 0 is the empty string.
        index = np.frombuffer(array.array("Q", [0, 0, 0]) + found, np.uint64).reshape(-1, 3)
        self._keys, self._places, self._lengths = index[index[:, 0].argsort()].T.copy()
        self.usual = int(self._lengths.mean())

    def _key(self, variable: int, row: int) -> int:
        """The eight bytes that stand for the string in a row, as a number."""
        bits = {117: 32, 118: 16, 120: 16}.get(self._release, 24)
        return (row << bits | variable if self._order == "<" else variable << 64 - bits | row) % 2**64

    def at(self, references: bytes) -> list[str]:
        keys, inverse = np.unique(np.frombuffer(references, f"{self._order}u8"), return_inverse=True)
        found = np.searchsorted(self._keys, keys, "right") - 1
        if (self._keys[found] != keys).any():
            raise Damaged("a long string is absent")
        texts = list(map(self._text, self._places[found].tolist(), self._lengths[found].tolist()))
        return [texts[k] for k in inverse.tolist()]

    def _text(self, place: int, length: int) -> str:
        self._file.seek(place)
        return exactly(self._file, length).partition(b"\0")[0].decode("latin-1")
