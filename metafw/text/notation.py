"""How people write numbers, dates and missing values, and when that cannot be told from the text."""

import functools
from collections.abc import Sequence
from typing import Literal

import attrs
import polars as pl

from metafw import kernels
from metafw.errors import OptionError, quoted
from metafw.foundation.arrays import Indices
from metafw.text.times import date_parts, datetimes, numeric_dates

Decimal = Literal[".", ","]
DateOrder = Literal["day_first", "month_first"]
# Each polars operation on text costs 0.1 ms however short the column is, and a wide table's columns are short.
_FEW_CELLS = 1_000

_GAPS = "[ \u00a0\u202f\u2009'’]"
_SIGNS = r"(?:[A-Z]{1,3})?\$|[\p{Sc}--¢]|[円元원]|zł|Kč|(?:kr|Fr|Rs|Rp|руб|грн)\.?|Ft|lei"
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|INR|BRL|MXN|ZAR|HKD|SGD|KRW"
_LOOKALIKES = dict(zip("０１２３４５６７８９．，－−–", "0123456789.,---", strict=True))


def distinct_texts(text: pl.Series) -> tuple[Indices, pl.Series]:
    """Each row's index into the distinct values, which come in order of first appearance; -1 for null."""
    codes, firsts = kernels.factorize_texts(text)
    return codes, text.gather(firsts)


def without_markers(values: pl.Series, markers: Sequence[str], decimal: Decimal | None = None) -> pl.Series:
    """Text trimmed, and null where a value is empty or one of the markers. A numeric marker matches by value."""
    numbers = _marker_numbers(tuple(markers))
    if values.dtype == pl.String and not numbers and kernels.are_tidy(values, [text.encode() for text in markers]):
        return values
    if values.dtype == pl.String and len(values) <= _FEW_CELLS and not numbers:
        cells = (cell and cell.strip() for cell in values.to_list())
        return pl.Series(values.name, [cell if cell and cell not in markers else None for cell in cells], pl.String)
    if values.dtype == pl.String:
        codes, distinct = distinct_texts(values)
        tidy = distinct.str.strip_chars()
        marked = tidy.is_in(["", *markers])
        if numbers:
            marked |= _fractions(tidy, decimal or decimal_shown(tidy)).is_in(numbers)
        tidy = tidy.set(marked, None)
        return values if tidy.equals(distinct) else tidy.extend_constant(None, 1).gather(codes)
    if values.dtype.is_numeric() and numbers:
        # In single precision -999.9 is another number than in double.
        width = pl.Float32 if values.dtype == pl.Float32 else pl.Float64
        marked = values.cast(width).is_in(pl.Series(numbers, dtype=width).implode())
    elif values.dtype in (pl.Categorical, pl.Enum):
        marked = values.cast(pl.String).is_in(["", *markers])
    else:
        return values
    return pl.select(pl.when(~marked).then(values)).to_series()


@functools.cache
def _marker_numbers(markers: tuple[str, ...]) -> list[float]:
    text = pl.Series(markers, dtype=pl.String).str.replace(r"^(-?\d+),(\d\d?)$", "$1.$2")
    return text.cast(pl.Float64, strict=False).drop_nulls().drop_nans().to_list()


def _fractions(text: pl.Series, decimal: Decimal | None) -> pl.Series:
    """The numerals that have a decimal mark, as numbers. Without one, 099 may be a code that is not 99."""
    mark = decimal or "."
    numbers = text.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)
    return numbers.set(~text.str.contains(mark, literal=True), None)


def _numeral(decimal: str) -> str:
    """Digits, perhaps grouped in threes (or twos before the last three, as in India), with this decimal mark."""
    group = "," if decimal == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_GAPS})\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


def decimal_shown(text: pl.Series) -> Decimal | None:
    """The decimal mark of most cells that can be read in only one way, if there are any."""
    bare = _bare(text)
    point, comma = bare.str.contains(_numeral(".")), bare.str.contains(_numeral(","))
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    return None if points == commas == 0 else "," if commas > points else "."


def order_shown(text: pl.Series) -> DateOrder | None:
    return _order_shown(numeric_dates(date_parts(text), text))


def _order_shown(dates: pl.DataFrame) -> DateOrder | None:
    if (dates["first"] > 12).any() or (dates.height and (dates["mark"] == ".").all()):
        return "day_first"
    return "month_first" if (dates["second"] > 12).any() else None


def mostly_numerals(text: pl.Series) -> bool:
    """A column of words shows no decimal mark, whatever numerals it has among them."""
    return _mostly_numerals(text) if len(text) > _FEW_CELLS else _few_are_numerals(tuple(text.drop_nulls().sort()))


@functools.lru_cache(64)
def _few_are_numerals(cells: tuple[str, ...]) -> bool:
    """Each of many small files asks this of the same labels."""
    return _mostly_numerals(pl.Series(cells, dtype=pl.String))


def _mostly_numerals(text: pl.Series) -> bool:
    return 2 * int(_bare(text).str.contains(f"{_numeral('.')}|{_numeral(',')}").sum()) >= text.count()


def currencies(text: pl.Series) -> list[str]:
    """The distinct currencies that the cells name."""
    return text.str.extract(f"({_SIGNS}|{_CODES})").drop_nulls().unique().sort().to_list()


def _bare(text: pl.Series) -> pl.Series:
    """Without padding or a currency, and with a plain minus for a typographic or trailing one or brackets."""
    bare = text.str.strip_chars().str.replace_many(_LOOKALIKES)
    if bare.str.contains(r"[^\d.,eE+-]").any():
        bare = _without_currency(bare)
    return bare.str.replace(r"^\( *(\d[^()]*?) *\)$|^(\d[^-]*)-$", "-${1}${2}")


def _without_currency(text: pl.Series) -> pl.Series:
    # Accounting formats write zero as a dash.
    text = text.str.replace(rf"^(?:{_SIGNS}|{_CODES})\s*-$|^-\s*(?:{_SIGNS}|{_CODES})$", "0")
    text = text.str.replace(rf"^([-+(]?)\s*(?:{_SIGNS})\s*|\s*(?:{_SIGNS})(\)?)$", "${1}${2}")
    # USD 5 may be a label, so three letters are a currency only beside cents or thousands.
    amount = r"[-(]?\d[\d.,'’\s]*[.,]\d{2,3}\)?"
    return text.str.replace(rf"^(-?)(?:{_CODES})\s*({amount})$|^({amount})\s*(?:{_CODES})$", "${1}${2}${3}")


@attrs.define
class Notation:
    """One column's conventions. What is None is learnt from the first cells that show it.

    Cells that can be read in two ways follow `usual_decimal` and `usual_order`, and without those are refused.
    With `doubt_point`, 1.234 is such a cell; that is so in files separated by semicolons.
    """

    decimal: Decimal | None = None
    order: DateOrder | None = None
    doubt_point: bool = False
    usual_decimal: Decimal | None = attrs.field(default=None, kw_only=True)
    usual_order: DateOrder | None = attrs.field(default=None, kw_only=True)

    def numbers(self, text: pl.Series, place: str) -> pl.Series:
        plain = text.cast(pl.Float64, strict=False)
        if plain.null_count() == text.null_count() and self.takes_point:
            # From here on, a decimal comma is a fault and not a second way to read the column.
            if self.decimal is None and text.str.contains(".", literal=True).any():
                self.decimal = "."
            return plain
        if not text.str.contains(r"[\d-]").any() or (self.decimal is None and not mostly_numerals(text)):
            return plain
        bare = _bare(text)
        self.decimal = self.decimal or decimal_shown(text) or self._assumed(text, bare, place)
        decimal = self.decimal or "."
        digits = bare.str.replace_all(f"{_GAPS}|[{',' if decimal == '.' else '.'}]", "").str.replace(
            ",", ".", literal=True
        )
        read = pl.when(bare.str.contains(_numeral(decimal))).then(digits.cast(pl.Float64, strict=False))
        return pl.select(read.otherwise(pl.when(~plain.is_finite()).then(plain))).to_series().alias(text.name)

    @property
    def takes_point(self) -> bool:
        """Whether 1.234 is read as a fraction without a second look."""
        return (self.decimal or self.usual_decimal or (None if self.doubt_point else ".")) == "."

    def _assumed(self, text: pl.Series, bare: pl.Series, place: str) -> Decimal | None:
        """The mark for cells that do not show theirs; None if they have no mark at all."""
        marked = text.filter(bare.str.contains(r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"))
        if marked.is_empty():
            return None
        if self.usual_decimal:
            return self.usual_decimal
        # Dollars and pounds go with a decimal point. In 1.234 € or R$ 1.234 it may well mark thousands.
        if not self.doubt_point and marked.str.contains(r"^\W*[$£¥₹]|^[-+(]?\d+\.\d+[-)]?$").all():
            return "."
        found = f"{quoted(marked[0])} in column {quoted(text.name)} of {place}"
        raise OptionError(
            "source.decimal", f'{found} may have a decimal or a thousands mark; set decimal to "." or ","'
        )

    def dates(self, text: pl.Series, place: str) -> pl.Series:
        """A time of day alone is a time on 1 January 1970. A time zone is taken out, leaving UTC."""
        parts = date_parts(text)
        if parts["a"].count() * 2 <= text.count():
            return pl.Series(text.name, [None], pl.Datetime("us")).new_from_index(0, len(text))
        self.order = self.order or self._order_of(numeric_dates(parts, text), text.name, place)
        return datetimes(parts, month_first=self.order == "month_first").alias(text.name)

    def _order_of(self, dates: pl.DataFrame, column: str, place: str) -> DateOrder | None:
        differing = dates.filter(pl.col("first") != pl.col("second"))
        if (order := _order_shown(dates)) or differing.is_empty():
            return order
        if self.usual_order:
            return self.usual_order
        found = f"{quoted(differing['text'][0])} in column {quoted(column)} of {place}"
        raise OptionError(
            "source.dates", f"{found} may have the day or the month first; set dates to day_first or month_first"
        )
