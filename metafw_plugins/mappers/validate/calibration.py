"""The two regressions of the response on its prediction: logistic on the logit, or linear for an amount."""

from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Floats, Mask, Over, Rounds, ask, statistic, summed
from metafw.numerics import Inverse
from metafw_plugins.mappers.validate.rows import INTERCEPT, SLOPE, Rows, Scale, Totals

_MOST_ROUNDS = 100
# Rows whose working arrays stay in the cache.
_BLOCK = 8192
# The square of a step, in standard errors. One more is taken.
_CLOSE = 1e-12
_UNCHECKED = Over("one row", "sums with weights that the request sets, unchecked")


@statistic
class LineSums:
    """The deviance, the score and the information."""

    deviance: float = summed(_UNCHECKED)
    score: Floats = summed(_UNCHECKED)
    information: Floats = summed(_UNCHECKED)


@attrs.frozen(eq=False)
class Line(metafw.Question[LineSums]):
    """θ is an intercept, with the prediction as an offset; or an intercept at the `centre`, and a slope."""

    theta: Floats
    centre: float

    def design(self, x: Floats) -> Floats:
        return np.ones((1, len(x))) if len(self.theta) == 1 else np.array([np.ones(len(x)), x - self.centre])

    def fitted(self, x: Floats, y: Floats, scale: Scale) -> tuple[Floats, Floats, Floats]:
        """Each row's residual, variance and deviance."""
        eta = self.theta[0] + (x if len(self.theta) == 1 else self.theta[1] * (x - self.centre))
        if not scale.binary:
            return y - eta, np.ones(len(x)), (y - eta) ** 2
        sign = 2 * y - 1
        loss = np.maximum(-sign * eta, 0) + np.log1p(np.exp(-np.abs(eta)))
        missed = -np.expm1(-loss)
        return sign * missed, missed * (1 - missed), 2 * loss

    def answer(self, mapper: Any, data: Rows) -> LineSums:
        blocks, weights = (slice(at, at + _BLOCK) for at in range(0, len(data.y), _BLOCK)), data.linear_weights
        return metafw.total(self._sums(data.linear[own], data.y[own], weights[own], data.scale) for own in blocks)

    def _sums(self, x: Floats, y: Floats, weights: Floats, scale: Scale) -> LineSums:
        (residuals, variances, deviances), design = self.fitted(x, y, scale), self.design(x)
        information = design * (weights * variances) @ design.T
        return LineSums(float(weights @ deviances), design @ (weights * residuals), information)


@attrs.frozen(eq=False, kw_only=True)
class Calibration:
    """The last of the line's θ, with its model's `variance`. `bread` is its row of the inverse information."""

    line: Line
    variance: float
    bread: Floats

    @property
    def value(self) -> float:
        return float(self.line.theta[-1])

    def influence(self, rows: Rows) -> Floats:
        residuals, _, _ = self.line.fitted(rows.linear, rows.y, rows.scale)
        return np.where(rows.certain, 0.0, self.bread @ self.line.design(rows.linear) * residuals)


def obstacle(scale: Scale, outcomes: Mask, least: Floats, greatest: Floats) -> tuple[tuple[str, ...], str]:
    """The terms that have no finite estimate, and why. The arrays are by outcome, of the uncertain predictions."""
    if scale.binary and not outcomes.all():
        return (INTERCEPT, SLOPE), "the rows with a prediction between 0 and 1 do not have both outcomes"
    if least.min() == greatest.max():
        return (SLOPE,), "all the predictions are the same"
    if scale.binary and np.any(greatest <= least[::-1]):
        return (SLOPE,), "the predictions separate the outcomes"
    return (), ""


def calibrations(scale: Scale, totals: Totals) -> Rounds[dict[str, Calibration]]:
    """By term, those that exist and converge."""
    impossible, _ = obstacle(scale, totals.weights > 0, totals.least, totals.greatest)
    if INTERCEPT in impossible:
        return {}
    weight, n = totals.weights.sum(), totals.counts.sum()
    centre, odds = float(totals.linear.sum() / weight), totals.weights[1] / totals.weights[0]
    predicted = totals.predictions.sum() / weight
    start = np.log(odds * max(1 - predicted, 1e-16) / predicted) if scale.binary else 0.0
    found = {INTERCEPT: (yield from _solved(scale, [Line(np.array([start]), centre)], n))}
    if SLOPE not in impossible:
        shift = own.value if (own := found[INTERCEPT]) else start
        # Newton's method does badly from predictions that are worse than none.
        starts = [[centre + shift, 1.0], *([[np.log(odds), 0.0]] if scale.binary else [])]
        found[SLOPE] = yield from _solved(scale, [Line(np.array(theta), centre) for theta in starts], n)
    return {term: own for term, own in found.items() if own}


def _solved(scale: Scale, starts: list[Line], n: float) -> Rounds[Calibration | None]:
    """Newton's method from the best of the starts, shortening a step that does not help."""
    tried = []
    for line in starts:
        tried.append((line, (yield from ask(line))))
    (line, at), length = min(tried, key=lambda pair: pair[1].deviance), 1.0
    for _ in range(_MOST_ROUNDS):
        if not (inverse := Inverse.of(at.information)).kept.all():
            return None
        step = inverse.matrix @ at.score
        ahead = attrs.evolve(line, theta=line.theta + length * step)
        if scale.binary and step @ at.score <= _CLOSE * at.deviance / n:
            return Calibration(line=ahead, variance=inverse.matrix[-1, -1], bread=inverse.matrix[-1])
        there = yield from ask(ahead)
        if not scale.binary:
            dispersion = there.deviance / (n - len(step)) if n > len(step) else np.nan
            return Calibration(line=ahead, variance=dispersion * inverse.matrix[-1, -1], bread=inverse.matrix[-1])
        line, at, length = (
            (ahead, there, 1.0) if there.deviance <= at.deviance * (1 + 1e-12) else (line, at, length / 4)
        )
    return None
