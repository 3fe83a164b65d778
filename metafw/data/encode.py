"""From a batch to the numeric columns that are stored: rows are dropped by cause, and the rest checked."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw.contracts.needs import Use
from metafw.contracts.partitioner import MISSING_KEY
from metafw.contracts.source import Share
from metafw.data.batch import FrameBatch
from metafw.data.labels import Dictionary
from metafw.data.recipe import Recipe
from metafw.data.spill import widened
from metafw.data.value_labels import ValueLabels
from metafw.errors import InputError, OptionError, quoted
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.foundation.threads import each_column

MOST_LABELS = 1_000_000

Column = NDArray[Any]
T = TypeVar("T")


@attrs.define(eq=False)
class Tally:
    """What one analysis finds in a share. `orders` has the level order of ordered column types.

    `gappy` has those of the needs' `gaps` that a used row lacks.
    """

    dictionaries: dict[str, Dictionary]
    weight: float = 0.0
    dropped: Counter[str] = attrs.field(factory=Counter)
    orders: dict[str, list[str]] = attrs.field(factory=dict)
    gappy: set[str] = attrs.field(factory=set)
    warnings: list[str] = attrs.field(factory=list)


class Encoder:
    """Encodes one share's batches for one analysis."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.tally = Tally({name: Dictionary() for form, name in recipe.slots if form == "category"})

    def encode(self, batch: FrameBatch) -> tuple[list[Column], Mask]:
        """A column for each slot, in its narrowest type, and which rows are used."""
        slots = self.recipe.slots.items()
        deciding = [(form, use) for (form, _), use in slots if not use.spare]
        numbers = self._by_name("number", batch, lambda use: batch.narrowed(use.column))
        labels = self._by_name("category", batch, lambda use: batch.labels(use.column))
        finite = self._by_name("number", batch, lambda use: _all_finite(numbers[use.name]))

        def missing(form: str, use: Use) -> Mask:
            if form == "number":
                return np.zeros(1, bool) if finite[use.name] else _absent(numbers[use.name])
            return labels[use.name][0] < 0 if form == "category" else batch.keys(use.column) == MISSING_KEY

        used = np.ones(batch.rows, bool)
        self._drop(used, batch.excluded, "where")
        optional = not self.recipe.needs.gaps and any(not use.required for _, use in deciding)
        none_present = np.full(batch.rows, optional)
        for form, use in deciding:
            if use.required:
                self._drop(used, missing(form, use), f"missing {use.column}")
            elif none_present.any():
                none_present &= missing(form, use)
        self._drop(used, none_present, "no predictor present")
        weights = widened(numbers[self.recipe.needs.weights]) if self.recipe.needs.weights else None
        if weights is not None:
            self._drop(used, weights == 0, "zero weight")
        for rule in self.recipe.needs.filters:
            self._drop(used, ~rule.holds(*(widened(numbers[name]) for name in rule.columns)), rule.problem)
        weights = weights if self.recipe.needs.repeats else None
        unseen = set(self.recipe.needs.gaps.values()) - self.tally.gappy
        self.tally.gappy |= {
            name for (form, name), use in slots if name in unseen and (missing(form, use) & used).any()
        }
        self._check(batch, numbers, finite, used)
        for name, own in self._labelled_predictors(batch.labelled):
            own.meet(widened(numbers[name])[used])
        self.tally.weight += float(np.count_nonzero(used) if weights is None else weights[used].sum())
        codes = self._by_name("category", batch, lambda use: self._codes(batch, use, *labels[use.name], used, weights))
        stored = {"number": numbers, "category": codes}
        return [batch.keys(use.column) if form == "key" else stored[form][name] for (form, name), use in slots], used

    def closed(self, share: Share, labelled: Mapping[str, ValueLabels]) -> Tally:
        for name, dictionary in self.tally.dictionaries.items():
            dictionary.close(self.recipe.ids[self.recipe.slots["category", name].column], share)
        self.tally.warnings += [own.doubt(name) for name, own in self._labelled_predictors(labelled) if own.categorical]
        return self.tally

    def _labelled_predictors(self, labelled: Mapping[str, ValueLabels]) -> Iterator[tuple[str, ValueLabels]]:
        """Those that could have been categories. A mapper without dummies ranks codes and labels alike."""
        for (form, name), use in self.recipe.slots.items() if labelled and self.recipe.needs.dummies else ():
            if form == "number" and use.role == "any" and (own := labelled.get(self.recipe.ids[use.column])):
                yield name, own

    def _by_name(self, form: str, batch: FrameBatch, work: Callable[[Use], T]) -> dict[str, T]:
        uses = {name: use for (stored, name), use in self.recipe.slots.items() if stored == form}
        return dict(zip(uses, each_column(work, uses.values(), batch.rows), strict=True))

    def _drop(self, used: Mask, rows: Mask, cause: str) -> None:
        if rows.any():
            self.tally.dropped[cause] += int(np.count_nonzero(used & rows))
            used &= ~rows

    def _check(self, batch: FrameBatch, numbers: dict[str, Column], finite: dict[str, bool], used: Mask) -> None:
        def refuse(rows: Mask, names: tuple[str, ...], problem: str) -> None:
            if rows.any() and (rows := rows & used).any():
                row, slots = int(rows.argmax()), self.recipe.slots
                found = " and ".join(
                    f"{quoted(slots['number', name].column)} is {numbers[name][row]:.15g}" for name in names
                )
                raise InputError(f"{batch.locate(row)}: column {found}, but {problem}")

        for name, values in numbers.items():
            if values.dtype == np.float64 and not finite[name]:
                remedy = "correct it, or drop the row with source.where"
                refuse(np.isinf(values), (name,), f"values must be finite; {remedy}")
        for rule in self.recipe.needs.rules:
            if all(name in numbers for name in rule.columns):
                columns = [widened(numbers[name]) for name in rule.columns]
                refuse(~rule.holds(*columns) & ~np.isnan(columns).any(axis=0), rule.columns, rule.problem)

    def _codes(
        self, batch: FrameBatch, use: Use, index: Indices, labels: list[str], used: Mask, weights: Floats | None
    ) -> Column:
        name = use.name
        index = index if used.all() else np.where(used, index, -1)
        codes = self.tally.dictionaries[name].encode(index, labels, weights, narrow=True)
        if len(self.tally.dictionaries[name].codes) > MOST_LABELS:
            found = f"{quoted(use.column)} has over {MOST_LABELS:,} distinct values, so it looks like an identifier"
            raise OptionError(
                f"mapper.{use.option}", f"{found}; leave it out with exclude, or in a glm list it under absorb"
            )
        self.tally.dictionaries[name].written = batch.is_written(use.column)
        if order := batch.declared_order(use.column):
            self.tally.orders[name] = order
        return codes


def _all_finite(column: Column) -> bool:
    """True only of doubles, whose gaps and infinities would otherwise take a pass each."""
    return column.dtype == np.float64 and bool(np.isfinite(column[:64]).all() and np.isfinite(column).all())


def _absent(column: Column) -> Mask:
    return np.asarray(np.isnan(column) if column.dtype == np.float64 else column == np.iinfo(column.dtype).min)


def causes_of_dropping(recipe: Recipe) -> list[str]:
    """All that `encode` can give."""
    gaps = (f"missing {use.column}" for use in recipe.slots.values() if use.required and not use.spare)
    return ["where", *gaps, "no predictor present", "zero weight", *(rule.problem for rule in recipe.needs.filters)]
