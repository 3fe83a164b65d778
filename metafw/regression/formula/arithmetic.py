"""The numbers that a formula computes from a row's columns, such as log(x + 1)."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import attrs
import numpy as np

from metafw.foundation.arrays import Floats
from metafw.regression.formula.tokens import Tokens, fault

# A number, a column's name, or an operation and its number of operands; in postfix order.
Step: TypeAlias = float | str | tuple[str, int]
Numbers: TypeAlias = Callable[[str], Any]

_IMAGINARY_STEP = 1e-100


def _condition(test: np.ufunc) -> Callable[..., Any]:
    """A comparison with an undefined value is undefined."""
    return lambda *sides: np.where(np.isnan(sum(sides)), np.nan, test(*map(np.real, sides)))


# All take complex numbers too, for `Arithmetic.slope`.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": lambda x: x * np.sign(np.real(x)),
}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_CONDITIONS = {**_COMPARISONS, "&": np.logical_and, "|": np.logical_or, "!": np.logical_not}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{sign: _condition(test) for sign, test in _CONDITIONS.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "minus": np.negative,
}
# R's precedence, loosest first.
_LEVELS = [("|",), ("&",), tuple(_COMPARISONS), ("+", "-"), ("*", "/")]
_NEGATED_LEVEL = 2
_STRUCTURES = "factor, C, ns, offset, cbind, Surv and strata"


@attrs.frozen
class Arithmetic:
    steps: tuple[Step, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @property
    def is_condition(self) -> bool:
        operations = [step[0] for step in self.steps if isinstance(step, tuple) and step[0] != "I"]
        return bool(operations) and operations[-1] in _CONDITIONS

    @property
    def has_condition(self) -> bool:
        return any(isinstance(step, tuple) and step[0] in _CONDITIONS for step in self.steps)

    @property
    def is_weighted_sum(self) -> bool:
        """Of its columns, with no constant added."""

        def keeps(operation: str, operands: list["Arithmetic"]) -> bool:
            varying = [bool(operand.columns) for operand in operands]
            scaled = (operation == "*" and not all(varying)) or (operation == "/" and not varying[1])
            return not any(varying) or scaled or (operation in ("+", "-", "minus", "I") and all(varying))

        return all(keeps(*call) for call in self._calls())

    def nonzero_parts(self) -> Iterator["Arithmetic"]:
        """Those at whose zero it has no derivative, such as a denominator."""
        for operation, operands in self._calls():
            if operation in ("/", "log", "log2", "log10", "sqrt", "abs"):
                yield operands[-1]
            elif operation == "^" and not operands[1].columns:
                power = operands[1].values(str)
                yield from operands[:1] if power < 0 or power % 1 else ()

    def _calls(self) -> Iterator[tuple[str, list["Arithmetic"]]]:
        """Each operation, with its operands."""
        stack: list[Arithmetic] = []
        for step in self.steps:
            if isinstance(step, tuple):
                yield step[0], (operands := stack[-step[1] :])
                stack[-step[1] :] = [Arithmetic((*(own for operand in operands for own in operand.steps), step))]
            else:
                stack.append(Arithmetic((step,)))

    def combined(self, sign: str, other: "Arithmetic") -> "Arithmetic":
        return Arithmetic((*self.steps, *other.steps, (sign, 2)))

    def values(self, numbers: Numbers) -> Any:
        """NaN or infinite where it is undefined."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, tuple):
                    stack[-step[1] :] = [_OPERATIONS[step[0]](*stack[-step[1] :])]
                else:
                    stack.append(numbers(step) if isinstance(step, str) else step)
        return stack[0]

    def slope(self, numbers: Numbers, moved: Callable[[str], bool]) -> Floats:
        """The derivative in the columns that are `moved`. A step off the real line gives it with no cancellation."""
        stepped = self.values(lambda name: numbers(name) + 1j * _IMAGINARY_STEP * moved(name))
        return np.asarray(np.imag(stepped) / _IMAGINARY_STEP)


def parse_arithmetic(tokens: Tokens, *, operand: bool = False) -> Arithmetic:
    """A whole expression, or just one `operand`."""
    return Arithmetic(tuple(_operand(tokens) if operand else _binary(tokens, 0)))


def _binary(tokens: Tokens, level: int) -> list[Step]:
    if level == len(_LEVELS):
        return _signed(tokens)
    if level == _NEGATED_LEVEL and tokens.accept("!"):
        with tokens.nested():
            return [*_binary(tokens, level), ("!", 1)]
    steps = _binary(tokens, level + 1)
    while sign := tokens.accept(*_LEVELS[level]):
        steps += [*_binary(tokens, level + 1), (sign, 2)]
    return steps


def _signed(tokens: Tokens) -> list[Step]:
    if sign := tokens.accept("-", "+"):
        with tokens.nested():
            return [*_signed(tokens), ("minus" if sign == "-" else "I", 1)]
    steps = _operand(tokens)
    if tokens.accept("^"):
        with tokens.nested():
            steps += [*_signed(tokens), ("^", 2)]
    return steps


def _operand(tokens: Tokens) -> list[Step]:
    if (name := tokens.function) and name not in FUNCTIONS:
        raise fault(
            f"{name}() is not known here. The functions are {', '.join(FUNCTIONS)}, and as whole terms {_STRUCTURES};"
            " compute anything else under source.derive"
        )
    if name or tokens.peek() == "(":
        with tokens.parentheses():
            steps = _binary(tokens, 0)
        return [*steps, (name or "I", 1)]
    if tokens.label() is not None:
        raise fault('text can only be compared on its own, as in I(sex == "m"); compute more under source.derive')
    number = tokens.numeral()
    return [tokens.column() if number is None else number]
