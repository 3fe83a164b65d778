"""A spline's knots, from the exact quantiles of all rows, in bounded memory."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import attrs
import numpy as np

from metafw.contracts.histogram import Histogram, Ranges
from metafw.contracts.mapper import Partition
from metafw.contracts.rounds import Question, Rounds, ask
from metafw.foundation.arrays import Floats
from metafw.regression.formula.model import Formula
from metafw.regression.formula.splines import Spline

_MOST_CELLS = 8192


class HasFormula(Protocol):
    @property
    def parsed(self) -> Formula: ...


@attrs.frozen(eq=False)
class CountRanges(Question[Histogram]):
    """Of a spline's argument. It is asked before the fit, so of the partition itself."""

    spline: str
    ranges: Ranges

    def answer(self, mapper: HasFormula, data: Partition) -> Histogram:
        spline = next(one for one in mapper.parsed.splines if one.name == self.spline)
        return Histogram.of(spline.argument.values(data.numbers), self.ranges)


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
    low, high = np.array(within, float)[:, None]
    found = yield from ask(CountRanges(spline.name, Ranges(_MOST_CELLS, low, high)))
    while True:
        quantiles, resting = found.quantiles(shares, found.sums.ravel())
        if not (ranges := found.to_split(resting)):
            return quantiles
        found = found.refined((yield from ask(CountRanges(spline.name, ranges))))
