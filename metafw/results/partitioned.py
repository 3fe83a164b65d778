"""The partitions that new rows belong to, for a model that has terms of each one's own."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from metafw.contracts.needs import Use
from metafw.foundation.arrays import Indices
from metafw.results.new_rows import NewRows

# Files and sites have no column that tells them apart, so new rows name theirs in this one.
NAMING_COLUMN = "partition"
_BETWEEN = " / "


@attrs.frozen(eq=False, slots=False)
class Homes:
    """The partitions have these `names`, which are the labels of the columns that they were cut `by`."""

    names: Sequence[str]
    by: Sequence[str]

    @cached_property
    def uses(self) -> list[Use]:
        return [Use(name, "specific", "category", alias=f"partition({name})") for name in self.by or [NAMING_COLUMN]]

    @cached_property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """A label may have the separator in it, so each run of a name's parts may be one."""
        parts = [name.split(_BETWEEN) for name in self.names]
        runs = (
            _BETWEEN.join(own[first:stop]) for own in parts for stop in range(len(own) + 1) for first in range(stop)
        )
        labels = tuple(self.names if len(self.uses) == 1 else dict.fromkeys(runs))
        return {use.name: labels for use in self.uses}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    def of(self, rows: NewRows) -> Iterator[tuple[int, Indices]]:
        """Each partition's position, and those of its rows. A row may be in none."""
        labels = self.levels[self.uses[0].name]
        cells, index = np.unique([rows.codes(use.name) for use in self.uses], axis=1, return_inverse=True)
        groups = np.split(np.argsort(index.ravel(), kind="stable"), np.cumsum(np.bincount(index.ravel())))
        for codes, chosen in zip(cells.T, groups, strict=False):
            if (k := self._positions.get(_BETWEEN.join(labels[code] for code in codes))) is not None:
                yield k, chosen
