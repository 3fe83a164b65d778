"""The partitions that new rows belong to, for a model that has terms of each one's own."""

import itertools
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
        """Each column has its own, since how labels are spelt depends on the others: 1 is true only among booleans."""
        cuts = [cut for name in self.names for cut in _cuts(name, len(self.uses))]
        return {use.name: tuple(dict.fromkeys(cut[k] for cut in cuts)) for k, use in enumerate(self.uses)}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    def of(self, rows: NewRows) -> Iterator[tuple[int, Indices]]:
        """Each partition's position, and those of its rows. A row may be in none."""
        labels = self.levels.values()
        cells, index = np.unique([rows.codes(use.name) for use in self.uses], axis=1, return_inverse=True)
        groups = np.split(np.argsort(index.ravel(), kind="stable"), np.cumsum(np.bincount(index.ravel())))
        for codes, chosen in zip(cells.T, groups, strict=False):
            name = _BETWEEN.join(own[code] for own, code in zip(labels, codes, strict=True))
            if (k := self._positions.get(name)) is not None:
                yield k, chosen


def _cuts(name: str, count: int) -> Iterator[list[str]]:
    """The ways to read a name as that many labels. A label may have the separator in it."""
    parts = name.split(_BETWEEN)
    for ends in itertools.combinations(range(1, len(parts)), count - 1):
        yield [_BETWEEN.join(parts[first:stop]) for first, stop in itertools.pairwise([0, *ends, len(parts)])]
