"""LP score functions: the orthonormal polynomials in a variable's mid-rank."""

import math

import attrs
import numpy as np

from metafw import kernels
from metafw.foundation.arrays import Floats


@attrs.frozen(eq=False)
class LPScores:
    """`scores[j - 1, i]` is Tⱼ at `values[i]`, whose mid-rank is `mid_ranks[i]`. d values give d − 1 orders at most."""

    values: Floats
    mid_ranks: Floats
    scores: Floats

    def __call__(self, x: Floats) -> Floats:
        """T₁ … Tₘ at x, a row per order; NaN where x is not one of the values."""
        nearest = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        return np.where(self.values[nearest] == x, self.scores[:, nearest], np.nan)


def lp_scores(x: Floats, order: int = 1, weights: Floats | None = None) -> LPScores:
    """The score functions of a sample, leaving out NaN."""
    x = np.ascontiguousarray(x, float)
    values, counts, _ = _sorted_atoms(x, x, None if weights is None else np.ascontiguousarray(weights, float))
    return LPScores(values, _mid_ranks(counts), kernels.lp_polynomials(counts, order))


def lp_statistics(x: Floats, y: Floats, order: int, weights: Floats | None = None) -> tuple[Floats, float]:
    """(LP₁ … LPₘ, n) over the rows where both are present; NaN for an order that these rows cannot give."""
    return Response.of(y, weights).statistics(x, order)


@attrs.frozen(eq=False)
class Response:
    """A response, ranked once for many predictors. `ranks` numbers its distinct values from 0, NaN where missing."""

    ranks: Floats
    distinct: int
    weights: Floats | None

    @classmethod
    def of(cls, y: Floats, weights: Floats | None) -> "Response":
        codes, values = kernels.factorize(y)
        return cls(np.append(np.argsort(np.argsort(values)), np.nan)[codes], len(values), weights)

    def statistics(self, x: Floats, order: int) -> tuple[Floats, float]:
        # Any coding of two values gives the same correlation, so a binary response is not ranked again.
        y, spread = (self.ranks, None) if self.distinct <= 2 else self._ranked_beside(x)
        _, counts, sums = _sorted_atoms(x, y, self.weights)
        return statistics_of_atoms(counts, sums, order, spread)

    def _ranked_beside(self, x: Floats) -> tuple[Floats, float]:
        """The response's mid-ranks on the rows where x is present, and their standard deviation."""
        used = ~(np.isnan(x) | np.isnan(self.ranks))
        codes = np.where(used, self.ranks, self.distinct).astype(np.int64)
        counts = np.bincount(codes, self.weights, self.distinct + 1)[:-1].astype(float)
        if not used.any():
            return self.ranks, 0.0
        centred = _mid_ranks(counts) - 0.5
        return np.append(centred, np.nan)[codes], float(np.sqrt(counts @ centred**2 / counts.sum()))


def statistics_of_atoms(counts: Floats, sums: Floats, order: int, spread: float | None = None) -> tuple[Floats, float]:
    """(LP₁ … LPₘ, n) from each rising value's rows and sum of a response, which is 0 or 1 unless it has a `spread`."""
    statistics, n = np.full(order, np.nan), float(counts.sum())
    if len(counts) < 2:
        return statistics, n
    mean = float(sums.sum()) / n
    spread = math.sqrt(max(mean * (1 - mean), 0.0)) if spread is None else spread
    if spread > 1e-7:
        scores = kernels.lp_polynomials(counts, order)
        statistics[: len(scores)] = scores @ (sums - mean * counts) / (n * spread)
    return statistics, n


def _sorted_atoms(x: Floats, y: Floats, weights: Floats | None) -> Floats:
    atoms = kernels.atoms(x, y, weights)
    return atoms.take(np.argsort(atoms[0]), axis=1)


def _mid_ranks(counts: Floats) -> Floats:
    return np.asarray((np.cumsum(counts) - counts / 2) / counts.sum())
