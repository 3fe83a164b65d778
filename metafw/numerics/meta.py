"""Meta-analysis term by term. Arrays are partitions by terms; a NaN leaves that partition out of that term."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from metafw.foundation.arrays import Floats


class _Fit(NamedTuple):
    """What is expected of each study, with its variance; and the log-determinant of the coefficients' covariance."""

    mean: Floats
    variance: Floats
    squares: Floats
    log_determinant: Floats


@attrs.frozen(eq=False)
class Studies:
    """Estimates with their variances. One that is missing is held as zero with an infinite variance."""

    y: Floats
    v: Floats

    @classmethod
    def of(cls, estimates: Floats, variances: Floats) -> "Studies":
        present = np.isfinite(estimates) & (variances > 0) & np.isfinite(variances)
        return cls(np.where(present, estimates, 0.0), np.where(present, variances, np.inf))

    @property
    def count(self) -> Floats:
        return np.asarray(np.isfinite(self.v).sum(axis=0), float)

    @property
    def spare(self) -> Floats:
        """The degrees of freedom that are left for τ²."""
        return self.count - 1

    def pooled(self, tau2: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The mean with weights 1/(v + τ²), its variance, and the weighted sum of squares about it."""
        weights = 1 / (self.v + tau2)
        variance = 1 / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        mean = (weights * self.y).sum(axis=0) * variance
        return mean, variance, (weights * (self.y - mean) ** 2).sum(axis=0)

    def heterogeneity(self, tau2: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Cochran's Q, and I² as a fraction."""
        df = self.spare
        q = np.where(df == 0, 0.0, self._fit(tau2).squares)
        return q, np.maximum(q - df, 0.0) / np.maximum(q, 1e-300)

    def dersimonian_laird(self) -> Floats:
        weights, fit = 1 / self.v, self._fit(0.0)
        with np.errstate(invalid="ignore", divide="ignore"):
            tau2 = (fit.squares - self.spare) / (weights - weights**2 * fit.variance).sum(axis=0)
        return np.where(self.spare > 0, np.maximum(tau2, 0.0), 0.0)

    def paule_mandel(self) -> Floats:
        def excess(tau2: Floats) -> Floats:
            return self._fit(tau2).squares - self.spare

        upper = self._ceiling()
        return _falling_root(excess, np.zeros_like(upper), upper)

    def reml(self) -> Floats:
        """The restricted likelihood can have several maxima, so a grid finds the best before it is refined."""
        upper = self._ceiling()
        floor = np.minimum(1e-3 * self.v.min(axis=0), upper)
        steps = np.linspace(0, 1, 64)[:, None]
        grid = np.vstack([np.zeros_like(upper), floor ** (1 - steps) * upper**steps])
        best = np.argmax([self._restricted_likelihood(tau2) for tau2 in grid], axis=0)
        terms = np.arange(len(upper))
        low, high = grid[np.maximum(best - 1, 0), terms], grid[np.minimum(best + 1, len(grid) - 1), terms]
        return _falling_root(self._restricted_score, low, high)

    def _fit(self, tau2: Floats | float) -> _Fit:
        mean, variance, squares = self.pooled(tau2)
        return _Fit(mean, variance, squares, np.log(variance))

    def _ceiling(self) -> Floats:
        """A τ² above every estimator's; zero for a term with no estimate to spare."""
        present = np.isfinite(self.v)
        width = np.where(present, self.y, -np.inf).max(axis=0) - np.where(present, self.y, np.inf).min(axis=0)
        ceiling = 2 * width**2 + np.where(present, self.v, 0.0).max(axis=0)
        return np.asarray(np.where(self.spare > 0, ceiling * ((self.count - 1) / np.maximum(self.spare, 1)), 0.0))

    def _restricted_likelihood(self, tau2: Floats) -> Floats:
        fit = self._fit(tau2)
        log_determinant = np.log(np.where(np.isfinite(self.v), self.v + tau2, 1.0)).sum(axis=0)
        return np.asarray(fit.log_determinant - log_determinant - fit.squares)

    def _restricted_score(self, tau2: Floats) -> Floats:
        fit, weights = self._fit(tau2), 1 / (self.v + tau2)
        return np.asarray((weights**2 * ((self.y - fit.mean) ** 2 + fit.variance) - weights).sum(axis=0))


@attrs.frozen(eq=False)
class ModeratedStudies(Studies):
    """Studies that are all present, whose means are linear in the columns of `x`. Those must be independent."""

    x: Floats

    @property
    def spare(self) -> Floats:
        return np.asarray(self.count - self.x.shape[1])

    def regressed(self, tau2: Floats | float) -> tuple[Floats, Floats, Floats]:
        """For each term: its coefficients, a root R with RRᵀ their covariance, and the weighted sum of squares."""
        # The normal equations would lose the other studies beside one that has nearly all the weight.
        roots = np.sqrt(1 / (self.v + tau2)).T
        q, r = np.linalg.qr(roots[:, :, None] * self.x)
        root = np.linalg.inv(r)
        coefficients = np.einsum("tij,tj->ti", root, np.einsum("tkj,tk->tj", q, roots * self.y.T))
        return coefficients, root, np.sum((roots * (self.y.T - coefficients @ self.x.T)) ** 2, axis=1)

    def _fit(self, tau2: Floats | float) -> _Fit:
        coefficients, root, squares = self.regressed(tau2)
        variance = np.sum((self.x @ root) ** 2, axis=2).T
        return _Fit(self.x @ coefficients.T, variance, squares, 2 * np.linalg.slogdet(root)[1])


def _falling_root(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    """Bisect every term's bracket at once; where the function is not positive at `low`, that is the answer."""
    high = np.where(function(low) > 0, high, low)
    for _ in range(200):
        if np.all(high - low <= 1e-13 * high):
            break
        middle = (low + high) / 2
        rising = function(middle) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return (low + high) / 2
