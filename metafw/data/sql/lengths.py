"""How long the text of an operation will be, found before it is made. One step could otherwise fill the memory."""

import re
from collections.abc import Callable, Sequence

import polars as pl

# For a number or a date that is written as text.
_WRITTEN = 32.0


def text_bytes(values: pl.Series) -> float:
    return float(values.str.len_bytes().cast(pl.Int64).sum()) if values.dtype == pl.String else 0.0


def _bytes(values: pl.Series) -> pl.Series:
    if values.dtype == pl.List(pl.String):
        values = values.list.join("")
    if values.dtype == pl.String:
        return values.str.len_bytes().cast(pl.Float64).fill_null(0)
    if values.dtype == pl.Binary:
        return values.bin.size().cast(pl.Float64).fill_null(0)
    return pl.Series([_WRITTEN])


def _count(values: pl.Series) -> pl.Series:
    return values.cast(pl.Float64, strict=False).abs().fill_nan(None).fill_null(0)


def _matches(text: pl.Series, pattern: pl.Series, *, literal: bool) -> pl.Series:
    text, pattern = text.cast(pl.String), pattern.cast(pl.String)
    if len(text) < len(pattern):
        text = text.new_from_index(0, len(pattern))
    return _count(text.str.count_matches(pattern, literal=literal))


def _joined(parts: Sequence[pl.Series]) -> pl.Series:
    return sum(map(_bytes, parts), pl.Series([0.0]))


def _separated(parts: Sequence[pl.Series]) -> pl.Series:
    return _joined(parts[1:]) + _bytes(parts[0]) * len(parts)


def _padded(parts: Sequence[pl.Series]) -> pl.Series:
    return _count(parts[1]) * (_bytes(parts[2]) if len(parts) > 2 else 1)


def _replaced(parts: Sequence[pl.Series]) -> pl.Series:
    return _bytes(parts[0]) + _matches(parts[0], parts[1], literal=True) * _bytes(parts[2])


def _substituted(parts: Sequence[pl.Series]) -> pl.Series:
    """Each reference to a group may copy the whole text. Flags could make the pattern match anywhere."""
    text, pattern, *rest = parts
    if not rest:
        return _bytes(text)
    matches = _bytes(text) + 1 if len(rest) > 1 and rest[1][0] != "g" else _matches(text, pattern, literal=False)
    references = _matches(rest[0], pl.Series([r"[\\$]"]), literal=False)
    return _bytes(text) * (references + 1) + matches * _bytes(rest[0])


def _listed(parts: Sequence[pl.Series]) -> pl.Series:
    return _bytes(parts[0]) + _count(parts[0].list.len()) * _joined(parts[1:])


def _formatted(parts: Sequence[pl.Series]) -> pl.Series:
    """Each field may have any of the values, and the width that it names."""
    fields = re.findall(r"%[^a-zA-Z%]*|\{[^}]*", str(parts[0][0]))
    widths = sum(float(number) for field in fields for number in re.findall(r"\d+", field))
    reused = any("$" in field or field[1:2].isdigit() for field in fields if field[0] == "{" or "$" in field)
    return _bytes(parts[0]) + widths + _joined(parts[1:]) * (len(fields) if reused else 1)


def _dated(parts: Sequence[pl.Series]) -> pl.Series:
    return _bytes(parts[-1]) + _matches(parts[-1], pl.Series(["%"]), literal=True) * _WRITTEN


# From an operation's arguments to the most bytes that each row can have. A constant is a column of one row.
LENGTHENING: dict[str, Callable[[Sequence[pl.Series]], pl.Series]] = {
    "||": _joined,
    "CONCAT": _joined,
    "CONCAT_WS": _separated,
    "REPEAT": lambda parts: _bytes(parts[0]) * _count(parts[1]),
    "LPAD": _padded,
    "RPAD": _padded,
    "REPLACE": _replaced,
    "REGEXP_REPLACE": _substituted,
    "ARRAY_TO_STRING": _listed,
    "PRINTF": _formatted,
    "FORMAT": _formatted,
    "STRFTIME": _dated,
    "TO_CHAR": _dated,
}
