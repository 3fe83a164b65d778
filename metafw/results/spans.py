"""The linear predictors that a model can form, and whether another can form them all.

This goes by what the terms mean, so it never holds by an accident of the rows, and misses what does.
"""

import itertools
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs

from metafw.contracts.needs import Schema
from metafw.data.levels import OTHER
from metafw.regression import INTERCEPT, Regression
from metafw.regression.formula.arithmetic import Arithmetic
from metafw.regression.formula.model import AsFactor, HasLabel
from metafw.regression.formula.splines import Spline
from metafw.regression.terms import Block
from metafw.results.quantities import Meanings, Monomial, Polynomial, Quantity, computed, product, summed

_ZERO, _ONE = Quantity.constant(0), Quantity.constant(1)


def _shifted(quantity: Quantity, origin: object) -> Quantity:
    """Plus a constant that is not known, but is the same for the same origin."""
    return Quantity.of("+", quantity, Quantity.constant(1 + zlib.crc32(repr(origin).encode())))


@attrs.frozen
class Factor:
    """`contrasts` stands for all its indicators at once. If levels are pooled, those that are not are `named`."""

    column: Quantity
    contrasts: Quantity
    from_reference: Quantity
    named: frozenset[str] | None = None

    @classmethod
    def of(cls, column: Quantity, levels: Sequence[str] = ()) -> "Factor":
        if len(levels) == 2 and all(level.lstrip("-").isdecimal() for level in levels):
            return cls(column, column, Quantity.of("-", column, Quantity.constant(float(levels[0]))))
        named = frozenset(levels) - {OTHER} if OTHER in levels else None
        contrasts = Quantity.of(("levels", named and sorted(named)), column)
        return cls(column, contrasts, _shifted(contrasts, levels[:1]), named)

    def determines(self, part: Quantity, factors: Sequence["Factor"]) -> bool:
        """`factors` tells which levels the part names, if it is one of them."""
        if self.named is None:
            return part.bases is not None and self.column.key in part.bases
        alike = (own for own in factors if own.column == self.column and part in (own.contrasts, own.from_reference))
        return any(own.named is not None and own.named <= self.named for own in alike)


@attrs.frozen(eq=False, slots=False)
class Span:
    mapper: Regression[Any]
    schema: Schema
    meanings: Meanings

    def quantity(self, name: str) -> Quantity:
        """Of a column, or of one of the formula's variables."""
        variable = self.mapper.parsed.variables.get(name)
        if isinstance(variable, Arithmetic):
            return computed(variable, self.meanings.of_column)
        if isinstance(variable, Spline):
            return self._spline_term(variable, variable.terms.index(name))
        if isinstance(variable, HasLabel):
            has = Quantity.of(("is", variable.label), self.meanings.of_column(variable.column))
            return Quantity.of("-", _ONE, has) if variable.negated else has
        return self.meanings.of_column(variable.column if isinstance(variable, AsFactor) else name)

    def _spline_term(self, spline: Spline, position: int) -> Quantity:
        """Beside a constant, a natural spline is a straight line and a bend for each inner knot."""
        knots = list(map(float, self.schema.constants[spline.name] if spline.given is None else spline.given))
        line = computed(spline.argument, self.meanings.of_column)
        return _shifted(Quantity.of(("bend", knots[0], knots[position], knots[-1]), line) if position else line, knots)

    @property
    def offset(self) -> Quantity:
        return self.quantity(self.mapper.offset_column) if self.mapper.offset_column else _ZERO

    @cached_property
    def factors(self) -> dict[str, Factor]:
        absorbed = {use.column: Factor.of(self.quantity(use.column)) for use in self.mapper.shift_uses()}
        names = {name for parts in self.schema.predictors for name in parts if name in self.schema.levels}
        return absorbed | {name: Factor.of(self.quantity(name), self.schema.levels[name]) for name in sorted(names)}

    def products(self, without: Sequence[str] = ()) -> Iterator[tuple[str, Monomial]]:
        """Each predictor's name with what spans it, `without` those that have only these terms."""
        if self.mapper.has_free_shift:
            yield INTERCEPT, ()
        yield from ((use.column, (self.factors[use.column].contrasts,)) for use in self.mapper.shift_uses())
        for block in self.mapper.terms(self.schema).blocks:
            if not set(block.names) <= set(without) or any(self.mapper.parsed.whole(n) != n for n in block.numeric):
                name = ":".join(map(self.mapper.parsed.whole, block.numeric + block.factors)) or INTERCEPT
                yield from ((name, parts) for parts in self._spanning(block))

    def _spanning(self, block: Block) -> Iterator[Monomial]:
        numbers, choices = tuple(map(self.quantity, block.numeric)), []
        for name, first_level in zip(block.factors, block.first_levels, strict=True):
            factor = self.factors[name]
            choices.append([(factor.from_reference,)] if first_level else [(factor.contrasts,), ()])
        return (sum(chosen, numbers) for chosen in itertools.product(*choices))

    @cached_property
    def _echelon(self) -> dict[Monomial, Polynomial]:
        """A basis, by each one's leading monomial."""
        basis: dict[Monomial, Polynomial] = {}
        for _, parts in self.products():
            if left := _reduced(product(part.polynomial for part in parts), basis):
                basis[max(left)] = left
        return basis

    def lacks(self, other: "Span", collinear: Sequence[str]) -> list[str]:
        """The other's predictors that this cannot form. A free slope can make up for an offset."""
        wanted = [*other.products(collinear), ("its offset", (Quantity.of("-", other.offset, self.offset),))]
        ours, theirs = list(self.factors.values()), list(other.factors.values())
        return list(dict.fromkeys(name for name, parts in wanted if not self._forms(parts, ours, theirs)))

    def _forms(self, parts: Monomial, factors: Sequence[Factor], theirs: Sequence[Factor]) -> bool:
        polynomial = product(part.polynomial for part in parts)
        if not _reduced(polynomial, self._echelon):
            return True
        # With a constant, a factor's contrasts form any function of its column.
        for k, factor in enumerate(factors):
            rest, later = tuple(part for part in parts if not factor.determines(part, theirs)), factors[k + 1 :]
            if rest != parts and all(self._forms(own, later, theirs) for own in ((*rest, factor.contrasts), rest)):
                return True
        expands = any(part.expansion is not None for part in parts)
        return expands and all(self._forms(monomial, factors, theirs) for monomial in polynomial)


def _reduced(polynomial: Polynomial, basis: dict[Monomial, Polynomial]) -> Polynomial:
    while polynomial and (row := basis.get(leading := max(polynomial))):
        times = polynomial[leading] / row[leading]
        polynomial = summed([*polynomial.items(), *((monomial, -times * own) for monomial, own in row.items())])
    return polynomial
