"""Delimited text as chunks of whole records in UTF-8, each record checked against the header."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple, cast

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw import InputError, OptionError, kernels
from metafw.text import guess_encoding
from metafw_plugins.sources.cells.dialect import LONGEST_LINE, Dialect

HOLE, _LONGEST_PADDING = bytes(16), bytes(8192)
# A line takes some 30 bytes to keep track of, however short it is.
_MOST_LINES = 2_000_000
_ROOM = 2**16
_SPACES = re.compile(rb'("[^"]*")|(?<![^\n]) +| +(?=\r?\n)|( ) +')


class Piece(NamedTuple):
    """Whole lines. They are `plain` if no byte is NUL, a backslash or beyond ASCII."""

    text: bytearray
    plain: bool


@attrs.frozen(eq=False)
class Chunk:
    """The arrays are by record; `lines` count from 1, up to `last_line`."""

    text: bytearray
    lines: NDArray[np.int64]
    cells: NDArray[np.int32]
    blank: NDArray[np.bool_]
    strict: bool
    last_line: int

    def last_rows(self, count: int) -> list[str]:
        """The first line of each of the last records that are not blank."""
        wanted, start = self.lines[~self.blank][-count:].tolist(), len(self.text) - 1
        for _ in range(wanted[0], self.last_line + 1):
            start = self.text.rfind(b"\n", 0, max(start, 0))
        lines = self.text[start + 1 :].decode(errors="replace").split("\n")
        return [lines[line - wanted[0]].replace("\r", "") for line in wanted]


def _read(stream: IO[bytes], size: int) -> bytearray:
    """With room left for the rest of a usual line, so that adding it copies nothing."""
    piece = kernels.unset_bytes(size + _ROOM)
    del piece[size:]
    del piece[cast(io.BufferedIOBase, stream).readinto(piece) :]
    return piece


def _has_holes(text: bytearray) -> bool:
    """Fixed-width exports pad the cells of most rows with NUL. A crash or an unfinished copy leaves a few long runs."""
    if HOLE not in text:
        return False
    nul = np.frombuffer(text, np.uint8) == 0
    runs = np.count_nonzero(nul[1:] > nul[:-1]) + nul[0]
    return bool(runs <= max(text.count(b"\n") // 10, 1) or _LONGEST_PADDING in text or text.endswith(HOLE))


def doubled_quotes(text: bytes, *, pairs: bool = True) -> bytes:
    """Text with backslash escapes as RFC 4180 has it. With `pairs`, two backslashes become one."""
    return text.replace(b"\\\\", b"\0").replace(b'\\"', b'""').replace(b"\0", b"\\" if pairs else b"\\\\")


def escapes_quotes(text: bytes, separator: bytes) -> bool:
    """Whether more records are well formed if a backslash escapes a quote. It may also end a cell, as in a path."""

    def faults(text: bytes) -> int:
        used, _, records = kernels.scan_records(text, separator[0])
        return int(np.count_nonzero(records[:, 3])) + (used < len(text))

    return b'\\"' in text and faults(doubled_quotes(text)) < faults(text)


@attrs.define(eq=False)
class TextFile:
    """`legacy` is the code page of a file that looked like UTF-8 until some later line.

    `sure` is false if the encoding is a weak guess. With `backslashes`, a quote within quotes is written \\".
    `holes` tells whether NUL bytes have been met that are not padding.
    """

    name: str
    encoding: str
    declared: bool
    bare_returns: bool
    sure: bool = True
    legacy: str | None = None
    backslashes: bool = False
    holes: bool = False

    def pieces(self, stream: IO[bytes], size: Callable[[], int]) -> Iterator[Piece]:
        """UTF-8, if the file is what it seems, in pieces that end at a line break. `size` is asked for each."""
        if codecs.lookup(self.encoding).name == "utf-8" and not self.bare_returns:
            while piece := _read(stream, size()):
                yield self._ended(piece, stream.readline(LONGEST_LINE))
            return
        decoded = io.TextIOWrapper(stream, self.encoding, newline=None if self.bare_returns else "\n")
        try:
            while text := decoded.read(size()):
                yield self._ended(bytearray(text, "utf-8"), decoded.readline(LONGEST_LINE).encode())
        except UnicodeError as error:
            raise OptionError(
                "source.encoding", f"{self.name} is not all {self.encoding} text; set its encoding"
            ) from error

    def _ended(self, piece: bytearray, rest: bytes) -> Piece:
        if len(rest) >= LONGEST_LINE and rest.endswith(HOLE):
            raise InputError(f"{self.name} has megabytes of NUL bytes in the place of rows; fetch or export it again")
        if len(rest) >= LONGEST_LINE:
            raise InputError(f"{self.name} has a line of more than {LONGEST_LINE:,} bytes; is it a table?")
        piece += rest
        plain = kernels.is_plain(piece)
        if not plain and 0 in piece:
            self.holes = self.holes or _has_holes(piece)
            piece = piece.replace(b"\0", b"")
        return Piece(piece if piece.endswith(b"\n") else piece.rstrip(b"\x1a") + b"\n", plain)

    def chunks(self, stream: IO[bytes], dialect: Dialect, size: int) -> Iterator[Chunk]:
        separator, backslashes = dialect.separator.encode(), self.backslashes
        line, carried, unicode_seen, sizes = 0, b"", False, [min(size, 2 * _MOST_LINES)]
        for piece, plain in self.pieces(stream, sizes.pop):
            if line < dialect.header_end:
                *above, piece = piece.split(b"\n", dialect.header_end - line)
                line += len(above)
            # Unlike `isascii`, this releases the GIL.
            if not plain and np.frombuffer(piece, np.uint8).max(initial=0) > 127:
                piece, unicode_seen = self._checked(piece, line + carried.count(b"\n"), unicode_seen)
            if not (plain or backslashes) and ord("\\") in piece and escapes_quotes(carried + piece, separator):
                backslashes, carried = True, doubled_quotes(carried, pairs=False)
            if backslashes:
                # Where the escapes show late, labels keep their pairs of backslashes, as in the rows before.
                piece = bytearray(doubled_quotes(bytes(piece), pairs=self.backslashes))
            if separator == b" ":
                piece = bytearray(_SPACES.sub(rb"\1\2", piece))
            piece[:0] = carried
            used, lines, records = kernels.scan_records(piece, separator[0])
            carried = bytes(piece[used:])
            sizes.append(min(size, _MOST_LINES * (used + 1) // (lines + 1)))
            del piece[used:]
            if len(records):
                yield self._chunk(piece, records, line, line + lines, dialect)
            line += lines
            if len(carried) > LONGEST_LINE:
                break
        if carried:
            raise self._unclosed(line + 1)

    def _checked(self, piece: bytearray, line: int, unicode_seen: bool) -> tuple[bytearray, bool]:
        try:
            text = piece.decode(self.legacy or "utf-8")
            return (bytearray(text, "utf-8"), False) if self.legacy else (piece, True)
        except UnicodeDecodeError as error:
            if not (self.declared or self.legacy or unicode_seen or not piece[: error.start].isascii()):
                self.legacy, self.sure = guess_encoding(bytes(piece))
                return self._checked(piece, line, False)
            place = f"{self.name}:{line + piece.count(10, 0, error.start) + 1}"
            problem = f"{place} is not {self.legacy or 'UTF-8'} text, as the lines before it are"
            raise OptionError("source.encoding", f"{problem}; save the file in one encoding, or set it") from error

    def _chunk(self, text: bytearray, records: NDArray[np.int32], line: int, last: int, dialect: Dialect) -> Chunk:
        lines, cells, filled, quoting = (
            records[:, 0].astype(np.int64) + line + 1,
            records[:, 1],
            records[:, 2],
            records[:, 3],
        )
        if quoting.max() == kernels.Quoting.UNCLOSED:
            raise self._unclosed(lines[quoting.argmax()])
        if (extra := (filled > len(dialect.header)) | ((cells > dialect.width) & (filled > 0))).any():
            row = extra.argmax()
            found = (
                f"{self.name}:{lines[row]}: the row has {cells[row]} cells, but the header has {len(dialect.header)}"
            )
            raise InputError(
                f"{found}; put a value that contains {dialect.separator!r} in double quotes, or correct the row"
            )
        return Chunk(
            text=text,
            lines=lines,
            cells=cells,
            blank=filled == 0,
            strict=quoting.max() == kernels.Quoting.STRICT,
            last_line=last,
        )

    def _unclosed(self, line: int) -> InputError:
        return InputError(
            f'{self.name}:{line}: a quote opens here and is not closed; close it, and write an inner quote as ""'
        )
