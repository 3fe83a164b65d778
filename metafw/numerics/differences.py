"""Each row's derivatives of a function of a few arguments, by central differences of the fourth order.

Nothing is known of the arguments' units, so each step is searched for. Differences over one step and over two agree
only where neither rounding nor the higher derivatives spoil them, which also tells how far to trust the result.
"""

import functools
import itertools
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from metafw.foundation.arrays import Floats, Indices

Chosen: TypeAlias = slice | Indices
# For the chosen rows, the function from a move in the arguments to each row's value.
RowFunction: TypeAlias = Callable[[Chosen], Callable[[Floats], Floats]]

# Steps are powers of two, so that adding them is exact.
_FIRST_STEP = 2.0**-7
# What is left after extrapolating from two steps is about the square of this.
_AGREED = 1e-4
# A step that leaves this much error tells nothing.
_NO_BETTER = 0.5
_EPSILON = float(np.finfo(float).eps)
_PROBED_ROWS = 256
# A formula's temporary arrays then stay in the processor's cache.
_BLOCK_ROWS = 2**14


@attrs.frozen(eq=False)
class Derivatives:
    """The last axis is the rows'. `doubt` bounds the error of each argument's own second derivative."""

    gradient: Floats
    hessian: Floats
    doubt: Floats

    @classmethod
    def empty(cls, size: int, rows: int) -> "Derivatives":
        return cls(np.empty((size, rows)), np.empty((size, size, rows)), np.empty((size, rows)))

    @property
    def diagonal(self) -> Floats:
        return np.asarray(np.einsum("iir->ir", self.hessian))

    @property
    @np.errstate(all="ignore")
    def roughness(self) -> float:
        """The mean over rows of the share of a second derivative that is in doubt."""
        return float(np.fmin(self.doubt / np.abs(self.diagonal), 1.0).mean(axis=1).max())

    def per(self, units: Floats) -> "Derivatives":
        """Where a move of 1 changed each row's arguments by these `units`, the derivatives in the arguments."""
        return Derivatives(self.gradient / units, self.hessian / units / units[:, None], self.doubt / units**2)

    def put(self, rows: Chosen, other: "Derivatives", taken: Chosen = slice(None)) -> None:
        for ours, theirs in zip(attrs.astuple(self), attrs.astuple(other), strict=True):
            ours[..., rows] = theirs[..., taken]


def spaced(rows: int, most: int = _PROBED_ROWS) -> Indices:
    """Some rows, from the first to the last."""
    return np.linspace(0, rows - 1, min(rows, most)).astype(np.int64)


def blocks(rows: int) -> list[slice]:
    return [slice(first, first + _BLOCK_ROWS) for first in range(0, rows, _BLOCK_ROWS)]


@np.errstate(all="ignore")
def gradient_of(function: RowFunction, values: Floats, size: int) -> Floats:
    """Arguments by rows, from the function and its `values` with no move."""
    steps, at = _steps(function, values, size, order=1), function(slice(None))
    return np.array([_Line.of(at, move, values).difference(1)[0] for move in np.diag(steps)]) / steps[:, None]


@np.errstate(all="ignore")
def derivatives_of(function: RowFunction, values: Floats, size: int) -> Derivatives:
    steps, found = _steps(function, values, size, order=2), Derivatives.empty(size, len(values))
    for rows in blocks(len(values)):
        found.put(rows, _differenced(function(rows), values[rows], steps))
    _refine(found, function, values, steps)
    return found


@attrs.frozen(eq=False)
class _Line:
    """The values one and two steps `up` and `down` from the `centre`."""

    centre: Floats
    up: tuple[Floats, Floats]
    down: tuple[Floats, Floats]

    @classmethod
    def of(cls, at: Callable[[Floats], Floats], move: Floats, centre: Floats) -> "_Line":
        return cls(centre, (at(move), at(2 * move)), (at(-move), at(-2 * move)))

    def difference(self, order: int) -> tuple[Floats, Floats]:
        """The derivative in units of the step, and the gap between its two estimates."""
        if order == 1:
            near, far = (self.up[0] - self.down[0]) / 2, (self.up[1] - self.down[1]) / 4
        else:
            twice = 2 * self.centre
            near, far = self.up[0] + self.down[0] - twice, (self.up[1] + self.down[1] - twice) / 4
        gap = near - far
        return near + gap / 3, np.abs(gap)


def _differenced(at: Callable[[Floats], Floats], centre: Floats, steps: Floats) -> Derivatives:
    found, moves = Derivatives.empty(len(steps), len(centre)), np.diag(steps)
    for i, step in enumerate(steps):
        line = _Line.of(at, moves[i], centre)
        found.gradient[i] = line.difference(1)[0] / step
        found.hessian[i, i], found.doubt[i] = (own / step**2 for own in line.difference(2))
    for i, j in itertools.combinations(range(len(steps)), 2):
        both = _Line.of(at, moves[i] + moves[j], centre).difference(2)[0]
        both -= found.hessian[i, i] * steps[i] ** 2 + found.hessian[j, j] * steps[j] ** 2
        found.hessian[i, j] = found.hessian[j, i] = both / (2 * steps[i] * steps[j])
    return found


def _refine(found: Derivatives, function: RowFunction, values: Floats, steps: Floats) -> None:
    """A row near a corner, or near the edge of where it is defined, needs shorter steps than the others."""
    usual = np.nan_to_num(np.abs(found.diagonal[:, spaced(len(values))]), posinf=0.0).mean(axis=1, keepdims=True)

    def doubts(own: Derivatives) -> Floats:
        shares = (own.doubt / (np.abs(own.diagonal) + usual + 1e-300)).max(axis=0)
        return np.where(np.isfinite(shares + own.hessian.sum(axis=(0, 1))), shares, np.inf)

    doubt, rows = doubts(found), np.arange(len(values))
    for shorter in steps / 8.0 ** np.arange(1, 8)[:, None]:
        if not len(rows := rows[doubt[rows] > 10 * _AGREED]):
            return
        again = _differenced(function(rows), values[rows], shorter)
        better = np.flatnonzero(((own := doubts(again)) < doubt[rows] / 2) | np.isinf(doubt[rows]))
        rows = rows[better]
        found.put(rows, again, better)
        doubt[rows] = own[better]


def _steps(function: RowFunction, values: Floats, size: int, order: int) -> Floats:
    probed = spaced(len(values))
    at, centre = function(probed), values[probed]
    # A log-likelihood may lie near zero by chance, yet has the rounding error of its parts.
    level = float(np.abs(centre).mean()) + (order == 2)

    def fault(direction: Floats, step: float) -> tuple[float, bool]:
        """The relative error that this step would leave, and whether it is too short."""
        change, gap = (np.abs(own).sum() / len(own) for own in _Line.of(at, step * direction, centre).difference(order))
        # Seen from afar, a censored row is half a parabola, on which two long steps agree too.
        error = max((gap + 1e2 * _EPSILON * level) / change, 1e-2 * change / level)
        return (float(error) if np.isfinite(error) else np.inf), bool(change < 1e-7 * level)

    return np.array([_best_step(functools.cache(functools.partial(fault, own))) for own in np.eye(size)])


def _best_step(fault: Callable[[float], tuple[float, bool]]) -> float:
    errors: dict[float, float] = {}
    for way in (1, -1) if fault(_FIRST_STEP)[1] else (-1, 1):
        step = _FIRST_STEP
        for _ in range(20):
            error = errors[step] = fault(step)[0]
            if error <= _AGREED:
                return step
            if 4 * min(errors.values()) < min(error, 0.4):
                break
            step *= (4.0 if error < 0.3 else 16.0) ** way
    best = min(errors, key=errors.__getitem__)
    # Where a row is fitted exactly there is no curvature in its scale, and a long step would find some far away.
    return _FIRST_STEP if fault(_FIRST_STEP)[1] and errors[best] > _NO_BETTER else best
