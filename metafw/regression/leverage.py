"""How many clusters a term really rests on, since a sandwich has no more degrees of freedom than that.

With γ a cluster's sum of squares of the centred column, that number is (Σγ)²/Σγ². Without clusters, rows take their
place. The pooled mean is not known in a partition, so γ² is expanded in sums that do not need it.
"""

import functools
import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.estimate import Estimate
from metafw.contracts.exposure import Over
from metafw.contracts.fits import Fits
from metafw.contracts.statistic import merged_by, statistic
from metafw.contracts.summary import Sums
from metafw.errors import listed, quoted
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.foundation.cautions import Caution
from metafw.numerics.basis import Basis
from metafw.regression.design import Design
from metafw.regression.placing import place_of
from metafw.regression.sample import Extra, Sample
from metafw.regression.terms import INTERCEPT, Terms

# By simulation: a 95% interval misses one time in ten at about nine effective clusters, and one in four at three.
_FEW = 9
# The key of the `final` sums that has the effective clusters of each column, where those were summed by key.
EFFECTIVE_BY_KEY = "effective clusters"
_PAIRS = list(itertools.combinations_with_replacement(range(3), 2))
_layers = functools.partial(np.append, axis=0)
MOMENTS = Over("rows", "each term's moments up to the fourth, by row or by cluster")


@statistic
class UnitMoments:
    """Each partition's layer has a column for each term, and then for the reference level of each categorical block.

    A model that learns which rows count only from the pooled fit adds the `sums` of those to its `final` ones.
    """

    moments: Floats = merged_by(_layers, MOMENTS)
    sizes: Floats = merged_by(_layers, MOMENTS)

    @classmethod
    def of(cls, sample: Sample[Extra], kept: Mask | None = None) -> "UnitMoments":
        design, starts = sample.design, sample.clusters
        weights = sample.frequencies if kept is None else sample.frequencies * kept
        basis = sample.design_basis or sample.basis.last(design.size)
        centre, scale = basis.centre, basis.scale
        moments = design.unit_moments(weights, starts, centre, scale)
        # Only dense columns are summed in the partition's own basis.
        dense, more = design.places < design.matrix.dense.shape[1], moments.shape[1] - design.size
        centre = np.append(np.where(dense, centre, 0.0), np.zeros(more))
        scale = np.append(np.where(dense, scale, 1.0), np.ones(more))
        return cls(np.vstack([centre, scale, moments])[None], cls.sizes_of(sample, weights))

    @staticmethod
    def sizes_of(sample: Sample[Extra], weights: Floats) -> Floats:
        starts = sample.clusters
        squares = weights.sum() if starts is None else np.sum(np.add.reduceat(weights, starts[:-1]) ** 2)
        return np.array([[weights.sum(), squares]])

    @classmethod
    def noted(cls, fits: Fits) -> "UnitMoments":
        return cls(np.array(fits.notes("unit moments")), np.array(fits.notes("unit sizes")))

    @property
    def sums(self) -> Sums:
        return {"unit moments": self.moments[0], "unit sizes": self.sizes[0]}

    def reduced(self) -> "UnitMoments":
        return self._around(*self.moments[0, :2])

    def in_basis(self, basis: Basis) -> "UnitMoments":
        centre, scale = self.moments[0, :2].copy()
        centre[: len(basis.centre)], scale[: len(basis.scale)] = basis.centre, basis.scale
        return self._around(centre, scale)

    def _around(self, centre: Floats, scale: Floats) -> "UnitMoments":
        """One layer. A unit's sums (n, s, q) change linearly, and so their products do too."""
        total = np.zeros((7, len(centre)))
        for (own_centre, own_scale, s, q, ns, nq, ss, sq, qq), (n, nn) in zip(self.moments, self.sizes, strict=True):
            a, b, one = (own_centre - centre) / scale, own_scale / scale, np.ones(len(centre))
            change = np.array([[one, 0 * one, 0 * one], [a, b, 0 * one], [a * a, 2 * a * b, b * b]])
            products = np.array([[nn * one, ns, nq], [ns, ss, sq], [nq, sq, qq]])
            products = np.einsum("ijk,jlk,mlk->imk", change, products, change)
            total += [*np.einsum("ijk,jk->ik", change, [n * one, s, q])[1:], *(products[pair] for pair in _PAIRS[1:])]
        return UnitMoments(np.vstack([centre, scale, total])[None], self.sizes.sum(axis=0)[None])


def few_units_warnings(
    fits: Fits, terms: Terms, estimate: Estimate, units: float, noun: str, *, corrected: bool
) -> Iterator[str]:
    found = UnitMoments.noted(fits)
    if estimate.final and "unit moments" in (sums := estimate.final.sums):
        found = UnitMoments(sums["unit moments"][None], sums["unit sizes"][None])
    if not found.sizes.size:
        return
    effective = _effective_units(found, intercept=terms.names[0] == INTERCEPT)
    if estimate.final:
        effective = np.minimum(effective, estimate.final.sums.get(EFFECTIVE_BY_KEY, np.inf))
    # Where the units are few in all, either t allows for that or another warning says so.
    limit = _FEW / (1 + _FEW / units) if corrected else min(_FEW, units / 2)
    estimated = set(itertools.compress(fits.layout.terms, np.isfinite(estimate.estimate)))
    every = fits.whole.layout.terms
    known = np.array([name in estimated for name in every[place_of(terms, every)]])
    if few := sorted((effective[k], name) for k, name in _columns(terms, fits, known) if effective[k] < limit):
        names = listed((f"{name} ({count:.1f})" for count, name in few), 5)
        yield Caution(
            "few-effective-clusters",
            f"Very few effective {noun}s stand behind {names}, so the robust standard errors there are too small."
            f" Merge rare levels (max_levels), or leave out a term that only a few {noun}s have or vary in.",
        )


@attrs.frozen(eq=False)
class Centring:
    """The `means` over all rows of the columns of `UnitMoments`. The categorical blocks are slices."""

    means: Floats
    starts: tuple[int, ...]
    stops: tuple[int, ...]

    @classmethod
    def of(cls, fits: Fits, terms: Terms) -> "Centring":
        found, blocks = UnitMoments.noted(fits), [block.terms for block in terms.blocks if block.factors]
        means = found.moments[0, 0] + _means(found, intercept=terms.names[0] == INTERCEPT)
        return cls(means, tuple(own.start for own in blocks), tuple(own.stop for own in blocks))

    def squares(self, sample: Sample[Extra], clusters: Indices) -> Floats:
        """γ of each cluster's rows in this partition."""
        design, x, count = sample.design, sample.design.matrix, int(clusters.max()) + 1
        basis, weights = sample.design_basis or sample.basis.last(design.size), sample.frequencies

        def sums(power: int) -> Floats:
            matrix = kernels.Matrix(x.dense**power, x.slots, None if x.factors is None else x.factors**power, x.terms)
            return Design(matrix, design.places).scatter(weights, clusters, count)

        (present, first, second), whole = map(sums, range(3)), np.bincount(clusters, weights)[:, None]
        means, shares = np.split(self.means, [design.size])
        shift = basis.centre - means
        terms = (
            basis.scale * (basis.scale * second + 2 * shift * first) + shift**2 * present + means**2 * (whole - present)
        )
        others = [present[:, start:stop].sum(axis=1) for start, stop in zip(self.starts, self.stops, strict=True)]
        elsewhere = np.reshape(others, (len(others), count)).T
        return np.hstack([terms, (1 - shares) ** 2 * (whole - elsewhere) + shares**2 * elsewhere])


def _means(found: UnitMoments, *, intercept: bool) -> Floats:
    """About the first partition's centres. An intercept is not centred."""
    centre, scale, s = found.moments.swapaxes(0, 1)[:3]
    means = np.sum((centre - centre[0]) * found.sizes[:, :1] + scale * s, axis=0) / found.sizes[:, 0].sum()
    return np.where(np.arange(len(means)) < intercept, 0.0, means)


def _effective_units(found: UnitMoments, *, intercept: bool) -> Floats:
    centre, scale, s, q, ns, nq, ss, sq, qq = found.moments.swapaxes(0, 1)
    n, nn = found.sizes.T[:, :, None]
    offset = centre - centre[0]
    mean = _means(found, intercept=intercept)
    # In a partition's basis the pooled mean is a, and γ = scale²·(q − 2as + a²n).
    a = (mean - offset) / scale
    first = np.sum(scale**2 * (q - 2 * a * s + a**2 * n), axis=0)
    expanded = qq - 4 * a * sq + a**2 * (4 * ss + 2 * nq) - 4 * a**3 * ns + a**4 * nn
    second = np.sum(scale**4 * expanded, axis=0)
    varies = first > 1e-12 * np.sum(scale**2 * q, axis=0)
    return np.asarray(first**2 / np.where(varies & (second > 0), second, np.nan))


def _columns(terms: Terms, fits: Fits, known: Mask) -> Iterator[tuple[int, str]]:
    """The estimated terms, and the reference levels: all of a factor's contrasts rest on that one."""
    yield from ((k, name) for k, name in enumerate(terms.names) if known[k])
    for k, block in enumerate((block for block in terms.blocks if block.factors), len(terms.names)):
        if not block.numeric and len(block.factors) == 1 and len(block.names) > 1 and known[block.terms].any():
            level = quoted(fits.schema.levels[block.factors[0]][0])
            yield k, f"the reference level {level} of {block.factors[0]}"
