"""Which way the response goes along a variable, in words."""

import numpy as np

from metafw import Floats
from metafw_plugins.mappers.lp.shapes import Shape

UNTESTED, UNCLEAR, BY_LEVEL = "not tested", "no clear relation", "differs by level"
_BOTH_WAYS = "rises and falls"
_TURNS = {1: "peaks in the middle", -1: "dips in the middle"}
# In standard errors: for one statistic, and for the best of a shape's many differences.
_CLEAR, _CLEAR_AMONG_MANY = 2, 3
# A turn is worth telling if its lesser side has this share of the rows, and this share of the other's height.
_SIDE_ROWS, _SIDE_HEIGHT = 0.03, 0.3


def of_statistics(estimate: Floats, z: Floats) -> str:
    """A parabola also bends where the response only levels off, so without a shape a trend comes first."""
    return _trend(estimate, z) or _TURNS.get(_bend(estimate, z), _BOTH_WAYS)


def of_shape(shape: Shape, estimate: Floats, z: Floats, *, same_rows: bool) -> str:
    """A turn must show in the means. If those pool what the statistics hold apart, it must show in both."""
    usable = (shape.ordered > 0) & np.isfinite(shape.ci_high - shape.ci_low)
    n, means, errors = shape.n[usable], shape.estimate[usable], (shape.ci_high - shape.ci_low)[usable] / 4
    # Where LP₂ is clear already, the means need only bear it out.
    bend = _bend(estimate, z)
    heights = {sign: _turn(n, sign * means, errors / (2 if sign == bend else 1)) for sign in _TURNS}
    sign = max(heights, key=heights.__getitem__)
    if heights[sign] > 2 * heights[-sign] and (same_rows or sign == bend):
        return _TURNS[sign]
    return _BOTH_WAYS if heights[sign] and same_rows else of_statistics(estimate, z)


def is_trend(words: str) -> bool:
    return words not in (UNTESTED, UNCLEAR, BY_LEVEL, _BOTH_WAYS, *_TURNS.values())


def contradicts(shape: Shape, first_order: float) -> bool:
    """Whether the means have the other trend than the ranks."""
    n, means = (own[shape.ordered > 0] for own in (shape.n, shape.estimate))
    return bool(np.sum(n * (np.cumsum(n) - n / 2 - n.sum() / 2) * means) * first_order < 0)


def _bend(estimate: Floats, z: Floats) -> int:
    """1 for a peak and −1 for a dip, if LP₂ is clear and not outweighed by a higher order."""
    clear = len(z) > 1 and abs(z[1]) > _CLEAR and abs(estimate[1]) >= np.nanmax(np.abs(estimate[1:])) / 2
    return -int(np.sign(estimate[1])) if clear else 0


def _trend(estimate: Floats, z: Floats) -> str | None:
    leads = abs(estimate[0]) > np.nanmax(np.abs(estimate)) / 2
    return (
        ("rises" if estimate[0] > 0 else "falls") if leads and (abs(z[0]) > _CLEAR or np.isnan(z[1:]).all()) else None
    )


def _turn(n: Floats, means: Floats, errors: Floats) -> float:
    """How far the clearest peak stands above its lesser side; zero if there is none."""
    cells = np.array([n, means, errors])
    sides = [
        sorted(_drop(side, n.sum()) for side in (cells[:, : k + 1], cells[:, k:][:, ::-1]))
        for k in range(1, len(n) - 1)
    ]
    if not sides:
        return 0.0
    tallest = max(greater for _, greater in sides)
    return max((lesser for lesser, _ in sides if lesser >= _SIDE_HEIGHT * tallest), default=0.0)


def _drop(cells: Floats, rows: float) -> float:
    """The largest clear fall from the last cell to the mean of the first few."""
    n, means, errors = cells
    sizes = np.cumsum(n[:-1])
    falls = means[-1] - np.cumsum(n * means)[:-1] / sizes
    spread = np.sqrt(errors[-1] ** 2 + np.cumsum((n * errors) ** 2)[:-1] / sizes**2)
    return float(falls.max(initial=0.0, where=(falls > _CLEAR_AMONG_MANY * spread) & (sizes >= _SIDE_ROWS * rows)))
