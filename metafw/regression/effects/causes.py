"""How a column whose effect is wanted enters the model: itself, through the formula, or through derived columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import attrs
import numpy as np

from metafw.contracts.mapper import Partition
from metafw.contracts.needs import Columns, Needs, Schema, Use, positions_of, same_name
from metafw.errors import OptionError, quoted
from metafw.foundation.arrays import Floats
from metafw.regression.design import Design
from metafw.regression.formula import Formula
from metafw.regression.formula.computing import uses_for
from metafw.regression.terms import Terms

Derived = Mapping[str, Sequence[str]]


class Predictive(Protocol):
    """What the effects need of a regression."""

    @property
    def effects(self) -> Sequence[str]: ...

    @property
    def effects_by(self) -> str | None: ...

    @property
    def categorical(self) -> Sequence[str]: ...

    @property
    def specific(self) -> Sequence[str]: ...

    @property
    def parsed(self) -> Formula: ...

    @property
    def offset_column(self) -> str | None: ...

    @property
    def weighting(self) -> str | None: ...

    def terms(self, schema: Schema) -> Terms: ...

    def outcomes(self, schema: Schema) -> tuple[str, ...]: ...

    def shift_uses(self) -> Iterator[Use]: ...

    def steepness(self, design: Design, theta: Floats, offset: Floats) -> list[Floats]: ...

    def summed_predictions(self, design: Design, theta: Floats, offset: Floats, weights: Floats) -> Floats: ...


def needs_for_effects(mapper: Predictive, needs: Needs, columns: Columns) -> Needs:
    inputs, uses, what_ifs = _inputs(mapper, needs.predictors), list(needs.uses), {}
    for column in mapper.effects:
        columns.require(column, "effects")
        derived = [use.name for use in inputs if _is_behind(column, use.column, columns.derived)]
        if not derived and not any(same_name(column, use.column) for use in inputs):
            raise OptionError("effects", f"{quoted(column)} is not among the model's predictors, nor behind one")
        if not any(same_name(column, use.column) and use.role != "key" for use in uses):
            listed = positions_of(column, [*needs.levels, *needs.max_levels, *mapper.categorical])
            uses.append(Use(column, "effects", "category" if listed else "any", spare=True))
        if derived:
            what_ifs[column] = derived
    used = {name for use in uses for name in (use.column, *_behind(use.column, columns.derived))}
    derived_used = {name: own for name, own in columns.derived.items() if positions_of(name, list(used))}
    return attrs.evolve(needs, uses=tuple(uses), what_ifs=what_ifs, derived=derived_used)


@attrs.frozen(kw_only=True)
class Cause:
    """A partition holds the `column` under the names in `numbers` and `factors`, and the `derived` ones follow from it.

    The `levels` are those of a category. Any other column gets a slope, unless it is 0 or 1 in all rows.
    """

    column: str
    numbers: tuple[str, ...]
    factors: tuple[str, ...]
    levels: tuple[str, ...]
    derived: tuple[str, ...]
    schema: Schema

    @classmethod
    def of(cls, mapper: Predictive, schema: Schema, column: str) -> "Cause":
        factors = [name for name in schema.levels if same_name(name, column) or same_name(name, f"factor({column})")]
        inputs = _inputs(mapper, schema.predictors)
        return cls(
            column=column,
            numbers=tuple(name for name in sorted(schema.numeric) if same_name(name, column)),
            factors=tuple(factors),
            levels=schema.levels[factors[0]] if factors else (),
            derived=tuple(dict.fromkeys(use.name for use in inputs if _is_behind(column, use.column, schema.derived))),
            schema=schema,
        )

    def is_binary(self, rows: Partition) -> bool:
        """Whether it is a number that is 0 or 1 in every one of these rows that has it."""
        if self.levels:
            return False
        values = rows.numbers(self.numbers[0])
        return bool(np.all((values == 0) | (values == 1) | np.isnan(values)))

    def moves(self, column: str) -> bool:
        return same_name(self.column, column) or _is_behind(self.column, column, self.schema.derived)

    def meets(self, mapper: Predictive, column: str) -> bool:
        """Whether some term depends on both this and that column."""
        other = attrs.evolve(self, column=column)
        terms = ([use.column for use in _inputs(mapper, [parts])] for parts in self.schema.predictors)
        return any(any(map(self.moves, own)) and any(map(other.moves, own)) for own in terms)

    def tied(self, mapper: Predictive) -> list[str]:
        """The model's other columns that come from the one source column of which this is a function."""
        derived = self.schema.derived
        roots = [name for name in _behind(self.column, derived) if name not in derived]
        others = dict.fromkeys(use.column for use in _inputs(mapper, self.schema.predictors))
        return [
            name
            for name in others
            if len(roots) == 1
            and not self.moves(name)
            and (same_name(roots[0], name) or _is_behind(roots[0], name, derived))
        ]


def wanted_effects(mapper: Predictive, schema: Schema) -> list[tuple[str, Cause, str | None]]:
    """Each effect's name and cause, and its level if the cause is a category."""
    causes = [Cause.of(mapper, schema, column) for column in mapper.effects]
    endings = [f"@{outcome}" for outcome in mapper.outcomes(schema)] or [""]
    return [
        (cause.column + ("" if level is None else f"[{level}]") + ending, cause, level)
        for cause in causes
        for level in cause.levels[1:] or [None]
        for ending in endings
    ]


def _inputs(mapper: Predictive, predictors: Iterable[tuple[str, ...]]) -> list[Use]:
    """The columns that a prediction is computed from."""
    names = dict.fromkeys([*(name for parts in predictors for name in parts), *filter(None, [mapper.offset_column])])
    return [use for name in names for use in uses_for(mapper.parsed, Use(name, "predictors"))]


def _is_behind(cause: str, column: str, derived: Derived) -> bool:
    return any(same_name(cause, name) for name in _behind(column, derived))


def _behind(column: str, derived: Derived) -> set[str]:
    """Every column that this one is computed from, through any chain."""
    wanted = {name for name in derived if same_name(name, column)}
    found = set[str]()
    for name in reversed(list(derived)):
        found |= set(derived[name]) if name in wanted or name in found else set()
    return found
