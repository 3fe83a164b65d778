"""Detecting a table's shape from its first lines: the separator, and which row is the header."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence

import attrs

LONGEST_LINE = 16 * 2**20
MOST_COLUMNS = 1_000_000

_SEPARATORS = "\t;|,"
_SAMPLE_RECORDS = 300
_NUMERAL = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


@attrs.frozen
class Record:
    """`first` and `last` are its lines, from 1."""

    first: int
    last: int
    cells: list[str]


@attrs.frozen
class Dialect:
    """`skip` lines stand above the header, and the rows start after line `header_end`.

    `width` is how many cells a row may have: more than the header's only if every row ends with a separator.
    `sample` has the first rows.
    """

    separator: str
    skip: int
    header_end: int
    header: tuple[str, ...]
    width: int
    sample: list[list[str]]


def detect_dialect(head: str, separator: str | None, skip: int | None) -> Dialect | None:
    """None if the text has no header at all."""
    lines = head.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.ASCII)
    above = skip if skip is not None else int(bool(declared))
    text = "\n".join(lines[above:])
    separator = separator or (declared[1] if declared else _best_separator(text))
    if not (records := _records(text, separator)):
        return None
    position = 0 if skip is not None else header_row([record.cells for record in records])
    header, rows = records[position], [record.cells for record in records[position + 1 :]]
    names = [cell.strip().lstrip("\ufeff") for cell in header.cells]
    width = len(names)
    if rows and all(len(cells) == width + 1 for cells in rows):
        if not any(cells[-1].strip() for cells in rows):
            width += 1
        elif _has_row_names(rows, lines[above + records[position + 1].first - 1]):
            names, width = ["", *names], width + 1
    return Dialect(
        separator=separator,
        skip=above + header.first - 1,
        header_end=above + header.last,
        header=tuple(names),
        width=width,
        sample=rows,
    )


def has_too_many_columns(head: bytes, separator: str | None, skip: int | None) -> bool:
    """By the first line, before detection makes an object of each cell."""
    first = head.split(b"\n", (skip or 0) + 1)[skip or 0 :][:1]
    if not first or len(first[0]) < MOST_COLUMNS:
        return False
    return max(map(first[0].count, (separator or f"{_SEPARATORS} ").encode())) >= MOST_COLUMNS


def _has_row_names(rows: list[list[str]], first_line: str) -> bool:
    """R's write.table starts each row with a quoted, distinct name, and gives that column no header."""
    return first_line.startswith('"') and len({cells[0] for cells in rows}) == len(rows)


def _records(text: str, separator: str) -> list[Record]:
    """The first records that are not blank."""
    lines = (line.strip(" \r\n") + "\n" if separator == " " else line for line in io.StringIO(text, newline="\n"))
    reader, records, read = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 0
    try:
        for cells in itertools.islice(reader, 10 * _SAMPLE_RECORDS):
            if any(cell.strip() for cell in cells):
                records.append(Record(read + 1, reader.line_num, cells))
            read = reader.line_num
            if len(records) == _SAMPLE_RECORDS:
                break
    except csv.Error:
        pass  # The reader proper reports it, with its line.
    return records


def _best_separator(text: str) -> str:
    """The one under which most rows are as wide as a header that is not all numbers."""

    def agreement(separator: str) -> float:
        rows = [record.cells for record in _records(text, separator)] if separator in text else []
        if not rows or len(header := rows[(position := header_row(rows))]) < 2:
            return 0.0
        # R's write.table gives its row names no header.
        if text.startswith('"') and {len(cells) for cells in rows[position + 1 :]} == {len(header) + 1}:
            return 0.99
        near = [1.0 if len(cells) == len(header) else 0.5 * (len(cells) > 1) for cells in rows[position:]]
        return sum(near) / len(rows) * (0.5 if _numerals(header) > len(header) / 2 else 1.0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 0.6 and agreement(" ") > 0.95:
        return " "
    return best if scores[best] > 0 else ","


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that is about as full as the table's rows; those above it are titles and notes."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1 or len(rows) > 50)
    usual = max(widths, key=lambda width: (widths[width], width), default=1)
    # An empty first cell is the header of an index column.
    filled = [sum(bool(cell.strip()) for cell in cells[1:]) + 1 for cells in rows]
    fullest = max((count for count, cells in zip(filled, rows, strict=True) if len(cells) == usual), default=1)
    position = next(
        k for k, count in enumerate(filled) if count >= max(0.6 * fullest, min(fullest, 2)) or k == len(rows) - 1
    )
    while position + 1 < len(rows) and not _numerals(rows[position + 1]):
        is_comment = rows[position][0].startswith("#") and any(map(_numerals, rows[position + 1 :]))
        if not (is_comment or filled[position] < filled[position + 1] <= fullest):
            break
        position += 1
    return position


def _numerals(cells: Sequence[str]) -> int:
    return sum(bool(_NUMERAL.fullmatch(cell.strip())) for cell in cells)
