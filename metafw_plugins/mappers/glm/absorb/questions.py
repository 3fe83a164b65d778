"""What a fit with absorbed factors asks of the partitions."""

import itertools
from collections.abc import Mapping

import attrs
import numpy as np

from metafw import (
    Evaluation,
    Floats,
    Indices,
    Keys,
    Mask,
    Over,
    Question,
    RowWeights,
    kernels,
    key,
    keyed,
    merged_by,
    statistic,
    summed,
)
from metafw.regression import UnitMoments, weighted_rows
from metafw_plugins.mappers.glm.absorb.normal import Entries
from metafw_plugins.mappers.glm.absorb.rows import Panel, Point, SweptRows
from metafw_plugins.mappers.glm.fitting import Model

# A request can weigh each crossed level by its id, so it counts as a cell too small for any site to send.
_BY_LEVEL = {"the ids of absorbed levels": np.array([[0.0], [1e-9]])}
_IDS = Over("one row", "the ids of absorbed levels")
_HOW_MANY = Over("no row", "how many absorbed levels there are, and how many drop out")


@statistic
class Levels:
    """A factor's keys in order, with a row of `values` for each."""

    keys: Keys = key(_IDS)
    values: Floats = keyed(over=_IDS)


@statistic
class FactorTotals:
    """For each factor, by level: the partitions that have it, Σwy and Σw·e^offset."""

    factors: tuple[Levels, ...] = summed()


@attrs.frozen(eq=False)
class CountLevels(Question[FactorTotals]):
    factors: tuple[int, ...]

    def answer(self, mapper: Model, data: Panel) -> FactorTotals:
        logged = mapper.response_family.counts
        exposure = data.weighted(np.exp(data.offset)) if logged and data.offset is not None else data.weights
        found = []
        for factor in (data.extra[k] for k in self.factors):
            sums = np.ones(len(factor.keys)), factor.totals(data.weighted(data.y)), factor.totals(exposure)
            found.append(Levels(factor.keys, np.column_stack(sums)))
        return FactorTotals(tuple(found))


@attrs.frozen(eq=False)
class AtPoint:
    point: Point

    def rows(self, mapper: Model, data: Panel) -> SweptRows:
        return SweptRows(data, self.point, mapper.response_family.counts)

    def cells(self, mapper: Model, data: Panel) -> Mapping[str, Floats]:
        return _BY_LEVEL if self.point.table.crossed else {}

    def row_weights(self, mapper: Model, data: Panel) -> RowWeights:
        return weighted_rows(data, *self.rows(mapper, data).factors)


def _linked(a: Indices, b: Indices) -> Indices:
    return kernels.components(np.tile(np.arange(len(a)), 2), np.append(a, b), len(a))


@statistic(kw_only=True)
class Links:
    """`counts` has the nested levels that are kept and dropped, and the observations that are dropped.

    For each pair of factors, `labels` gives every crossed level the lowest one that rows link it with. A factor's
    `homes` add up to its levels only if each of those lies within one cluster.
    """

    counts: Floats = summed(_HOW_MANY)
    labels: tuple[Indices, ...] = merged_by(_linked, _IDS)
    homes: Floats | None = summed(_HOW_MANY, default=None)


@attrs.frozen(eq=False)
class LinkLevels(AtPoint, Question[Links]):
    """The pairs are those of `itertools.combinations`, with any nested factor first."""

    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> Links:
        rows, size = self.rows(mapper, data), self.point.table.size
        kept, groups = rows.kept, len(rows.nested.keys) if rows.nested else 0
        # Nested levels come after the crossed ones, so that they link those but never label them.
        nodes = [size + rows.nested.codes[kept].astype(np.int64)] if rows.nested else []
        nodes += [levels[kept].astype(np.int64) for levels in rows.crossed.T]
        labels = (kernels.components(a, b, size + groups)[:size] for a, b in itertools.combinations(nodes, 2))
        lost = np.isinf(rows.nested_effects).sum() if rows.nested and rows.poisson else 0
        dropped = (data.frequencies[~kept] if data.repeats else ~kept).sum()
        homes = (
            np.array([rows.homes(own) for own in data.extra], float) if mapper.cluster and mapper.small_sample else None
        )
        return Links(counts=np.array([groups - lost, lost, dropped], float), labels=tuple(labels), homes=homes)


@statistic
class Homes:
    """For each of a factor's levels, the least and the greatest key that it has in each cluster column."""

    keys: Keys = key(_IDS)
    least: Keys = keyed(np.minimum, over=_IDS)
    greatest: Keys = keyed(np.maximum, over=_IDS)


@statistic
class FactorHomes:
    factors: tuple[Homes, ...] = summed()

    @property
    def within(self) -> Mask:
        """Whether each factor's levels each lie within a cluster of some column."""
        return np.array([np.all(own.least == own.greatest, axis=0).any() for own in self.factors])


@attrs.frozen(eq=False)
class FindHomes(Question[FactorHomes]):
    """For clusters that span partitions, where no partition can tell by itself."""

    def answer(self, mapper: Model, data: Panel) -> FactorHomes:
        clusters, found = np.column_stack(data.keys_by_row), []
        for factor in data.extra:
            order, sizes = kernels.group_order(factor.codes.astype(np.int64), len(factor.keys))
            least, greatest = (
                end.reduceat(clusters[order], np.cumsum(sizes) - sizes) for end in (np.minimum, np.maximum)
            )
            found.append(Homes(factor.keys, least, greatest))
        return FactorHomes(tuple(found))


@attrs.frozen(eq=False)
class WeighUnits(AtPoint, Question[UnitMoments]):
    """How evenly the terms are spread over the rows or clusters that have not dropped out."""

    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> UnitMoments:
        return UnitMoments.of(data, self.rows(mapper, data).kept).in_basis(self.point.basis)


@statistic
class ByLevel:
    """Crossed levels by columns."""

    sums: Floats = summed(_IDS)


@statistic(kw_only=True)
class Residuals:
    """What is left of some columns: its `sums` by level, and of `squares`. Also each level's weight, and the rows."""

    sums: Floats = summed(_IDS)
    squares: Floats = summed(Over("rows", "each term's sum of squares within absorbed levels"))
    weights: Floats = summed(_IDS)
    rows: float = summed(Over("rows", "the number of rows"))


@attrs.frozen(eq=False, kw_only=True)
class Project(AtPoint, Question[Residuals]):
    """The columns are the terms, if they are wanted, and then the working response. `guess` is their effects."""

    guess: Floats

    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> Residuals:
        rows, working = self.rows(mapper, data), np.empty((len(data.y), self.guess.shape[1]))
        working[:, -1] = rows.working
        if self.guess.shape[1] > 1:
            working[:, :-1] = rows.terms
        left, sums = rows.swept(working, self.guess)
        assert left is not None
        squares = np.einsum("ij,ij->j", left, left if rows.weights is None else left * rows.weights[:, None])
        weights = sum(np.bincount(levels, rows.weights, len(sums)) for levels in rows.crossed.T)
        return Residuals(sums=sums, squares=squares, weights=np.asarray(weights, float), rows=len(left))


@attrs.frozen(eq=False, kw_only=True)
class Multiply(AtPoint, Question[ByLevel]):
    """The crossed levels' normal matrix, with the nested factor swept out, times these directions."""

    directions: Floats

    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> ByLevel:
        return ByLevel(-self.rows(mapper, data).swept(None, self.directions)[1])


@attrs.frozen(eq=False)
class FormMatrix(AtPoint, Question[Entries]):
    """That matrix itself."""

    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> Entries:
        return Entries.of(self.rows(mapper, data))


@attrs.frozen(eq=False, kw_only=True)
class SumSwept(AtPoint, Question[Evaluation]):
    projections: Floats
    variability: bool

    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> Evaluation:
        return self.rows(mapper, data).evaluation(self.projections, variability=self.variability)


@attrs.frozen(eq=False)
class NestedEffects(AtPoint, Question[Levels]):
    @np.errstate(all="ignore")
    def answer(self, mapper: Model, data: Panel) -> Levels:
        rows = self.rows(mapper, data)
        assert rows.nested is not None
        return Levels(rows.nested.keys, rows.nested_effects[:, None])


QUESTIONS = (CountLevels, LinkLevels, FindHomes, WeighUnits, Project, Multiply, FormMatrix, SumSwept, NestedEffects)
