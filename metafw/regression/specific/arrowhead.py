"""A partition's sums with its own terms profiled out, and the fits of the common terms that follow."""

from functools import cached_property

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Layout
from metafw.contracts.summary import Evaluation, Summary
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse

# Of a term that is constant within a partition, its own intercept leaves only this share, which is rounding error.
_NOTHING_LEFT = 1e-10
# The notes of a `Summary` that have an entry for each term.
_BY_TERM = ("separated", "thin", "df", "rows")


@attrs.frozen(eq=False)
class Split:
    """The positions of the terms that are each partition's `own`, and of the `common` ones."""

    own: Indices
    common: Indices

    @classmethod
    def of(cls, own: Mask) -> "Split":
        return cls(np.flatnonzero(own), np.flatnonzero(~own))

    @property
    def size(self) -> int:
        return len(self.own) + len(self.common)

    def joined(self, own: Floats, common: Floats) -> Floats:
        """Along the last axis."""
        whole = np.empty((*np.broadcast_shapes(own.shape[:-1], common.shape[:-1]), self.size))
        whole[..., self.own], whole[..., self.common] = own, common
        return whole

    def blocks(self, matrix: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Own by own, own by common, common by own, and common by common."""
        rows = matrix.take(self.own, 0), matrix.take(self.common, 0)
        (a, b), (c, d) = ((part.take(self.own, 1), part.take(self.common, 1)) for part in rows)
        return a, b, c, d

    def inverse(self, matrix: Floats) -> Floats:
        """A generalised one of the own block."""
        block = matrix.take(self.own, 0).take(self.own, 1)
        return (
            np.divide(1.0, block, np.zeros((1, 1)), where=block != 0) if block.size == 1 else Inverse.of(block).matrix
        )


@attrs.frozen(eq=False, slots=False)
class Arrow:
    """One partition's sums `at` a point, and G, the `inverse` of their own block.

    Its own terms err by G·(own score) − `lean`·(the error of the common terms). It is taken to say nothing of
    those that are `fading`.
    """

    at: Evaluation
    split: Split
    inverse: Floats
    fading: Mask | None = None

    @classmethod
    def of(cls, at: Evaluation, split: Split) -> "Arrow":
        return cls(at, split, split.inverse(at.sensitivity))

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.split.blocks(self.at.sensitivity)

    @property
    def step(self) -> Floats:
        return self.inverse @ self.at.score[self.split.own]

    @cached_property
    def lean(self) -> Floats:
        return self.inverse @ self._blocks[1]

    @cached_property
    def _explained(self) -> Floats:
        """The part of the common score that the own score accounts for. Unless S is symmetric, it is not `lean`ᵀ."""
        return self._blocks[2] @ self.inverse

    @property
    def information(self) -> Floats:
        """What is left of each common term's."""
        return np.asarray(np.abs(np.diagonal(self._blocks[3]) - np.sum(self._blocks[2].T * self.lean, 0)))

    @cached_property
    def _real(self) -> Mask:
        real = self.information > _NOTHING_LEFT * np.abs(np.diagonal(self._blocks[3]))
        return real if self.fading is None else real & ~self.fading

    def scores(self, scores: Floats) -> Floats:
        """Rows of scores for all terms, as those for the common ones."""
        own, common = scores.take(self.split.own, -1), scores.take(self.split.common, -1)
        return np.asarray((common - own @ self._explained.T) * self._real)

    def profile(self) -> Evaluation:
        """The sums of the common terms."""
        at, curvature = self.at, None
        if at.curvature is not None:
            _, above, beside, common = self.split.blocks(at.curvature)
            curvature = self._cleared(common - beside @ self.split.inverse(at.curvature) @ above)
        return attrs.evolve(
            at,
            score=self.scores(at.score),
            sensitivity=self._cleared(self._blocks[3] - self._blocks[2] @ self.lean),
            variability=None if at.variability is None else self.scores(self.scores(at.variability).T),
            curvature=curvature,
        )

    def noise(self) -> tuple[Floats, Floats]:
        """Under V: the variance of G·(own score), and its covariance with the score of the common terms."""
        assert self.at.variability is not None
        rows = self.inverse @ self.at.variability.take(self.split.own, 0)
        return rows.take(self.split.own, 1) @ self.inverse.T, self.scores(rows)

    def _cleared(self, matrix: Floats) -> Floats:
        return matrix if self._real.all() else matrix * np.outer(self._real, self._real)


def common_fits(fits: Fits, split: Split) -> Fits:
    whole, common = _with_origins_kept(fits, split), split.common
    basis = _part(whole.basis, common)
    return attrs.evolve(
        whole,
        layout=_common_layout(whole.layout, common),
        summaries=tuple(_common_summary(summary, split, basis) for summary in whole.summaries),
        basis=basis,
        moments=whole.moments and _part(whole.moments, common),
        whole=whole,
    )


def _with_origins_kept(fits: Fits, split: Split) -> Fits:
    """A common intercept cannot make up for centring a column whose slopes differ."""
    pinned = split.own[split.blocks(fits.absorb)[2].any(axis=0)]
    if not len(pinned):
        return fits
    centre = fits.basis.centre.copy()
    centre[pinned] = fits.reporting_basis.centre[pinned]
    basis = Basis(centre, np.hypot(fits.basis.spread, fits.basis.centre - centre))
    moved = (attrs.evolve(own, local=own.local and own.local.rebased(basis, fits.absorb)) for own in fits.summaries)
    return attrs.evolve(fits, basis=basis, summaries=tuple(moved))


def _part(basis: Basis, terms: Indices) -> Basis:
    return Basis(basis.centre[terms], basis.spread[terms])


def _common_layout(layout: Layout, common: Indices) -> Layout:
    places = {int(term): k for k, term in enumerate(common)}

    def renumbered(terms: "tuple[int, ...] | list[int]") -> tuple[int, ...]:
        return tuple(places[term] for term in terms if term in places)

    return Layout(
        terms=tuple(layout.terms[term] for term in places),
        absorb=None if layout.absorb is None else layout.absorb[np.ix_(common, common)],
        unpenalised=renumbered(layout.unpenalised),
        standardized=renumbered(layout.standardized),
        redundant={places[term]: renumbered(list(own)) for term, own in layout.redundant.items() if term in places},
    )


@np.errstate(all="ignore")
def _common_summary(summary: Summary, split: Split, basis: Basis) -> Summary:
    local, common = summary.local, split.common
    if local is not None:
        at = Arrow.of(local.at, split).profile()
        local = attrs.evolve(local, theta=local.theta[common], start=local.start[common], basis=basis, at=at)
    notes = {name: own[common] if name in _BY_TERM else own for name, own in summary.notes.items()}
    return attrs.evolve(
        summary, estimate=summary.estimate[common], variance=summary.variance[common], local=local, notes=notes
    )
