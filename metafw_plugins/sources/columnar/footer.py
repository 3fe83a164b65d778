"""What a Parquet file's columns would expand to, from its footer. polars does not tell, and pyarrow is optional.

The footer is in Thrift's compact protocol, and the numbers of its fields are those of parquet.thrift.
"""

import os
from collections.abc import Collection, Iterator
from typing import IO, Any, NamedTuple

from metafw import InputError
from metafw_plugins.sources.storage.expansion import check_expansion

_BYTE_ARRAYS = (6, 7)
_CELL, _GROUP_ALLOWED, _FILE_ALLOWED = 8, 2**29, 2**33


class _Chunk(NamedTuple):
    """One column of one row group."""

    column: str
    values: int
    text: int


def check_parquet(file: IO[bytes], name: str, columns: Collection[str]) -> None:
    """A row group is decoded whole, and a few bytes can stand for any number of equal values."""
    size = file.seek(0, os.SEEK_END)
    try:
        groups = [[chunk for chunk in group if chunk.column in columns] for group in _groups(file, size)]
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{name} is cut short or damaged (in its footer); fetch or export it again") from error
    cells = [sum(chunk.values for chunk in group) for group in groups]
    text = sum(chunk.text for group in groups for chunk in group)
    check_expansion(f"the text in {name}", size, text, "leave that column out, or write the file uncompressed")
    remedy = "write it with smaller row groups"
    check_expansion(f"a row group of {name}", size, _CELL * max(cells, default=0), remedy, _GROUP_ALLOWED)
    remedy = "give equal rows as one, with a weight"
    check_expansion(f"the used columns of {name}", size, _CELL * sum(cells), remedy, _FILE_ALLOWED)


def _groups(file: IO[bytes], size: int) -> Iterator[list[_Chunk]]:
    file.seek(size - 8)
    length = int.from_bytes(file.read(4), "little")
    file.seek(max(size - 8 - length, 0))
    for group in _Thrift(file.read(length)).record().get(4, ()):
        yield [
            _Chunk(own[3][0].decode(errors="replace"), own[5], own[6] if own[1] in _BYTE_ARRAYS else 0)
            for own in (chunk.get(3) for chunk in group[1])
            if own
        ]


class _Thrift:
    def __init__(self, content: bytes) -> None:
        self._content, self._place = content, 0

    def record(self) -> dict[int, Any]:
        fields, number = {}, 0
        while head := self._byte():
            number = number + (head >> 4) if head >> 4 else self._value(4)
            # A boolean field is all in its type.
            fields[number] = head & 15 == 1 if head & 15 < 3 else self._value(head & 15)
        return fields

    def _value(self, kind: int) -> Any:
        if 4 <= kind <= 6:
            return (folded := self._unsigned()) >> 1 ^ -(folded & 1)
        if kind == 12:
            return self.record()
        if kind in (9, 10):
            head = self._byte()
            return [self._value(head & 15) for _ in range(head >> 4 if head < 0xF0 else self._unsigned())]
        if kind <= 3:
            return self._byte()
        length = self._unsigned() if kind == 8 else {7: 8, 13: 16}[kind]
        self._place += length
        if self._place > len(self._content):
            raise IndexError
        return self._content[self._place - length : self._place]

    def _unsigned(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            number |= ((byte := self._byte()) & 127) << shift
            if byte < 128:
                return number
        raise ValueError

    def _byte(self) -> int:
        self._place += 1
        return self._content[self._place - 1]
