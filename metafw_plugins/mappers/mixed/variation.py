"""Whether the response varies within groups. Only that tells their variance from a row's own."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from metafw import Caution, Fits, OptionError, Sums
from metafw.errors import counted, quoted
from metafw.regression import Sample
from metafw_plugins.mappers.glm.families import Family

_KEY = "response within groups"
_FEW_VARYING = 10
# So many counts above zero do not repeat others of their groups by chance.
_REPEATS = 10


@attrs.frozen
class Variation:
    """The groups in which the response is `varying`, and the rows of a count above zero that are not a group's first.

    `proportions` counts the partitions where a weight is a number of trials, and `rows` ignores weights.
    """

    groups: float
    varying: float
    repeats: float
    rows: float
    proportions: float

    @classmethod
    def of(cls, sample: Sample[Any], family: Family) -> "Variation":
        assert sample.clusters is not None
        low, high = (ends.reduceat(sample.y, sample.clusters[:-1]) for ends in (np.minimum, np.maximum))
        varying = (low < 1) & (high > 0) if family.trials else low < high
        repeats = (np.diff(sample.clusters) - 1) @ (high > 0)
        return cls(sample.units, varying.sum(), repeats, len(sample.y), not sample.repeats)

    @classmethod
    def pooled(cls, fits: Fits) -> "Variation | None":
        """None for summaries of an earlier version."""
        return cls(*np.sum(notes, axis=0)) if (notes := fits.notes(_KEY)) else None

    @property
    def notes(self) -> Sums:
        return {_KEY: np.array(attrs.astuple(self), float)}

    @property
    def scant(self) -> bool:
        """Of a binomial response."""
        return self.varying < min(_FEW_VARYING, self.groups / 2)

    def require(self, family: Family, group: str) -> None:
        if family.trials and not self.varying:
            found = "one row for each value" if self.rows == self.groups else "no value with both outcomes"
            raise OptionError(
                "group",
                f"{quoted(group)} has {found}, so the rows say nothing of its variance; use the glm mapper, with one"
                " row for each group",
            )

    def warnings(self, family: Family, group: str) -> Iterator[str]:
        if family.trials and self.scant:
            yield Caution(
                "constant-in-groups",
                f"Both outcomes occur in only {self.varying:,.0f} of {counted(self.groups, 'group')} of {group}, so the"
                " group variance is hardly known, and the estimates grow with it. Use the gee mapper.",
            )
        elif family.counts and not self.varying and self.repeats >= _REPEATS:
            yield Caution(
                "repeated-counts",
                f"The response is the same in all rows of each group of {group}, yet the model takes them for separate"
                " counts. Keep one row for each group.",
            )
