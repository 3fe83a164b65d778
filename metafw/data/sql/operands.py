"""An operation's operands, in types in which polars gives the answer that is meant."""

from collections.abc import Collection, Sequence

import polars as pl

from metafw.data.kinds import as_float

POWERS = {"POWER", "POW"}
ARITHMETIC = {"+", "-", "*", "ABS", *POWERS}
DIVISIONS = {"/", "//", "%", "DIV", "MOD"}
_ORDERINGS = {"<", "<=", ">", ">=", "BETWEEN"}
# The arguments of each are of one kind.
_MATCHED = {
    *(*_ORDERINGS, "=", "<>", "IS DISTINCT FROM", "IS NOT DISTINCT FROM", "IN", "+", "-"),
    *("CASE", "IF", "COALESCE", "IFNULL", "NULLIF", "GREATEST", "LEAST"),
}
_TAKING_SPANS = {"", "*", "/", "ABS", "IS", "EXTRACT", "DATE_PART", "||", "CONCAT", "CONCAT_WS", "CAST"}
_NARROW = (pl.Boolean, pl.Int8, pl.Int16, pl.Int32, pl.UInt8, pl.UInt16, pl.UInt32)
_MICROSECONDS_A_DAY = 86_400_000_000

# A position among the operands, a number or a text that is written out, or None for anything else that is.
Argument = int | float | str | None


class DateAsNumber(Exception):
    """A date met a number. The argument says which date."""


def prepared(operation: str, arguments: Sequence[Argument], operands: Sequence[pl.Series]) -> list[pl.Series]:
    """The operands that are no arguments choose the rows, as the conditions of CASE do."""
    own = {argument for argument in arguments if isinstance(argument, int)}
    ready = list(operands)
    if any(one.dtype.is_temporal() for one in ready):
        ready = _timed(operation, arguments, ready, own)
    if operation not in _ORDERINGS:
        ready = [one.cast(pl.String) if one.dtype == pl.Enum else one for one in ready]
    if operation == "CAST TO NUMBER":
        ready = [one.str.strip_chars() if one.dtype == pl.String else one for one in ready]
    if operation in ARITHMETIC or operation in DIVISIONS:
        ready = [_widened(one) if k in own else one for k, one in enumerate(ready)]
    if operation in DIVISIONS and isinstance(last := arguments[-1], int) and ready[last].dtype.is_numeric():
        # Whole numbers have no NaN to show a division by zero with.
        ready[last] = ready[last].set(ready[last] == 0, None)
    return ready


def _timed(
    operation: str, arguments: Sequence[Argument], operands: list[pl.Series], own: Collection[int]
) -> list[pl.Series]:
    """Beside a number, polars would take a date or a span for its count of microseconds."""
    numbers = any(isinstance(one, float) for one in arguments) or any(operands[k].dtype.is_numeric() for k in own)
    dates = [k for k in own if operands[k].dtype in (pl.Date, pl.Datetime)]
    spans = [k for k in own if operands[k].dtype == pl.Duration]
    if operation in _MATCHED and numbers and dates:
        raise DateAsNumber(dates[0])
    if operation in ("+", "-") and any(_has_hours(operands[k]) for k in spans):
        # A date would stay a date, and lose the hours.
        operands = [one.cast(pl.Datetime("us")) if one.dtype == pl.Date else one for one in operands]
    by_span = operation == "/" and isinstance(arguments[-1], int) and arguments[-1] in spans
    in_days = numbers if operation in _MATCHED else by_span or operation not in _TAKING_SPANS
    return [
        as_float(one) if one.dtype == pl.Duration and (in_days if k in own else operation == "CASE") else one
        for k, one in enumerate(operands)
    ]


def _has_hours(spans: pl.Series) -> bool:
    return bool((spans.dt.total_microseconds() % _MICROSECONDS_A_DAY != 0).any())


def _widened(values: pl.Series) -> pl.Series:
    """A sum of booleans is unsigned and CASE gives 32 bits, so these would wrap around. A decimal would round."""
    if values.dtype in _NARROW:
        return values.cast(pl.Int64)
    if values.dtype == pl.UInt64:
        return values.cast(pl.Int128)
    return values.cast(pl.Float64) if values.dtype.is_decimal() else values


def as_written(values: pl.Series) -> pl.Series:
    """Single precision as the decimals that it prints as. Widened bit for bit, its 0.3 is above a double's."""
    if values.dtype != pl.Float32:
        return values
    text, large = values.cast(pl.String), (values.abs() > 2**24).fill_null(False)
    if not large.any():
        return text.cast(pl.Float64)
    # A long whole number, such as an id, prints with zeros that it does not have.
    long = text.str.replace_all(r"e.*|\D", "").str.strip_chars("0").str.len_bytes().fill_null(0) > 7
    return values.cast(pl.Float64).zip_with(large & long, text.cast(pl.Float64))
