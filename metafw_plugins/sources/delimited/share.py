"""CSV and other delimited text."""

import copy
import csv
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from typing import IO, Any

import attrs
import numpy as np
import polars as pl

from metafw import Caution, Indices, InputError, Scan, Share
from metafw.errors import counted
from metafw.text import Guess, guess_encoding
from metafw_plugins.sources.base import TEXT_MARKERS, FileShare
from metafw_plugins.sources.cautions import nul_bytes, weak_encoding
from metafw_plugins.sources.cells.dialect import MOST_COLUMNS, Dialect, detect_dialect, has_too_many_columns
from metafw_plugins.sources.cells.totals import (
    CLOSING_ROWS,
    Closing,
    Label,
    LabelledFrame,
    labels_among,
    may_name_a_total,
)
from metafw_plugins.sources.delimited.chunks import HOLE, TextFile, doubled_quotes, escapes_quotes
from metafw_plugins.sources.delimited.parsing import Parser
from metafw_plugins.sources.storage.ranges import lines_between

_HEAD_BYTES = 2**18
_CHUNK_BYTES = 20 * 2**20
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_NUL_RUN = re.compile(f"\0{{{len(HOLE)},}}")


class DelimitedShare(FileShare):
    format = "delimited text"
    honours = ("encoding", "separator", "skip")
    usual_markers = TEXT_MARKERS

    _recent: deque[tuple[int, Indices]]
    _first_short = 0
    _range: tuple[int, int] | None = None

    @cached_property
    def _file(self) -> TextFile:
        with self.location.open() as stream:
            head = stream.read(_HEAD_BYTES)
        encoding, sure = Guess(self.options.encoding) if self.options.encoding else guess_encoding(head)
        text = head.decode(encoding, "replace")
        # Long runs of NUL are padding or damage, which has its own warning.
        rest = _NUL_RUN.sub("", text) if "\0" in text else ""
        if len(_CONTROL.findall(rest)) > 2 + len(rest) / 50:
            raise InputError(
                f"{self.name} is not text, nor in another format that is read; export it as CSV or Parquet"
            )
        # A UTF-8 mark stands on the header's line, which is skipped, so such a file needs no decoding.
        encoding = "utf-8" if encoding == "utf-8-sig" else encoding
        return TextFile(
            name=self.name,
            encoding=encoding,
            declared=bool(self.options.encoding),
            bare_returns=text.count("\r") > 1.5 * text.count("\n") and "\r\r\n" not in text,
            sure=sure,
        )

    @cached_property
    def _dialect(self) -> Dialect:
        # Asked for first, since in some file systems two open streams share one position.
        file = self._file
        with self.location.open() as stream:
            first = next(file.pieces(stream, lambda: _HEAD_BYTES + 200 * (self.options.skip or 0)), None)
        head = bytes(first.text) if first else b""
        dialect = self._dialect_of(doubled_quotes(head))
        file.backslashes = escapes_quotes(head, dialect.separator.encode())
        if not file.backslashes and b"\\" in head:
            dialect = self._dialect_of(head)
        self.conventions.declared.doubt_point = dialect.separator == ";"
        return dialect

    def _dialect_of(self, head: bytes) -> Dialect:
        separator, skip = self.options.separator, self.options.skip
        if has_too_many_columns(head, separator, skip):
            raise InputError(f"{self.name} has more than {MOST_COLUMNS:,} columns; is it a table?")
        dialect = detect_dialect(head.decode("utf-8-sig", "replace"), separator, skip)
        if dialect is None:
            raise InputError(f"{self.name} has no header and no rows")
        return dialect

    def header(self) -> Sequence[str]:
        return self._dialect.header

    def first_cells(self, position: int) -> Sequence[str]:
        cells = (row[position].strip() for row in self._dialect.sample if position < len(row))
        return [cell for cell in cells if cell and cell not in self.markers]

    def split(self, readers: int) -> Sequence[Share]:
        """By bytes, where nothing needs the whole file: a closing total does, and so do backslash escapes."""
        file, count, size = self._file, self._piece_count(readers), self.location.size() or 0
        if count < 2 or not self._dialect or file.encoding != "utf-8" or file.bare_returns or file.backslashes:
            return [self]
        with self.location.open() as stream:
            stream.seek(max(size - _HEAD_BYTES, 0))
            last = stream.read().decode(errors="replace").strip().splitlines()[-CLOSING_ROWS:]
        if self._labels_in(last, len(last)):
            return [self]
        pieces = [copy.deepcopy(self) for _ in range(count)]
        for k, piece in enumerate(pieces):
            piece._range = size * k // count, size * (k + 1) // count
        return pieces

    @contextmanager
    def _rows(self) -> Iterator[tuple[IO[bytes], Dialect]]:
        with self.location.open() as stream:
            if self._range is None:
                yield stream, self._dialect
            else:
                above = 0 if self._range[0] else self._dialect.header_end
                yield lines_between(stream, *self._range), attrs.evolve(self._dialect, header_end=above)

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        file, dialect, size = self._file, self._dialect, _HEAD_BYTES if scan.sample else _CHUNK_BYTES
        numeric = {name: self.conventions.of(name) for name in positions if name in scan.numeric}
        parser = Parser(self.name, dialect, positions, numeric, self.markers)
        self._recent, read, short, first_short = deque(maxlen=6), 0, 0, 0
        with self._rows() as (stream, own), closing(parser.frames(file.chunks(stream, own, size))) as frames:
            for chunk, frame in frames:
                lines = chunk.lines[~chunk.blank]
                self._recent.append((read, lines))
                if len(lacking := np.flatnonzero(chunk.cells[~chunk.blank] < len(self.header()))):
                    if not short:
                        self._first_short, first_short = read + int(lacking[0]), lines[lacking[0]]
                    self._notice_short(short := short + len(lacking), first_short)
                if not file.sure and "encoding" not in self.noticed:
                    self._notice_guess(frame)
                read += frame.height
                yield LabelledFrame(
                    frame, {} if self._range else self._labels_in(chunk.last_rows(CLOSING_ROWS), frame.height)
                )
        if file.holes:
            self.noticed["holes"] = nul_bytes(
                f"{self.name} has a run of NUL bytes",
                "Any rows that stood there are lost, and a row that the run cuts may be wrong",
            )

    def _labels_in(self, lines: Sequence[str], height: int) -> dict[int, Label]:
        def cells(line: str) -> list[str]:
            return next(csv.reader([line], delimiter=self._dialect.separator, skipinitialspace=True))

        if not may_name_a_total("\n".join(lines)):
            return {}
        rows = [cells(line) if may_name_a_total(line) else [] for line in lines]
        return labels_among(rows, height)

    def _notice_short(self, count: int, first_line: int) -> None:
        self.noticed["short"] = Caution(
            "short-rows",
            f"{self.name} has {counted(count, 'row')} with fewer cells than the header, first at line"
            f" {first_line}. The absent cells count as missing; check that the file is complete.",
        )

    def _notice_guess(self, frame: pl.DataFrame) -> None:
        """A weak guess matters only where a used column has more than ASCII."""
        for text in (values for values in frame if values.dtype == pl.String):
            if len(examples := text.filter(text.str.contains(r"[^\x00-\x7f]"))):
                self.noticed["encoding"] = weak_encoding(self.name, self.detected()["encoding"], text.name, examples[0])
                return

    def _closed(self, closing: Closing) -> None:
        super()._closed(closing)
        if closing.first_left_out is not None and self._first_short >= closing.first_left_out:
            self.noticed.pop("short", None)

    def locate(self, row: int) -> str:
        # A copy, since the next frames are being read meanwhile.
        lines = [lines[row - first] for first, lines in self._recent.copy() if first <= row < first + len(lines)]
        return f"{self.name}:{lines[0]}" if lines else super().locate(row)

    def detected(self) -> Mapping[str, Any]:
        dialect, encoding = self._dialect, self._file.legacy or self._file.encoding
        return {
            **super().detected(),
            "encoding": encoding,
            "separator": dialect.separator,
            "skip": dialect.skip,
        }
