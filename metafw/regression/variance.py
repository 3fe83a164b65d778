"""The kinds of variance: how each is worked out, its degrees of freedom, and when it cannot be trusted."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.fits import Fits
from metafw.contracts.summary import Evaluation, Sums
from metafw.errors import counted
from metafw.foundation.arrays import Floats, Mask
from metafw.foundation.cautions import Caution
from metafw.regression.cautions import few_clusters
from metafw.regression.clusters.merging import CLUSTERS
from metafw.regression.leverage import UnitMoments, few_units_warnings
from metafw.regression.newton import Solution
from metafw.regression.sample import Sample
from metafw.regression.terms import Terms

_FEW_UNITS = 30
_FEW_WITH_CORRECTION = 10
_ROUNDING = 1e-6
# A repair that lengthens no standard error by more than this factor is only noted.
_SLIGHT = 1.05


@attrs.frozen
class Degrees:
    """What estimating the terms costs: the degrees of freedom of t, or None, and a factor on the variance."""

    df: float | None = None
    factor: float = 1.0


class Variance:
    """The model's own, φS⁻¹. Another kind overrides what differs."""

    fewest_units: ClassVar[int] = 0

    def of_terms(self, solution: Solution, dispersion: float, raw: Floats) -> tuple[Floats, Mask]:
        """The variances of raw @ θ in a partition's own fit, and where they are only rounding error."""
        return np.sum(raw @ solution.inverse.covariance(dispersion, None) * raw, axis=1), np.zeros(len(raw), bool)

    def correction(self, at: Evaluation, rank: int) -> Degrees | None:
        return None

    def residual_df(self, fits: Fits, estimate: Estimate, rank: int) -> float | None:
        """Where there is no `correction`, only an estimated dispersion calls for t."""
        at = estimate.final or fits.local_total
        dispersed = any(own.pearson is not None for own in (at, *(local.at for local in fits.locals)))
        return at.n - rank if dispersed and at.n > rank and not estimate.robust else None

    def repaired(self, estimate: Estimate) -> Estimate:
        """With a covariance that is one, where this kind need not give that."""
        return estimate

    def notes_on(self, sample: Sample[Any]) -> Sums:
        return {}

    def remarks(self, fits: Fits, estimate: Estimate, terms: Terms) -> Remarks:
        return Remarks()


@attrs.frozen(kw_only=True)
class Sandwich(Variance):
    """S⁻¹VS⁻¹, whose units are the values of `cluster`, or else rows.

    V is `from_residuals` unless the model knows it. The terms may make up several `fits` of the same rows.
    """

    cluster: str | None
    small_sample: bool
    gaussian: bool = False
    from_residuals: bool = True
    fits: int = 1

    # With a single cluster the scores sum to zero, and so does V.
    fewest_units: ClassVar[int] = 2

    def of_terms(self, solution: Solution, dispersion: float, raw: Floats) -> tuple[Floats, Mask]:
        at, inverse = solution.at, solution.inverse
        variance = np.sum(raw @ inverse.covariance(dispersion, at.variability) * raw, axis=1)
        return variance, (variance <= 1e-12 * dispersion * inverse.variances(raw)) & (at.units is not None)

    def correction(self, at: Evaluation, rank: int) -> Degrees | None:
        """HC1, as in R's vcovHC and vcovCL. With no degree of freedom left there is no variance."""
        if not self.small_sample:
            return None
        left, clusters = at.n - rank / self.fits, at.units if self.cluster else None
        if clusters is None:
            return Degrees(left, at.n / left) if left > 0 else Degrees(factor=np.nan)
        if clusters < 2 or (self.gaussian and left <= 0):
            return Degrees(factor=np.nan)
        return Degrees(clusters - 1, clusters / (clusters - 1) * ((at.n - 1) / left if self.gaussian else 1.0))

    def residual_df(self, fits: Fits, estimate: Estimate, rank: int) -> None:
        return None

    def notes_on(self, sample: Sample[Any]) -> Sums:
        return UnitMoments.of(sample).sums if self.from_residuals else {}

    def remarks(self, fits: Fits, estimate: Estimate, terms: Terms) -> Remarks:
        units = (estimate.final and estimate.final.units) or fits.local_total.units
        if not units or not (self.cluster or "unit moments" in fits.summaries[0].notes):
            return Remarks()
        noun = "cluster" if self.cluster else "row"
        warnings = [
            *self._too_few(units, noun, len(fits.layout.terms)),
            *few_units_warnings(fits, terms, estimate, units, noun, corrected=self.small_sample),
        ]
        if not (counts := self._counts(estimate, units)):
            return Remarks(warnings=warnings)
        allowed = " and ".join(f"{counted(count, noun)} of {column}" for column, count in counts.items())
        across = ", whichever partitions they lie in" * fits.spanning
        return Remarks(
            warnings=warnings, notes=[f"Standard errors allow for {allowed}{across}."], details={"clusters": counts}
        )

    def _counts(self, estimate: Estimate, units: float) -> dict[str, int]:
        return {self.cluster: int(units)} if self.cluster else {}

    def _too_few(self, units: float, noun: str, terms: int) -> Iterator[str]:
        correctable = units >= max(_FEW_WITH_CORRECTION, terms + 1)
        if not correctable or (units < _FEW_UNITS and not self.small_sample):
            yield few_clusters(units, noun, "Set small_sample: true." if correctable else "")


@attrs.frozen(kw_only=True)
class TwoWay(Sandwich):
    """Rows depend on each other if they share a `cluster`, or a value of the `second` column.

    Its units are the fewer of the two. A partition's separate fit allows for the first only.
    """

    second: str

    def repaired(self, estimate: Estimate) -> Estimate:
        """A difference of variances need not be one. As in vcovCL(fix = TRUE), negative eigenvalues become zero."""
        block, covariance = np.ix_(*[np.isfinite(estimate.variance)] * 2), estimate.covariance.copy()
        own = estimate.covariance[block]
        # A root has left them out already, in a basis that keeps the digits which the covariance has lost.
        covariance[block] = _semidefinite(own) if estimate.root is None else (estimate.root.T @ estimate.root)[block]
        if np.allclose(np.diag(covariance[block]), np.diag(own), rtol=_ROUNDING, atol=0):
            return estimate
        said = "The two-way covariance had negative eigenvalues, which were raised to zero"
        repaired = attrs.evolve(estimate, covariance=covariance)
        if np.all(np.diag(covariance[block]) <= _SLIGHT**2 * np.diag(own)):
            return repaired.adding(notes=[f"{said}."])
        remedy = "The clusters are too few for these terms; use one cluster column, or fewer terms"
        return repaired.adding(
            warnings=[Caution("two-way-indefinite", f"{said}, so some errors are unsure. {remedy}.")]
        )

    def _counts(self, estimate: Estimate, units: float) -> dict[str, int]:
        assert estimate.final is not None
        return dict(zip((str(self.cluster), self.second), map(int, estimate.final.sums[CLUSTERS]), strict=True))


def _semidefinite(covariance: Floats) -> Floats:
    # With the largest first, the eigenvalues of terms on very different scales keep their digits.
    order = np.argsort(-np.abs(np.diag(covariance)))
    values, vectors = np.linalg.eigh(covariance[np.ix_(order, order)])
    vectors = vectors[np.argsort(order)]
    return np.asarray(covariance - (vectors * np.minimum(values, 0.0)) @ vectors.T)
