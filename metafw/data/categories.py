"""What all shares together hold in their categorical columns."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from metafw.data import doubts
from metafw.data.encode import Tally
from metafw.data.labels import Merged
from metafw.data.levels import spelt, stored_order
from metafw.data.recipe import Recipe
from metafw.errors import listed, quoted
from metafw.foundation.cautions import Caution

_MOSTLY_NUMERALS = 0.5


@attrs.frozen(eq=False)
class Categories:
    """`orders` has the levels in use of each column of an ordered type, or None where the shares leave that open."""

    recipe: Recipe
    labels: Mapping[str, Merged]
    orders: Mapping[str, list[str] | None]

    @classmethod
    def of(cls, recipe: Recipe, tallies: Sequence[Tally]) -> "Categories":
        labels, orders = {}, {}
        for (form, name), use in recipe.slots.items():
            if form != "category":
                continue
            dictionaries = [own.dictionaries[name] for own in tallies]
            declared = recipe.needs.levels.get(use.column, ())
            labels[name] = Merged.of(dictionaries, declared=declared)
            if not declared and (stored := [own.orders[name] for own in tallies if name in own.orders]):
                written = {label for one in dictionaries for label in one.codes}
                orders[name] = stored_order(stored, written) if len(written) == len(labels[name].labels) else None
        return cls(recipe, labels, orders)

    def mostly_numerals(self) -> Iterator[tuple[str, list[str]]]:
        """The columns taken for text although most of their rows are numbers, with their words."""
        for column, found in self._text_columns():
            numerals = found.rows[np.array([number is not None for number in found.numbers], bool)].sum()
            words = [label for label, number in zip(found.labels, found.numbers, strict=True) if number is None]
            if numerals > _MOSTLY_NUMERALS * found.rows.sum() and (words or self.recipe.types.census[column].numerals):
                yield column, words

    def warnings(self) -> Iterator[str]:
        for column, words in self.mostly_numerals():
            examples = f", such as {listed(map(quoted, words), 3)}" if words else " in rows that are not used"
            yield (
                Caution(
                    "text-among-numbers",
                    f"{quoted(column)} is treated as categories, because among its numbers it has text{examples}."
                    " If that marks missing values, list it under source.missing.",
                )
            )
        for column, found in self._text_columns():
            yield from doubts.of_words(column, found)
        for name, found in self.labels.items():
            column, levels = self.recipe.slots["category", name].column, self.recipe.needs.levels
            declared = spelt(levels[column], column) if column in levels else self.orders.get(name)
            yield from doubts.of_lookalikes(column, found, declared or ())
            if name in self.orders and self.orders[name] is None:
                yield Caution(
                    "order-conflict",
                    f"The files store no single order for {quoted(column)}, so its levels are sorted; set levels.",
                )

    def _text_columns(self) -> Iterator[tuple[str, Merged]]:
        """The source columns that are categories only because they are text."""
        for name, found in self.labels.items():
            use = self.recipe.slots["category", name]
            if use.role == "any" and (column := self.recipe.ids[use.column]) not in self.recipe.derived:
                yield column, found
