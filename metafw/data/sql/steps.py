"""An expression as a list of single operations, which polars computes one at a time.

So each undefined value is made missing before the next operation sees it, and polars never meets a long chain, on
which it takes cubic time or overflows its stack.
"""

import contextlib
import functools
import math
import re
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
import polars as pl

from metafw.data.kinds import as_doubles
from metafw.data.sql.lengths import LENGTHENING
from metafw.data.sql.operands import ARITHMETIC, POWERS, Argument, DateAsNumber, as_written, prepared
from metafw.data.sql.splitting import SPLIT, split
from metafw.data.value_labels import Word
from metafw.errors import first_line

PLACE = "§"
# polars divides two natural logarithms, so that FLOOR(LOG10(1000)) is 2.
ROUND_LOGARITHMS = {"LOG10": np.log10, "LOG2": np.log2}
_LOGARITHMS = {"LN", "LOG", "LOG2", "LOG10", "LOG1P"}


class TextTooLong(Exception):
    """An operation, which is the argument, would make more text than there is room for."""


@attrs.frozen
class Step:
    """`sql` calls its `operands` "§0", "§1" and so on. They name the expression's inputs, or other steps' results.

    `operation` is the operator or function that it applies to its `arguments`.
    """

    result: str
    sql: str
    operands: tuple[str, ...]
    operation: str = ""
    arguments: tuple[Argument, ...] = ()

    def compute(self, values: Mapping[str, pl.Series], rows: int, room: float) -> pl.Series:
        """`room` is the most bytes of text that it may make."""
        try:
            operands = prepared(self.operation, self.arguments, [values[name] for name in self.operands])
            if self.operation in LENGTHENING and self._length(operands, rows) > room:
                raise TextTooLong(self.operation)
            result = self._unwrapped(operands, rows) if self._may_wrap(operands) else self._applied(operands, rows)
        except DateAsNumber as error:
            raise DateAsNumber(self.operands[error.args[0]]) from None
        except pl.exceptions.PolarsError as error:
            raise pl.exceptions.ComputeError(self.fault(error)) from error
        result = as_written(result)
        # A sum is finite only if every term is, and is far quicker to find out.
        if result.dtype.is_float() and not math.isfinite(result.sum()):
            return result.set(self._undefined(result, operands), None)
        return result

    def fault(self, error: Exception) -> str:
        """polars' message, with columns under their own names."""
        names = {f"{PLACE}{k}": "…" if name.startswith("\0") else name for k, name in enumerate(self.operands)}
        return re.sub(rf"{PLACE}\d+", lambda place: names.get(place[0], place[0]), first_line(error))

    def _applied(self, operands: Sequence[pl.Series], rows: int) -> pl.Series:
        if self.operation == SPLIT:
            return split(operands[0])
        if self.operation in ROUND_LOGARITHMS and self.arguments == (0,) and operands[0].dtype.is_numeric():
            with np.errstate(all="ignore"):
                return pl.Series(ROUND_LOGARITHMS[self.operation](as_doubles(operands[0])))
        columns = {f"{PLACE}{k}": one for k, one in enumerate(operands)} or {"rows": pl.repeat(0, rows, eager=True)}
        return pl.DataFrame(columns).with_columns(result=parsed(self.sql)).get_column("result")

    def _may_wrap(self, operands: Sequence[pl.Series]) -> bool:
        """Whether it is arithmetic that polars would do in whole numbers, and that could pass 64 bits."""
        own = [operands[argument] for argument in self.arguments if isinstance(argument, int)]
        if self.operation not in ARITHMETIC or not own or not all(one.dtype.is_integer() for one in own):
            return False
        ends = [*(end for one in own for end in (one.min(), one.max())), *self.arguments]
        return self.operation in POWERS or any(isinstance(end, int | float) and abs(end) >= 2**31 for end in ends)

    def _unwrapped(self, operands: Sequence[pl.Series], rows: int) -> pl.Series:
        """Whole numbers keep every digit of an id. Where they would wrap around or have no answer, doubles do."""
        doubles = self._applied([one.cast(pl.Float64) if one.dtype.is_integer() else one for one in operands], rows)
        with contextlib.suppress(pl.exceptions.PolarsError):
            whole = self._applied(operands, rows)
            if not whole.dtype.is_integer():
                return whole
            bits = 127 if whole.dtype == pl.Int128 else 63
            if ((doubles.abs() < 0.99 * 2.0**bits) & (doubles == doubles.floor())).all():
                return whole if whole.null_count() == doubles.null_count() else doubles
        return doubles

    def _length(self, operands: Sequence[pl.Series], rows: int) -> float:
        parts = [operands[one] if isinstance(one, int) else pl.Series([one]) for one in self.arguments]
        lengths = LENGTHENING[self.operation](parts)
        return float(lengths.sum()) * (rows if len(lengths) == 1 else 1)

    def _undefined(self, result: pl.Series, operands: Sequence[pl.Series]) -> pl.Series:
        """NaN, and an infinity at a pole. One that was handed in, or that is an overflow, still has its order."""
        # LN(0) is −∞, as in R. It is a base of 1 that makes a logarithm divide by zero.
        pole = float(self.operation in _LOGARITHMS)
        own = [operands[argument] for argument in self.arguments if isinstance(argument, int)]
        numbers = [one.to_physical().cast(pl.Float64) for one in own if _is_quantity(one.dtype)]
        written = any(isinstance(argument, float) and argument == pole for argument in self.arguments)
        at_pole = pl.any_horizontal(written, *(one == pole for one in numbers))
        given = pl.any_horizontal(False, *(one.is_infinite().fill_null(False) for one in numbers))
        return pl.select(pl.lit(result.is_nan()) | (at_pole & ~given & result.is_infinite())).to_series()


@attrs.frozen(eq=False, kw_only=True)
class Program:
    """`columns` are the names in the text. It treats those in `textual` as text, looks for `words` in some, and may
    give the values of those `handed_on` as its result. The steps that are `dated` take '2024-01-31' as a timestamp.
    """

    columns: tuple[str, ...]
    textual: frozenset[str]
    words: Mapping[str, frozenset[Word]]
    handed_on: frozenset[str]
    steps: tuple[Step, ...]
    dated: tuple[Step, ...] | None

    @property
    def lengthens(self) -> bool:
        return any(step.operation in LENGTHENING for step in self.steps)

    @property
    def most_held(self) -> int:
        """How many results are in memory at once, at most."""
        last_use = {name: step for step in self.steps for name in step.operands}
        held = most = 0
        for step in self.steps:
            most = max(most, held + 1)
            held += 1 - sum(name.startswith("\0") and last_use[name] is step for name in step.operands)
        return most


def _is_quantity(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype in (pl.Boolean, pl.Duration)


@functools.lru_cache(maxsize=4096)
def parsed(sql: str) -> pl.Expr:
    # Outside parentheses, a stray word at the end would be an alias.
    return pl.sql_expr(f"({sql})")


def run(steps: Sequence[Step], inputs: Mapping[str, pl.Series], rows: int, room: float) -> pl.Series:
    """The last step's result. Each other one is let go after its last use."""
    values, last_use = dict(inputs), {name: step for step in steps for name in step.operands}
    for step in steps:
        values[step.result] = step.compute(values, rows, room)
        for name in step.operands:
            if last_use[name] is step:
                values.pop(name, None)
    return values[steps[-1].result]
