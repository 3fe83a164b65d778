"""What the readers of all file formats share."""

import os
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any, ClassVar

import polars as pl

import metafw
from metafw import Header, InputError, Scan, positions_of
from metafw.errors import quoted, suggestion
from metafw.foundation.threads import prefetched
from metafw.text.notation import Decimal, Notation, without_markers
from metafw_plugins.sources.cautions import nul_bytes
from metafw_plugins.sources.cells.conventions import Conventions
from metafw_plugins.sources.cells.totals import Closing, LabelledFrame
from metafw_plugins.sources.options import ReadingOptions
from metafw_plugins.sources.storage.locations import Location

TEXT_MARKERS = ("", "NA", "N/A", "#N/A", "NULL", "NaN", ".", "\\N", "nan", "null", "n/a")
_SMALLEST_PIECE, _LARGEST_PIECE, _PIECES_A_READER = 8 * 2**20, 256 * 2**20, 2
_WORTH_A_THREAD = 2**18
_ZEROS = 512


class FileShare(metafw.Share):
    """`honours` lists the reading options that mean something for the format.

    `remarks` are warnings that hold however the file is read, and `noticed` those of the latest reading.
    """

    format: ClassVar[str]
    honours: ClassVar[tuple[str, ...]] = ()
    usual_markers: ClassVar[tuple[str, ...]] = ("",)

    def __init__(self, location: Location, options: ReadingOptions) -> None:
        self.location, self.options, self.name = location, options, location.name
        self.markers = self.usual_markers if options.missing is None else tuple(options.missing)
        self.version = location.version
        self.conventions = Conventions(self.name, Notation(options.decimal, options.dates))
        self.remarks: list[str] = []
        self.noticed: dict[str, str] = {}

    @abstractmethod
    def header(self) -> Sequence[str]: ...

    @abstractmethod
    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        """Frames with the header's cells at these positions, under these names."""

    def first_cells(self, position: int) -> Sequence[str]:
        """The text in a column's first rows, in a format where numbers and dates may be written as text."""
        return ()

    def _piece_count(self, readers: int) -> int:
        """A few pieces for each reader even out their speeds."""
        size = self.location.size() or 0
        return max(
            min(_PIECES_A_READER * readers, size // _SMALLEST_PIECE) * (readers > 1), -(-size // _LARGEST_PIECE), 1
        )

    def _notice_zeros(self, file: IO[bytes]) -> None:
        """For a format that has no mark at its end, and in which NUL bytes pass for data."""
        file.seek(max(file.seek(0, os.SEEK_END) - _ZEROS, 0))
        if file.read() == bytes(_ZEROS):
            self.noticed["zeros"] = nul_bytes(
                f"{self.name} ends with {_ZEROS} or more NUL bytes",
                "Unless its last rows are 0 in every column, rows are wrong or lost",
            )

    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(name for name in self.header() if name), *self.location.constants]))

    def frames(self, scan: Scan) -> Iterator[pl.DataFrame]:
        with self.location.unchanging():
            yield from self._frames(scan)

    def _frames(self, scan: Scan) -> Iterator[pl.DataFrame]:
        header, self.noticed = Header(self.header()), {}
        constants = {
            name: without_markers(pl.Series([value], dtype=pl.String), self.markers)[0]
            for name, value in self.location.constants.items()
            if name in scan.columns and name not in header
        }
        constants |= {name: None for name in scan.optional - constants.keys() if not positions_of(name, header)}
        positions = {name: self._position(name, header) for name in scan.columns if name not in constants}
        quantities = [name for name in positions if name not in scan.labels]
        self.conventions.learn({name: self.first_cells(positions[name]) for name in quantities}, scan.labels)

        def rows() -> Iterator[LabelledFrame]:
            return self._unmarked(positions or {"\0first": 0}, scan)

        closing = Closing(self.name, lambda frame: self._as_numbers(frame, quantities), rows)
        for frame in closing.frames(rows()):
            yield frame.with_columns(pl.lit(value, pl.String).alias(name) for name, value in constants.items())
        self._closed(closing)

    def _unmarked(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        frames = self.read(positions, scan)
        if not self._is_small:
            # With two frames asked for, the parser goes straight on to the next and does not wait to be woken.
            frames = prefetched(frames, ahead=1 if scan.sample else 2)
        for rows in frames:
            columns = [without_markers(values, self.markers, self._decimal(values.name)) for values in rows.frame]
            yield LabelledFrame(pl.DataFrame(columns), rows.labels)

    @property
    def _is_small(self) -> bool:
        address = self.location.address
        return not self.location.remote and os.path.isfile(address) and os.path.getsize(address) < _WORTH_A_THREAD

    def _decimal(self, column: str) -> Decimal | None:
        notation = self.conventions.of(column)
        return notation.decimal or notation.usual_decimal

    def _as_numbers(self, frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
        columns = [
            self.numbers(values) if values.dtype == pl.String else values for values in map(frame.get_column, names)
        ]
        return pl.DataFrame([values.cast(pl.Float64).fill_nan(None) for values in columns])

    def _closed(self, closing: Closing) -> None:
        if closing.warning:
            self.noticed["total"] = closing.warning

    def _position(self, name: str, header: Sequence[str]) -> int:
        found = positions_of(name, header)
        if not found:
            raise InputError(
                f"{self.name} has no column {quoted(name)}{suggestion(name, [cell for cell in header if cell])}"
            )
        if len(found) > 1:
            places = " and ".join(str(position + 1) for position in found)
            raise InputError(
                f"{self.name}: the header has {quoted(name)} more than once, in columns {places}; rename one"
            )
        return found[0]

    def numbers(self, text: pl.Series) -> pl.Series:
        return self.conventions.of(text.name).numbers(text, self.name)

    def dates(self, text: pl.Series) -> pl.Series:
        return self.conventions.of(text.name).dates(text, self.name)

    def detected(self) -> Mapping[str, Any]:
        return {"format": self.format, **dict(self.conventions.detected())}

    def warnings(self) -> Sequence[str]:
        return [*self.remarks, *self.conventions.remarks.values(), *self.noticed.values()]
