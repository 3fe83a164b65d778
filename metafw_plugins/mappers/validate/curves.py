"""The tables behind the ROC and calibration curves."""

from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Findings, Floats, Histogram, Indices, Over, Ranges, Rounds, Shown, ask, statistic, summed
from metafw.numerics import distributions
from metafw_plugins.mappers.summaries import ratio, shown_interval, sums_by
from metafw_plugins.mappers.validate.discrimination import CountPredictions, shares_of
from metafw_plugins.mappers.validate.rows import Rows, Scale

_MOST_THRESHOLDS = 500
_TENTHS = np.arange(11) / 10
_CELLS = 8192
_BY_TENTH = Over("cells", "counts and sums by tenth of the predictions")


def roc(starts: Floats, sums: Floats) -> Findings:
    """A row is called positive from the threshold up. Of many thresholds, those spread evenly along the curve."""
    false, true = np.minimum(np.cumsum(shares_of(sums)[:, ::-1], axis=1)[:, ::-1], 1.0)
    kept = np.arange(len(true))
    if len(kept) > _MOST_THRESHOLDS:
        # The offset keeps sums of round shares, which rounding could tip either way, off the steps.
        way = np.floor((false + true) * (_MOST_THRESHOLDS / 4 - 1) + np.pi / 10)
        steps = np.flatnonzero(np.diff(way))
        kept = np.unique([0, *steps, *(steps + 1), kept[-1]])
    thresholds = starts[kept]
    columns = {"threshold": thresholds, "sensitivity": true[kept], "specificity": 1 - false[kept]}
    return Findings(columns={"term": list(map(repr, thresholds.tolist())), **columns}, heading="ROC curve", shown=())


@statistic
class TenthSums:
    """By tenth. `sums` are of the observations, the weights, and the weighted predictions and responses.

    `squares` has, for the units' weighted responses a and weights b, the sums of a², ab, b², and of the units.
    """

    sums: Floats = summed(_BY_TENTH)
    squares: Floats = summed(_BY_TENTH)


@attrs.frozen(eq=False)
class SumByTenth(metafw.Question[TenthSums]):
    """Each tenth holds its upper edge. Responses are measured from the centre."""

    edges: Floats

    def tenths_of(self, predictions: Floats) -> Indices:
        return np.searchsorted(self.edges, predictions)

    def answer(self, mapper: Any, data: Rows) -> TenthSums:
        tenths, size = self.tenths_of(data.prediction), len(self.edges)
        a, b = data.weights * (data.y - data.scale.centre), data.weights
        sums = [sums_by(tenths, own, size) for own in (data.counts, b, b * data.prediction, a)]
        units = data.counts
        if data.clusters is not None:
            pairs, index = np.unique(data.clusters * size + tenths, return_inverse=True)
            a, b, tenths, units = sums_by(index, a), sums_by(index, b), pairs % size, np.ones(len(pairs))
        squares = [sums_by(tenths, own, size) for own in (a * a / units, a * b / units, b * b / units, units)]
        return TenthSums(np.array(sums), np.array(squares))


def calibration(scale: Scale, found: Histogram | None, level: float) -> Rounds[Findings]:
    edges = yield from _edges(found or (yield from ask(CountPredictions(Ranges(_CELLS)))))
    return by_tenth(scale, edges, (yield from ask(SumByTenth(edges))), level)


def by_tenth(scale: Scale, edges: Floats, answer: TenthSums, level: float) -> Findings:
    (n, weight, predicted, observed), (aa, ab, bb, units) = (
        own[:, answer.sums[0] > 0] for own in attrs.astuple(answer)
    )
    mean = observed / weight
    variance = np.maximum(aa - 2 * mean * ab + mean**2 * bb, 0) / weight**2
    mean, z = mean + scale.centre, float(distributions.quantile((1 + level) / 2))
    if scale.binary:
        mean = np.clip(mean.round(14), 0, 1)
        low, high = _wilson(mean, variance, weight**2 / bb, z)
    else:
        low, high = mean + np.outer([-z, z], np.sqrt(variance * ratio(units, units - 1)))
    shown = [Shown("term", "by prediction", "text"), Shown("n", "rows", "count"), Shown("predicted", "predicted")]
    return Findings(
        columns={
            "term": [str(k + 1) for k in range(len(n))],
            "up_to": edges[answer.sums[0] > 0],
            "n": n,
            "predicted": predicted / weight,
            "observed": mean,
            "ci_low": low,
            "ci_high": high,
        },
        heading="Calibration",
        shown=[*shown, Shown("observed", "observed"), *shown_interval(level)],
    )


def _edges(found: Histogram) -> Rounds[Floats]:
    """The deciles of the observations. Equal predictions stay together, so there may be fewer than ten groups."""
    while True:
        deciles, resting = found.quantiles(_TENTHS[1:], found.sums[:, :, 1].sum(axis=1))
        if not (ranges := found.to_split(resting)):
            return np.unique([*deciles[:-1], found.greatest[-1]])
        found = found.refined((yield from ask(CountPredictions(ranges))))


def _wilson(share: Floats, variance: Floats, units: Floats, z: float) -> tuple[Floats, Floats]:
    """On as many rows as would give this variance; or where a share of 0 or 1 has none, on the effective units."""
    known = (share > 0) & (share < 1) & (variance > 1e-12 * share / units)
    n = np.where(known, ratio(share * (1 - share), variance), units)
    centre, reach = share + z * z / (2 * n), z * np.sqrt(share * (1 - share) / n + (z / (2 * n)) ** 2)
    return np.maximum(centre - reach, 0) / (1 + z * z / n), np.minimum((centre + reach) / (1 + z * z / n), 1)
