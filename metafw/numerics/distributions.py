"""The normal, t, χ² and F distributions. SciPy slows start-up, so the normal and a nearly normal t do without it."""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from metafw.foundation.arrays import Floats

_erfc = np.vectorize(math.erfc, otypes=[float])
_normal_quantile = np.vectorize(NormalDist().inv_cdf, otypes=[float])
# From here the series below are good to eight digits or more.
_MANY_DEGREES = 1000


def cdf(x: ArrayLike, df: ArrayLike | None = None) -> Floats:
    """The standard normal distribution function, or Student's where `df` is given."""
    if df is None:
        with np.errstate(invalid="ignore"):
            return np.asarray(0.5 * _erfc(-np.asarray(x, float) / math.sqrt(2)))
    if _nearly_normal(df):
        return cdf(_normal_of_t(np.asarray(x, float), np.asarray(df, float)))
    from scipy.special import stdtr

    return np.asarray(stdtr(df, x), float)


def quantile(probability: ArrayLike, df: ArrayLike | None = None) -> Floats:
    if df is None:
        return np.asarray(_normal_quantile(probability))
    levels = np.asarray(probability, float)
    if _nearly_normal(df) and np.all(np.abs(levels - 0.5) < 0.5 - 1e-9):
        return _t_of_normal(quantile(levels), np.asarray(df, float))
    from scipy.special import stdtrit

    return np.asarray(stdtrit(df, probability), float)


def _nearly_normal(df: ArrayLike) -> bool:
    return bool(np.all(np.isfinite(df) & (np.asarray(df, float) >= _MANY_DEGREES)))


def _normal_of_t(t: Floats, df: Floats) -> Floats:
    """Hill's normalising series. Beyond |t| = 10⁴ the tail is zero in floating point."""
    y, b = (df - 0.5) * np.log1p(np.clip(t, -1e4, 1e4) ** 2 / df), 48 * (df - 0.5) ** 2
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    return np.asarray(np.sign(t) * np.sqrt(y) * (1 + series / b))


def _t_of_normal(z: Floats, df: Floats) -> Floats:
    """Fisher's expansion in 1/df."""
    terms = [([1, 1], 4), ([5, 16, 3], 96), ([3, 19, 17, -15], 384), ([79, 776, 1482, -1920, -945], 92160)]
    return np.asarray(z * (1 + sum(np.polyval(p, z * z) / by / df**k for k, (p, by) in enumerate(terms, 1))))


def density(x: ArrayLike, df: float | None = None) -> Floats:
    x = np.asarray(x, float)
    if df is None or math.isinf(df):
        return np.asarray(np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi))
    constant = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df * math.pi)
    return np.asarray(constant * (1 + x * x / df) ** (-(df + 1) / 2))


def chi2_tail(x: ArrayLike, df: ArrayLike) -> Floats:
    from scipy.special import chdtrc

    return np.asarray(chdtrc(df, x), float)


def f_tail(x: ArrayLike, df: ArrayLike, df_residual: ArrayLike) -> Floats:
    from scipy.special import fdtrc

    return np.asarray(fdtrc(df, df_residual, x), float)


def wald(values: ArrayLike, variances: ArrayLike, df: ArrayLike | None, level: float) -> dict[str, Floats]:
    """The fields of a table of estimates: each one's error, its test against zero, and its interval."""
    values = np.asarray(values, float)
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = np.sqrt(np.asarray(variances, float))
        statistic = values / np.where(errors > 0, errors, np.nan)
    reach = quantile((1 + level) / 2, df) * errors
    return {
        "estimate": values,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * cdf(-np.abs(statistic), df),
        "ci_low": values - reach,
        "ci_high": values + reach,
    }


def benjamini_hochberg(p_values: Floats) -> Floats:
    """Adjusted p-values that control the false discovery rate; NaN stays NaN and is not counted."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted
