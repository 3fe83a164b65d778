"""The partitions' own terms at the answer, with errors that include the uncertainty of the common ones."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.foundation.arrays import Floats, Mask
from metafw.numerics.linalg import Inverse
from metafw.regression.limit import Limit
from metafw.regression.specific.arrowhead import Split
from metafw.regression.specific.question import OwnFit
from metafw.regression.specific.solver import Profile
from metafw.regression.specific.spanning import SharedNoise

# A direction along which terms head for infinity is known only to about this share of its length.
_RECEDING = 1e-3
# Scores that cancel within a partition, as those of its only cluster do, leave this share of the usual variance.
_VANISHING = 1e-8


@attrs.frozen(eq=False, kw_only=True)
class Errors:
    """The own terms err by e − `lean` @ d, where d is the error of the common ones.

    `common` is the covariance of d, `own` that of each partition's e, and `cross` is between the two. Different
    partitions' e are independent, but for any `shared` clusters.
    """

    lean: Floats
    common: Floats
    own: Floats
    cross: Floats
    shared: Sequence[SharedNoise] = ()

    @classmethod
    def of(cls, at: Profile, bread: Floats, dispersion: float | None) -> "Errors":
        """Without a `dispersion` they are robust."""
        lean = np.array([piece.lean for piece in at.pieces])
        if dispersion is not None:
            own = dispersion * np.array([piece.fit.inverse for piece in at.pieces])
            return cls(lean=lean, common=dispersion * bread, own=own, cross=np.zeros_like(lean))
        assert at.variability is not None
        own, cross = (np.array([piece.noise[k] for piece in at.pieces if piece.noise]) for k in range(2))
        return cls(lean=lean, common=bread @ at.variability @ bread.T, own=own, cross=cross @ bread.T, shared=at.shared)

    def times(self, factor: float) -> "Errors":
        scaled = {name: factor * getattr(self, name) for name in ("common", "own", "cross")}
        return attrs.evolve(self, **scaled, shared=[attrs.evolve(way, sign=factor * way.sign) for way in self.shared])

    def variances(self, own: Floats, common: Floats) -> Floats:
        """Partitions by the functions whose gradients are the rows of these two."""
        moved = common - own @ self.lean
        shared = np.sum((moved @ self.common + 2 * own @ self.cross) * moved, axis=2)
        return np.asarray(shared + np.sum(own @ self.own * own, axis=2))

    def with_totals(self, gradients: Floats) -> Floats:
        """The covariance of d and then of Σ gradients @ e, where the sum is over the partitions."""
        cross = np.tensordot(gradients, self.cross, ([0, 2], [0, 1]))
        own = np.tensordot(gradients @ self.own, gradients, ([0, 2], [0, 2]))
        own = own + sum(way.between(gradients) for way in self.shared)
        return np.block([[self.common, cross.T], [cross, own]])


@attrs.frozen(eq=False, kw_only=True, slots=False)
class OwnTerms:
    """All is in the basis of the `whole` fits. `own` and the other sequences have an entry for each partition.

    The `common` terms head for infinity along the rows of `receding`. A variance under `least` times a partition's
    inverse information is rounding error.
    """

    whole: Fits
    split: Split
    fits: Sequence[OwnFit]
    units: Floats
    common: Floats
    own: Floats
    errors: Errors
    receding: Floats
    least: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, fits: Fits, split: Split, estimate: Estimate, at: Profile, dispersion: float) -> "OwnTerms":
        limit = Limit.of(estimate.estimate, estimate.covariance, estimate.model)
        inward = fits.reporting_basis.to(fits.basis, fits.absorb)
        common, inverse = inward @ limit.estimate, _inverse(fits, estimate, at)
        bread = (
            inverse.matrix if inverse.kept.all() else inward @ inverse.without_aliased(fits.reported) @ inverse.matrix
        )
        usual = 0.0 if at.variability is None else abs(np.sum(inverse.matrix.T * at.variability)) / max(inverse.rank, 1)
        return cls(
            whole=fits.whole,
            split=split,
            fits=[piece.fit for piece in at.pieces],
            units=np.array([piece.units for piece in at.pieces]),
            common=common,
            own=np.array([piece.after(common - at.theta) for piece in at.pieces]),
            errors=Errors.of(at, bread, None if fits.robust else dispersion),
            receding=limit.receding @ inward.T,
            least=_VANISHING * usual * fits.robust,
        )

    @property
    def names(self) -> list[str]:
        return [self.whole.layout.terms[term] for term in self.split.own]

    def named(self, chosen: Mask) -> list[str]:
        """The terms that are chosen in any partition."""
        return [self.names[term] for term in np.flatnonzero(chosen.any(axis=0))]

    @property
    def thetas(self) -> Floats:
        """All the terms, for each partition."""
        return self.split.joined(self.own, self.common)

    @cached_property
    def _reported(self) -> tuple[Floats, Floats]:
        return self.split.blocks(self.whole.reported)[:2]

    @cached_property
    def lacking(self) -> Mask:
        return np.array([fit.lacking for fit in self.fits])

    @cached_property
    def aliased(self) -> Mask:
        return np.array([fit.aliased for fit in self.fits])

    @cached_property
    def separated(self) -> Mask:
        """In the partition itself, or by following common terms that are."""
        own, common = self._reported
        moves = np.abs((common - own @ self.errors.lean) @ self.receding.T)
        sizes = np.abs(self.whole.reported[self.split.own]).sum(axis=1)[:, None] * np.abs(self.receding).max(initial=0)
        following = np.any(moves > _RECEDING * sizes, axis=2)
        return np.asarray((np.array([fit.separated for fit in self.fits]) | following) & ~self.lacking & ~self.aliased)

    @cached_property
    def unconverged(self) -> Mask:
        return np.array([fit.unconverged for fit in self.fits])

    @cached_property
    def estimates(self) -> Floats:
        """As they are reported."""
        own, common = self._reported
        unknown = self.lacking | self.aliased | self.separated | self.unconverged[:, None]
        return np.where(unknown, np.nan, self.own @ own.T + common @ self.common)

    @cached_property
    def vanishing(self) -> Mask:
        own, inverses = self._reported[0], np.array([fit.inverse for fit in self.fits])
        noise, usual = (np.sum(own @ matrices * own, axis=2) for matrices in (self.errors.own, inverses))
        return np.asarray((np.abs(noise) < self.least * usual) & np.isfinite(self.estimates))

    @property
    def variances(self) -> Floats:
        return np.where(np.isnan(self.estimates) | self.vanishing, np.nan, self.errors.variances(*self._reported))


def _inverse(fits: Fits, estimate: Estimate, at: Profile) -> Inverse:
    """Of collinear terms, it leaves out those that the solver did."""
    kept = ~np.isin(fits.layout.terms, estimate.details.get("collinear", ()))
    return attrs.evolve(Inverse.of(at.sensitivity * np.outer(kept, kept)), source=at.sensitivity)


@attrs.frozen(eq=False, kw_only=True)
class WithOwnTerms(Estimate):
    """The answer for the common terms."""

    own: OwnTerms

    def times(self, factor: float) -> "WithOwnTerms":
        """With the own terms' variances that many times larger."""
        own = attrs.evolve(self.own, errors=self.own.errors.times(factor), least=self.own.least * factor)
        return attrs.evolve(self, own=own)
