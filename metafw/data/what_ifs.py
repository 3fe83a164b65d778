"""Derived columns as they would be if a column behind them had another value, and their slopes in that column.

Workers cannot evaluate SQL, so these are computed with the other derived columns, and stored as numbers beside them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import polars as pl

from metafw.contracts.needs import Use, same_name, what_if
from metafw.data.batch import TEXT_TYPES
from metafw.data.expressions import Expression
from metafw.data.kinds import as_doubles, as_text
from metafw.data.labels import labels_of
from metafw.data.levels import OTHER
from metafw.data.predicted import Prediction
from metafw.data.recipe import Recipe, needed_for
from metafw.data.sql.steps import Program
from metafw.data.value_labels import Word
from metafw.errors import OptionError, quoted
from metafw.foundation.arrays import Floats, Indices
from metafw.numerics.slopes import slopes

Levels = Mapping[str, Sequence[str]]

_MOST_WHAT_IFS = 1_000
_MICROSECONDS_A_DAY = 86_400e6


def with_what_ifs(recipe: Recipe, levels: Levels) -> Recipe:
    """`levels` are those of the categories, once a first pass has found them."""
    added = {name: one for cause in recipe.needs.what_ifs for name, one in _what_ifs(recipe, cause, levels)}
    if len(added) > _MOST_WHAT_IFS:
        raise OptionError(
            "effects",
            f"following {quoted(max(recipe.needs.what_ifs, key=lambda name: len(levels.get(name, ()))))} through"
            f" source.derive takes over {_MOST_WHAT_IFS:,} columns; write those products in the formula instead",
        )
    uses = (*recipe.needs.uses, *(Use(name, "effects", "number", spare=True) for name in added))
    ids = {name: one.id for name, one in added.items()}
    derived = {**recipe.derived, **{one.id: one for one in added.values()}}
    return attrs.evolve(recipe, needs=attrs.evolve(recipe.needs, uses=uses), ids={**recipe.ids, **ids}, derived=derived)


def await_levels(recipe: Recipe, levels: Levels) -> bool:
    """Whether a category is among the columns concerned, so that the rows must be read again."""
    return any(
        _levels_of(recipe, cause, levels) or any(name in levels for name in names)
        for cause, names in recipe.needs.what_ifs.items()
    )


def _levels_of(recipe: Recipe, column: str, levels: Levels) -> Sequence[str]:
    uses = (use for use in recipe.needs.uses if same_name(use.column, column))
    return next((levels[use.name] for use in uses if use.name in levels), ())


def _what_ifs(recipe: Recipe, cause: str, levels: Levels) -> Iterator[tuple[str, "_WhatIf"]]:
    values = _levels_of(recipe, cause, levels) or (None, "0", "1")
    start = next(column for name, column in recipe.ids.items() if same_name(name, cause))
    for use in (use for use in recipe.needs.uses if use.name in recipe.needs.what_ifs[cause]):
        chain = _Chain.of(recipe.derived, start, recipe.ids[use.column])
        key, inputs = (
            recipe.derived[recipe.ids[use.column]].key,
            {str(k): one.column for k, one in enumerate(chain.inputs)},
        )
        for value in values:
            one = _WhatIf(key, chain.program, inputs, chain=chain, value=value, levels=levels.get(use.name))
            yield what_if(use.name, cause, value), one


class _Input(NamedTuple):
    """A column's id, and what decides how an expression is given it: as numbers, as text, or as value labels."""

    column: str
    textual: bool
    words: frozenset[Word]


@attrs.frozen(eq=False, slots=False)
class _Chain:
    """The derived columns on the way from the `cause` to the last of them."""

    cause: str
    links: Mapping[str, Expression]

    @classmethod
    def of(cls, derived: Mapping[str, Expression], cause: str, end: str) -> "_Chain":
        moved = {cause}
        for name, expression in derived.items():
            # A prediction is a fixed number, as a column of the source is.
            if moved.intersection(expression.inputs.values()) and not isinstance(expression, Prediction):
                moved.add(name)
        return cls(cause, {name: one for name, one in needed_for([end], derived).items() if name in moved - {cause}})

    @cached_property
    def inputs(self) -> list[_Input]:
        read = (one for expression in self.links.values() for one in _inputs(expression).values())
        return [one for one in dict.fromkeys(read) if one.column not in self.links]

    @cached_property
    def program(self) -> Program:
        """It asks for the `inputs`, by their positions, as the links would."""
        named = dict(enumerate(self.inputs))
        return attrs.evolve(
            list(self.links.values())[-1].program,
            textual=frozenset(str(k) for k, one in named.items() if one.textual),
            words={str(k): one.words for k, one in named.items()},
            handed_on=frozenset(),
        )

    def end(self, given: Mapping[_Input, pl.Series], room: float | None) -> pl.Series:
        computed: dict[str, pl.Series] = {}

        def read(one: _Input) -> pl.Series:
            values = computed[one.column] if one.column in computed else given[one]
            return as_text(values) if one.textual and values.dtype.is_numeric() else values

        for name, link in self.links.items():
            values = link.evaluate(pl.DataFrame({root: read(one) for root, one in _inputs(link).items()}), room)
            computed[name] = values.cast(pl.Float64).fill_nan(None) if values.dtype.is_numeric() else values
        return computed[name]


def _inputs(link: Expression) -> dict[str, _Input]:
    words = link.program.words
    return {
        root: _Input(name, root in link.textual, words.get(root, frozenset())) for root, name in link.inputs.items()
    }


@attrs.frozen(eq=False, kw_only=True)
class _WhatIf(Expression):
    """With no `value` it is the slope. A category with these `levels` is given as its codes. Missing if undefined."""

    chain: _Chain
    value: str | None
    levels: Sequence[str] | None

    @property
    def id(self) -> str:
        """The same in analyses that need the same numbers."""
        return "\0?" + ascii((self.chain.cause, list(self.chain.links)[-1], self.value, self.levels))

    def evaluate(self, inputs: pl.DataFrame, room: float | None = None) -> pl.Series:
        given = {one: inputs[str(k)] for k, one in enumerate(self.chain.inputs)}
        try:
            found = self._slopes(given, room) if self.value is None else self._at(given, self.value, room)
        except pl.exceptions.PolarsError:
            found = np.full(inputs.height, np.nan)
        return pl.Series(np.where(np.isfinite(found), found, np.nan), nan_to_null=True)

    def _at(self, given: Mapping[_Input, pl.Series], value: str, room: float | None) -> Floats:
        changed = {one: _constant(value, like) for one, like in given.items() if one.column == self.chain.cause}
        values = self.chain.end({**given, **changed}, room)
        if self.levels is None:
            return _numbers(values)
        index, labels = labels_of(values)
        codes = {level: code for code, level in enumerate(self.levels)}
        return np.array([*(codes.get(label, codes.get(OTHER, np.nan)) for label in labels), np.nan])[index]

    def _slopes(self, given: Mapping[_Input, pl.Series], room: float | None) -> Floats:
        """Text changes only in steps."""
        causes = [one for one in given if one.column == self.chain.cause and given[one].dtype not in TEXT_TYPES]
        if not causes or self.levels is not None:
            return np.zeros(len(next(iter(given.values()))))

        def end(positions: Indices, numbers: Floats) -> Floats:
            own = {one: values.gather(positions) for one, values in given.items()}
            return _numbers(self.chain.end(own | {one: _like(numbers, given[one]) for one in causes}, room))

        return slopes(end, _numbers(given[causes[0]]))


def _numbers(values: pl.Series) -> Floats:
    is_text = values.dtype in TEXT_TYPES
    return as_doubles(values.cast(pl.String).cast(pl.Float64, strict=False) if is_text else values)


def _constant(label: str, like: pl.Series) -> pl.Series:
    text = pl.repeat(label, len(like), eager=True)
    if like.dtype == pl.Boolean:
        return text.str.to_lowercase().is_in(["1", "true"])
    return text.cast(like.dtype, strict=False) if like.dtype.is_numeric() or like.dtype == pl.Enum else text


def _like(numbers: Floats, like: pl.Series) -> pl.Series:
    """The inverse of `as_doubles`."""
    if like.dtype in (pl.Date, pl.Datetime, pl.Duration):
        ticks = pl.Series(np.rint(numbers * _MICROSECONDS_A_DAY)).cast(pl.Int64, strict=False)
        return ticks.cast(pl.Duration("us") if like.dtype == pl.Duration else pl.Datetime("us"))
    return pl.Series(numbers).cast(pl.Boolean if like.dtype == pl.Boolean else pl.Float64)
