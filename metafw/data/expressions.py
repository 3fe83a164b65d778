"""The SQL expressions of `derive` and `where`."""

import contextlib
from collections.abc import Iterable, Mapping

import attrs
import polars as pl

from metafw.data.sql.lengths import text_bytes
from metafw.data.sql.operands import DateAsNumber
from metafw.data.sql.steps import Program, Step, TextTooLong, run
from metafw.errors import OptionError, quoted
from metafw.text import composed

_LONGEST = 20_000
_TEXT_A_ROW, _TEXT_GROWTH = 1_000, 4


def room_for_text(sources: Iterable[pl.Series], rows: int) -> float:
    """The most bytes that a column of text may have, if it is made from these."""
    return _TEXT_A_ROW * rows + _TEXT_GROWTH * sum(map(text_bytes, sources))


@attrs.frozen
class Expression:
    """`key` is its place in the spec. `inputs` maps the names in the text to the columns they mean."""

    key: str
    program: Program
    inputs: Mapping[str, str] = attrs.field(factory=dict)

    @classmethod
    def of(cls, key: str, text: str) -> "Expression":
        # sqlglot is slow to import, and neither a run without SQL nor a worker has any use for it.
        from metafw.data.sql.compiler import compiled

        if len(text) > _LONGEST:
            remedy = "split it over several derived columns"
            raise OptionError(key, f"an expression may have {_LONGEST:,} characters at most; {remedy}")
        return cls(key, compiled(composed(text), key))

    @property
    def textual(self) -> frozenset[str]:
        """The names that it treats as text, as in zip = '02134' or LEFT(zip, 2), though they may hold numerals."""
        return self.program.textual

    def evaluate(self, inputs: pl.DataFrame, room: float | None = None) -> pl.Series:
        """`room` is for text. Where the inputs are themselves derived, it should be that of their sources."""
        if room is None:
            room = room_for_text(inputs if self.program.lengthens else (), inputs.height)
        try:
            return self._run(self.program.steps, inputs, room)
        except pl.exceptions.PolarsError:
            if self.program.dated and any(dtype in (pl.Date, pl.Datetime) for dtype in inputs.dtypes):
                with contextlib.suppress(pl.exceptions.PolarsError):
                    return self._run(self.program.dated, inputs, room)
            raise

    def _run(self, steps: tuple[Step, ...], inputs: pl.DataFrame, room: float) -> pl.Series:
        try:
            return run(steps, inputs.to_dict(), inputs.height, room)
        except DateAsNumber as error:
            (name,) = error.args
            date = quoted(name) if name in inputs.columns else "one side of a comparison or a sum"
            remedy = "write dates as '2024-01-31' and spans as INTERVAL '7 days', or use YEAR()"
            raise OptionError(self.key, f"{date} is a date, not a number; {remedy}") from None
        except TextTooLong as error:
            limit = f"{_TEXT_A_ROW:,} bytes a row, beyond {_TEXT_GROWTH} times the source's text"
            remedy = "shorten its parts with LEFT"
            raise OptionError(self.key, f"{error} would make text of more than {limit}; {remedy}") from None
