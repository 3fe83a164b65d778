"""The normal, t and χ² distributions. SciPy is imported only for the last two, as it slows start-up."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from metafw.arrays import Floats

_erfc = np.vectorize(math.erfc, otypes=[float])
_normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])


def cdf(x: ArrayLike, df: ArrayLike | None = None) -> Floats:
    """The standard normal distribution function, or Student's where `df` is given."""
    if df is None:
        with np.errstate(invalid="ignore"):
            return np.asarray(0.5 * _erfc(-np.asarray(x, float) / math.sqrt(2)))
    from scipy.special import stdtr

    return np.asarray(stdtr(df, x), float)


def quantile(probability: ArrayLike, df: ArrayLike | None = None) -> Floats:
    if df is None:
        return np.asarray(_normal_quantile(probability))
    from scipy.special import stdtrit

    return np.asarray(stdtrit(df, probability), float)


def density(x: ArrayLike, df: float | None = None) -> Floats:
    x = np.asarray(x, float)
    if df is None or math.isinf(df):
        return np.asarray(np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi))
    constant = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df * math.pi)
    return np.asarray(constant * (1 + x * x / df) ** (-(df + 1) / 2))


def chi2_tail(x: ArrayLike, df: ArrayLike) -> Floats:
    from scipy.special import chdtrc

    return np.asarray(chdtrc(df, x), float)


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Adjusted p-values that control the false discovery rate; NaN stays NaN and is not counted."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted
