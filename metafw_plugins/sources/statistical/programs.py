"""The formats of Stata, SPSS and SAS."""

import contextlib
import io
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import IO, Any

import polars as pl

from metafw import InputError, Scan
from metafw_plugins.sources.cautions import sheets_not_read
from metafw_plugins.sources.cells.totals import LabelledFrame
from metafw_plugins.sources.options import chosen_sheet
from metafw_plugins.sources.statistical import spss, times, transport
from metafw_plugins.sources.statistical.pages import Pages
from metafw_plugins.sources.statistical.parts import Damaged, Part, by_offset
from metafw_plugins.sources.statistical.share import BYTES_A_FRAME, StatisticalShare
from metafw_plugins.sources.statistical.stata import TaggedFile
from metafw_plugins.sources.statistical.text import BYTES, Decoder


class StataShare(StatisticalShare):
    """It declares no encoding. Since Stata 14 text should be UTF-8, but what came from older files often is not."""

    format, reader, families = "Stata", "read_dta", times.STATA

    def _parts(self, file: IO[bytes], used: Collection[int], rows: int) -> Iterator[Part]:
        self._notice_zeros(file)
        file.seek(0)
        if file.read(1) == b"<" and (tagged := TaggedFile(file)).has_long_strings:
            return tagged.parts(used, self.rows() or 0, rows, BYTES_A_FRAME)
        return by_offset(file, self.rows() or 0, rows)


class _DeclaringShare(StatisticalShare):
    """A format that declares its encoding. `_end` is where ReadStat stopped when it had read the metadata."""

    _end = 0

    def _described(self, file: IO[bytes]) -> Any:
        metadata, self._end = super()._described(file), file.tell()
        metadata.file_encoding = None
        # If the labels do not fit the encoding, it may well be wrong, and is guessed.
        with contextlib.suppress(InputError):
            metadata.file_encoding = self._read(file, metadataonly=True, encoding=None)[1].file_encoding
        return metadata


class SpssShare(_DeclaringShare):
    format, reader, families = "SPSS", "read_sav", times.SPSS

    def _parts(self, file: IO[bytes], used: Collection[int], rows: int) -> Iterator[Part]:
        self._notice_zeros(file)
        return spss.parts(file, self._end, self.rows(), rows, BYTES_A_FRAME)


class SpssPortableShare(StatisticalShare):
    """It is read whole, since nothing marks where a row begins. ReadStat decodes it, by a table in the file."""

    format, reader, families = "SPSS portable", "read_por", times.SPSS
    honours = ()

    def _parts(self, file: IO[bytes], used: Collection[int], rows: int) -> Iterator[Part]:
        yield Part(file, None)

    def _as_stored(self) -> dict[str, Any]:
        return {"disable_datetime_conversion": True}

    @cached_property
    def _decoder(self) -> Decoder:
        return _Decoded(self.name, None, ())


class _Decoded(Decoder):
    def names(self, texts: Sequence[str]) -> list[str]:
        return list(texts)

    def column(self, cells: pl.Series) -> pl.Series:
        return cells

    def use_labels(self, column: str, used: Sequence[str], among: Sequence[str]) -> None:
        pass


class SasTransportShare(StatisticalShare):
    """It may hold several tables, as a workbook has sheets."""

    format, reader, families = "SAS transport", "read_xport", times.SAS
    honours = ("encoding", "sheet")

    _member: transport.Member
    _others: list[str]

    def _described(self, file: IO[bytes]) -> Any:
        members = transport.members(file)
        names = [member.name for member in members]
        self._member = members[0 if self.options.sheet is None else chosen_sheet(self.options.sheet, names, self.name)]
        self._others = [member.name for member in members if member is not self._member]
        metadata = super()._described(io.BytesIO(self._member.head))
        if not (width := sum(metadata.variable_storage_width.values())):
            raise Damaged("it has no variables")
        metadata.number_rows = self._member.count(file, width)
        return metadata

    def _parts(self, file: IO[bytes], used: Collection[int], rows: int) -> Iterator[Part]:
        self._notice_zeros(file)
        width = sum(self._metadata.variable_storage_width.values())
        return self._member.parts(file, width, self.rows() or 0, min(rows, BYTES_A_FRAME // width + 1))

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        if self._others and self.options.sheet is None:
            self.noticed["sheets"] = sheets_not_read(self.name, "table", self._member.name, self._others)
        return super().read(positions, scan)


class SasShare(_DeclaringShare):
    """Its labels are in a catalogue beside it."""

    format, reader, families = "SAS", "read_sas7bdat", times.SAS

    _pages: Pages | None = None

    def _parts(self, file: IO[bytes], used: Collection[int], rows: int) -> Iterator[Part]:
        if (total := self.rows() or 0) <= rows:
            return by_offset(file, total, rows)
        self._pages = self._pages or Pages(file)
        return self._pages.parts(file, total, rows, BYTES_A_FRAME)

    @cached_property
    def _labels(self) -> Mapping[str, Mapping[Any, str]]:
        stem, folder = os.path.splitext(self.location.address)[0], os.path.dirname(self.location.address)
        for path in filter(os.path.isfile, (f"{stem}.sas7bcat", os.path.join(folder, "formats.sas7bcat"))):
            try:
                with open(path, "rb") as file:
                    formats = self._read(file, "read_sas7bcat", encoding=BYTES)[1].value_labels
            except InputError as error:
                raise InputError(
                    f"the catalogue {os.path.basename(path)} cannot be read ({error.__cause__}); move it away"
                ) from error
            labels = {_without_width(own): names for own, names in formats.items()}
            return {name: labels.get(_without_width(own), {}) for name, own in self._metadata.variable_to_label.items()}
        return {}


def _without_width(display: str) -> str:
    return display.rstrip("0123456789.").upper()
