"""CSV and other delimited text."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from metafw import Indices, InputError, Scan, kernels
from metafw.errors import counted
from metafw.notation import decimal_shown
from metafw.text import detect_encoding
from metafw.threads import prefetched
from metafw_plugins.sources.base import TEXT_MARKERS, FileShare
from metafw_plugins.sources.chunks import Chunk, TextFile
from metafw_plugins.sources.dialect import Dialect, detect_dialect

_HEAD_BYTES = 2**18
_CHUNK_BYTES = 20 * 2**20
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


class DelimitedShare(FileShare):
    format = "delimited text"
    honours = ("encoding", "separator", "skip")
    usual_markers = TEXT_MARKERS

    _recent: deque[tuple[int, Indices]]

    @cached_property
    def _file(self) -> TextFile:
        with self.location.open() as stream:
            head = stream.read(_HEAD_BYTES)
        encoding = self.options.encoding or detect_encoding(head)
        text = head.decode(encoding, "replace")
        if "\0" in text and len(_CONTROL.findall(text)) > 2 + len(text) / 50:
            raise InputError(f"{self.name} is not text, Parquet, Arrow or a workbook; export it as one of those")
        # A UTF-8 mark stands on the header's line, which is skipped, so such a file needs no decoding.
        encoding = "utf-8" if encoding == "utf-8-sig" else encoding
        return TextFile(
            self.name,
            encoding,
            bool(self.options.encoding),
            text.count("\r") > 1.5 * text.count("\n") and "\r\r\n" not in text,
        )

    @cached_property
    def _dialect(self) -> Dialect:
        # Asked for first, since in some file systems two open streams share one position.
        file = self._file
        with self.location.open() as stream:
            head = next(file.pieces(stream, _HEAD_BYTES + 200 * (self.options.skip or 0)), b"")
        text = head.decode("utf-8-sig", "replace")
        dialect = detect_dialect(text, self.options.separator_character, self.options.skip)
        if dialect is None:
            raise InputError(f"{self.name} has no header and no rows")
        self.notation.doubt_point = dialect.separator == ";"
        marked = pl.Series([cell for cell in dialect.sample if "," in cell or "." in cell], dtype=pl.String)
        self.notation.decimal = self.notation.decimal or decimal_shown(marked, favour_point=dialect.separator == ",")
        return dialect

    def header(self) -> Sequence[str]:
        return self._dialect.header

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[pl.DataFrame]:
        parser = _Parser(self, positions, scan)
        self._recent, read, short, first_short = deque(maxlen=6), 0, 0, 0
        file, dialect, size = self._file, self._dialect, _HEAD_BYTES if scan.sample else _CHUNK_BYTES
        with self.location.open() as stream, closing(prefetched(file.chunks(stream, dialect, size))) as chunks:
            for chunk in chunks:
                if chunk.blank.all():
                    continue
                frame = parser.parse(chunk)
                self._recent.append((read, chunk.lines[~chunk.blank]))
                if len(lacking := np.flatnonzero((chunk.cells < len(self.header())) & ~chunk.blank)):
                    short, first_short = short + len(lacking), first_short or chunk.lines[lacking[0]]
                    self.noticed["short"] = (
                        f"{self.name} has {counted(short, 'row')} with fewer cells than the header, first at line"
                        f" {first_short}. The absent cells count as missing; check that the file is complete."
                    )
                last_line = chunk.text[-1000:].decode(errors="ignore").strip().rpartition("\n")[2]
                self.notice_total(last_line.split(dialect.separator))
                read += frame.height
                yield frame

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


class _Parser:
    """Parses numbers directly while that works, and learns from each chunk where it does not."""

    def __init__(self, share: DelimitedShare, positions: Mapping[str, int], scan: Scan) -> None:
        self.share, self.dialect, self.positions = share, share._dialect, positions
        self.numeric = set(scan.numeric) & set(positions)
        self.whole: set[str] | None = None
        # Each marker costs a comparison in every cell, so only those that have been seen are looked for.
        self.markers = sorted(set(share.markers) & set(self.dialect.sample) - {""})

    def parse(self, chunk: Chunk) -> pl.DataFrame:
        frame = self._directly(chunk) if self.numeric and chunk.strict else None
        if frame is None:
            frame = self._by_polars(chunk, set()) if chunk.strict else None
            frame = self._by_python(chunk) if frame is None else frame
            self._learn(frame)
        return frame.filter(~chunk.blank) if chunk.blank.any() else frame

    def _directly(self, chunk: Chunk) -> pl.DataFrame | None:
        notation = self.share.notation
        # Where a point may mark thousands, polars would still read it as a decimal point.
        if (notation.decimal == "," or (notation.decimal is None and notation.doubt_point)) and b"." in chunk.text:
            return None
        # Integers parse faster. A column is taken for them until a chunk shows otherwise.
        frame = self._by_polars(chunk, self.numeric, self.whole) if self.whole else None
        if frame is None and (frame := self._by_polars(chunk, self.numeric)) is not None:
            whole = {name for name in self.numeric if kernels.narrowed(kernels.doubles(frame[name])).itemsize < 8}
            # Where they all were whole, some were written like 3.0.
            self.whole = whole if self.whole is None else set() if self.whole <= whole else self.whole & whole
        return frame

    def _by_polars(self, chunk: Chunk, numeric: Set[str], whole: Set[str] = frozenset()) -> pl.DataFrame | None:
        schema: dict[str, Any] = {f"c{k}": pl.String for k in range(self.dialect.width)}
        schema |= {f"c{self.positions[name]}": pl.Int32 if name in whole else pl.Float64 for name in numeric}
        try:
            frame = pl.read_csv(
                chunk.text,
                separator=self.dialect.separator,
                schema=schema,
                columns=sorted(set(self.positions.values())),
                null_values=self.markers[0] if len(self.markers) == 1 else self.markers or None,
                decimal_comma=bool(numeric) and self.share.notation.decimal == ",",
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            return None
        if frame.height != len(chunk.lines):
            return None
        return pl.DataFrame({name: frame[f"c{position}"] for name, position in self.positions.items()})

    def _by_python(self, chunk: Chunk) -> pl.DataFrame:
        lines = io.StringIO(chunk.text.decode().replace("\r\n", "\n").replace("\r", " "), newline="\n")
        rows = list(csv.reader(lines, delimiter=self.dialect.separator, skipinitialspace=True))[1:]
        if len(rows) != len(chunk.lines):
            raise InputError(f"{self.share.name}: the quotes after line {chunk.lines[0]} do not pair up; correct them")
        columns = {name: [cells[k] if k < len(cells) else None for cells in rows] for name, k in self.positions.items()}
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def _learn(self, frame: pl.DataFrame) -> None:
        for name in sorted(self.numeric):
            text = frame[name].str.strip_chars_start()
            plain = text.str.replace(",", ".", literal=True) if self.share.notation.decimal == "," else text
            odd = set(text.filter(plain.cast(pl.Float64, strict=False).is_null()).drop_nulls().unique().head(100)) - {
                ""
            }
            self.markers = sorted({*self.markers, *odd.intersection(self.share.markers)})
            if odd.difference(self.share.markers):
                self.numeric.remove(name)
