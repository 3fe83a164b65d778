"""What the readers of Stata, SPSS and SAS files share. ReadStat parses them, and hands over the values as stored."""

import contextlib
import struct
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import IO, Any, ClassVar

import polars as pl

from metafw import InputError, OptionError, Scan
from metafw.errors import needs_extra, quoted
from metafw.text.notation import without_markers
from metafw_plugins.sources.base import FileShare
from metafw_plugins.sources.cells.totals import LabelledFrame
from metafw_plugins.sources.statistical.parts import Damaged, Part
from metafw_plugins.sources.statistical.text import BYTES, Decoder, python_name
from metafw_plugins.sources.statistical.times import FARTHEST, Families, Moments, family_of

# ReadStat hands each cell over as a Python object.
_CELLS_A_FRAME = 2_000_000
BYTES_A_FRAME = 32 * 2**20
_SAMPLE_ROWS = 5_000
# Where a format does not state its rows, pyreadstat sets a megabyte aside for each column.
_COLUMNS_A_CALL = 250
_TYPES: dict[str, type[pl.DataType]] = {"string": pl.String, "float": pl.Float32, "double": pl.Float64}


class StatisticalShare(FileShare):
    """Declared and extended missing values arrive as nulls, and dates as dates. A labelled column keeps its codes."""

    reader: ClassVar[str]
    families: ClassVar[Families]
    honours: ClassVar[tuple[str, ...]] = ("encoding",)

    @abstractmethod
    def _parts(self, file: IO[bytes], used: Collection[int], rows: int) -> Iterator[Part]:
        """Of about so many rows each. The positions that are `used` are those in the header."""

    def header(self) -> Sequence[str]:
        return self._header

    def rows(self) -> int | None:
        rows: int | None = self._metadata.number_rows
        return rows if rows is not None and rows >= 0 else None

    def value_labels(self, column: str) -> Mapping[float, str]:
        if column in self.location.constants and column not in self._header:
            return {}
        labels = self._labels_of(self._metadata.column_names[self._position(column, self._header)])
        return dict(zip(labels, self._decoder.names(list(labels.values())), strict=True))

    def warnings(self) -> Sequence[str]:
        return [*super().warnings(), *self._decoder.doubts.values()]

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        stored = {name: self._metadata.column_names[k] for name, k in positions.items()}
        width = sum(self._metadata.variable_storage_width[own] for own in stored.values())
        most = _SAMPLE_ROWS if scan.sample else max(_CELLS_A_FRAME // len(stored), 1_000)
        done = 0
        with self._file() as file:
            for part in self._parts(file, set(positions.values()), max(min(most, BYTES_A_FRAME // (width + 1)), 1)):
                cells = self._cells(part, set(positions.values()))
                frame = pl.DataFrame([self._column(name, own, cells[own], done, scan) for name, own in stored.items()])
                if frame.height:
                    yield LabelledFrame(frame)
                done += frame.height
                if scan.sample:
                    return
        if self.rows() not in (None, done):
            raise InputError(f"{self.name} is cut short: it has {done:,} of its {self.rows():,} rows; fetch it again")

    def _cells(self, part: Part, used: Collection[int]) -> dict[str, list[Any]]:
        names = self._metadata.column_names
        cells = {names[k]: own for k, own in part.texts.items()}
        wanted = [names[k] for k in used if k not in part.texts]
        for start in range(0, len(wanted), _COLUMNS_A_CALL):
            columns = wanted[start : start + _COLUMNS_A_CALL]
            cells |= self._read(part.file, usecols=columns, row_offset=part.skip, row_limit=part.rows or 0)[0]
        return cells

    def _column(self, name: str, stored: str, cells: list[Any], first_row: int, scan: Scan) -> pl.Series:
        values = pl.Series(name, cells, _TYPES.get(self._metadata.readstat_variable_types[stored], pl.Int64))
        if values.dtype == pl.String:
            return self._decoder.column(values)
        if name in scan.labels and (labels := self._labels_of(stored)):
            used = [labels[code] for code in values.unique() if code in labels]
            self._decoder.use_labels(name, used, list(labels.values()))
        if (family := self._family(stored)) is None:
            return values
        counts = without_markers(values, self.markers).cast(pl.Float64).fill_nan(None)
        if len(far := (family.microseconds(counts).abs() > float(FARTHEST)).arg_true()):
            raise InputError(
                f"{self.locate(first_row + far[0])}: column {quoted(name)} holds dates or times, but has"
                f" {counts[far[0]]!r}, which is over 100,000 years away; correct it, or add it to source.missing"
            )
        return family.converted(counts).alias(name)

    def _family(self, stored: str) -> Moments | None:
        return family_of(self._metadata.original_variable_types[stored], self.families)

    def _labels_of(self, stored: str) -> dict[float, str]:
        labels = {} if self._family(stored) else self._labels.get(stored, {})
        # An extended missing value may have a label too, under a letter.
        return {float(code): label for code, label in labels.items() if not isinstance(code, str) and code == code}

    @property
    def _labels(self) -> Mapping[str, Mapping[Any, str]]:
        labels: Mapping[str, Mapping[Any, str]] = self._metadata.variable_value_labels
        return labels

    @cached_property
    def _header(self) -> list[str]:
        return self._decoder.names([name or "" for name in self._metadata.column_names])

    @cached_property
    def _decoder(self) -> Decoder:
        metadata = self._metadata
        texts = [*metadata.column_names, *metadata.column_labels]
        texts += [label for labels in metadata.value_labels.values() for label in labels.values()]
        declared = self.options.encoding or python_name(metadata.file_encoding)
        return Decoder(self.name, declared, [text for text in texts if text and not text.isascii()])

    @cached_property
    def _metadata(self) -> Any:
        with self._file() as file:
            return self._described(file)

    def _described(self, file: IO[bytes]) -> Any:
        return self._read(file, metadataonly=True)[1]

    @contextlib.contextmanager
    def _file(self) -> Iterator[IO[bytes]]:
        with self.location.on_disk() as path, open(path, "rb") as file:
            try:
                yield file
            except (Damaged, struct.error) as error:
                raise self._damaged(error) from error

    def _read(self, file: IO[bytes], reader: str | None = None, **options: Any) -> tuple[Any, Any]:
        try:
            import pyreadstat
        except ImportError as error:
            raise OptionError(
                "source.path", needs_extra(f"{self.name} is a {self.format} file, which", "stats")
            ) from error
        file.seek(0)
        try:
            cells, metadata = getattr(pyreadstat, reader or self.reader)(
                file, output_format="dict", **(options if reader else self._as_stored() | options)
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            raise self._damaged(error) from error
        return cells, metadata

    def _as_stored(self) -> dict[str, Any]:
        return {"encoding": BYTES, "disable_datetime_conversion": True}

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.name} cannot be read as a {self.format} file ({error}); fetch or export it again")
