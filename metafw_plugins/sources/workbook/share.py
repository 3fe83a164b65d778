"""Excel workbooks. A sheet is read whole: it has a million rows at most."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import polars as pl

from metafw import Caution, InputError, Scan
from metafw.errors import listed, quoted
from metafw.text.notation import without_markers
from metafw_plugins.sources.base import TEXT_MARKERS, FileShare
from metafw_plugins.sources.cautions import sheets_not_read
from metafw_plugins.sources.cells.dialect import header_row
from metafw_plugins.sources.cells.totals import CLOSING_ROWS, LabelledFrame, labels_among
from metafw_plugins.sources.options import chosen_sheet
from metafw_plugins.sources.workbook.extent import Extent
from metafw_plugins.sources.workbook.grid import Grid, clock_times

_FIRST_ROWS = 300


@attrs.frozen(eq=False)
class _Sheet:
    """`cells` are text, and `numeric` marks those stored as numbers. `lines` are the rows' numbers in the sheet."""

    name: str
    others: list[str]
    header: list[str]
    header_line: int
    cells: pl.DataFrame
    numeric: pl.DataFrame
    lines: pl.Series
    merges_known: bool


class WorkbookShare(FileShare):
    format = "workbook"
    honours = ("skip", "sheet")
    usual_markers = TEXT_MARKERS

    @cached_property
    def _sheet(self) -> _Sheet:
        from python_calamine import CalamineError, CalamineWorkbook

        with self.location.on_disk() as path, open(path, "rb") as file:
            extent = Extent(file, self.name, os.path.getsize(path)) if file.read(2) == b"PK" else None
            file.seek(0)
            try:
                return self._load(CalamineWorkbook.from_filelike(file), extent)
            except CalamineError as error:
                cause = str(error).partition("\n")[0]
                raise InputError(
                    f"{self.name} cannot be read as a workbook ({cause}); save it again as xlsx or CSV"
                ) from error

    def _load(self, book: Any, extent: Extent | None) -> _Sheet:
        def loaded(name: str) -> Any:
            if extent:
                extent.check(name)
            return book.get_sheet_by_name(name)

        names = self._candidates(book)
        # A cover sheet, with a title or a few notes, is not the table.
        tables = (sheet for sheet in map(loaded, names) if min(sheet.height, sheet.width) > 1)
        sheet = next(tables, None) or loaded(names[0])
        grid = Grid.of(sheet)
        filled = grid.filled_rows(first=self.options.skip or 0)
        if filled.is_empty():
            raise InputError(f"{self.name} has no header and no rows in sheet {quoted(sheet.name)}")
        top = [[cell or "" for cell in row] for row in grid.cells[filled[:_FIRST_ROWS]].rows()]
        position = 0 if self.options.skip is not None else header_row(top)
        line, rows = filled[position], filled[position + 1 :]
        grid = grid.unmerged(header=line)
        header = [(cell or "").strip() for cell in grid.cells.row(line)]
        others = [other for other in names if other != sheet.name]
        cells, numeric = grid.cells[rows], grid.numeric[rows]
        return _Sheet(
            name=sheet.name,
            others=others,
            header=header,
            header_line=line + 1,
            cells=cells,
            numeric=numeric,
            lines=rows + 1,
            merges_known=grid.merges is not None,
        )

    def _candidates(self, book: Any) -> list[str]:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        names, wanted = list(book.sheet_names), self.options.sheet
        if wanted is None:
            shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
            return [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown] or names
        return [names[chosen_sheet(wanted, names, self.name)]]

    def header(self) -> Sequence[str]:
        return self._sheet.header

    def rows(self) -> int:
        return self._sheet.cells.height

    def first_cells(self, position: int) -> Sequence[str]:
        text = self._sheet.cells.to_series(position).filter(~self._sheet.numeric.to_series(position))
        return [cell for cell in text.drop_nulls().head(_FIRST_ROWS) if cell.strip() not in ("", *self.markers)]

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        sheet = self._sheet
        if sheet.others:
            self.noticed["sheets"] = sheets_not_read(self.name, "sheet", sheet.name, sheet.others)
        if sheet.cells.height:
            frame = pl.DataFrame([self._column(name, position) for name, position in positions.items()])
            if not sheet.merges_known and (gapped := [values.name for values in frame if values.has_nulls()]):
                self.noticed["merges"] = Caution(
                    "merged-cells",
                    f"The empty cells in {listed(map(quoted, gapped))} of {self.name} count as missing. If some are"
                    " merged with the cell above, save the file as xlsx, in which merges are read.",
                )
            yield LabelledFrame(frame, labels_among(sheet.cells.tail(CLOSING_ROWS).rows(), frame.height))

    def _column(self, name: str, position: int) -> pl.Series:
        """Stored numbers are written with the decimal mark of the numerals that the column has as text."""
        text, numeric = (
            clock_times(self._sheet.cells.to_series(position).alias(name)),
            self._sheet.numeric.to_series(position),
        )
        if not numeric.any():
            return text
        notation = self.conventions.of(name)
        notation.numbers(without_markers(text.filter(~numeric), self.markers), self.name)
        if not text.filter(numeric).str.contains(".", literal=True).any():
            return text
        notation.decimal = notation.decimal or "."
        return text.str.replace(".", notation.decimal, literal=True).zip_with(numeric, text)

    def locate(self, row: int) -> str:
        return f"{self.name}, sheet {self._sheet.name}, row {self._sheet.lines[row]}"

    def detected(self) -> Mapping[str, Any]:
        return {**super().detected(), "sheet": self._sheet.name, "skip": self._sheet.header_line - 1}
