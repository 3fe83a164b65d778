"""What a workbook would expand to. calamine holds each cell between a sheet's corners, and a copy of each text."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

from metafw_plugins.sources.storage.expansion import check_expansion

_CELL = 32
_REMEDY = "save the sheet as CSV"
_PLACE = re.compile(rb' r="([A-Z]{1,3})(\d{1,10})"')
_SHARED = re.compile(rb' t="s"[^>]*>\s*<(?:\w+:)?v>(\d{1,10})<')
_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([ /][^>]*)?>")
_REPEATS = re.compile(rb'-repeated="(\d{1,18})"')
_LONG_TEXT = 200


class Extent:
    """Of a workbook that is a zip archive. Sheets are looked into in xlsx, xlsm and ods."""

    def __init__(self, content: IO[bytes], name: str, size: int) -> None:
        self._archive, self._name, self._size = zipfile.ZipFile(content), name, size
        check_expansion(name, size, sum(member.file_size for member in self._archive.infolist()), _REMEDY)
        # All sheets of an OpenDocument file are loaded when it is opened.
        if "content.xml" in self._archive.namelist():
            cells = sum(_open_document_sheets(self._blocks("content.xml", b">")))
            check_expansion(f"the {cells:,} cells of {name}", size, _CELL * cells, _REMEDY)

    def check(self, sheet: str) -> None:
        if (member := self._member_of(sheet)) is None:
            return
        long, text = self._long_texts(), 0
        columns, last_row = set[bytes](), 0
        for block in self._blocks(member, b"row>"):
            for cell in filter(None, map(_last_filled, block.split(b"row>"))):
                columns.add(cell[1])
                last_row = max(last_row, int(cell[2]))
            text += sum(long.get(index, 0) for index in _SHARED.findall(block)) if long else 0
        last_column, where = max(columns, key=_column_number, default=b""), f"sheet {sheet} of {self._name}"
        reach = f"{where}, which reaches to column {last_column.decode()} and row {last_row:,},"
        cells_held = _column_number(last_column) * last_row
        check_expansion(reach, self._size, _CELL * cells_held, "delete the cells that lie far from the table")
        check_expansion(f"the text in {where}", self._size, text, _REMEDY)

    def _member_of(self, sheet: str) -> str | None:
        try:
            book, links = (
                ElementTree.fromstring(self._archive.read(f"xl/{name}"))
                for name in ("workbook.xml", "_rels/workbook.xml.rels")
            )
        # It is in another format, or calamine will name the fault.
        except (KeyError, ElementTree.ParseError):
            return None
        named = [one for one in book.iterfind("{*}sheets/{*}sheet") if one.get("name") == sheet]
        ids = {value for one in named for key, value in one.items() if key.endswith("}id")}
        targets = [posixpath.join("/xl", link.get("Target", ""))[1:] for link in links if link.get("Id") in ids]
        return next((target for target in targets if target in self._archive.namelist()), None)

    def _long_texts(self) -> dict[bytes, int]:
        """The lengths of the shared strings that could add up, by their numbers."""
        if (member := "xl/sharedStrings.xml") not in self._archive.namelist():
            return {}
        texts = (text for block in self._blocks(member, b"</si>") for text in block.split(b"</si>")[:-1])
        return {b"%d" % number: len(text) for number, text in enumerate(texts) if len(text) > _LONG_TEXT}

    def _blocks(self, member: str, ending: bytes) -> Iterator[bytes]:
        rest = b""
        with self._archive.open(member) as stream:
            while block := stream.read(max(2**22, len(rest))):
                whole, found, rest = (rest + block).rpartition(ending)
                yield whole + found
        yield rest


def _last_filled(row: bytes) -> re.Match[bytes] | None:
    """A filled cell ends with a value or an inline string. Others have only a style."""
    end = max(row.rfind(b"v>"), row.rfind(b"is>"), 0)
    return _PLACE.match(row, max(row.rfind(b' r="', 0, end), 0)) if end else None


def _open_document_sheets(blocks: Iterator[bytes]) -> Iterator[int]:
    """The cells of each, up to the last that is filled. One tag may stand for any number of rows or cells."""
    row = column = height = width = 0
    for tag, attributes in (found for block in blocks for found in _TAG.findall(block)):
        times = int(repeats[1]) if (repeats := _REPEATS.search(attributes)) else 1
        if tag == b"table":
            yield height * width
            row = height = width = 0
        elif tag == b"table-row":
            row, column = row + times, 0
        else:
            column += times
            if b"value" in attributes:
                height, width = row, max(width, column)
    yield height * width


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
