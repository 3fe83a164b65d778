"""Times within strata, and a census of them that merges across partitions in bounded memory.

A moment is a complex number, stratum + time·i, because NumPy sorts and searches those by stratum and then by time.
"""

from typing import TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw import Floats, Indices, Mask, Over, kernels, largest, merged_by, statistic

Moments: TypeAlias = NDArray[np.complex128]

# coxph's own, the square root of a float's precision.
_TOLERANCE = 1.5e-8
_TIMES = Over("cells", "the times of events, and the rows at each")
_SETTING = Over("no row", "settings of the request")


def resolution_of(time: Floats) -> float:
    """The unit in which times travel, as whole ticks."""
    return float(10.0 ** (np.floor(np.log10(np.abs(time).max() or 1.0)) - 12))


def slack_of(ticks: Floats, counts: Floats | None = None) -> float:
    """Given the event times: how close two times must be to count as one, as after rounding in stop − start.

    coxph's timefix takes a share of the mean time. Here that counts from the first event, or time stamps within half
    a minute of each other would be tied; and the median caps it, or a long tail would tie all the early events.
    Only the last digits of a time are never trusted.
    """
    if not len(ticks):
        return 0.0
    median = np.quantile(np.abs(ticks), 0.5, weights=counts, method="inverted_cdf")
    scale = np.clip(np.average(ticks, weights=counts) - ticks.min(), 1e-4 * median, 4 * median)
    return float(np.floor(_TOLERANCE * scale))


def first_of_ties(moments: Moments, slack: float) -> Indices:
    """Among moments in order, those that are further than the slack from the one before."""
    steps = np.diff(moments, prepend=-1)
    return np.flatnonzero((steps.real != 0) | (steps.imag > slack))


@attrs.frozen(eq=False)
class Marks:
    """The distinct moments of some rows, in order, and the position of each row's among them."""

    moments: Moments
    index: Indices

    @classmethod
    def of(cls, time: Floats, strata: Indices | None) -> "Marks":
        times, ranks = _ranked(time)
        if strata is None:
            return cls(np.asarray(times * 1j), ranks)
        numbers, groups = _ranked(strata.astype(float))
        pairs, index = _ranked((groups * len(times) + ranks).astype(float))
        group, rank = np.divmod(pairs.astype(np.int64), len(times))
        return cls(numbers[group] + times[rank] * 1j, index)

    def ticks(self, resolution: float, *, stratified: bool = True) -> Moments:
        """The moments, with times as whole multiples of the resolution."""
        return np.asarray(self.moments.real * stratified + np.rint(self.moments.imag / resolution) * 1j)

    def totals(self, values: Floats | None) -> Floats:
        return np.asarray(np.bincount(self.index, values, len(self.moments)), float)


def _ranked(values: Floats) -> tuple[Floats, Indices]:
    """Only the distinct values are sorted."""
    codes, distinct = kernels.factorize(np.ascontiguousarray(values))
    order = np.argsort(distinct)
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order))
    return distinct[order], ranks[codes]


def stratum_starts(strata: Floats) -> Indices:
    return np.flatnonzero(np.diff(strata, prepend=-1, append=-2))[: len(strata) + 1]


@statistic(kw_only=True)
class TimeCounts:
    """Moments in order, with their rows. Past `most` they are `thinned` to the `knots` of this `fineness`."""

    strata: Floats = merged_by(np.append, _TIMES)
    ticks: Floats = merged_by(np.append, _TIMES)
    counts: Floats = merged_by(np.append, _TIMES)
    most: int = largest(_SETTING)
    fineness: int = largest(_SETTING)
    thinned: bool = largest(_SETTING, default=False)

    @classmethod
    def of(cls, moments: Moments, counts: Floats, most: int, fineness: int, thinned: bool = False) -> "TimeCounts":
        order = np.argsort(moments, kind="stable")
        order = order[counts[order] > 0]
        moments, first = moments[order], np.flatnonzero(np.diff(moments[order], prepend=-1))
        whole = cls(
            strata=moments.real[first],
            ticks=moments.imag[first],
            counts=np.add.reduceat(counts[order], first),
            most=most,
            fineness=fineness,
            thinned=thinned,
        )
        return whole._thin() if len(first) > most else whole

    def reduced(self) -> "TimeCounts":
        return TimeCounts.of(self.moments, self.counts, self.most, self.fineness, self.thinned)

    @property
    def moments(self) -> Moments:
        return np.asarray(self.strata + self.ticks * 1j)

    def tied(self, slack: float) -> "TimeCounts":
        first = first_of_ties(self.moments, slack)
        counts = np.add.reduceat(self.counts, first)
        return attrs.evolve(self, strata=self.strata[first], ticks=self.ticks[first], counts=counts)

    def knots(self, fineness: float) -> Mask:
        """Between two knots lies at most about 1/`fineness` of a stratum's earlier rows, and of its later ones.

        A risk set changes fastest at both ends: the frailest rows go first, and at last few are left. A heavy tie is
        always a knot.
        """
        starts, passed = stratum_starts(self.strata), np.append(0.0, np.cumsum(self.counts))
        low, high = (np.repeat(passed[ends], np.diff(starts)) for ends in (starts[:-1], starts[1:]))
        before, after = (
            np.floor(fineness * np.log((at - low + 1) / (high - at + 1))) for at in (passed[:-1], passed[1:])
        )
        knots: Mask = after > before
        knots[starts[:-1]] = knots[starts[1:] - 1] = True
        return knots

    def _thin(self) -> "TimeCounts":
        """A knot takes over the rows of the moments before it."""
        kept = self.knots(self.fineness)
        return attrs.evolve(
            self,
            strata=self.strata[kept],
            ticks=self.ticks[kept],
            counts=np.diff(np.cumsum(self.counts)[kept], prepend=0.0),
            thinned=self.thinned or not kept.all(),
        )
