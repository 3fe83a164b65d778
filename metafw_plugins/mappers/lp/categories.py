"""Predictors with no order: how much of the response's rank their levels explain, as in the Kruskal–Wallis test."""

import math

import attrs
import numpy as np

from metafw import Floats, Indices, Over, kernels, key, keyed, statistic
from metafw_plugins.mappers.lp.columns import Bins, Ranker
from metafw_plugins.mappers.lp.pairs import Margin
from metafw_plugins.mappers.lp.units import Units

_BY_LEVEL = Over("cells", "each category's rows, and their sums of the response's rank")


@statistic
class Levels:
    """By rising code: the rows, their weight, their sum of the response's T₁, and that of its square by unit."""

    codes: Floats = key(_BY_LEVEL)
    rows: Floats = keyed(over=_BY_LEVEL)
    weights: Floats = keyed(over=_BY_LEVEL)
    sums: Floats = keyed(over=_BY_LEVEL)
    squares: Floats = keyed(over=_BY_LEVEL)

    @classmethod
    def of(cls, codes: Floats, cell_sums: Floats) -> "Levels":
        used = cell_sums[:, 0] > 0
        rows, weights, sums, *_, squares = cell_sums[used].T.copy()
        return cls(codes[used], rows, weights, sums, squares)


@attrs.frozen(eq=False, kw_only=True)
class ByLevel:
    """The response's `scores` in its bins, to be summed by the levels of a column."""

    column: str
    response: Bins
    scores: Floats

    def sums(self, units: Units) -> Levels:
        column, responses = units.beside(self.column)
        x = column.ranked()
        scores, size = self.scores.take(self.response.of(responses.values)), len(x.values)
        return Levels.of(x.values, responses.cell_sums(x, np.arange(size), size + 1, scores)[:size])


@attrs.frozen
class Explained:
    """A variable's `share` of the variance of the response's rank, on `n` rows, with its χ² `statistic`.

    `fragile` is 1 if a few rows in small levels could have made the test. `rest` are the rows outside the commonest.
    """

    n: float
    df: float
    share: float
    statistic: float
    fragile: float = 0.0
    rest: float = 0.0

    @classmethod
    def of(cls, mapper: Ranker, levels: Levels, response: Margin) -> "Explained":
        return cls(*_explained(mapper, levels, np.zeros(len(levels.codes), np.int64), response.tails[1:])[0].tolist())

    @classmethod
    def within(cls, parts: Floats) -> "Explained":
        """The partitions' own tests added up. Each row of `parts` has the fields of one."""
        n, df, share, statistic, fragile = parts[np.isfinite(parts[:, 2]), :5].T
        if len(n) < 2:
            return cls(*parts[np.isfinite(parts[:, 2])][0]) if len(n) else cls(0, 0, math.nan, math.nan)
        # Each partition's own mean takes a row, which both the test and the strength must allow for.
        rows, spare, statistic = n.sum(), np.sum(n - 1 - df), statistic * (n - 1) / n
        unexplained = (n - 1) @ (1 - share) / spare if spare > 0 else 1.0
        share = 1 - unexplained * (rows - 1 - df.sum()) / (rows - 1)
        return cls(rows, df.sum(), share, statistic.sum(), fragile=float(fragile @ statistic > statistic.sum() / 2))


def own_explained(mapper: Ranker, units: Units, name: str) -> Floats:
    """The fields of `Explained` for each partition."""
    column, responses = units.beside(name)
    x, parts = column.ranked(), len(responses.sizes)
    scores, kurtosis = responses.scores(x)
    # A cell is a level in a partition, and its code tells both.
    size = max(len(x.values), 1)
    cells = x.spread(np.arange(len(x.values)), -parts * size) + np.repeat(np.arange(parts) * size, responses.sizes)
    if parts * size <= len(cells):
        codes = np.arange(float(parts * size))
    else:
        cells, codes = kernels.factorize(np.where(cells < 0, np.nan, cells))
    levels = Levels.of(codes, responses.row_cell_sums(cells, len(codes), scores))
    return _explained(mapper, levels, levels.codes.astype(np.int64) // size, kurtosis)


@np.errstate(invalid="ignore", divide="ignore")
def _explained(mapper: Ranker, levels: Levels, parts: Indices, kurtosis: Floats) -> Floats:
    """Each level is in one of the `parts`, whose response has that `kurtosis`, or NaN if it is constant."""

    def total(by_level: Floats) -> Floats:
        return np.bincount(parts, by_level, len(kurtosis)).astype(float)

    n, weight, df = total(levels.rows), total(levels.weights), total(np.ones(len(parts))) - 1
    between, commonest, fragile = total(levels.sums**2 / levels.weights), np.zeros(len(n)), np.zeros(len(n), bool)
    np.maximum.at(commonest, parts, levels.rows)
    if mapper.robust:
        design_effect = total((1 / levels.weights - 1 / weight[parts]) * levels.squares) / df
        statistic = np.where(design_effect > 0, between / design_effect, 0.0)
    else:
        statistic = n * between / weight
        # A response with heavy tails, such as a rare event, widens the χ² in levels of few rows.
        spread = 2 * df + (kurtosis - 3) * total((1 - levels.rows / n[parts]) ** 2 / levels.rows)
        fragile = (spread > 3 * df) & (statistic - df < 4 * np.sqrt(spread))
    fields = np.column_stack([n, df, between / weight, statistic, fragile, n - commonest])
    fields[(df < 1) | np.isnan(kurtosis), 1:] = 0, np.nan, np.nan, 0, 0
    return fields
