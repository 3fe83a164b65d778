"""Predictors with no order: how much of the response's rank their levels explain, as in the Kruskal–Wallis test."""

import math

import attrs
import numpy as np

from metafw import Floats, kernels, key, keyed, statistic
from metafw_plugins.mappers.lp.columns import Bins, Ranker, Units
from metafw_plugins.mappers.lp.pairs import Margin


@statistic
class Levels:
    """By rising code: the rows, their weight, their sum of the response's T₁, and that of its square by unit."""

    codes: Floats = key()
    rows: Floats = keyed()
    weights: Floats = keyed()
    sums: Floats = keyed()
    squares: Floats = keyed()


@attrs.frozen(eq=False, kw_only=True)
class ByLevel:
    """The response's `scores` in its bins, to be summed by the levels of a column."""

    column: str
    response: Bins
    scores: Floats

    def sums(self, units: Units) -> Levels:
        levels, codes = kernels.factorize(units.column(self.column))
        scores = self.scores.take(units.binned(self.response), mode="clip")
        order = np.argsort(codes)
        rows, weights, sums, *_, squares = units.cell_sums(levels, len(codes), scores)[order].T.copy()
        return Levels(codes[order], rows, weights, sums, squares)


@attrs.frozen
class Explained:
    """A variable's `share` of the variance of the response's rank, on `n` rows, with its χ² `statistic`.

    The test is `fragile` if a few rows in small levels could have made it. `rest` are the rows outside the commonest.
    """

    n: float
    df: float
    share: float
    statistic: float
    fragile: bool = False
    rest: float = 0.0

    @classmethod
    def of(cls, mapper: Ranker, levels: Levels, response: Margin) -> "Explained":
        n, weight, df = float(levels.rows.sum()), float(levels.weights.sum()), len(levels.codes) - 1
        if df < 1 or len(response.atoms.counts) < 2:
            return cls(n=n, df=0, share=math.nan, statistic=math.nan)
        between, rest = float(np.sum(levels.sums**2 / levels.weights)), n - float(levels.rows.max())
        if mapper.robust:
            design_effect = float((1 / levels.weights - 1 / weight) @ levels.squares) / df
            statistic = between / design_effect if design_effect > 0 else 0.0
            return cls(n=n, df=df, share=between / weight, statistic=statistic, rest=rest)
        statistic = n * between / weight
        # A response with heavy tails, such as a rare event, widens the χ² in levels of few rows.
        spread = 2 * df + (response.tails[1] - 3) * float(np.sum((1 - levels.rows / n) ** 2 / levels.rows))
        fragile = spread > 3 * df and statistic - df < 4 * math.sqrt(spread)
        return cls(n=n, df=df, share=between / weight, statistic=statistic, fragile=bool(fragile), rest=rest)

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
        return cls(rows, df.sum(), share, statistic.sum(), fragile=fragile @ statistic > statistic.sum() / 2)
