"""The density of the residuals at zero, which a quantile regression's sensitivity needs."""

import numpy as np

from metafw import Floats
from metafw.numerics import distributions

_FEWEST_FOR_QUARTILES = 10


def hall_sheather(tau: float, n: float) -> float:
    """The bandwidth in probability at α = 0.05, halved until τ ± h is inside (0, 1)."""
    z = distributions.quantile(tau)
    shape = 1.5 * distributions.density(z) ** 2 / (2 * z**2 + 1)
    h = float((distributions.quantile(0.975) ** 2 * shape / n) ** (1 / 3))
    while not h < tau < 1 - h:
        h /= 2
    return h


def kernel_width(tau: float, n: float, spread: float) -> float:
    h = hall_sheather(tau, n)
    return float(distributions.quantile(tau + h) - distributions.quantile(tau - h)) * spread


def spread_of(residual: Floats, weights: Floats | None) -> float:
    """min(sd, IQR/1.34). Where half the residuals are equal it is the sd, and of a few rows their size about zero."""
    n = len(residual) if weights is None else weights.sum()
    if n < _FEWEST_FOR_QUARTILES:
        return float(np.sqrt(np.average(residual**2, weights=weights)))
    centred = residual - np.average(residual, weights=weights)
    deviation = float(np.sqrt(np.average(centred**2, weights=weights) * n / (n - 1)))
    return robust_spread(deviation, weighted_quantiles(residual, weights, np.array([0.25, 0.75])))


def robust_spread(deviation: float, quartiles: Floats) -> float:
    low, high = quartiles.tolist()
    return min(deviation, (high - low) / 1.34) if high - low > 1e-7 * deviation else deviation


def weighted_quantiles(values: Floats, weights: Floats | None, probabilities: Floats) -> Floats:
    """R's default quantiles of the values, each repeated by its weight."""
    if weights is None:
        return np.asarray(np.quantile(values, probabilities))
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    whole, fraction = np.divmod((reached[-1] - 1) * probabilities, 1)
    low, high = (values[order[np.searchsorted(reached[:-1], whole + k, "right")]] for k in (0, 1))
    return np.asarray(low + fraction * (high - low))


def kernel_density(residual: Floats, width: float) -> Floats:
    # Beyond 12 widths the density is nothing but a source of slow denormal numbers.
    return distributions.density(np.clip(residual / width, -12, 12)) / width


def difference_quotient(rise: Floats, h: float, spread: float) -> Floats:
    """Hendricks and Koenker's estimate from the rise of the fit between τ − h and τ + h; zero where they cross."""
    floor = 1e-7 * spread
    return 2 * h / np.where(rise > floor, rise, np.inf)
