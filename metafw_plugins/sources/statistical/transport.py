"""The tables in a SAS transport file, which is written in records of 80 bytes (SAS's paper TS-140)."""

import io
import os
import re
from collections.abc import Iterator
from typing import IO

import attrs

from metafw_plugins.sources.statistical.parts import Damaged, Part, exactly

_RECORD = 80
_LIBRARY = 3 * _RECORD
_HEADING = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 |OBS    |OBSV8  ) HEADER RECORD!{7}")


@attrs.frozen
class Member:
    """`head` is a whole file without rows. The rows lie between `start` and `stop`."""

    name: str
    head: bytes
    start: int
    stop: int

    def count(self, file: IO[bytes], width: int) -> int:
        """Version 5 does not store it, and fills the last record with blanks."""
        stated = self.head[-32:-17].strip() if self.head[-60:-55] == b"OBSV8" else b""
        file.seek(last := max(self.stop - _RECORD + 1, self.start))
        filled = last - self.start + len(file.read(self.stop - last).rstrip(b" "))
        count = int(stated) if stated.isdigit() and int(stated) else -(-filled // width)
        if count * width > self.stop - self.start:
            raise Damaged("it ends within a row")
        return count

    def parts(self, file: IO[bytes], width: int, total: int, rows: int) -> Iterator[Part]:
        file.seek(self.start)
        for done in range(0, total, rows):
            count = min(rows, total - done)
            # ReadStat would take blank rows at the end for padding, so one that is not blank follows them.
            yield Part(io.BytesIO(self.head + exactly(file, count * width) + bytes(width)), count)


def members(file: IO[bytes]) -> list[Member]:
    if (size := file.seek(0, os.SEEK_END)) % _RECORD:
        raise Damaged("its last record is not whole")
    places = [*_headings(file), size]
    if len(places) < 3 or len(places) % 2 == 0:
        raise Damaged("a table's header is not whole")
    file.seek(0)
    library, found = file.read(_LIBRARY), []
    for top, rows, stop in zip(places[::2], places[1::2], places[2::2], strict=False):
        file.seek(top)
        head = exactly(file, rows + _RECORD - top)
        name = head[2 * _RECORD + 8 :][: 32 if b"MEMBV8" in head[:_RECORD] else 8]
        found.append(Member(name.decode("latin-1").strip(" \0"), library + head, rows + _RECORD, stop))
    return found


def _headings(file: IO[bytes]) -> Iterator[int]:
    """The places of the records that begin a table, and its rows."""
    place = file.seek(0)
    while block := file.read(_RECORD * 2**16):
        yield from (place + found.start() for found in _HEADING.finditer(block) if found.start() % _RECORD == 0)
        place += len(block)
