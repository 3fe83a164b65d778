"""What a column or a term means, whatever it is called and however it was computed."""

import contextlib
import functools
import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import TypeAlias

import attrs

from metafw.data.expressions import Expression
from metafw.errors import OptionError
from metafw.regression.formula.arithmetic import Arithmetic, parse_arithmetic
from metafw.regression.formula.tokens import Tokens

Monomial: TypeAlias = tuple["Quantity", ...]
Polynomial: TypeAlias = Mapping[Monomial, Fraction]

_SQL_WORD = re.compile(r"'[^']*'|\"[^\"]*\"|`[^`]*`|[\d.]+(?:[eE][-+]?\d+)?(?!\w)|[\w.]+|--|\S")
# SQL that a formula can say too, and how.
_SHARED = {"ln": "log", **{word: word for word in (*"+-*/()", "sqrt", "exp", "abs")}}
_MOST_MONOMIALS, _HIGHEST_DEGREE = 200, 12


@attrs.frozen(order=True, cache_hash=True)
class Quantity:
    """Those with one `key` are equal in every row. `bases` are the keys of those that each determine this one.

    A sum or a product has an `expansion` in quantities that have none. A constant has no bases.
    """

    key: str
    bases: frozenset[str] | None = attrs.field(eq=False, order=False)
    expansion: Polynomial | None = attrs.field(default=None, eq=False, order=False, repr=False)

    @classmethod
    def constant(cls, value: float) -> "Quantity":
        return cls(repr(float(value)), None, {(): Fraction(repr(float(value)))} if value else {})

    @classmethod
    def of(cls, operation: object, *operands: "Quantity") -> "Quantity":
        """Some function of the operands. Only arithmetic is understood."""
        if operation == "I":
            return operands[0]
        key = hashlib.sha256(repr((operation, [own.key for own in operands])).encode()).hexdigest()
        shared = [own.bases for own in operands if own.bases is not None]
        bases = frozenset.intersection(*shared) if shared else frozenset()
        return cls(key, bases | {key}, _expanded(operation, [own.polynomial for own in operands]))

    @property
    def polynomial(self) -> Polynomial:
        return {(self,): Fraction(1)} if self.expansion is None else self.expansion


def summed(parts: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    total = defaultdict[Monomial, Fraction](Fraction)
    for monomial, factor in parts:
        total[monomial] += factor
    return {monomial: factor for monomial, factor in total.items() if factor}


def product(factors: Iterable[Polynomial]) -> Polynomial:
    def times(a: Polynomial, b: Polynomial) -> Polynomial:
        return summed((tuple(sorted(x + y)), p * q) for x, p in a.items() for y, q in b.items())

    return functools.reduce(times, factors, {(): Fraction(1)})


def _expanded(operation: object, operands: list[Polynomial]) -> Polynomial | None:
    if operation == "minus":
        operation, operands = "-", [{}, *operands]
    if operation in ("+", "-"):
        sign = 1 if operation == "+" else -1
        return summed([*operands[0].items(), *((monomial, sign * own) for monomial, own in operands[1].items())])
    number = operands[-1].get(()) if operands and len(operands[-1]) == 1 else None
    if operation == "/" and number:
        operands = [operands[0], {(): 1 / number}]
    elif operation == "^" and number and number in range(_HIGHEST_DEGREE):
        operands = [operands[0]] * int(number)
    elif operation != "*":
        return None
    return product(operands) if _is_small(operands) else None


def _is_small(factors: list[Polynomial]) -> bool:
    """A chain of derived columns could square a product's size at each step."""
    monomials = functools.reduce(lambda count, own: count * len(own), factors, 1)
    bits = sum(max((abs(f.numerator) * f.denominator for f in own.values()), default=0).bit_length() for own in factors)
    degree = sum(max(map(len, own), default=0) for own in factors)
    return monomials <= _MOST_MONOMIALS and degree <= _HIGHEST_DEGREE and bits <= 10_000


def computed(arithmetic: Arithmetic, column: Callable[[str], Quantity]) -> Quantity:
    stack: list[Quantity] = []
    for step in arithmetic.steps:
        if isinstance(step, tuple):
            stack[-step[1] :] = [Quantity.of(step[0], *stack[-step[1] :])]
        elif isinstance(step, str):
            stack.append(column(step))
        else:
            stack.append(Quantity.constant(step) if step < float("inf") else Quantity.of("infinity"))
    return stack[0]


class Meanings:
    """A source's columns. A derived one may take the name of an earlier one."""

    def __init__(self, derive: Mapping[str, str]) -> None:
        self._derived: dict[str, Quantity] = {}
        for name, text in derive.items():
            self._derived[name.casefold()] = self.of_sql(text)

    def of_column(self, name: str) -> Quantity:
        return self._derived.get(name.casefold()) or Quantity.of(("column", name.casefold()))

    def of_sql(self, text: str) -> Quantity:
        names = {name.casefold() for name in Expression.of("source.derive", text).program.columns}
        words = [word if word[0] == "'" else word.strip('"`').casefold() for word in _SQL_WORD.findall(text)]
        columns = {word: self.of_column(word) for word in words if word in names}
        if all(word in columns or word in _SHARED or word[0] in ".0123456789" for word in filter(None, words)):
            tokens = Tokens(" ".join(f"`{word}`" if word in columns else _SHARED.get(word, word) for word in words))
            with contextlib.suppress(OptionError):
                if (arithmetic := parse_arithmetic(tokens)) and not tokens.peek():
                    return computed(arithmetic, self.of_column)
        shape = [columns[word].key if word in columns else word for word in words]
        return Quantity.of(tuple(shape), *sorted(map(self.of_column, names)))
