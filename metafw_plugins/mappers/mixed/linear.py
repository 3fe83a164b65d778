"""The linear model with a random intercept, exact from one round (Luo and others' DLMM).

With λ the ratio of the group variance to the residual one, a group of size s adds its cross-products about its own
means, and those of its means times s/(1 + λs). So the likelihood needs the latter only by size.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

import metafw
from metafw import Evaluation, Floats, Over, Question, tally
from metafw.numerics import Basis, Inverse
from metafw.regression import Sample
from metafw_plugins.mappers.mixed.sizes import Gathering, fixed_sizes, gathered, on_spans

Answer = TypeVar("Answer")

# Logarithms of λ times the mean size of a group.
_GRID = np.arange(-12.0, 30.0, 2.0)
# The grid ends where the residuals have this share of the variance.
_LEAST_WITHIN = 1e-12
_ROWS = Over("rows", "the number of rows")
_WITHIN = Over("rows", "sums of products of the terms and the response, within groups")
_BY_SIZE = Over("cells", "for each size of group, their number and sums of products of their means")


def _stacked(by_size: Iterable[tuple[float, Any, Floats]]) -> Iterable[Floats]:
    return map(np.array, zip(*by_size, strict=True))


@metafw.statistic(kw_only=True)
class GroupSums:
    """Cross-products of (x, residual): `within` groups, and of the groups' means for each of the `sizes`."""

    n: float = metafw.summed(_ROWS)
    within: Floats = metafw.summed(_WITHIN)
    sizes: Floats = metafw.merged_by(np.append, _BY_SIZE)
    groups: Floats = metafw.merged_by(np.append, _BY_SIZE)
    between: Floats = metafw.merged_by(functools.partial(np.append, axis=0), _BY_SIZE)

    @classmethod
    def of(cls, sample: Sample[Any], theta: Floats, gather: Gathering = gathered) -> "GroupSums":
        assert sample.clusters is not None
        design, starts, weights = sample.design, sample.clusters, sample.frequencies
        residuals, totals = sample.y - sample.linear_predictor(theta), group_sizes(sample)
        means = np.column_stack([design.combine(weights, starts), np.add.reduceat(weights * residuals, starts[:-1])])
        means /= totals[:, None]
        sizes, groups, between = _stacked(
            (size, share.sum(), means[own].T * share @ means[own]) for size, own, share in gather(totals)
        )
        residuals = residuals - np.repeat(means[:, -1], np.diff(starts))
        within = np.pad(design.gram(sample.weights) - np.tensordot(sizes, between, 1)[:-1, :-1], (0, 1))
        within[-1] = within[:, -1] = np.append(design.score(weights * residuals), weights * residuals @ residuals)
        return cls(n=sample.observations, within=within, sizes=sizes, groups=groups, between=between)

    def reduced(self) -> "GroupSums":
        sizes, groups, between = _stacked(
            (size, share @ self.groups[own], np.tensordot(share, self.between[own], 1))
            for size, own, share in gathered(self.sizes)
        )
        return attrs.evolve(self, sizes=sizes, groups=groups, between=between)

    def through(self, jacobian: Floats) -> "GroupSums":
        whole = np.pad(jacobian, (0, 1))
        whole[-1, -1] = 1.0
        return attrs.evolve(self, within=whole.T @ self.within @ whole, between=whole.T @ self.between @ whole)

    def cross_products(self, ratio: float) -> Floats:
        return np.asarray(self.within + np.tensordot(self.sizes / (1 + ratio * self.sizes), self.between, 1))

    def evaluation(self, ratio: float, dispersion: float) -> Evaluation:
        products = self.cross_products(ratio) / dispersion
        return Evaluation(n=self.n, score=products[-1, :-1], sensitivity=products[:-1, :-1], units=self.count)

    @property
    def count(self) -> int:
        return round(float(self.groups.sum()))

    @property
    def exact_within(self) -> bool:
        """Whether the terms and an intercept for each group fit every row, though there are rows to spare."""
        varying = np.flatnonzero(self.varies_within)
        inverse, cross = Inverse.of(self.within[np.ix_(varying, varying)]), self.within[-1, varying]
        left = self.within[-1, -1] - cross @ inverse.matrix @ cross
        return bool(self.n > self.count + inverse.rank and left <= _LEAST_WITHIN * self.cross_products(0.0)[-1, -1])

    @property
    def varies_within(self) -> Any:
        """For each term, whether it does within any group."""
        return np.diag(self.within)[:-1] > 1e-9 * np.diag(self.cross_products(0.0))[:-1]


@metafw.statistic(kw_only=True)
class SpanSums:
    """`GroupSums` on fixed sizes, so that they simply add up."""

    n: float = metafw.summed(_ROWS)
    within: Floats = metafw.summed(_WITHIN)
    groups: Floats = metafw.summed(_BY_SIZE)
    between: Floats = metafw.summed(_BY_SIZE)

    def at(self, spans: Floats) -> GroupSums:
        return GroupSums(sizes=fixed_sizes(spans), **attrs.asdict(self, recurse=False))


def group_sizes(sample: Sample[Any]) -> Floats:
    assert sample.clusters is not None
    return np.add.reduceat(sample.frequencies, sample.clusters[:-1])


@attrs.frozen(eq=False, kw_only=True)
class _BySize(Question[Answer]):
    """Residuals at a θ near the answer keep their digits, whatever the response's mean."""

    theta: Floats
    basis: Basis

    def _sums(self, data: Sample[Any], gather: Gathering = gathered) -> GroupSums:
        inward = self.basis.to(data.basis, data.absorb)
        return GroupSums.of(data, inward @ self.theta, gather).through(inward)

    def cells(self, mapper: Any, data: Sample[Any]) -> Mapping[str, Floats]:
        assert data.clusters is not None
        sizes = group_sizes(data)
        return {"the groups of one size": tally([sizes], sizes if data.repeats else np.diff(data.clusters) * 1.0)}

    def remedy(self, mapper: Any) -> str:
        return "Leave out the few groups of that size with source.where"


@attrs.frozen(eq=False, kw_only=True)
class SumGroups(_BySize[GroupSums]):
    def answer(self, mapper: Any, data: Sample[Any]) -> GroupSums:
        return self._sums(data)


@attrs.frozen(eq=False, kw_only=True)
class SumOnSpans(_BySize[SpanSums]):
    """For masks, which cannot carry a site's own sizes. The `spans` are those that have any group."""

    spans: Floats

    def answer(self, mapper: Any, data: Sample[Any]) -> SpanSums:
        own = self._sums(data, functools.partial(on_spans, self.spans))
        return SpanSums(n=own.n, within=own.within, groups=own.groups, between=own.between)


@attrs.frozen(eq=False, kw_only=True)
class LinearFit:
    """`deviance` is minus twice the likelihood, or the restricted one, in the basis of the sums."""

    ratio: float
    dispersion: float
    deviance: float

    @classmethod
    def at(cls, sums: GroupSums, ratio: float, kept: Any, *, reml: bool) -> "LinearFit":
        chosen = np.append(np.flatnonzero(kept), -1)
        try:
            pivots = np.diag(np.linalg.cholesky(sums.cross_products(ratio)[np.ix_(chosen, chosen)])) ** 2
        except np.linalg.LinAlgError:
            return cls(ratio=ratio, dispersion=np.nan, deviance=np.inf)
        df = sums.n - reml * (len(chosen) - 1)
        logs = sums.groups @ np.log1p(ratio * sums.sizes) + reml * np.log(pivots[:-1]).sum()
        return cls(
            ratio=ratio, dispersion=pivots[-1] / df, deviance=logs + df * (1 + np.log(2 * np.pi * pivots[-1] / df))
        )

    @classmethod
    def best(cls, sums: GroupSums, *, reml: bool) -> "LinearFit | None":
        """A grid, since the likelihood can have two maxima, and then a search. None if no residual is left."""
        from scipy.optimize import minimize_scalar

        kept, size = Inverse.of(sums.cross_products(0.0)[:-1, :-1]).kept, np.average(sums.sizes, weights=sums.groups)
        if sums.n <= kept.sum() or sums.exact_within:
            return None

        def at(level: float) -> LinearFit:
            return cls.at(sums, float(np.exp(level) / size), kept, reml=reml)

        none, deviances = at(-np.inf), [at(level).deviance for level in _GRID]
        if not np.isfinite(none.deviance):
            return None
        level, top = _GRID[np.argmin(deviances)], np.max(deviances, where=np.isfinite(deviances), initial=none.deviance)
        found = minimize_scalar(
            lambda one: min(at(one).deviance, top), bounds=(level - 2, level + 2), options={"xatol": 1e-7}
        )
        return at(found.x) if found.fun < none.deviance - 1e-8 - 1e-14 * abs(none.deviance) else none
