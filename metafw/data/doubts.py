"""Warnings about columns that were read, but perhaps not as they were meant."""

import datetime
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from metafw.data.kinds import Kind
from metafw.data.labels import Merged, is_code
from metafw.errors import listed, quoted
from metafw.foundation.cautions import Caution
from metafw.text.notation import currencies

_LOOKED_AT = 1_000
_QUANTITY = re.compile(r"(?:[A-Z]{3} |[A-Z]?[^\w\s] ?)?-?\d[\d.,]*(?: ?(?:%|°?[^\W\d]{1,5}))?")
_MANY_QUANTITIES = 8
# A year, a clock time, a month's name beside a number, three numbers, or an amount with cents.
_DATE_OR_MONEY = re.compile(
    r"(?<!\d)(19|20)\d\d(?!\d)|\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d[.,]\d\d\b(?![.,])(?<![a-z]\d\d\.\d\d)|[$€£¥]"
    r"|\d\W*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*\W*\d"
    r"|\d ?(h|hrs?|hours?|d|days?|min|mins|minutes?)\b",
    re.IGNORECASE,
)
_MANY_DATES = 25
_DATE_NAME = re.compile(r"(?i:(?<![a-z])(date|datum|fecha|day|dob|born|birthdate)(?![a-z]))|[a-z]Date(?![a-z])")
# 1970 and 2064 as a spreadsheet numbers them. R, SAS and Stata give the present day a lower number.
_SERIALS = (25_569, 60_000)
# 2000 and 2035.
_RECENT_SERIALS = (36_526, 49_310)


def of_cells(text: pl.Series, typed: pl.Series, kind: Kind, place: str) -> str | None:
    """What is doubtful in reading this text as these values."""
    column = f"column {quoted(text.name)} of {place}"
    if kind == "date" and (future := typed > datetime.datetime.now()).any():
        cells, years = text.filter(future), typed.filter(future).dt.year().cast(pl.String)
        if len(short := pl.select(~pl.lit(cells).str.contains(pl.lit(years), literal=True)).to_series().arg_true()):
            return Caution(
                "future-dates",
                f"{quoted(cells[short[0]])} in {column} is read as a date in {years[short[0]]}, which is in the"
                " future. If the century before is meant, export the years with four digits.",
            )
    if kind == "number" and text.str.contains(r"[^\d.,eE+-]").any() and len(found := currencies(text)) > 1:
        return Caution(
            "mixed-currencies",
            f"Amounts in {listed(found)} are read as one unit in {column}. If they differ, convert them first.",
        )
    return None


def of_numbers(values: pl.Series, place: str) -> str | None:
    """A spreadsheet exports a date that has lost its format as its serial number."""
    if _may_be_serials(values) if _DATE_NAME.search(values.name) else _are_recent_serials(values):
        return Caution(
            "serial-dates",
            f"Column {quoted(values.name)} of {place} is read as plain numbers, but they look like a spreadsheet's"
            f" serial dates. To count from 1970 as other dates do, subtract {_SERIALS[0]} in source.derive.",
        )
    return None


def _may_be_serials(values: pl.Series) -> bool:
    days = values.cast(pl.Float64)
    return days.is_between(*_SERIALS).any() and days.is_between(1_000, _SERIALS[1]).all()


def _are_recent_serials(values: pl.Series) -> bool:
    """Few quantities have many values and all in this narrow band, unless they are a stretch of a sorted column."""
    first = next((value for value in values.head(5) if value is not None), 0)
    if not _RECENT_SERIALS[0] <= first <= _RECENT_SERIALS[1]:
        return False
    days = values.drop_nulls().cast(pl.Float64)
    if not (days.is_between(*_RECENT_SERIALS) & (days == days.floor())).all():
        return False
    return days.n_unique() >= _MANY_DATES and not (days.is_sorted() or days.is_sorted(descending=True))


def of_words(column: str, found: Merged) -> Iterator[str]:
    """A column that is text although it was surely meant as quantities, such as 12% or dates in an unknown form."""
    words = [label for label, number in zip(found.labels, found.numbers, strict=True) if number is None]
    labels = words[:: len(words) // _LOOKED_AT + 1]
    treated = f"{quoted(column)} is treated as categories, because values such as"
    if len(quantities := list(filter(_QUANTITY.fullmatch, labels))) >= max(_MANY_QUANTITIES, 0.9 * len(labels)):
        yield (
            Caution(
                "quantities-as-text",
                f"{treated} {quoted(min(quantities))} are not plain numbers. If they are quantities, remove the unit in"
                " source.derive, or set source.decimal.",
            )
        )
    elif len(dates := list(filter(_DATE_OR_MONEY.search, labels))) >= max(_MANY_DATES, 0.9 * len(labels)):
        yield (
            Caution(
                "dates-as-text",
                f"{treated} {quoted(dates[0])} are not in a known form of date, time or money. If they are such,"
                " convert them in source.derive; if they are labels, list the column under categorical.",
            )
        )


def of_lookalikes(column: str, found: Merged, declared: Sequence[str] = ()) -> Iterator[str]:
    """Labels that may be one label typed in two ways. Those that the spec lists are meant to differ."""
    groups: dict[str | float, list[str]] = defaultdict(list)
    for label, number in zip(found.labels, found.numbers, strict=True):
        groups[_plain(label) if number is None or is_code(label) else number].append(label)
    alike = (labels for labels in groups.values() if len(labels) > 1 and not set(labels) <= set(declared))
    if shown := [" and ".join(map(quoted, labels[:4])) for labels in itertools.islice(alike, 4)]:
        yield (
            Caution(
                "lookalike-labels",
                f"{quoted(column)} has labels that look alike, and are kept apart: {'; '.join(shown)}. If they mean the"
                " same, correct them or unify them in source.derive; if not, say so by listing a category's levels.",
            )
        )


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".。")
