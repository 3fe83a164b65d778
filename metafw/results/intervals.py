"""Intervals about a regression's predictions."""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from metafw.errors import InputError
from metafw.foundation.arrays import Floats
from metafw.numerics import distributions
from metafw.regression import Design, Regression
from metafw.regression.limit import Limit
from metafw.results.record import Record

# Of a standard error.
_STEP = 1e-3
# Where a mean errs by this many times what η explains, the link says little of its interval's shape.
_MOSTLY_OTHERS = 3.0
# These give each row a variance of its own, which a new row does not state.
_SCALED = ("precision", "sampling")


def reach_of(result: Record) -> float:
    """Half an interval, in standard errors."""
    df = np.nanmin(result.columns["df"].astype(float), initial=np.inf) if "df" in result.columns else np.inf
    return float(distributions.quantile((1 + result.level) / 2, df if np.isfinite(df) else None))


@attrs.frozen(eq=False, kw_only=True)
class Interval:
    """The estimates err along the independent `directions`, each one standard error long. `noise` is a new row's."""

    directions: Floats
    reach: float
    noise: float

    @classmethod
    def of(cls, result: Record, kind: str) -> "Interval":
        if kind not in ("confidence", "prediction"):
            raise InputError(f'the interval is "confidence" or "prediction", not {kind!r}')
        known = np.isfinite(result.estimate)
        if not result.joint or np.isnan(result.std_error[known]).any():
            raise InputError("an interval needs the terms' covariance; fit with exact, dlsa, rao_cd or fixed_effects")
        if kind == "prediction" and ("r_squared" not in result.fit or result.spec["mapper"]["weighting"] in _SCALED):
            raise InputError(
                "a prediction interval needs a linear model under exact, without precision or sampling weights;"
                " ask for a confidence interval"
            )
        directions = Limit.of(result.estimate, result.covariance, result.model).root
        noise = result.fit["dispersion"] if kind == "prediction" else 0.0
        return cls(directions=directions, reach=reach_of(result), noise=noise)

    def around(self, mapper: Regression[Any], design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        """With a last axis of (prediction, low, high). It is symmetric on the link's scale, or on the logit's."""

        def on(chosen: str, theta: Floats = estimate, shift: Floats | float = 0.0) -> Floats:
            return mapper.predicted(design, theta, offset + shift, chosen)

        def reach(of: str, step: float) -> Floats:
            changes = (
                (on(of, estimate + move) - on(of, estimate - move)) / (2 * step) for move in step * self.directions
            )
            return np.asarray(self.reach * np.sqrt(sum(change**2 for change in changes) + self.noise))

        centre = on(scale)
        if scale == "link" or np.array_equal(centre, on("link"), equal_nan=True):
            ends = centre + np.multiply.outer([-1, 1], reach("link", 1.0))
        elif centre.ndim == 1:
            mean, of_link = functools.partial(on, scale, estimate), reach("link", 1.0)
            if len(estimate) == design.size and not np.array_equal(mean(of_link), centre):
                ends = _through_link(mean, centre, of_link)
            else:
                ends = _with_other_terms(mean, centre, of_link, reach(scale, _STEP))
        else:
            logits = np.multiply.outer([-1, 1], reach(scale, _STEP) / np.maximum(centre * (1 - centre), 1e-300))
            ends = centre / (centre + (1 - centre) * np.exp(-logits))
        return np.stack([centre, *ends], axis=-1)


def _with_other_terms(mean: Callable[[Floats], Floats], centre: Floats, of_link: Floats, of_mean: Floats) -> Floats:
    """For a mean that a scale or a shape moves too: the move in η that would make it err by as much."""
    by_link = np.abs(mean(_STEP * of_link) - mean(-_STEP * of_link)) / (2 * _STEP)
    shaped = _through_link(mean, centre, of_link * of_mean / by_link)
    usable = (of_mean < _MOSTLY_OTHERS * by_link) & np.isfinite(shaped).all(axis=0)
    return np.where(usable, shaped, centre + np.multiply.outer([-1, 1], of_mean))


def _through_link(mean: Callable[[Floats], Floats], centre: Floats, reach: Floats) -> Floats:
    """Low and high. An end beyond a pole of the link, as zero is for the inverse, leaves that side unbounded."""
    ends = np.array([mean(-reach), mean(reach)])
    beyond_pole = (ends[0] - centre) * (ends[1] - centre) > 0
    # Both ends then lie on the bounded side, and the one that passed the pole has come round from its far end.
    bounded = np.where(np.abs(ends[0] - centre) < np.abs(ends[1] - centre), *ends)
    return np.sort(np.where(beyond_pole, [bounded, np.copysign(np.inf, centre - bounded)], ends), axis=0)
