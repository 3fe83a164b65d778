"""A column's kind (number, boolean, date, duration or text), and its values in that kind."""

from collections.abc import Callable, Mapping
from typing import Literal, cast

import attrs
import polars as pl

from metafw import kernels
from metafw.contracts.source import Share
from metafw.contracts.statistic import statistic, summed
from metafw.errors import InputError, quoted
from metafw.foundation.arrays import Floats
from metafw.text.times import durations

Kind = Literal["number", "boolean", "date", "duration", "text"]

# A column with this share of numerals is a numeric one with faults, not text.
MOSTLY = 0.95
LARGEST_EXACT = 2.0**53
_MICROSECONDS_A_DAY = 86_400e6
_WORDED_LABELS = 8
_PLAIN_NUMBERS = frozenset({pl.Float64, pl.Int8, pl.Int16, pl.Int32, pl.Int64})


@attrs.frozen
class Misfit:
    """Some columns may not be of the kind that their first rows suggested. If they are, `error` is the fault."""

    columns: tuple[str, ...]
    error: InputError


class Mistyped(InputError):
    """Raised for a value that does not fit its column's kind. The tasks that read a share return it as a `Misfit`."""

    def __init__(self, columns: tuple[str, ...], message: str) -> None:
        super().__init__(columns, message)
        self.columns = columns

    def __str__(self) -> str:
        return str(self.args[1])

    def misfit(self) -> Misfit:
        return Misfit(self.columns, InputError(str(self)))


@statistic
class Census:
    """How many of a column's values are of each kind. `long_ids` are whole numbers that a double would round."""

    present: int = summed(default=0)
    numerals: int = summed(default=0)
    booleans: int = summed(default=0)
    dates: int = summed(default=0)
    long_ids: int = summed(default=0)
    durations: int = summed(default=0)

    @classmethod
    def of(cls, values: pl.Series, share: Share) -> "Census":
        dtype, present = values.dtype, values.count()
        # Most columns end here, having cost no polars query; a wide table has many.
        if dtype == pl.Float64:
            return cls(present, present)
        numerals_only = dtype == pl.String and values.cast(pl.Float64, strict=False).count() == present
        numbers = share.numbers(values) if numerals_only else values
        if is_plain_number(numbers) and numbers.count() == present and _are_exact(numbers):
            return cls(present, present)
        if dtype == pl.String:
            return cls._of_text(values.drop_nulls(), share)
        long_ids = int((values.cast(pl.Float64).abs() >= LARGEST_EXACT).sum()) if dtype.is_integer() else 0
        numerals, booleans, dates = (
            present * is_so for is_so in (dtype.is_numeric(), dtype == pl.Boolean, _is_date(dtype))
        )
        return cls(
            present=present,
            numerals=numerals,
            booleans=booleans,
            dates=dates,
            long_ids=long_ids,
            durations=present * (dtype == pl.Duration),
        )

    @classmethod
    def _of_text(cls, text: pl.Series, share: Share) -> "Census":
        numbers = share.numbers(text)
        words = text.filter(numbers.is_null())
        long_ids = text.filter(numbers.abs() >= LARGEST_EXACT).str.contains(r"^[-+]?\d+$").sum()
        if words.is_empty():
            return cls(len(text), len(text), long_ids=int(long_ids))
        # In every date and duration something follows a digit. Looking for them in codes such as A12 takes long.
        digits = words.str.contains(r"\d\D").any()
        dates, spans = (share.dates(words).count(), _count_durations(words)) if digits else (0, 0)
        return cls(
            present=len(text),
            numerals=numbers.count(),
            booleans=_booleans(words).count(),
            dates=dates,
            long_ids=int(long_ids),
            durations=spans,
        )

    @property
    def kind(self) -> Kind:
        if self.present and self.booleans == self.present:
            return "boolean"
        if self.numerals + self.booleans == self.present or self.numerals >= MOSTLY * self.present:
            return "number"
        if self.durations > self.dates and self.durations >= MOSTLY * self.present:
            return "duration"
        return "date" if self.dates >= MOSTLY * self.present else "text"


@attrs.frozen
class ColumnTypes:
    """What is known of the source columns that need a kind. `settled` are those counted in full.

    `derived_text` are the derived columns that come out as text.
    """

    census: Mapping[str, Census] = attrs.field(factory=dict)
    derived_text: frozenset[str] = frozenset()
    settled: frozenset[str] = frozenset()


def _count_durations(text: pl.Series) -> int:
    """A few values such as 7 days and 14 days are a study's arms. Only a program writes 1 days."""
    spans = text.filter(durations(text).is_not_null())
    # So are 20s and 30s, however many: they are decades.
    if spans.str.contains(r"^\d+[sS]$").all():
        return 0
    labels = spans.str.contains(r"^\d+ [a-z]+$").all() and not (spans == "1 days").any()
    return 0 if labels and spans.n_unique() < _WORDED_LABELS else len(spans)


def _is_date(dtype: pl.DataType) -> bool:
    return dtype.is_temporal() and dtype != pl.Duration


def _are_exact(numbers: pl.Series) -> bool:
    return all(abs(cast(float, end or 0)) < LARGEST_EXACT for end in (numbers.min(), numbers.max()))


def _booleans(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None, return_dtype=pl.Boolean)


def as_kind(values: pl.Series, kind: Kind, share: Share, locate: Callable[[int], str]) -> pl.Series:
    """The values as Float64, Boolean, Datetime or String."""
    if kind == "text":
        return as_text(values)
    if values.dtype in (pl.Categorical, pl.Enum):
        values = values.cast(pl.String)
    typed = _from_text(values, kind, share) if values.dtype == pl.String else _from_typed(values, kind)
    if typed.null_count() > values.null_count():
        row = int((typed.is_null() & values.is_not_null()).arg_max() or 0)
        found = f"{locate(row)}: column {quoted(values.name)} holds {kind}s, but has {quoted(values[row])}"
        remedy = (
            "correct it, add it to source.missing if it marks a missing value, derive a number from the column,"
            " or list it under categorical if it is a predictor"
        )
        raise Mistyped((values.name,), f"{found}; {remedy}")
    return typed


def _from_text(text: pl.Series, kind: Kind, share: Share) -> pl.Series:
    if kind == "date":
        return share.dates(text)
    if kind == "duration":
        return durations(text).alias(text.name)
    if kind == "boolean":
        return _booleans(text)
    numbers = share.numbers(text)
    return numbers if numbers.null_count() == text.null_count() else numbers.fill_null(_booleans(text).cast(pl.Float64))


def _from_typed(values: pl.Series, kind: Kind) -> pl.Series:
    if kind == "number" and not _is_date(values.dtype):
        return as_float(values)
    if kind == "duration" and values.dtype in (pl.Duration, pl.Time):
        return as_float(values)
    if kind == "date" and _is_date(values.dtype):
        return _as_datetime(values)
    if kind == "boolean" and values.dtype == pl.Boolean:
        return values
    dtype = {"boolean": pl.Boolean(), "date": pl.Datetime("us")}.get(kind, pl.Float64())
    return pl.Series(values.name, [], dtype).extend_constant(None, len(values))


def _as_datetime(values: pl.Series) -> pl.Series:
    if values.dtype == pl.Time:
        values = values.to_physical() // 1000
    elif isinstance(values.dtype, pl.Datetime) and values.dtype.time_zone:
        values = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return values.cast(pl.Datetime("us"))


def as_float(values: pl.Series) -> pl.Series:
    """Booleans are 0 and 1; dates are days since 1970, and durations days."""
    if values.dtype == pl.Duration:
        return values.dt.total_microseconds() / _MICROSECONDS_A_DAY
    if _is_date(values.dtype):
        return _as_datetime(values).to_physical() / _MICROSECONDS_A_DAY
    return values.cast(pl.Float64)


def is_plain_number(values: pl.Series) -> bool:
    return type(values.dtype) in _PLAIN_NUMBERS


def as_doubles(values: pl.Series) -> Floats:
    """`as_float` with NaN for null. It may share the column's memory."""
    if values.dtype == pl.Float64 and values.n_chunks() == 1 and not values.has_nulls():
        return values.to_numpy()
    return kernels.doubles(values if is_plain_number(values) else as_float(values))


def as_text(values: pl.Series) -> pl.Series:
    """Numbers and dates as a person would write them: 3 and not 3.0, a day without its midnight."""
    if values.dtype == pl.Duration:
        values = as_float(values)
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
    if values.dtype == pl.Datetime:
        return _as_datetime(values).dt.to_string("%Y-%m-%d %H:%M:%S%.f").str.strip_suffix(" 00:00:00")
    return values if values.dtype == pl.String else values.cast(pl.String)
