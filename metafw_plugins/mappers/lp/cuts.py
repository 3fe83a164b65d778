"""The named cells that a shape divides a predictor into: its values, ranges of them, or its commonest levels."""

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Floats, Indices
from metafw_plugins.mappers.lp.columns import Bins
from metafw_plugins.mappers.lp.pairs import Margin
from metafw_plugins.mappers.lp.units import Units

MOST_CELLS = 20
_RANGES = 10
# Of a range's rows. An edge may move so far to become a round number.
_SLACK = 0.04


@attrs.frozen(eq=False)
class Cut:
    """`cells` has the cell of each of the `bins`, and then that of a gap, which is the last."""

    bins: Bins
    cells: Indices

    def sums(self, units: Units, y: Floats) -> Floats:
        """`kernels.Responses.cell_sums`, where the response's values stand for `y`."""
        x, responses = units.beside(self.bins.column)
        return responses.cell_sums(x, self.cells[self.bins.of(x.values)], self.cells[-1] + 1, y)


def by_level(column: str, codes: Floats, weights: Floats, levels: Sequence[str]) -> tuple[Cut, list[str]]:
    """The cut and its cells' names. Many levels come commonest first."""
    shown = np.arange(len(codes)) if len(codes) <= MOST_CELLS else np.argsort(-weights, kind="stable")[: MOST_CELLS - 1]
    names, bins = [levels[int(code)] for code in codes[shown]], Bins(column, np.sort(codes[shown]))
    names += [] if "(other)" in names else ["(other)"]
    cells = np.append(np.full(len(bins), names.index("(other)")), len(names))
    cells[1:-1:2] = np.argsort(codes[shown])
    return Cut(bins, cells), [*names, "(missing)"]


def by_range(margin: Margin, levels: Sequence[str] | None) -> tuple[Cut, list[str]]:
    def text(value: float) -> str:
        return levels[math.ceil(value)] if levels else f"{value + 0.0:.15g}"

    knots = margin.bins.knots
    edges = knots[1:] if len(knots) <= MOST_CELLS else _edges(margin)
    stretches, names = margin.occupied[margin.occupied % 2 == 0] // 2, []
    for low, high in itertools.pairwise([-math.inf, *edges.tolist(), math.inf]):
        first, after = np.searchsorted(knots, [low, high])
        if after - first == 1 and not np.any((stretches >= first) & (stretches <= after)):
            names.append(text(knots[first]))
        elif levels:
            names.append(f"{text(knots[first])} to {text(knots[after - 1])}")
        else:
            names.append(f"under {text(high)}" if math.isinf(low) else text(low) + _up_to(high))
    bins = Bins(margin.bins.column, np.ascontiguousarray(edges))
    return Cut(bins, (np.arange(len(bins) + 1) + 1) // 2), [*names, "(missing)"]


def _up_to(high: float) -> str:
    return " or more" if math.isinf(high) else f" to <{high + 0.0:.15g}"


def _edges(margin: Margin) -> Floats:
    """Ranges of about equal count. After a heavy tie the others share what is left."""
    knots, n = margin.bins.knots, margin.atoms.n
    below = np.cumsum(margin.by_bin(margin.atoms.counts))[:-1:2]
    edges, done = list[float](), 0.0
    for left in range(_RANGES, 1, -1):
        size = max((n - done) / left, n / _RANGES / 4)
        if not len(later := np.flatnonzero(below > done + _SLACK * size)) or n - done < 1.5 * size:
            break
        chosen = later[np.abs(below[later] - done - size).argmin()]
        near = later[np.abs(below[later] - below[chosen]) <= _SLACK * size]
        edges.append(_rounded(float(knots[chosen]), knots[near[0] - 1], knots[near[-1]]))
        done = below[np.searchsorted(knots, edges[-1])]
    return np.array(edges)


def _rounded(value: float, above: float, at_most: float) -> float:
    first = -math.ceil(math.log10(max(abs(above), abs(at_most)))) - 1
    return next(
        (short for digits in range(first, first + 17) if above < (short := round(value, digits)) <= at_most), value
    )
