"""How numbers and lines are written for a reader, in a terminal of 80 columns or in the report."""

import math
import textwrap
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence

from metafw.contracts.tables import Findings, Style
from metafw.text import printable

WIDTH = 80
_LONGEST_TEXT = 22


def number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return ""
    text = f"{value:#.{digits}g}".rstrip(".") if value else "0"
    return f"{value:.{min(digits, 3) - 1}e}" if "e" in text or len(text.lstrip("-")) > 8 else text


def p_value(value: float) -> str:
    return (
        "" if math.isnan(value) else "<1e-99" if value < 1e-99 else f"{value:.3f}" if value >= 0.001 else f"{value:.0e}"
    )


_STYLES: Mapping[Style, Callable[[float], str]] = {
    "count": lambda value: f"{value:,.0f}" if math.isfinite(value) else "",
    "fixed": lambda value: f"{value:.3f}" if math.isfinite(value) else "",
    "number": number,
    "p": p_value,
}


def shown_rows(table: Findings, most: int | None) -> list[list[str]]:
    """The headings, and then the first rows."""
    columns = [
        [shown.heading, *map(_STYLES.get(shown.style, str), table.columns[shown.field][:most])]  # type: ignore[arg-type]
        for shown in table.shown
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def aligned(rows: Sequence[Sequence[str]], *, ends_in_text: bool = False) -> Iterator[str]:
    """The first column names the row. The others are numbers, unless the last is words."""
    ends = [_shortened(printable(row[-1])) if ends_in_text else "" for row in rows]
    cells = [row[1 : len(row) - ends_in_text] for row in rows]
    widths, last = [max(map(len, column)) for column in zip(*cells, strict=True)], max(map(width, ends))
    longest, taken = max(width(printable(row[0])) for row in rows), sum(widths) + last + 2 * ends_in_text
    gap = 2 if longest + taken + 2 * len(widths) <= WIDTH or not ends_in_text else 1
    room = min(longest, WIDTH - taken - gap * len(widths) + (2 - gap))
    for row, own, end in zip(rows, cells, ends, strict=True):
        numbers = "".join(cell.rjust(size + gap) for cell, size in zip(own, widths, strict=True))
        yield from line(row[0], room, numbers + " " * gap + end)


def _shortened(text: str) -> str:
    while width(text) > _LONGEST_TEXT:
        text = text[: min(len(text) - 2, _LONGEST_TEXT - 1)] + "…"
    return text


def line(name: str, room: int, cells: str) -> Iterator[str]:
    """A name that is too long gets a line of its own, since cutting it could make two alike."""
    if width(name := printable(name)) > room:
        yield from _wrap(name)
        name = ""
    yield (name + " " * (room - width(name)) + cells).rstrip()


def wrapped(lines: list[str]) -> list[str]:
    return [piece for line in lines for piece in _wrap(printable(line), indent="  ")]


def _wrap(text: str, indent: str = "") -> list[str]:
    """textwrap counts characters, so text with wide ones needs fewer to a line."""
    for most in range(WIDTH, WIDTH // 2 - 1, -1):
        lines = textwrap.wrap(text, most, subsequent_indent=indent, break_on_hyphens=False)
        if all(width(line) <= WIDTH for line in lines):
            break
    return lines


def width(text: str) -> int:
    """The columns that the text takes in a terminal."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))
