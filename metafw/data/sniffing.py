"""The stage that finds the columns' types: from the first rows, and from all rows where those mislead."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import attrs

from metafw.contracts.rounds import total
from metafw.contracts.source import Share
from metafw.data.kinds import ColumnTypes, Misfit
from metafw.data.reading import census_of, derived_text, guessed_types
from metafw.data.recipe import Recipe

T = TypeVar("T")


class EachShare(Protocol):
    def __call__(self, task: Callable[[Share], T], *, first: bool = False) -> list[T]: ...


@attrs.frozen(eq=False)
class Sniffer:
    """`each` runs a task wherever the shares are read, on all of them or the `first`."""

    recipe: Recipe
    each: EachShare

    def sniff(self) -> ColumnTypes:
        """The types that the first rows suggest."""
        recipe = self.recipe
        (types,) = self.each(lambda share: guessed_types(share, recipe), first=True)
        return self._with_derived(types)

    def recount(self, types: ColumnTypes, misfit: Misfit) -> ColumnTypes:
        """The types once the misfit's columns are counted in full. If they have been, the data is at fault."""
        columns = tuple(name for name in misfit.columns if name in types.census and name not in types.settled)
        if not columns:
            raise misfit.error
        recipe = attrs.evolve(self.recipe, types=types)
        counts = self.each(lambda share: census_of(share, recipe, columns))
        census = {name: total(count[name] for count in counts) for name in columns}
        return self._with_derived(ColumnTypes({**types.census, **census}, settled=types.settled | set(columns)))

    def _with_derived(self, types: ColumnTypes) -> ColumnTypes:
        if not self.recipe.derived:
            return types
        recipe = attrs.evolve(self.recipe, types=types)
        (found,) = self.each(lambda share: derived_text(share, recipe), first=True)
        return self.recount(types, found) if isinstance(found, Misfit) else attrs.evolve(types, derived_text=found)
