"""What a formula says."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import attrs

from metafw.regression.formula.arithmetic import Arithmetic
from metafw.regression.formula.splines import Spline

Term: TypeAlias = tuple[str, ...]


@attrs.frozen
class HasLabel:
    """1 where a text column has the label, or with `negated` where it has another."""

    column: str
    label: str
    negated: bool


@attrs.frozen
class AsFactor:
    """A column as a category, where the formula has it as a number too."""

    column: str


Variable: TypeAlias = Arithmetic | HasLabel | AsFactor | Spline


@attrs.frozen(kw_only=True)
class Formula:
    """Each name is a column's, or else one of the `variables`. Every term of a spline names that spline.

    `intercept` is None where the formula does not mention it. `mentioned` has removed columns too. `survival` is the
    arguments of Surv(). With cbind(), the response is a proportion of the `trials`.
    """

    response: str | None = None
    factor_response: bool = False
    terms: tuple[Term, ...] = ()
    categorical: tuple[str, ...] = ()
    intercept: bool | None = None
    mentioned: tuple[str, ...] = ()
    variables: Mapping[str, Variable] = attrs.field(factory=dict)
    trials: str | None = None
    survival: tuple[str, ...] = ()
    offset: str | None = None
    strata: tuple[str, ...] = ()

    @property
    def splines(self) -> list[Spline]:
        used = (self.variables.get(name) for term in self.terms for name in term)
        return list({one.name: one for one in used if isinstance(one, Spline)}.values())

    def is_condition(self, name: str) -> bool:
        variable = self.variables.get(name)
        return isinstance(variable, HasLabel) or (isinstance(variable, Arithmetic) and variable.is_condition)

    def lone_conditions(self, *, intercept: bool) -> Iterator[str]:
        """A condition is 0 or 1 here and a factor in R. That is one model only if its term's margin is there."""
        present = {frozenset(term) for term in self.terms} | ({frozenset[str]()} if intercept else set())
        for term in self.terms:
            yield from (name for name in term if self.is_condition(name) and frozenset(term) - {name} not in present)

    def whole(self, name: str) -> str:
        """The spline of which this is a term, or else the name itself."""
        variable = self.variables.get(name)
        return variable.name if isinstance(variable, Spline) else name

    def inputs(self, name: str) -> tuple[str, ...]:
        """The columns behind a name."""
        variable = self.variables.get(name)
        if variable is None:
            return (name,)
        if isinstance(variable, HasLabel | AsFactor):
            return (variable.column,)
        return (variable.argument if isinstance(variable, Spline) else variable).columns
