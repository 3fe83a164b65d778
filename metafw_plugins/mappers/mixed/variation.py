"""Whether the response varies within groups. Only that tells their variance from a row's own."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from metafw import Caution, Fits, OptionError, Sums
from metafw.errors import counted, quoted
from metafw.regression import Sample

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
    def of(cls, sample: Sample[Any], family: str) -> "Variation":
        assert sample.clusters is not None
        low, high = (ends.reduceat(sample.y, sample.clusters[:-1]) for ends in (np.minimum, np.maximum))
        varying = (low < 1) & (high > 0) if family == "binomial" else low < high
        repeats = (np.diff(sample.clusters) - 1) @ (high > 0)
        return cls(sample.units, varying.sum(), repeats, len(sample.y), not sample.repeats)

    @classmethod
    def pooled(cls, fits: Fits) -> "Variation | None":
        """None for summaries of an earlier version."""
        if any(_KEY not in summary.notes for summary in fits.summaries):
            return None
        return cls(*np.sum([summary.notes[_KEY] for summary in fits.summaries], axis=0))

    @property
    def notes(self) -> Sums:
        return {_KEY: np.array(attrs.astuple(self), float)}

    @property
    def scant(self) -> bool:
        """Of a binomial response."""
        return self.varying < min(_FEW_VARYING, self.groups / 2)

    def require(self, family: str, group: str) -> None:
        if family == "binomial" and not self.varying:
            found = "one row for each value" if self.rows == self.groups else "no value with both outcomes"
            raise OptionError(
                "group",
                f"{quoted(group)} has {found}, so the rows say nothing of its variance; use the glm mapper, with one"
                " row for each group",
            )

    def warnings(self, family: str, group: str) -> Iterator[str]:
        if family == "binomial" and self.scant:
            yield Caution(
                "constant-in-groups",
                f"Both outcomes occur in only {self.varying:,.0f} of {counted(self.groups, 'group')} of {group}, so the"
                " group variance is hardly known, and the estimates grow with it. Use the gee mapper.",
            )
        elif family == "poisson" and not self.varying and self.repeats >= _REPEATS:
            yield Caution(
                "constant-in-groups",
                f"The response is the same in all rows of each group of {group}, yet the model takes them for separate"
                " counts. Keep one row for each group.",
            )
