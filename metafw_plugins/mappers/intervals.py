"""Values in intervals that a site may send, in the place of quantiles and times, which are single rows' values.

All sites draw their edges from one grid of round numbers. Each keeps the roundest edges that leave enough of its rows
in every interval, so a small site does not coarsen the large ones. The request has no say in the edges: two replies
with different ones would differ by a few rows.
"""

import bisect
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Mask, Over
from metafw_plugins.mappers.summaries import sums_by

Answer = TypeVar("Answer")

MOST_INTERVALS = 200
_STEPS_IN_A_SPREAD = 30
_MOST_BASES = 2_000
_POINTS = 16
_MOMENTS = Over("cells", "means and standard deviations by group")
_INTERVALS = Over("cells", "the rows in each of some intervals between round numbers")


@attrs.frozen(eq=False)
class AtSite(metafw.Question[Answer]):
    """A site answers it with its own limit on the rows behind a number, whatever the request says."""

    apart: ClassVar[bool] = True

    least: int = 0

    def within(self, min_rows: int) -> Self:
        return attrs.evolve(self, least=min_rows)


def own(over: Over | None = None) -> Any:
    """A field that means nothing beside another site's."""
    return metafw.merged_by(_unmerged, over)


def _unmerged(a: Any, b: Any) -> Any:
    raise TypeError("each site has intervals of its own, so these answers must be kept apart")


def small(counts: Floats, least: int) -> Mask:
    return np.asarray((counts > 0) & (counts < least))


def step_for(spread: float) -> float:
    """The finest spacing of the grid, a power of ten."""
    return 10.0 ** math.floor(math.log10(spread / _STEPS_IN_A_SPREAD)) if spread > 0 else 1.0


def on_grid(values: Floats, step: float, rounding: Callable[[Floats], Floats] = np.ceil) -> Floats:
    digits = max(8 - math.floor(math.log10(step)), 0)
    points = rounding(np.round(values / step, 6)) * step
    return np.array([round(point, digits) + 0.0 for point in points.tolist()])


def round_numbers(ordered: Floats, step: float) -> Floats:
    """The points of the grid that could part these values: multiples of 100 steps before those of 50, 10, 5 and 1."""
    bases = np.unique(ordered[:: len(ordered) // _MOST_BASES + 1])
    powers = math.ceil(math.log10(max(np.abs(bases).max(initial=0) / step, 1)))
    spacings = [step * 10.0**power * k for power in range(min(powers, 20), -1, -1) for k in (5, 1)]
    return np.concatenate([on_grid(np.unique(np.ceil(bases / own)) * own, step) for own in spacings])


def kept_edges(candidates: Floats, passed: Floats, total: Floats, passes: Callable[[Floats], bool]) -> Floats:
    """In order, those that are taken in turn if both sides pass. Each has counts of what has `passed` up to it."""
    edges, counts = list[float](), [0 * total, total]
    for edge, here in dict(zip(candidates.tolist(), passed, strict=True)).items():
        at = bisect.bisect(edges, edge)
        if passes(here - counts[at]) and passes(counts[at + 1] - here):
            edges.insert(at, edge)
            counts.insert(at + 1, here)
    return np.array(edges)


@metafw.statistic(kw_only=True)
class Spread:
    """One group's values of one column. An interval is from `low` to `high`, which are equal if all its values are."""

    mean: float = own(_MOMENTS)
    variance: float = own(_MOMENTS)
    low: Floats = own(_INTERVALS)
    high: Floats = own(_INTERVALS)
    counts: Floats = own(_INTERVALS)
    weights: Floats = own(_INTERVALS)
    whole: bool = own(Over("no row", "whether a column holds whole numbers"))

    @classmethod
    def of(cls, values: Floats, counts: Floats, weights: Floats, least: int) -> "Spread":
        """`counts` is how many observations each value is."""
        if not len(values):
            return cls(mean=0.0, variance=0.0, low=values, high=values, counts=values, weights=values, whole=True)
        mean = float(values[0] + np.average(values - values[0], weights=weights))
        variance = float(np.average((values - mean) ** 2, weights=weights))
        distinct, index = np.unique(values, return_inverse=True)
        tallies = sums_by(index, counts)
        edges = _safe_edges(distinct, tallies, least)
        cells = np.searchsorted(edges, distinct)
        alone = np.bincount(cells) == 1
        value = distinct[np.searchsorted(cells, np.arange(len(alone)))]
        if whole := not np.any(distinct % 1):
            edges = np.floor(edges)
        else:
            # An edge just below a common value stands for that value.
            edges = np.where(np.isin(above := np.nextafter(edges, np.inf), distinct), above, edges)
        return cls(
            mean=mean,
            variance=variance,
            low=np.where(alone, value, np.append(-np.inf, edges + whole)),
            high=np.where(alone, value, np.append(edges, np.inf)),
            counts=sums_by(cells, tallies),
            weights=sums_by(cells[index], weights),
            whole=whole,
        )

    def points(self) -> Floats:
        """Intervals by values that stand for equal parts of them, as a logistic curve of these moments would."""
        scale = math.sqrt(12 * self.variance) / math.pi or 1.0
        first, last = (
            np.tanh((ends - self.mean) / scale)[:, None]
            for ends in (self.low - self.whole / 2, self.high + self.whole / 2)
        )
        heights = first + (last - first) * (np.arange(_POINTS) + 0.5) / _POINTS
        points = self.mean + scale * np.arctanh(np.clip(heights, -1 + 1e-15, 1 - 1e-15))
        return np.asarray(np.clip(np.rint(points) if self.whole else points, self.low[:, None], self.high[:, None]))


def stand_ins(spreads: Iterable[Spread]) -> tuple[Floats, Floats, Floats]:
    """Values that stand for the rows, with their observations and weights."""
    parts = [(one.points().ravel(), *np.repeat([one.counts, one.weights], _POINTS, 1) / _POINTS) for one in spreads]
    values, counts, weights = map(np.concatenate, zip(*parts, strict=True))
    return values, counts, weights


def _safe_edges(distinct: Floats, counts: Floats, least: int) -> Floats:
    """If all but a few rows had their interval's commonest value, the mean would give those few away."""
    fewest = max(least, counts.sum() / MOST_INTERVALS)
    while len(edges := _edges(distinct, counts, fewest)):
        if not 0 < _unusual(np.searchsorted(edges, distinct), counts) < least:
            break
        fewest *= 1.5
    return edges


def _unusual(cells: Indices, counts: Floats) -> float:
    return float(counts.sum() - np.maximum.reduceat(counts, np.flatnonzero(np.diff(cells, prepend=-1))).sum())


def _edges(distinct: Floats, counts: Floats, fewest: float) -> Floats:
    passed = np.append(0.0, np.cumsum(counts))
    ranked = distinct[np.searchsorted(passed[1:], passed[-1] * (np.arange(_MOST_BASES) + 0.5) / _MOST_BASES)]
    step = step_for(float(np.ptp(np.quantile(ranked, [0.25, 0.75])) or np.ptp(distinct)))
    common = distinct[counts >= fewest]
    candidates = np.concatenate([common, np.nextafter(common, -np.inf), round_numbers(ranked, step)])
    return kept_edges(
        candidates, passed[np.searchsorted(distinct, candidates, "right")], passed[-1], lambda n: bool(n >= fewest)
    )
