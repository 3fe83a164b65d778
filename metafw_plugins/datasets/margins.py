"""Marginal distributions given by a few published figures, as functions of a standard normal score.

Feeding them correlated scores makes a Gaussian copula: the margins stay as published whatever the dependence.
"""

from collections.abc import Iterable, Mapping
from statistics import NormalDist

import attrs
import numpy as np

from .base import Floats

# About the normal score of the largest of ten million draws.
EXTREME_SCORE = 5.2


def normal_scores(probabilities: Iterable[float]) -> Floats:
    inverse = NormalDist().inv_cdf
    return np.array([inverse(p) if 0 < p < 1 else EXTREME_SCORE * (2 * p - 1) for p in probabilities])


@attrs.frozen
class Quantiles:
    """Values by cumulative probability, joined by lines in the normal score; on a log scale if `skewed`."""

    values: Mapping[float, float]
    decimals: int
    skewed: bool = True

    def at(self, scores: Floats) -> Floats:
        probabilities, values = np.array(sorted(self.values.items())).T
        knots = normal_scores(probabilities)
        if self.skewed:
            # One unit of the last decimal keeps the logarithm finite at zero.
            unit = 10.0**-self.decimals
            smooth = np.maximum(np.exp(np.interp(scores, knots, np.log(values + unit))) - unit, 0.0)
        else:
            smooth = np.interp(scores, knots, values)
        rounded: Floats = np.round(smooth, self.decimals)
        return rounded


@attrs.frozen
class Frequencies:
    """Counts or shares by value, in rising order of value."""

    weights: Mapping[float, float]

    def at(self, scores: Floats) -> Floats:
        values, weights = np.array(list(self.weights.items()), dtype=np.float64).T
        thresholds = normal_scores(np.cumsum(weights)[:-1] / weights.sum())
        drawn: Floats = values[np.searchsorted(thresholds, scores)]
        return drawn
