"""A stretch of a text file's lines, as a stream of its own."""

import io
from typing import IO, Any


def lines_between(stream: IO[bytes], start: int, stop: int) -> IO[bytes]:
    """The lines that begin at `start` or after it, and before `stop`."""
    first, end = (_line_from(stream, place) for place in (start, stop))
    stream.seek(first)
    return io.BufferedReader(_Limited(stream, end - first))


def _line_from(stream: IO[bytes], place: int) -> int:
    if not place:
        return 0
    stream.seek(place - 1)
    # A line may be of any length, and is refused only when it is read.
    while (part := stream.readline(2**20)) and not part.endswith(b"\n"):
        pass
    return stream.tell()


class _Limited(io.RawIOBase):
    def __init__(self, stream: Any, size: int) -> None:
        self._stream, self._left = stream, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        read: int = self._stream.readinto(memoryview(buffer)[: self._left]) if self._left else 0
        self._left -= read
        return read
