"""Excel workbooks. A sheet is read whole: it has a million rows at most."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import polars as pl

from metafw import InputError, OptionError, Scan
from metafw.errors import listed, quoted, suggestion
from metafw.notation import Decimal, decimal_shown
from metafw_plugins.sources.base import TEXT_MARKERS, FileShare
from metafw_plugins.sources.dialect import header_row

_DAY_ZERO_TO_1970 = datetime.timedelta(days=25_568)


@attrs.frozen(eq=False)
class _Sheet:
    """`cells` are text, and `numbers` has those stored as numbers. `lines` are the rows' numbers in the sheet."""

    name: str
    others: list[str]
    header: list[str]
    header_line: int
    cells: pl.DataFrame
    numbers: pl.DataFrame
    lines: pl.Series


def _from_1970(text: pl.Series) -> pl.Series:
    """Times of day and durations come as dates from Excel's day 0; elsewhere they count from 1970."""
    if not text.str.starts_with("1899-12-31 ").any():
        return text
    moments = text.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
    moved = (moments + _DAY_ZERO_TO_1970).dt.to_string("%Y-%m-%d %H:%M:%S%.f")
    return moved.fill_null(text) if (moments.dt.year() <= 1900).all() else text


class WorkbookShare(FileShare):
    format = "workbook"
    honours = ("skip", "sheet")
    usual_markers = TEXT_MARKERS

    @cached_property
    def _sheet(self) -> _Sheet:
        import fastexcel

        with self.location.open() as stream:
            content = stream.read()
        try:
            return self._load(fastexcel.read_excel(content))
        except fastexcel.FastExcelError as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{self.name} cannot be read as a workbook ({cause}); save it again as xlsx or CSV"
            ) from error

    def _load(self, book: Any) -> _Sheet:
        def load(name: str, kind: str) -> pl.DataFrame:
            return pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes=kind).to_polars())

        names = self._candidates(book)
        # A cover sheet, with a title or a few notes, is not the table.
        name = next((name for name in names if len(names) == 1 or min(load(name, "string").shape) > 1), names[0])
        cells = load(name, "string")
        if cells.is_empty():
            raise InputError(f"{self.name} has no header and no rows in sheet {quoted(name)}")
        filled = (
            cells.select(pl.any_horizontal(pl.all().str.strip_chars() != "")).to_series().fill_null(False).arg_true()
        )
        filled = filled.filter(filled >= (self.options.skip or 0))
        if filled.is_empty():
            raise InputError(f"{self.name} has no header and no rows in sheet {quoted(name)}")
        top = [[cell or "" for cell in row] for row in cells[filled[:300]].rows()]
        position = 0 if self.options.skip is not None else header_row(top)
        header, rows = [cell.strip() for cell in top[position]], filled[position + 1 :]
        others = [other for other in names if other != name]
        # The numeric reading also parses text, taking 1.234 for a fraction; the boolean one leaves text out.
        stored = zip(load(name, "float")[rows], load(name, "boolean")[rows], strict=True)
        numbers = pl.DataFrame([values.set(truths.is_null(), None) for values, truths in stored])
        return _Sheet(name, others, header, filled[position] + 1, cells[rows], numbers, rows + 1)

    def _candidates(self, book: Any) -> list[str]:
        names, wanted = list(book.sheet_names), self.options.sheet
        if wanted is None:
            return [
                name for name in names if len(names) == 1 or book.load_sheet(name, n_rows=0).visible == "visible"
            ] or names
        if wanted not in names and not (wanted.isdecimal() and 1 <= int(wanted) <= len(names)):
            raise OptionError("source.sheet", f"{self.name} has no sheet {quoted(wanted)}{suggestion(wanted, names)}")
        return [wanted if wanted in names else names[int(wanted) - 1]]

    def header(self) -> Sequence[str]:
        return self._sheet.header

    def rows(self) -> int:
        return self._sheet.cells.height

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[pl.DataFrame]:
        sheet = self._sheet
        if sheet.others:
            read = f"Only sheet {quoted(sheet.name)} of {self.name} was read"
            self.noticed["sheets"] = f"{read}, not {listed(sheet.others)}; source.sheet chooses."
        if sheet.cells.height:
            self.notice_total(sheet.cells.row(-1))
            self.notation.decimal = self.notation.decimal or self._decimal(sheet)
            yield pl.DataFrame({name: self._exact(sheet, position) for name, position in positions.items()})

    def _decimal(self, sheet: _Sheet) -> Decimal | None:
        """The mark of the numerals that are stored as text."""
        pairs = zip(sheet.cells.head(5_000), sheet.numbers.head(5_000), strict=True)
        return decimal_shown(pl.concat([text.filter(numbers.is_null()) for text, numbers in pairs]))

    def _exact(self, sheet: _Sheet, position: int) -> pl.Series:
        """As text, the reader rounds a number to nine places; its digits are restored from the numeric reading."""
        text, numbers = _from_1970(sheet.cells.to_series(position)), sheet.numbers.to_series(position)
        rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
        exact = numbers.cast(pl.String).zip_with(rounded, text).str.strip_suffix(" 00:00:00")
        if (self.notation.decimal or decimal_shown(exact.filter(numbers.is_null()))) != ",":
            return exact
        # Text cells have decimal commas, so the true numbers are written that way too.
        self.notation.decimal = ","
        return exact.str.replace(".", ",", literal=True).zip_with(numbers.is_not_null(), exact)

    def locate(self, row: int) -> str:
        return f"{self.name}, sheet {self._sheet.name}, row {self._sheet.lines[row]}"

    def detected(self) -> Mapping[str, Any]:
        return {**super().detected(), "sheet": self._sheet.name, "skip": self._sheet.header_line - 1}
