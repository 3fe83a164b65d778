"""A partition's rows under absorbed factors.

One factor may be nested in the partitions, and is then profiled out on the spot. The others are crossed: the driver
holds their effects in one table, factor after factor, each in the order of its keys.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw import Evaluation, Floats, Indices, Keys, Mask, kernels
from metafw.numerics import Basis
from metafw.regression import Change, Design, Sample, number_keys

Codes: TypeAlias = NDArray[np.int32]
T = TypeVar("T")


class Latest(Generic[T]):
    """What was last made from some arrays. Many rounds in turn ask about one point, each with its own copy of it."""

    _made: tuple[Sequence[NDArray[Any]], T] | None = None

    def of(self, arrays: Sequence[NDArray[Any]], make: Callable[[], T]) -> T:
        made = self._made
        if made is None or len(made[0]) != len(arrays) or not all(map(np.array_equal, made[0], arrays)):
            made = self._made = [own.copy() for own in arrays], make()
        return made[1]


@attrs.frozen(eq=False)
class Factor:
    """Row i has the level `keys[codes[i]]`. The keys are in order. The first factor keeps the rows' `Latest`."""

    keys: Keys
    codes: Codes
    positions: Latest[Codes] = attrs.field(factory=Latest)
    fitted: Latest[tuple[Floats, Floats]] = attrs.field(factory=Latest)

    @classmethod
    def of(cls, keys: Keys) -> "Factor":
        groups, count = number_keys(keys)
        distinct = np.empty(count, np.uint64)
        distinct[groups] = keys
        order, ranks = np.argsort(distinct), np.empty(count, np.int32)
        ranks[order] = np.arange(count)
        return cls(distinct[order], ranks[groups])

    def totals(self, values: Floats | None) -> Floats:
        return np.asarray(np.bincount(self.codes, values, len(self.keys)), float)


Panel: TypeAlias = Sample[tuple[Factor, ...]]


@attrs.frozen(eq=False, kw_only=True)
class Table:
    """Factors go by their positions in `absorb`. `keys` has the levels of each `crossed` one."""

    nested: int | None
    crossed: tuple[int, ...] = ()
    keys: tuple[Keys, ...] = ()

    @property
    def starts(self) -> Indices:
        return np.cumsum([0, *map(len, self.keys)])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def arrays(self) -> list[NDArray[Any]]:
        return [np.array([self.nested, *self.crossed], float).view(np.int64), *self.keys]

    def positions(self, sample: Panel) -> Codes:
        """Rows by crossed factors."""
        found = np.empty((len(sample.y), len(self.crossed)), np.int32)
        for k, (factor, keys, start) in enumerate(zip(self.crossed, self.keys, self.starts, strict=False)):
            own = sample.extra[factor]
            found[:, k] = (start + np.searchsorted(keys, own.keys)).astype(np.int32)[own.codes]
        return found


@attrs.frozen(eq=False, kw_only=True)
class Point:
    """θ and the crossed `effects`. A Poisson level with no events has the effect −∞, and its rows drop out."""

    table: Table
    basis: Basis
    theta: Floats
    effects: Floats


@attrs.frozen(eq=False, slots=False)
class SweptRows:
    """Each part is worked out only if it is asked for."""

    sample: Panel
    point: Point
    poisson: bool

    @cached_property
    def crossed(self) -> Codes:
        table = self.point.table
        return self.sample.extra[0].positions.of(table.arrays, lambda: table.positions(self.sample))

    @cached_property
    def nested(self) -> Factor | None:
        return None if self.point.table.nested is None else self.sample.extra[self.point.table.nested]

    @cached_property
    def _change(self) -> Change:
        return Change.of(self.sample, self.point.basis)

    @cached_property
    def _without_nested(self) -> Floats:
        eta = self._change.eta(self.sample, self.point.theta)
        for levels in self.crossed.T:
            eta += self.point.effects.take(levels)
        return eta

    @cached_property
    def _fitted(self) -> tuple[Floats, Floats]:
        """The means, and the nested effects that are best given the rest."""
        if not self.poisson:
            return self._linear()
        point = self.point
        arrays = [point.theta, point.effects, point.basis.centre, point.basis.spread, *point.table.arrays]
        return self.sample.extra[0].fitted.of(arrays, self._logged)

    def _linear(self) -> tuple[Floats, Floats]:
        sample, factor, eta = self.sample, self.nested, self._without_nested
        if factor is None:
            return eta, np.zeros(0)
        effects = factor.totals(sample.weighted(sample.y - eta)) / factor.totals(sample.weights)
        return eta + effects.take(factor.codes), effects

    def _logged(self) -> tuple[Floats, Floats]:
        sample, factor, eta = self.sample, self.nested, self._without_nested
        if factor is None:
            return np.exp(eta), np.zeros(0)
        top = np.full(len(factor.keys), -1e300)
        np.maximum.at(top, factor.codes, eta)
        relative = np.exp(eta - top.take(factor.codes))
        events, exposure = (factor.totals(sample.weighted(one)) for one in (sample.y, relative))
        rates = np.where(events > 0, events / exposure, 0.0)
        return relative * rates.take(factor.codes), np.where(events > 0, np.log(rates) - top, -np.inf)

    @property
    def nested_effects(self) -> Floats:
        return self._fitted[1]

    @cached_property
    def eta(self) -> Floats:
        return self._without_nested + (self.nested_effects.take(self.nested.codes) if self.nested else 0.0)

    @property
    def mean(self) -> Floats:
        return self._fitted[0]

    @cached_property
    def kept(self) -> Mask:
        return self.eta != -np.inf if self.poisson else np.ones(len(self.sample.y), bool)

    @property
    def units(self) -> float:
        """The clusters, or else rows, that have not dropped out."""
        sample = self.sample
        if not self.poisson:
            return sample.units
        if sample.clusters is None:
            return float(sample.weighted(self.kept.astype(float)).sum())
        return float(np.logical_or.reduceat(self.kept, sample.clusters[:-1]).sum())

    def homes(self, factor: Factor) -> int:
        """The factor's levels among the rows kept, and one more if any is in several clusters."""
        assert self.sample.clusters is not None
        sizes = np.diff(self.sample.clusters)
        clusters, codes = np.repeat(np.arange(len(sizes)), sizes)[self.kept], factor.codes[self.kept]
        homes = np.full(len(factor.keys), -1)
        homes[codes] = clusters
        return int(np.count_nonzero(homes >= 0) + np.any(homes[codes] != clusters))

    @cached_property
    def weights(self) -> Floats | None:
        """Those of the least-squares problem that a Newton step is."""
        return self.sample.weighted(self.mean) if self.poisson else self.sample.weights

    @property
    def working(self) -> Floats:
        """The response of that problem."""
        residuals = self.sample.y - self.mean
        return residuals / np.where(self.mean > 0, self.mean, np.inf) if self.poisson else residuals

    @property
    def factors(self) -> tuple[list[Floats], list[Floats]]:
        """For a site's guard; see `Regression.row_factors`."""
        return [self.mean] if self.poisson else [], [self.sample.y - self.mean]

    @property
    def terms(self) -> Floats:
        return self._change.block(self.sample.design)

    def swept(self, columns: Floats | None, effects: Floats) -> tuple[Floats | None, Floats]:
        return kernels.sweep(columns, effects, self.crossed, self.nested.codes if self.nested else None, self.weights)

    def evaluation(self, projections: Floats, *, variability: bool) -> Evaluation:
        """The sums for θ with the factors profiled out. `projections` are the terms' own crossed effects."""
        sample, residuals = self.sample, self.sample.y - self.mean
        left, _ = self.swept(self.terms, projections)
        assert left is not None
        design, pearson = Design.dense(left), float(sample.weighted(residuals) @ self.working)
        loss = (
            sample.weighted(self.mean - sample.y * np.where(self.kept, self.eta, 0)).sum()
            if self.poisson
            else pearson / 2
        )
        return Evaluation(
            n=sample.observations,
            score=design.score(sample.weighted(residuals)),
            sensitivity=design.gram(self.weights),
            variability=self._swept_sample(design).variability(residuals) if variability else None,
            loss=float(loss),
            pearson=pearson,
            units=self.units,
            sums={"weight": np.array([len(left) if self.weights is None else self.weights.sum()]), **self._misfit()},
        )

    def _swept_sample(self, design: Design) -> Panel:
        """A row that has dropped out has no weight, so that a cluster of such rows is not counted."""
        weights = self.sample.weights if self.kept.all() else self.sample.frequencies * self.kept
        return attrs.evolve(self.sample, design=design, basis=self.point.basis, weights=weights)

    def _misfit(self) -> dict[str, Floats]:
        """The sums of `add_misfit` in ext/families.h."""
        if not (self.poisson and self.sample.repeats):
            return {}
        floor, weights = np.maximum(self.mean, 1.0), self.sample.frequencies
        expected = self.mean / floor
        parts = (self.sample.y - self.mean) ** 2 / floor, expected, expected * (2 * expected + 1 / floor)
        return {"misfit": np.array([weights @ part for part in parts])}
