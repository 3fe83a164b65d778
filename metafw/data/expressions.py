"""The SQL expressions of `derive` and `where`."""

import contextlib
import re
from collections.abc import Mapping

import attrs
import polars as pl

from metafw.errors import OptionError

_QUOTED = r"""'(?:[^']|'')*'|"[^"]*"|`[^`]*`"""
_DECIMAL = re.compile(rf"{_QUOTED}|(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])")
_ACROSS_ROWS = re.compile(
    r"\b(select\b|(over|avg|sum|count|min|max|median|first|last|lag|lead|rank|row_number|corr|covar\w*|quantile\w*|std\w*"
    r"|var(iance|_samp)?|\w+_agg)\s*\()",
    re.IGNORECASE,
)
_LONGEST = 20_000


@attrs.frozen
class Expression:
    """`key` is its place in the spec. `inputs` maps the names in the text to the columns they mean."""

    key: str
    text: str
    inputs: Mapping[str, str] = attrs.field(factory=dict)

    def compiled(self) -> pl.Expr:
        if len(self.text) > _LONGEST or self.text.count("(") > 1_000:
            raise OptionError(self.key, f"an expression may have {_LONGEST:,} characters and 1,000 parentheses at most")
        try:
            # polars reads 1.5 as a fixed-point decimal, and would round a quotient to a few places.
            compiled = pl.sql_expr(_DECIMAL.sub(lambda match: f"0{match[1]}0e0" if match[1] else match[0], self.text))
        except pl.exceptions.PolarsError as error:
            quoting = "put 'text' in single quotes and \"odd column names\" in double quotes"
            raise OptionError(self.key, f"not an SQL expression ({first_line(error)}); {quoting}") from error
        if not _row_by_row(self.text, compiled):
            raise OptionError(
                self.key, "an expression sees one row at a time, so aggregates and windows cannot be used"
            )
        return compiled


def _row_by_row(text: str, compiled: pl.Expr) -> bool:
    if _ACROSS_ROWS.search(re.sub(_QUOTED, "", text)):
        return False
    # polars cannot answer for an expression whose meaning depends on its columns' types.
    with contextlib.suppress(pl.exceptions.PolarsError):
        return compiled.meta.is_row_separable() or not compiled.meta.root_names()
    return True


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:300]
