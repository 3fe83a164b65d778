"""The derivative of a function that is given as a black box, and may have kinks and jumps."""

from collections.abc import Callable

import numpy as np

from metafw.foundation.arrays import Floats, Indices

# Shares of a column's spread. They are uneven, so that no two are multiples of the grid of a rounded column.
_STEPS = 1.1e-3 / 13.0 ** np.arange(9)
_AGREED, _ROUGHLY_AGREED = 1e-7, 1e-3


@np.errstate(all="ignore")
def slopes(function: Callable[[Indices, Floats], Floats], x: Floats) -> Floats:
    """The derivative of `function(rows, x[rows])`, from ever shorter steps until two agree; NaN if none do.

    Each side is differenced on its own, so a jump at the row's very value is left out, and a kink counts by half.
    """
    rows = np.flatnonzero(np.isfinite(x))
    best, doubt, before = np.zeros(len(x)), np.where(np.isfinite(x), np.inf, 0.0), np.full(len(x), np.nan)
    for step in _spread(x[rows]) * _STEPS if len(rows) else ():
        points = x[rows] + step * np.array([[-2], [-1], [1], [2]])
        a, b, c, d = (function(rows, point) for point in points)
        slope = (b - a + d - c) / (points[1] - points[0] + points[3] - points[2])
        error, rounding = np.abs(slope - before[rows]), np.finfo(float).eps * np.abs(c) / step
        better = error + rounding < doubt[rows]
        best[rows[better]], doubt[rows[better]], before[rows] = slope[better], (error + rounding)[better], slope
        if not len(rows := rows[~(error <= _AGREED * np.abs(slope) + rounding)]):
            break
    best[rows] = np.where(doubt[rows] <= _ROUGHLY_AGREED * np.abs(best).mean(), best[rows], np.nan)
    return best


def _spread(x: Floats) -> float:
    deviations = np.abs(x - np.median(x))
    # A column that is constant but for rounding has only its size to go by.
    spreads = (spread for spread in (np.median(deviations), deviations.mean()) if spread > 1e-11 * np.abs(x).mean())
    return float(next(spreads, abs(x[0]) or 1.0))
