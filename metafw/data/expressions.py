"""The SQL expressions of `derive` and `where`."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import attrs
import polars as pl

from metafw.errors import OptionError, quoted
from metafw.text import composed

_QUOTED = r"""'(?:[^']|'')*'|"[^"]*"|`[^`]*`"""
_DECIMAL = re.compile(rf"{_QUOTED}|(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])")
_ACROSS_ROWS = re.compile(
    r"\b(select\b|(over|avg|sum|count|min|max|median|first|last|lag|lead|rank|row_number|corr|covar\w*|quantile\w*|std\w*"
    r"|var(iance|_samp)?|\w+_agg)\s*\()",
    re.IGNORECASE,
)
_NAME = r"""(?:"[^"]*"|`[^`]*`|\b[^\W\d]\w*)"""
_TEXT_FUNCTIONS = "substr|substring|left|right|length|char_length|starts_with|ends_with|upper|lower|replace|concat"
# Each pattern captures a name that is treated as text. They are matched with every literal emptied to ''.
_AS_TEXT = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"({_NAME})\s*(?:(?:==?|<>|!=|(?:\bnot\s+)?\bin\s*\(|\bwhen)\s*'|(?:\bnot\s+)?\bi?like\b|\|\|)",
        rf"({_NAME})\s*(?:\bas\s+|::\s*)(?:varchar|text|char|string)\b",
        rf"(?:'\s*(?:==?|<>|!=)|\|\||\b(?:{_TEXT_FUNCTIONS})\s*\()\s*({_NAME})",
    )
]
_AS_NUMBER = [
    re.compile(rf"({_NAME})\s*(?:[-+<>=!]+|\bbetween\b)\s*\d", re.IGNORECASE),
    re.compile(rf"(?<![\w.])[\d.]+\s*[<>=!]+\s*({_NAME})"),
]
_OPERAND = re.compile(rf"{_QUOTED}|\d[eE][-+]\d+|(?<![\w.])(\d+)(?=\s*[-+*])|([-+*]\s*\d+)(?![\w.])")
_DATE = re.compile(
    r"(?:\b(?:date|timestamp)\s*)?'(?P<day>\d{4}-\d\d-\d\d)?[ T]?(?P<clock>\d\d:\d\d)?(?P<seconds>:[\d.]+)?'(?!')|"
    + _QUOTED,
    re.IGNORECASE,
)
_UNDEFINED = re.compile(
    rf"{_QUOTED}|--.*|/\s*-?(?P<divisor>(?!case\b)\w*\s*\(|(?!case\b){_NAME})"
    r"|\b(?P<call>(?:ln|log\w*|sqrt|pow|power|asin|acos)\s*\()",
    re.IGNORECASE,
)
_BITWISE = re.compile(r"[^\s)|]\s*[&|](?!\|)|(?<!\|)[&|]\s*[^\s(|]")
_QUOTING = "put 'text' in single quotes and \"odd column names\" in double quotes"
_REMEDIES = {"`^`": "write POWER(x, 2)", "`log(": "write LN(x) or LOG10(x)"}
_RESULT = "\0result"
_LONGEST = 20_000


@attrs.frozen(slots=False)
class Expression:
    """`key` is its place in the spec. `inputs` maps the names in the text to the columns they mean."""

    key: str
    text: str
    inputs: Mapping[str, str] = attrs.field(factory=dict)

    @cached_property
    def textual(self) -> frozenset[str]:
        """The names that it treats as text, as in zip = '02134' or LEFT(zip, 2), though they may hold numerals."""
        return self._captured(_AS_TEXT)

    def compiled(self) -> pl.Expr:
        if len(self.text) > _LONGEST or self.text.count("(") > 1_000:
            raise OptionError(self.key, f"an expression may have {_LONGEST:,} characters and 1,000 parentheses at most")
        if _BITWISE.search(re.sub(_QUOTED, "''", self.text)):
            raise OptionError(self.key, "write AND and OR; & and | bind tighter than a comparison")
        try:
            compiled = _parsed(self.text)
        except pl.exceptions.PolarsError as error:
            remedy = next((remedy for sign, remedy in _REMEDIES.items() if sign in str(error)), _QUOTING)
            raise OptionError(self.key, f"not an SQL expression ({first_line(error)}); {remedy}") from error
        if not _row_by_row(self.text, compiled):
            raise OptionError(
                self.key, "an expression sees one row at a time, so aggregates and windows cannot be used"
            )
        return compiled

    def evaluate(self, inputs: pl.DataFrame) -> pl.Series:
        """The first reading that suits the inputs' types, or else the error of the text as it was written."""
        dated = [name for name, dtype in inputs.schema.items() if dtype in (pl.Date, pl.Datetime)]
        if mixed := self._captured(_AS_NUMBER).intersection(dated):
            remedy = "write dates as '2024-01-31' and spans as INTERVAL '7 days', or use YEAR()"
            raise OptionError(self.key, f"{quoted(min(mixed))} is a date, not a number; {remedy}")
        readings = [self.text, _DATE.sub(_as_timestamp, self.text)] if dated else [self.text]
        if not any(dtype.is_integer() for dtype in inputs.dtypes):
            # A sum of booleans is unsigned and CASE gives 32 bits, so whole-number arithmetic would wrap around.
            readings = [_OPERAND.sub(_as_double, text) for text in readings] + readings
        for text in dict.fromkeys([*map(_undefined_as_null, readings), *readings]):
            with contextlib.suppress(pl.exceptions.PolarsError):
                return inputs.with_columns(_parsed(text).alias(_RESULT))[_RESULT]
        return inputs.with_columns(self.compiled().alias(_RESULT))[_RESULT]

    def _captured(self, patterns: Sequence[re.Pattern[str]]) -> frozenset[str]:
        bare = re.sub(_QUOTED, lambda match: "''" if match[0][0] == "'" else match[0], composed(self.text))
        return frozenset(name.strip('"`') for pattern in patterns for name in pattern.findall(bare))


def _parsed(text: str) -> pl.Expr:
    # polars reads 1.5 as a fixed-point decimal, and would round a quotient to a few places.
    text = _DECIMAL.sub(lambda match: f"0{match[1]}0e0" if match[1] else match[0], composed(text))
    # Outside parentheses, `weight / body mass` would be weight / body under the alias mass.
    return pl.sql_expr(f"({text}\n)")


def _undefined_as_null(text: str) -> str:
    """polars ranks NaN above every number, so `a / b > 1` would hold where both are 0."""
    insertions = []
    for match in _UNDEFINED.finditer(text):
        if part := match.lastgroup:
            end = _closed_at(text, match.end()) if match[part].endswith("(") else match.end()
            undefined = "0" if part == "divisor" else "CAST('NaN' AS DOUBLE)"
            insertions += [(match.start(part), "NULLIF("), (end, f", {undefined})")]
    for position, words in sorted(insertions, reverse=True):
        text = text[:position] + words + text[position:]
    return text


def _closed_at(text: str, start: int) -> int:
    """The position after the parenthesis that closes the one before `start`."""
    depth = 1
    for match in re.finditer(rf"{_QUOTED}|[()]", text[start:]):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0:
            return start + match.end()
    return len(text)


def _as_double(match: re.Match[str]) -> str:
    return f"{match[0]}e0" if match.lastindex else match[0]


def _as_timestamp(match: re.Match[str]) -> str:
    if not (match["day"] or match["clock"]):
        return match[0]
    return f"TIMESTAMP '{match['day'] or '1970-01-01'} {match['clock'] or '00:00'}{match['seconds'] or ':00'}'"


def _row_by_row(text: str, compiled: pl.Expr) -> bool:
    if _ACROSS_ROWS.search(re.sub(_QUOTED, "", text)):
        return False
    # polars cannot answer for an expression whose meaning depends on its columns' types.
    with contextlib.suppress(pl.exceptions.PolarsError):
        return compiled.meta.is_row_separable() or not compiled.meta.root_names()
    return True


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:300]
