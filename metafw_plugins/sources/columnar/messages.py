"""What an Arrow file or stream would expand to, from its messages. Neither polars nor pyarrow tells.

They are FlatBuffers, and the numbers of their fields are those of Arrow's Message.fbs and File.fbs.
"""

import os
import struct
from collections.abc import Iterator
from typing import IO, Any

import attrs

from metafw import InputError
from metafw_plugins.sources.storage.expansion import check_expansion

_DICTIONARY, _BATCH = 2, 3


def check_arrow(file: IO[bytes], name: str) -> None:
    size = file.seek(0, os.SEEK_END)
    try:
        expanded = sum(_expanded(file, *message) for message in _messages(file, size))
    except (struct.error, ValueError) as error:
        raise InputError(f"{name} is cut short or damaged (in a batch's header); fetch or export it again") from error
    check_expansion(name, size, expanded, "write it uncompressed or with lz4")


@attrs.frozen
class _Table:
    content: bytes
    place: int

    @classmethod
    def root(cls, content: bytes) -> "_Table":
        return cls(content, struct.unpack_from("<I", content)[0])

    def _at(self, form: str, place: int) -> int:
        return int(struct.unpack_from(f"<{form}", self.content, place)[0])

    def offset(self, field: int) -> int:
        """0 if the field is absent."""
        index, entry = self.place - self._at("i", self.place), 4 + 2 * field
        return self._at("H", index + entry) if entry < self._at("H", index) else 0

    def number(self, field: int, form: str) -> int:
        return self._at(form, self.place + offset) if (offset := self.offset(field)) else 0

    def child(self, field: int) -> "_Table":
        return _Table(self.content, self.place + self.offset(field) + self.number(field, "I"))

    def records(self, field: int, form: str) -> Iterator[tuple[Any, ...]]:
        start = self.child(field).place
        count = self._at("I", start) if self.offset(field) else 0
        return struct.iter_unpack(f"<{form}", self.content[start + 4 : start + 4 + count * struct.calcsize(form)])


def _messages(file: IO[bytes], size: int) -> Iterator[tuple[_Table, int]]:
    """Each with the place of its body."""
    file.seek(0)
    if file.read(6) == b"ARROW1":
        file.seek(max(size - 10, 0))
        file.seek(max(size - 10 - int.from_bytes(file.read(4), "little"), 0))
        footer = _Table.root(file.read())
        places = [place for field in (2, 3) for place, *_ in footer.records(field, "3q")]
        yield from filter(None, (_message(file, place, size) for place in places))
        return
    place = 0
    while found := _message(file, place, size):
        yield found
        place = found[1] + found[0].number(3, "Q")


def _message(file: IO[bytes], place: int, size: int) -> tuple[_Table, int] | None:
    if not 0 <= place <= size:
        raise ValueError
    file.seek(place)
    length = file.read(4)
    length = file.read(4) if length == b"\xff\xff\xff\xff" else length
    content = file.read(min(int.from_bytes(length, "little"), size))
    return (_Table.root(content), file.tell()) if content else None


def _expanded(file: IO[bytes], message: _Table, body: int) -> int:
    """A compressed buffer starts with its full length."""
    if (kind := message.number(1, "B")) not in (_DICTIONARY, _BATCH):
        return 0
    batch, total = message.child(2) if kind == _BATCH else message.child(2).child(1), 0
    for offset, length in batch.records(2, "2Q") if batch.offset(3) else ():
        file.seek(body + offset)
        total += max(struct.unpack("<q", file.read(8))[0], 0) if length else 0
    return total
