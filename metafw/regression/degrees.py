"""What estimating the terms costs: the degrees of freedom of t, and the factor on a robust variance."""

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.options import plugin
from metafw.contracts.pooling import Explains
from metafw.contracts.summary import Evaluation
from metafw.regression.options import RegressionOptions


@attrs.frozen
class Degrees:
    """`df` is None for normal intervals."""

    df: float | None = None
    factor: float = 1.0

    @classmethod
    def residual(cls, rows: float, terms: float) -> "Degrees":
        return cls(rows - terms if rows > terms else None)

    @classmethod
    def of_sandwich(cls, rows: float, clusters: float | None, terms: float, *, gaussian: bool) -> "Degrees":
        """HC1, as in R's vcovHC and vcovCL. With no degree of freedom left there is no variance."""
        if rows <= terms and (gaussian or clusters is None):
            return cls(factor=np.nan)
        if clusters is None:
            return cls(rows - terms, rows / (rows - terms))
        if clusters < 2:
            return cls(factor=np.nan)
        return cls(clusters - 1, clusters / (clusters - 1) * ((rows - 1) / (rows - terms) if gaussian else 1.0))


@plugin
class Corrections(RegressionOptions, Explains):
    """A regression's part in inference, which is the same under every reducer."""

    def corrected_estimate(self, fits: Fits, estimate: Estimate) -> Estimate:
        degrees = self._degrees(fits, estimate)
        # Terms that were combined one by one have each partition's own factor already.
        if estimate.covariance.ndim == 2 and degrees.factor != 1:
            estimate = attrs.evolve(estimate, covariance=estimate.covariance * degrees.factor)
        # A mean over partitions that differ rests on their number, not on that of the rows.
        if degrees.df is None or estimate.df is not None or "tau2" in estimate.columns:
            return estimate
        return attrs.evolve(estimate, df=np.full(len(estimate.estimate), degrees.df, float))

    def _degrees(self, fits: Fits, estimate: Estimate) -> Degrees:
        at = estimate.final or fits.local_total
        if self.small_sample:
            return self._small_sample(at, self.sandwich_rank(fits, estimate))
        dispersed = any(own.pearson is not None for own in (at, *(local.at for local in fits.locals)))
        if dispersed and not (self.variance == "robust" or estimate.robust):
            return Degrees.residual(at.n, self._rank(fits, estimate))
        return Degrees()

    def _rank(self, fits: Fits, estimate: Estimate) -> int:
        return len(fits.layout.terms) - len(estimate.details.get("collinear", ()))

    def sandwich_rank(self, fits: Fits, estimate: Estimate) -> int:
        """The terms that `small_sample` allows for."""
        return self._rank(fits, estimate)

    def _small_sample(self, at: Evaluation, rank: int) -> Degrees:
        clusters = at.units if self.cluster else None
        return Degrees.of_sandwich(at.n, clusters, rank / self._fits_at_once, gaussian=self._gaussian)

    @property
    def _fits_at_once(self) -> int:
        """How many separate models of the same rows the terms make up."""
        return 1

    @property
    def _gaussian(self) -> bool:
        return False
