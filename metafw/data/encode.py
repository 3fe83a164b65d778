"""From a batch to the numeric columns that are stored: rows are dropped by cause, and the rest checked."""

from collections import Counter

import attrs
import numpy as np

from metafw.arrays import Floats, Indices, Keys, Mask
from metafw.contracts.needs import Use
from metafw.contracts.partitioner import MISSING_KEY
from metafw.data.batch import FrameBatch
from metafw.data.labels import Dictionary
from metafw.data.recipe import Recipe
from metafw.errors import InputError, OptionError, quoted

MOST_LABELS = 1_000_000

Column = Floats | Keys


@attrs.define(eq=False)
class Encoder:
    """Encodes one share's batches, and keeps its tallies. `orders` has the level order of ordered column types."""

    recipe: Recipe
    weight: float = 0.0
    dropped: Counter[str] = attrs.field(factory=Counter)
    dictionaries: dict[str, Dictionary] = attrs.field(factory=dict)
    orders: dict[str, list[str]] = attrs.field(factory=dict)

    def __attrs_post_init__(self) -> None:
        self.dictionaries = {name: Dictionary() for form, name in self.recipe.slots if form == "category"}

    def encode(self, batch: FrameBatch) -> tuple[list[Column], Mask]:
        """A column for each slot, and which rows are used."""
        slots = self.recipe.slots.items()
        numbers = {name: batch.numbers(use.column) for (form, name), use in slots if form == "number"}
        labels = {name: batch.labels(use.column) for (form, name), use in slots if form == "category"}

        def missing(form: str, use: Use) -> Mask:
            if form == "number":
                return np.isnan(numbers[use.name])
            return labels[use.name][0] < 0 if form == "category" else batch.keys(use.column) == MISSING_KEY

        used = np.ones(batch.rows, bool)
        none_present = np.full(batch.rows, any(not use.required for _, use in slots))
        for (form, _), use in slots:
            if use.required:
                self._drop(used, missing(form, use), f"missing {use.column}")
            elif none_present.any():
                none_present &= missing(form, use)
        self._drop(used, none_present, "no predictor present")
        weights = numbers[self.recipe.needs.weights] if self.recipe.needs.weights else None
        if weights is not None:
            self._drop(used, weights == 0, "zero weight")
        self._check(batch, numbers, used)
        self.weight += float(np.count_nonzero(used) if weights is None else weights[used].sum())
        codes = {name: self._codes(batch, name, *labelled, used, weights) for name, labelled in labels.items()}
        stored = {"number": numbers, "category": codes}
        return [batch.keys(use.column) if form == "key" else stored[form][name] for (form, name), use in slots], used

    def _drop(self, used: Mask, rows: Mask, cause: str) -> None:
        if rows.any():
            self.dropped[cause] += int(np.count_nonzero(used & rows))
            used &= ~rows

    def _check(self, batch: FrameBatch, numbers: dict[str, Floats], used: Mask) -> None:
        def refuse(rows: Mask, names: tuple[str, ...], problem: str) -> None:
            if rows.any() and (rows := rows & used).any():
                row, slots = int(rows.argmax()), self.recipe.slots
                found = " and ".join(
                    f"{quoted(slots['number', name].column)} is {numbers[name][row]:.15g}" for name in names
                )
                raise InputError(f"{batch.locate(row)}: column {found}, but {problem}")

        for name, values in numbers.items():
            refuse(
                np.isinf(values),
                (name,),
                "values must be finite; correct it, or drop the row with source.where",
            )
        for rule in self.recipe.needs.rules:
            if all(name in numbers for name in rule.columns):
                columns = [numbers[name] for name in rule.columns]
                refuse(~rule.holds(*columns) & ~np.isnan(columns).any(axis=0), rule.columns, rule.problem)

    def _codes(
        self,
        batch: FrameBatch,
        name: str,
        index: Indices,
        labels: list[str],
        used: Mask,
        weights: Floats | None,
    ) -> Floats:
        use = self.recipe.slots["category", name]
        codes = self.dictionaries[name].encode(index if used.all() else np.where(used, index, -1), labels, weights)
        if len(self.dictionaries[name].codes) > MOST_LABELS:
            found = f"{quoted(use.column)} has over {MOST_LABELS:,} distinct values, so it looks like an identifier"
            raise OptionError(
                f"mapper.{use.option}", f"{found}; leave it out with exclude (max_levels works below that)"
            )
        if order := batch.declared_order(use.column):
            self.orders[name] = order
        return codes.astype(float)
