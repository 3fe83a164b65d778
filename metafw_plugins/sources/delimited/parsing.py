"""From a chunk of delimited text to columns.

`Parser.frames` is the whole seam: checked records go in, and columns of numbers or text come out. It knows nothing of
files, and its callers nothing of how cells are cut and converted.
"""

import csv
import io
import re
from collections.abc import Generator, Iterable, Mapping, Sequence, Set
from contextlib import closing
from typing import Any

import polars as pl

from metafw import InputError, kernels
from metafw.foundation.threads import mapped
from metafw.text.notation import Notation
from metafw_plugins.sources.cells.dialect import Dialect
from metafw_plugins.sources.delimited.chunks import Chunk
from metafw_plugins.sources.delimited.plain import PlainParser

_LONE_RETURN = re.compile(r"\r(?!\n)")


class Parser:
    """Tries the compiled parser, then polars on numbers, then text, and learns from each chunk that comes to that.

    `numeric` has the notation of each column that may be given as numbers. The others are given as text.
    """

    def __init__(
        self,
        name: str,
        dialect: Dialect,
        positions: Mapping[str, int],
        numeric: Mapping[str, Notation],
        markers: Sequence[str],
    ) -> None:
        self.name, self.dialect, self.positions, self.notations = name, dialect, positions, numeric
        commas = {name for name, notation in numeric.items() if (notation.decimal or notation.usual_decimal) == ","}
        # polars takes one decimal mark for all columns.
        self.decimal_comma = bool(commas) and len(commas) == len(numeric)
        self.numeric = set(numeric) if self.decimal_comma else set(numeric) - commas
        self.whole: set[str] | None = None
        # Each marker costs a comparison in every cell, so only those that have been seen are looked for.
        self.possible_markers = markers
        self.markers = sorted(set(markers) & {cell for cells in dialect.sample for cell in cells} - {""})

    def frames(self, chunks: Iterable[Chunk]) -> Generator[tuple[Chunk, pl.DataFrame], None, None]:
        """Each chunk with its rows that are not blank. The compiled parser works ahead, on all cores."""
        attempts = ((chunk, self._plain()) for chunk in chunks if not chunk.blank.all())
        with closing(mapped(lambda attempt: attempt[1].parse(attempt[0]), attempts)) as outcomes:
            for (chunk, tried), found in outcomes:
                frame = self._settled(chunk, tried, found)
                yield chunk, frame.filter(~chunk.blank) if chunk.blank.any() else frame

    def _settled(self, chunk: Chunk, tried: PlainParser, frame: pl.DataFrame | None) -> pl.DataFrame:
        # The chunks before this one may have taught something since it was tried.
        if (plain := self._plain()) != tried:
            frame = plain.parse(chunk)
        if frame is None:
            return self._carefully(chunk)
        self._keep_mark(frame, {name for name in self.numeric if frame[name].dtype == pl.Float64})
        return frame

    def _plain(self) -> PlainParser:
        numeric = frozenset(self.numeric)
        point = all(self.notations[name].takes_point for name in numeric)
        return PlainParser(
            dialect=self.dialect,
            positions=self.positions,
            numeric=numeric,
            mark="," if self.decimal_comma else "." if point else "",
            markers=self.possible_markers,
        )

    def _carefully(self, chunk: Chunk) -> pl.DataFrame:
        frame = self._directly(chunk) if self.numeric and chunk.strict else None
        if frame is None:
            frame = self._by_polars(chunk, set()) if chunk.strict else None
            frame = self._by_python(chunk) if frame is None else frame
            self._learn(frame)
        return frame

    def _directly(self, chunk: Chunk) -> pl.DataFrame | None:
        # Where a point may mark thousands, polars would still read it as a decimal point.
        if not all(self.notations[name].takes_point for name in self.numeric) and b"." in chunk.text:
            return None
        # Integers parse faster. A column is taken for them until a chunk shows otherwise.
        frame = self._by_polars(chunk, self.numeric, self.whole) if self.whole else None
        if frame is None and (frame := self._by_polars(chunk, self.numeric)) is not None:
            whole = {name for name in self.numeric if kernels.narrowed(kernels.doubles(frame[name])).itemsize < 8}
            # Where they all were whole, some were written like 3.0.
            self.whole = whole if self.whole is None else set() if self.whole <= whole else self.whole & whole
            self._keep_mark(frame, self.numeric - whole)
        return frame

    def _keep_mark(self, frame: pl.DataFrame, names: Set[str]) -> None:
        """A column whose fractions were read with one mark must not go on with the other."""
        for name in names:
            if self.notations[name].decimal is None and (frame[name] != frame[name].floor()).any():
                self.notations[name].decimal = "," if self.decimal_comma else "."

    def _by_polars(self, chunk: Chunk, numeric: Set[str], whole: Set[str] = frozenset()) -> pl.DataFrame | None:
        schema: dict[str, Any] = {f"c{k}": pl.String for k in range(self.dialect.width)}
        schema |= {f"c{self.positions[name]}": pl.Int32 if name in whole else pl.Float64 for name in numeric}
        # polars would take a first row that is short for the header, and one that starts like zlib for an archive.
        header = f"{self.dialect.separator.join(schema)}\n".encode()
        try:
            frame = pl.read_csv(
                kernels.joined(header, chunk.text),
                separator=self.dialect.separator,
                schema=schema,
                columns=sorted(set(self.positions.values())),
                null_values=self.markers[0] if len(self.markers) == 1 else self.markers or None,
                decimal_comma=bool(numeric) and self.decimal_comma,
                truncate_ragged_lines=True,
            )
        except pl.exceptions.PolarsError:
            return None
        if frame.height != len(chunk.lines):
            return None
        return pl.DataFrame({name: frame[f"c{position}"] for name, position in self.positions.items()})

    def _by_python(self, chunk: Chunk) -> pl.DataFrame:
        # Python would end a record at a lone carriage return, so NUL stands in for it; a chunk has none of its own.
        lines = io.StringIO(_LONE_RETURN.sub("\0", chunk.text.decode()), newline="\n")
        rows = list(csv.reader(lines, delimiter=self.dialect.separator, skipinitialspace=True))
        if len(rows) != len(chunk.lines):
            raise InputError(f"{self.name}: the quotes after line {chunk.lines[0]} do not pair up; correct them")
        columns = {name: [cells[k] if k < len(cells) else None for cells in rows] for name, k in self.positions.items()}
        frame = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
        return frame.select(pl.all().str.replace_all("\0", "\r", literal=True))

    def _learn(self, frame: pl.DataFrame) -> None:
        for name in sorted(self.numeric):
            text = frame[name].str.strip_chars_start()
            plain = text.str.replace(",", ".", literal=True) if self.decimal_comma else text
            odd = set(text.filter(plain.cast(pl.Float64, strict=False).is_null()).drop_nulls().unique().head(100)) - {
                ""
            }
            self.markers = sorted({*self.markers, *odd.intersection(self.possible_markers)})
            if odd.difference(self.possible_markers):
                self.numeric.remove(name)
