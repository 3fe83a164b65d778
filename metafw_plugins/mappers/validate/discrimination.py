"""The predictions in order, and the area under the ROC curve."""

from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Floats, Histogram, Ranges, Rounds, ask
from metafw_plugins.mappers.summaries import ratio
from metafw_plugins.mappers.validate.rows import Rows

_CELLS = 2**16
# Within a cell, pairs count as tied. With this share of an outcome, that moves the area by 0.0001 standard errors.
_HARMLESS = 1 / 4096


@attrs.frozen(eq=False)
class CountPredictions(metafw.Question[Histogram]):
    """By outcome: the weights, and the observations."""

    ranges: Ranges

    def answer(self, mapper: Any, data: Rows) -> Histogram:
        return Histogram.of(data.prediction, self.ranges, [data.weights, data.counts], data.outcome, 2)


def ordered() -> Rounds[Histogram]:
    found = yield from ask(CountPredictions(Ranges(_CELLS)))
    while ranges := found.to_split(_doubt(found)):
        found = found.refined((yield from ask(CountPredictions(ranges))))
    return found


def shares_of(sums: Floats) -> Floats:
    """Outcomes by cells, from sums like those of `CountPredictions`."""
    weights = sums[:, :, 0].T
    return ratio(weights, weights.sum(axis=1, keepdims=True), 0.0)


def _doubt(found: Histogram) -> Floats:
    both = np.sqrt(shares_of(found.sums).prod(axis=0))
    return np.where(both > _HARMLESS, both, 0.0)


@attrs.frozen(eq=False, kw_only=True)
class Area:
    """`influences` is outcomes by cells, which begin at `starts`. Each outcome has `counts` observations."""

    value: float
    starts: Floats
    influences: Floats
    counts: Floats

    @classmethod
    def of(cls, starts: Floats, sums: Floats) -> "Area | None":
        """A row's influence is DeLong's placement: the share of the other outcome's rows that it is in order with."""
        (weights, counts), shares = sums.sum(axis=0).T, shares_of(sums)
        if not weights.all():
            return None
        below = np.cumsum(shares, axis=1) - shares / 2
        placements = np.array([1 - below[1], below[0]])
        value = float(np.clip(shares[1] @ placements[1], 0, 1))
        # Without this, outcomes that do not overlap would have an error of rounding's size, and so an immense weight.
        gaps = np.where(np.abs(placements - value) > 1e-13, placements - value, 0.0)
        return cls(value=value, starts=starts, influences=gaps / weights[:, None], counts=counts)

    def factors(self, rows: Rows) -> Floats:
        """DeLong's variance corrects for each outcome's own count, unless there are clusters to count."""
        return np.sqrt(ratio(self.counts, self.counts - 1)) if rows.clusters is None else np.ones(2)

    def influence(self, rows: Rows) -> Floats:
        cells = Histogram.cells_of(rows.prediction, self.starts)
        return np.asarray((self.influences * self.factors(rows)[:, None])[rows.outcome, cells])
