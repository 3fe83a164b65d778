"""A file as a series of small files of its own format.

ReadStat cannot go on where it stopped, and in most formats finds a row only by decoding all before it.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import IO

import attrs


class Damaged(Exception):
    """The file's structure is not that of its format."""


@attrs.frozen(eq=False)
class Part:
    """The `rows` of a `file` that follow the first `skip`; all of them if None.

    `texts` has the cells of the columns that ReadStat is not asked for, by position.
    """

    file: IO[bytes]
    rows: int | None
    skip: int = 0
    texts: Mapping[int, list[str]] = attrs.field(factory=dict)


def by_offset(file: IO[bytes], total: int, rows: int) -> Iterator[Part]:
    return (Part(file, min(rows, total - skip), skip) for skip in range(0, total, rows))


def exactly(file: IO[bytes], size: int) -> bytes:
    """A damaged header may claim any size, so no room is set aside for it."""
    pieces = (file.read(min(left, 2**26)) for left in range(size, 0, -(2**26)))
    if len(content := b"".join(itertools.takewhile(bool, pieces))) != size:
        raise Damaged("it ends too early")
    return content
