"""LP statistics with their variances: the paper's 1/n, or a sandwich."""

from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Estimate, Fits, Floats, Mask, Schema, Sums
from metafw_plugins.mappers.lp.columns import Ranker, flagged
from metafw_plugins.mappers.lp.sandwich import ENOUGH_ROWS, InfluenceSums, Sandwich

# With fewer effective rows, and heavy tails, one or two rows make a discovery under 1/n.
_ENOUGH_FOR_A_TEST = 4
_HEAVY_TAILS = 10
# With fewer, one row alone adds over 2 to Q. It takes as many as a test does where both columns have heavy tails.
_ENOUGH_FOR_Q = 0.5


def terms_of(schema: Schema, order: int) -> Mask:
    """Predictors by orders: which are terms."""
    orders = np.array([1 if flagged(schema, name) else order for (name,) in schema.predictors], int)
    return np.arange(order) < orders[:, None]


@attrs.frozen(eq=False)
class Ranked:
    """Ordered predictors, each with a row of the `table` as `kernels.Responses.screen` lays it out."""

    table: Floats
    order: int

    @classmethod
    def of(cls, weight: float, moments: Floats, tails: Floats, influences: Floats | None) -> "Ranked":
        order = moments.shape[1]
        sums = np.zeros(order**2 + 3 * order + 4) if influences is None else influences
        return cls(np.concatenate([[weight], moments.ravel(), tails, sums])[None], order)

    @classmethod
    def by_partition(cls, screened: Sequence[Floats], order: int) -> "Ranked":
        """From each predictor's rows, one for each partition, to each partition's predictors in turn."""
        return cls(np.reshape(np.stack(screened, axis=1) if screened else [], (-1, order**2 + 6 * order + 7)), order)

    @property
    def weight(self) -> Floats:
        return self.table[:, :1]

    @property
    def moments(self) -> Floats:
        """The means of TⱼY, Tⱼ³ and Tⱼ⁴, each by predictor and order."""
        return self.table[:, 1 : 1 + 3 * self.order].reshape(-1, 3, self.order).transpose(1, 0, 2)

    @property
    def tails(self) -> Floats:
        """The response's means of T₁³ and T₁⁴, each a column."""
        return self.table[:, 1 + 3 * self.order : 3 + 3 * self.order].T[..., None]

    @property
    def influences(self) -> InfluenceSums:
        return InfluenceSums.of(self.table[:, 3 + 3 * self.order :], self.order)


@attrs.frozen(eq=False, kw_only=True)
class Statistics:
    """Arrays are by predictor and order; `n` has one column.

    The `effective` rows are n/(mean Tⱼ⁴ · mean Y⁴): for two rare flags, how many rows would have both by chance.
    1/n is not to be trusted for a `fragile` term, nor a `thin` one's share of Q.
    A robust variance has `df`, and each predictor's `correlation`.
    """

    estimate: Floats
    variance: Floats
    n: Floats
    effective: Floats
    fragile: Mask
    thin: Mask
    df: Floats | None = None
    correlation: Floats | None = None
    sandwich: Sandwich | None = None

    @classmethod
    @np.errstate(invalid="ignore", divide="ignore")
    def of(cls, mapper: Ranker, found: Ranked) -> "Statistics":
        weight, (estimate, third, fourth), tails = found.weight, found.moments, found.tails
        n = kish = weight
        if mapper.robust:
            sums = found.influences
            n, kish = sums.rows, weight**2 / sums.squared_weights
        effective, known = kish / (fourth * tails[1]), np.isfinite(estimate)
        thin = effective < np.where(np.minimum(fourth, tails[1]) > _HEAVY_TAILS, _ENOUGH_FOR_A_TEST, _ENOUGH_FOR_Q)
        if not mapper.robust:
            skewed = (effective < _ENOUGH_FOR_A_TEST) | (_as_flags(estimate, third, fourth, *tails) > 2)
            fragile = skewed & (fourth * tails[1] > _HEAVY_TAILS)
            return cls(
                estimate=estimate,
                variance=np.where(known, 1 / n, np.nan),
                n=n,
                effective=effective,
                fragile=fragile,
                thin=thin,
            )
        # One cluster gives no variance, and an estimate without one could not be weighed against others.
        known &= sums.units > bool(mapper.cluster)
        sandwich = Sandwich(
            sums=sums, unrelated=sums.unrelated(repeats=mapper.repeats), weight=weight, known=known, effective=effective
        )
        return cls(
            estimate=np.where(known, estimate, np.nan),
            variance=sandwich.variance,
            n=n,
            effective=effective,
            fragile=np.zeros_like(known),
            thin=thin,
            df=sandwich.df,
            correlation=sandwich.correlation,
            sandwich=sandwich,
        )

    @classmethod
    def within(cls, fits: Fits, terms: Mask, estimate: Estimate) -> "Statistics":
        """A combination of the partitions' own, by their notes. Summaries of earlier releases have only the rows."""

        def noted(name: str, otherwise: float) -> Floats:
            empty = np.full(terms.sum(), otherwise)
            return by_predictor(np.array([summary.notes.get(name, empty) for summary in fits.summaries]), terms)

        rows, effective = noted("rows", 0.0), np.nansum(noted("effective rows", np.inf), axis=0)
        n, shares = rows.sum(axis=0), rows / np.maximum(rows.sum(axis=0), 1e-300)
        # Many small partitions may each be fragile, and their mean not.
        few = (effective < ENOUGH_ROWS) | (len(fits.names) == 1)
        statistics = cls(
            estimate=by_predictor(estimate.estimate, terms),
            variance=by_predictor(estimate.variance, terms),
            n=n[:, :1],
            effective=effective,
            thin=np.zeros_like(terms),
            fragile=few & (np.sum(shares * noted("fragile", 0.0), axis=0) > 0.5),
            df=None if estimate.df is None else by_predictor(estimate.df, terms),
        )
        if "correlation" not in fits.summaries[0].notes:
            return statistics
        correlation = (n[:, :1, None] == 0) * np.eye(terms.shape[1])
        for share, summary in zip(shares, fits.summaries, strict=True):
            correlation += share[:, :1, None] * summary.notes["correlation"]
        return attrs.evolve(statistics, correlation=correlation)

    def for_combining(self, terms: Mask) -> tuple[Floats, Sums]:
        """A summary's variances and notes."""
        # In full, the fourth moments would tell a site's counts of rare values.
        with np.errstate(divide="ignore"):
            effective = 2 ** np.floor(np.log2(self.effective[terms]))
        plain = self.variance, {"fragile": self.fragile[terms].astype(float)}
        variance, notes = self.sandwich.for_combining(terms) if self.sandwich else plain
        return variance[terms], {
            "rows": np.where(np.isnan(variance), 0.0, self.n)[terms],
            "effective rows": effective,
            "thin": self.thin[terms].astype(float),
            **notes,
        }


def by_predictor(values: Floats, terms: Mask) -> Floats:
    """The last axis, from terms to predictors by orders."""
    arranged = np.full((*values.shape[:-1], *terms.shape), np.nan)
    arranged[..., terms] = values
    return arranged


def _as_flags(rho: Floats, third: Floats, fourth: Floats, y_third: Floats, y_fourth: Floats) -> Floats:
    """n times the variance that ρ would have if both columns were flags with these moments (Yule, 1912)."""
    return 1 - rho**2 + (rho + rho**3 / 2) * third * y_third - 0.75 * rho**2 * (fourth + y_fourth - 2)
