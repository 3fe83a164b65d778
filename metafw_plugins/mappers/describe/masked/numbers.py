"""A number's totals in one group, and the quartiles that follow from those of several."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import attrs
import numpy as np

from metafw import Floats
from metafw_plugins.mappers.describe.at_site import Part, missing_range
from metafw_plugins.mappers.describe.between_sites import quartiles_within
from metafw_plugins.mappers.describe.masked.questions import Intervals, Moments, Subset
from metafw_plugins.mappers.describe.masked.ranks import Ranked, ranks_of_quartiles
from metafw_plugins.mappers.describe.pooled import Counts
from metafw_plugins.mappers.intervals import Spread

End: TypeAlias = Literal["likely", "low", "high"]
# The few rows that are filled in are taken to weigh no more than usual ones would, at this many times the limit.
_HEAVY = 4


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Number:
    """In one slot, where `missing` rows lack it. Its intervals are weighed one by one unless the weights are `repeats`.

    The `centre` stays as it first was, or the sums about two would tell how many rows were filled in.
    """

    subset: Subset
    ranked: Ranked
    missing: float
    repeats: bool
    centre: float

    @property
    def lacking(self) -> float:
        return self.missing + float(self.ranked.parted.counts[self.ranked.trimmed].sum())

    @property
    def filled(self) -> bool:
        """Without a few rows, its weights would differ from the group's by theirs."""
        return 0 < self.lacking < self.ranked.least

    @property
    def intervals(self) -> Intervals:
        ranked = self.ranked
        within = np.full(len(ranked.trimmed), -1)
        within[~ranked.trimmed] = 0 if self.repeats else ranked.within
        return Intervals(
            subset=self.subset, edges=ranked.parted.high, within=within, centre=self.centre, filled=self.filled
        )


@attrs.frozen(eq=False, slots=False)
class Summed:
    number: Number
    moments: Moments

    @cached_property
    def _sums(self) -> Floats:
        """(observations, Σw, Σw²). The mean would tell a small count of missing values, so it takes the middle one."""
        number, least = self.number, self.number.ranked.least
        n = number.ranked.rows.sum() + number.lacking * number.filled
        middle = (1 + min(least - 1, n - least)) / 2 if number.filled else 0
        return np.asarray(np.array([n, self.moments.weights.sum(), self.moments.sums[0]]) * (1 - middle / n))

    def spread(self, end: End = "likely") -> Spread:
        """The first interval is less the weight of any rows that were filled in, which is not known."""
        number, weights = self.number, self.moments.weights.copy()
        rows = {"likely": number.lacking, "low": 0, "high": _HEAVY * number.ranked.least}[end] * number.filled
        shift, square = self.moments.sums[1:] / self._sums[1]
        weights[0] *= max(1 - rows / (number.ranked.rows[0] + number.lacking), 1e-9)
        mean, variance = number.centre + shift, max(square - shift**2, 0.0)
        return number.ranked.spread(mean, variance, None if number.repeats else weights, sure=end != "likely")

    @property
    def part(self) -> Part:
        number = self.number
        trimmed = bool(number.ranked.trimmed.any())
        missing = missing_range(number.lacking, number.ranked.least, trimmed=trimmed, filled=number.filled)
        return Part(spread=self.spread(), sums=self._sums, missing=missing, trimmed=trimmed)


def part_without_values(rows: float, least: int, *, trimmed: bool) -> Part:
    none, missing = np.zeros(0), missing_range(rows, least, trimmed=trimmed, filled=False)
    return Part(spread=Spread.of(none, none, none, least), sums=np.zeros(3), missing=missing, trimmed=trimmed)


def quartiles_of_spreads(spreads: Sequence[Spread]) -> Floats:
    """Of all their rows together: interpolated, at least, and at most."""
    n, weight = (sum(getattr(one, field).sum() for one in spreads) for field in ("counts", "weights"))
    return quartiles_within([spreads], Counts.of(np.array([[[n, weight, weight]]]), repeats=False))[:, 0]


def quartiles_of_sums(slots: Sequence[Summed]) -> Floats:
    return np.array(
        [quartiles_of_spreads([one.spread(end) for one in slots])[k] for k, end in enumerate(get_args(End))]
    )


def reach_of_quartiles(slots: Sequence[Summed]) -> Floats:
    """For each, the least and the greatest value that it may rest on."""
    spreads, reach = [one.spread("low") for one in slots], []
    n, weights = sum(one.counts.sum() for one in spreads), np.concatenate([one.weights for one in spreads])
    for ranks, ends in zip(ranks_of_quartiles(n), np.hstack([[one.low, one.high] for one in spreads]), strict=True):
        order = np.argsort(ends)
        passed = np.cumsum(weights[order]) * n / weights.sum()
        reach.append(ends[order][np.searchsorted(passed[:-1], ranks)])
    return np.array(reach)
