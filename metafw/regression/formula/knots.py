"""A spline's knots, from the exact quantiles of all rows, in bounded memory.

Floats are read as whole numbers in the same order. Each round counts the rows in equal parts of the range that is
known to hold a wanted rank, until a part has only one value. That takes six rounds at most.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

import attrs
import numpy as np

from metafw.contracts.mapper import Partition
from metafw.contracts.rounds import Question, Rounds, ask
from metafw.contracts.statistic import largest, merged_by, statistic, summed
from metafw.foundation.arrays import Floats, Indices
from metafw.regression.formula.model import Formula
from metafw.regression.formula.splines import Spline

_PARTS = 4096
_LOWEST, _HIGHEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max


class HasFormula(Protocol):
    @property
    def parsed(self) -> Formula: ...


def _in_order(bits: Indices) -> Indices:
    """Between a float's bits and its place in order, either way."""
    return np.where(bits < 0, bits ^ _HIGHEST, bits)


@statistic
class Histogram:
    """Ranges by parts: the rows, and the least and greatest of them."""

    counts: Indices = summed()
    least: Indices = merged_by(np.minimum)
    greatest: Indices = largest()


@attrs.frozen(eq=False)
class CountRanges(Question[Histogram]):
    """Of a spline's argument. It is asked before the fit, so of the partition itself."""

    spline: str
    low: Indices
    high: Indices

    def answer(self, mapper: HasFormula, data: Partition) -> Histogram:
        spline = next(one for one in mapper.parsed.splines if one.name == self.spline)
        places = _in_order((spline.argument.values(data.numbers) + 0.0).view(np.int64))
        shape = len(self.low), _PARTS
        found = Histogram(np.zeros(shape, np.int64), np.full(shape, _HIGHEST), np.full(shape, _LOWEST))
        for k, (low, high) in enumerate(zip(self.low.tolist(), self.high.tolist(), strict=True)):
            own = places[(places >= low) & (places <= high)]
            parts = ((own - low).view(np.uint64) // np.uint64((high - low) // _PARTS + 1)).astype(np.int64)
            found.counts[k] = np.bincount(parts, minlength=_PARTS)
            np.minimum.at(found.least[k], parts, own)
            np.maximum.at(found.greatest[k], parts, own)
        return found


@attrs.frozen
class _Rank:
    """The row with `before` others below it, among those from `low` to `high`."""

    before: int
    low: int
    high: int

    def narrowed(self, found: Histogram, k: int) -> "_Rank":
        passed = np.append(0, np.cumsum(found.counts[k]))
        part = int(np.searchsorted(passed, self.before, "right")) - 1
        return _Rank(self.before - int(passed[part]), int(found.least[k, part]), int(found.greatest[k, part]))


def pooled_knots(splines: Sequence[Spline]) -> Rounds[Mapping[str, tuple[float, ...]]]:
    knots = {}
    for spline in splines:
        boundary, inner = spline.boundary, spline.inner
        shares = np.linspace(0, 1, 2 if inner else spline.df + 1)
        # As in R, only the rows within given boundary knots place the others.
        quantiles = (yield from _quantiles(spline, shares, boundary or (-np.inf, np.inf))).tolist()
        ends = boundary or (quantiles[0], quantiles[-1])
        knots[spline.name] = tuple(spline.checked(ends, inner or quantiles[1:-1]).tolist())
    return knots


def _quantiles(spline: Spline, shares: Floats, within: Sequence[float]) -> Rounds[Floats]:
    """R's type 7."""
    low, high = _in_order((np.array(within, float) + 0.0).view(np.int64))
    found = yield from ask(CountRanges(spline.name, np.array([low]), np.array([high])))
    if not (rows := found.counts.sum()):
        return np.full(len(shares), np.nan)
    positions = shares * (rows - 1)
    ranks = [_Rank(int(rank), low, high).narrowed(found, 0) for rank in [*np.floor(positions), *np.ceil(positions)]]
    while ranges := list(dict.fromkeys((rank.low, rank.high) for rank in ranks if rank.low < rank.high)):
        found = yield from ask(CountRanges(spline.name, *np.array(ranges).T))
        ranks = [one.narrowed(found, ranges.index((one.low, one.high))) if one.low < one.high else one for one in ranks]
    below, above = _in_order(np.array([rank.low for rank in ranks])).view(np.float64).reshape(2, -1)
    return np.asarray(below + (above - below) * (positions % 1))
