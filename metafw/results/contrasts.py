"""Functions of a fit's terms, with errors by the delta method."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from metafw.contracts.estimate import shown_estimates
from metafw.contracts.needs import positions_of
from metafw.contracts.tables import Findings, Shown
from metafw.errors import InputError, OptionError, listed, quoted, suggestion
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.numerics import distributions
from metafw.regression.formula.arithmetic import FUNCTIONS, Arithmetic, parse_arithmetic
from metafw.regression.formula.tokens import Tokens
from metafw.regression.limit import Limit
from metafw.results.parts import TERM_FIELDS, Term
from metafw.results.record import Record

_LONGEST = 20_000
_FIELDS = ("estimate", "std_error", "statistic", "p_value", "ci_low", "ci_high")
_RATIOS = {"ratio": "estimate", "ratio_low": "ci_low", "ratio_high": "ci_high"}


@attrs.frozen
class Contrast:
    """`positions` has the term that each name in the arithmetic stands for."""

    arithmetic: Arithmetic
    positions: Mapping[str, int]

    @classmethod
    def of(cls, expression: str, terms: Sequence[str]) -> "Contrast":
        # A name between backticks cannot hold another.
        names = [term.replace("`", "") for term in terms]
        arithmetic = _parsed(expression, names)
        return cls(arithmetic, {name: _position(name, names) for name in arithmetic.columns})

    def term(self, result: Record, name: str) -> Term:
        self._require_estimates(result)
        value, error = self._value_and_error(self.arithmetic, result)
        if not (np.isfinite(value) and np.isfinite(self._gradient(self.arithmetic, result.estimate)).all()):
            raise InputError("it is undefined at the estimates, or has no derivative there")
        df = self._df(result)
        row = dict.fromkeys(TERM_FIELDS, np.nan) | _floats(distributions.wald(value, error**2, df, result.level))
        extra = {} if df is None else {"df": df}
        if self._is_log_ratio(result):
            extra |= {key: float(np.exp(row[field])) if row[field] < 700 else np.nan for key, field in _RATIOS.items()}
        return Term(term=name, **row, extra=extra)

    def doubts(self, result: Record, name: str) -> Iterator[str]:
        """Fieller's interval of a ratio is unbounded just when the denominator's own holds zero."""
        reach = distributions.quantile((1 + result.level) / 2, self._df(result))
        found = (self._value_and_error(part, result) for part in self.arithmetic.nonzero_parts() if part.columns)
        if any(abs(value) < reach * error for value, error in found):
            yield Caution(
                "contrast-unstable",
                f"The contrast {name} divides by something whose interval holds zero, or takes its logarithm or root,"
                " so its own interval is too narrow. Test a difference instead, such as a - 2 * b for a / b = 2.",
            )

    def _require_estimates(self, result: Record) -> None:
        positions = sorted(set(self.positions.values()))
        if empty := [result.names[k] for k in positions if np.isnan(result.estimate[k])]:
            raise InputError(f"there is no estimate for {listed(empty, 5)}")
        if len(positions) > 1 and not result.joint:
            raise InputError(
                "it needs the terms' covariance; use a regression with exact, dlsa, rao_cd or fixed_effects"
            )

    def _gradient(self, arithmetic: Arithmetic, estimate: Floats) -> Floats:
        gradient = np.zeros(len(estimate))
        for k in {self.positions[name] for name in arithmetic.columns}:
            moved = {name for name, position in self.positions.items() if position == k}
            gradient[k] = arithmetic.slope(lambda name: estimate[self.positions[name]], moved.__contains__)
        return gradient

    def _value_and_error(self, arithmetic: Arithmetic, result: Record) -> tuple[float, float]:
        value = float(arithmetic.values(lambda name: result.estimate[self.positions[name]]))
        gradient = self._gradient(arithmetic, result.estimate)
        errors = np.abs(gradient * result.std_error)[gradient != 0]
        if len(errors) < 2 or np.isnan(errors).any():
            return value, float(errors.sum())
        return value, Limit.of(result.estimate, result.covariance, result.model).error(gradient)

    def _df(self, result: Record) -> float | None:
        return min(filter(None, (result.terms[k].distribution.df for k in self.positions.values())), default=None)

    def _is_log_ratio(self, result: Record) -> bool:
        """Whether it is a weighted sum of terms that are each the logarithm of a ratio."""
        if not result.ratio or np.isnan(result.columns["ratio"][list(self.positions.values())]).any():
            return False
        return self.arithmetic.is_weighted_sum


def _floats(fields: Mapping[str, Floats]) -> dict[str, float]:
    return {name: float(value) for name, value in fields.items()}


def _parsed(expression: str, names: Sequence[str]) -> Arithmetic:
    if not isinstance(expression, str) or len(expression) > _LONGEST:
        raise InputError(f'a contrast is text, such as "a - b", of {_LONGEST:,} characters at most')
    _require_backticks(expression, names)
    tokens = Tokens(expression, naming="a term")
    try:
        arithmetic = parse_arithmetic(tokens)
        if tokens.peek():
            raise tokens.unexpected("+, -, *, / or ^ (put an unusual name in `backticks`)")
    except OptionError as error:
        raise InputError(error.problem) from None
    if arithmetic.has_condition:
        raise InputError("a comparison has no standard error; write a - b to test that a equals b")
    if not arithmetic.columns:
        raise InputError("it uses no term; a name that is a number goes in `backticks`")
    return arithmetic


def _require_backticks(expression: str, names: Sequence[str]) -> None:
    """Without them, the term log(x) would be read as the logarithm of the term x."""
    tokens = Tokens(expression)
    written = _spaced(tokens)
    if bare := [name for name in names if len(own := Tokens(name)) > 1 and _spaced(own) in written]:
        name = max(bare, key=len)
        raise InputError(f"{quoted(name)} is the name of a term, so it goes in backticks: `{name}`")
    while tokens.peek():
        if tokens.label() is not None:
            raise InputError(f"a term's name goes in backticks, not in quotes: `{tokens.label()}`")
        if tokens.function and tokens.function not in FUNCTIONS:
            raise InputError(f"{tokens.function}() is not known; the functions are {', '.join(FUNCTIONS)}")
        tokens.take()


def _spaced(tokens: Tokens) -> str:
    return "".join(f"\0{tokens.peek(k)}\0" for k in range(len(tokens)))


def _position(name: str, names: Sequence[str]) -> int:
    if len(found := positions_of(name, names)) != 1:
        raise InputError(f"no term {quoted(name)}{suggestion(name, names)}")
    return found[0]


def check_contrasts(contrasts: Mapping[str, str], terms: Sequence[str]) -> None:
    for name, expression in contrasts.items():
        try:
            Contrast.of(expression, terms)
        except InputError as error:
            raise OptionError(f"contrasts.{name}", str(error)) from error


def contrasts_of(result: Record, contrasts: Mapping[str, str]) -> tuple[dict[str, Findings], list[str]]:
    """The table, if any contrast is wanted, and its warnings. The fit is worth having beside one that has no value."""
    rows, warnings = [], list[str]()
    for name, expression in contrasts.items():
        contrast = Contrast.of(expression, result.names)
        try:
            term = contrast.term(result, name)
            rows.append({**attrs.asdict(term, recurse=False), **term.extra})
            warnings += contrast.doubts(result, name)
        except InputError as error:
            rows.append({})
            warnings.append(Caution("contrast-left-out", f"The contrast {name} has no value: {error}."))
    return {"contrasts": _table(result, contrasts, rows)} if rows else {}, warnings


def _table(result: Record, contrasts: Mapping[str, str], rows: Sequence[Mapping[str, float]]) -> Findings:
    ratio = result.ratio if any("ratio" in row for row in rows) else None
    shown = shown_estimates("contrast", result.level)
    if ratio:
        shown += map(Shown, _RATIOS, [ratio.replace(" ratio", " r."), "from", "to"])
    fields = [*_FIELDS, *["df"] * ("df" in result.columns), *(_RATIOS if ratio else ())]
    numbers = {field: np.array([row.get(field, np.nan) for row in rows]) for field in fields}
    return Findings(
        columns={"term": list(contrasts), **numbers, "expression": list(contrasts.values())},
        heading="Contrasts",
        shown=shown,
        caption="Errors are by the delta method, and each p-value tests that the contrast is zero.",
    )
