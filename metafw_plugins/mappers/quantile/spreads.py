"""The spread of all rows' residuals, which sets the kernel's bandwidth. A histogram of them merges."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from metafw import Floats, Indices, Over, Question, statistic, summed, tally
from metafw.numerics import Basis
from metafw.regression import Sample
from metafw_plugins.mappers.quantile.density import robust_spread, weighted_quantiles

# Bins are even in arcsinh(residual / scale), so each is under 0.5% wide however rough that scale is.
_BINS, _REACH = 8192, 20.0
_BY_BIN = Over("cells", "the rows in each narrow range of residuals, and their sum")


@statistic
class Residuals:
    """For each τ: the rows and the sum of their residuals in each bin, and the sum of squares."""

    counts: Floats = summed(_BY_BIN)
    sums: Floats = summed(_BY_BIN)
    squares: Floats = summed(Over("rows", "how well the model fits"))

    def spreads(self) -> Floats:
        return np.array([self._spread(k) for k in range(len(self.squares))])

    def _spread(self, k: int) -> float:
        counts, sums = (own[k, self.counts[k] > 0] for own in (self.counts, self.sums))
        n = counts.sum()
        deviation = np.sqrt(max(self.squares[k] - sums.sum() ** 2 / n, 0.0) / max(n - 1, 1))
        return robust_spread(float(deviation), weighted_quantiles(sums / counts, counts, np.array([0.25, 0.75])))


@attrs.frozen(eq=False, kw_only=True)
class CountResiduals(Question[Residuals]):
    """At θ in `basis`. As in quantreg, a weight that is no frequency multiplies its residual."""

    theta: Floats
    basis: Basis
    scales: Floats

    def answer(self, mapper: Any, data: Sample[None]) -> Residuals:
        (residuals, bins), counts = self._binned(data), data.frequencies if data.repeats else np.ones(len(data.y))
        return Residuals(
            np.array([np.bincount(own, counts, _BINS) for own in bins], float),
            np.array([np.bincount(own, counts * values, _BINS) for own, values in zip(bins, residuals, strict=True)]),
            residuals**2 @ counts,
        )

    def cells(self, mapper: Any, data: Sample[None]) -> Mapping[str, Floats]:
        """A bin's sum can be one row's residual, so sites are not asked this, and would refuse."""
        return {
            "the sizes of the residuals": tally(list(self._binned(data)[1]), data.weights if data.repeats else None)
        }

    def _binned(self, data: Sample[None]) -> tuple[Floats, Indices]:
        betas = (data.inward(self.basis) @ self.theta).reshape(len(self.scales), -1)
        residuals = np.array([data.y - data.design.predict(beta) for beta in betas])
        residuals *= 1.0 if data.repeats else data.frequencies
        places = (np.arcsinh(residuals / self.scales[:, None]) / _REACH + 1) * _BINS / 2
        return residuals, np.clip(places, 0, _BINS - 1).astype(np.int64)
