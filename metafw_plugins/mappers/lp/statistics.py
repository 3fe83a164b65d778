"""LP statistics with their variances: the paper's 1/n, or a sandwich that is made safe for rare values."""

from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Fits, Floats, Mask, Schema, Sums
from metafw_plugins.mappers.lp.columns import Ranker, flagged
from metafw_plugins.mappers.lp.screening import Ranked

# With fewer effective rows a sandwich is too small: a flag whose rows have no event would get z = −√rows.
_ENOUGH_FOR_A_SANDWICH = 50
# With fewer, and heavy tails, one or two rows make a discovery under 1/n.
_ENOUGH_FOR_A_TEST = 4
_HEAVY_TAILS = 10
# Of 1/n. A sandwich that is this small comes from a perfect fit, and says nothing.
_VANISHING = 1e-10


def terms_of(schema: Schema, order: int) -> Mask:
    """Predictors by orders: which are terms."""
    orders = np.array([1 if flagged(schema, name) else order for (name,) in schema.predictors], int)
    return np.arange(order) < orders[:, None]


@attrs.frozen(eq=False, kw_only=True)
class Statistics:
    """Arrays are by predictor and order; `n` has one column.

    The `effective` rows are n/(mean Tⱼ⁴ · mean Y⁴): for two rare flags, how many rows would have both by chance.
    1/n is not to be trusted for a `fragile` term. A robust variance has `df`, and each predictor's `correlation`.
    """

    estimate: Floats
    variance: Floats
    n: Floats
    effective: Floats
    fragile: Mask
    df: Floats | None = None
    correlation: Floats | None = None

    @classmethod
    @np.errstate(invalid="ignore", divide="ignore")
    def of(cls, mapper: Ranker, found: Sequence[Ranked]) -> "Statistics":
        order, weight = mapper.order, np.array([one.weight for one in found]).reshape(-1, 1)
        estimate, third, fourth = np.reshape([one.moments for one in found], (-1, 3, order)).transpose(1, 0, 2)
        tails = np.reshape([one.tails for one in found], (-1, 2)).T[..., None]
        n = kish = weight
        if mapper.robust or not mapper.repeats:
            sums = np.reshape([one.influences for one in found], (-1, order**2 + order + 3))
            n, kish = sums[:, -2:-1], weight**2 / sums[:, -1:]
        effective, plain = kish / (fourth * tails[1]), np.where(np.isnan(estimate), np.nan, 1 / n)
        fragile = (fourth * tails[1] > _HEAVY_TAILS) & (
            (effective < _ENOUGH_FOR_A_TEST) | (_as_flags(estimate, third, fourth, *tails) > 2)
        )
        statistics = cls(estimate=estimate, variance=plain, n=n, effective=effective, fragile=fragile)
        return (
            statistics._with_sandwich(sums, weight, kish, clustered=bool(mapper.cluster))
            if mapper.robust
            else statistics
        )

    def _with_sandwich(self, sums: Floats, weight: Floats, kish: Floats, *, clustered: bool) -> "Statistics":
        order, units = self.estimate.shape[1], sums[:, -3:-2]
        products, fourth = sums[:, : order**2].reshape(-1, order, order), sums[:, order**2 : -3]
        known, squares = np.isfinite(self.estimate) & (units > clustered), products.diagonal(0, 1, 2)
        # In units of the variance of independent rows.
        relative = products * (kish / weight**2)[..., None]
        own = relative.diagonal(0, 1, 2)
        thin, vanishing = known & (self.effective < _ENOUGH_FOR_A_SANDWICH), known & ~(own > _VANISHING)
        return attrs.evolve(
            self,
            variance=np.where(known, np.where(thin | vanishing, np.maximum(own, 1), own) / kish, np.nan),
            fragile=np.zeros_like(known),
            df=np.where(known, np.where(vanishing, units - 1, squares**2 / fourth), np.nan),
            correlation=_correlation(relative, known, floored=np.any(thin | vanishing, axis=1)),
        )

    @classmethod
    def within(cls, fits: Fits, terms: Mask, estimate: Floats, variance: Floats) -> "Statistics":
        """A combination of the partitions' own, by their notes. Summaries of earlier releases have only the rows."""

        def noted(name: str, otherwise: float) -> Floats:
            empty = np.full(terms.sum(), otherwise)
            return by_predictor(np.array([summary.notes.get(name, empty) for summary in fits.summaries]), terms)

        rows, effective = noted("rows", 0.0), np.nansum(noted("effective rows", np.inf), axis=0)
        n, shares = rows.sum(axis=0), rows / np.maximum(rows.sum(axis=0), 1e-300)
        # Many small partitions may each be fragile, and their mean not.
        few = (effective < _ENOUGH_FOR_A_SANDWICH) | (len(fits.names) == 1)
        statistics = cls(
            estimate=by_predictor(estimate, terms),
            variance=by_predictor(variance, terms),
            n=n[:, :1],
            effective=effective,
            fragile=few & (np.sum(shares * noted("fragile", 0.0), axis=0) > 0.5),
        )
        if "df" not in fits.summaries[0].notes:
            return statistics
        df = np.nansum(noted("df", np.nan), axis=0)
        correlation = sum(
            s[:, :1, None] * own.notes["correlation"] for s, own in zip(shares, fits.summaries, strict=True)
        )
        unknown = (n[:, :1, None] == 0) * np.eye(terms.shape[1])
        return attrs.evolve(statistics, df=np.where(df > 0, df, np.nan), correlation=correlation + unknown)

    def notes(self, terms: Mask) -> Sums:
        # In full, the fourth moments would tell a site's counts of rare values.
        with np.errstate(divide="ignore"):
            effective = 2 ** np.floor(np.log2(self.effective))
        by_term = {"rows": np.where(np.isnan(self.variance), 0.0, self.n), "effective rows": effective}
        if self.df is None or self.correlation is None:
            return {name: own[terms] for name, own in {**by_term, "fragile": self.fragile.astype(float)}.items()}
        return {name: own[terms] for name, own in {**by_term, "df": self.df}.items()} | {
            "correlation": self.correlation
        }


def by_predictor(values: Floats, terms: Mask) -> Floats:
    """The last axis, from terms to predictors by orders."""
    arranged = np.full((*values.shape[:-1], *terms.shape), np.nan)
    arranged[..., terms] = values
    return arranged


def _as_flags(rho: Floats, third: Floats, fourth: Floats, y_third: Floats, y_fourth: Floats) -> Floats:
    """n times the variance that ρ would have if both columns were flags with these moments (Yule, 1912)."""
    return 1 - rho**2 + (rho + rho**3 / 2) * third * y_third - 0.75 * rho**2 * (fourth + y_fourth - 2)


def _correlation(relative: Floats, known: Mask, *, floored: Mask) -> Floats:
    """Rare values can hide in a combination of the orders, so the floor holds in every direction."""
    matrices = np.where(known[:, None] & known[..., None], relative, np.eye(known.shape[1]))
    values, vectors = np.linalg.eigh(matrices[floored])
    matrices[floored] = vectors * np.maximum(values, 1)[:, None] @ vectors.transpose(0, 2, 1)
    deviations = np.sqrt(matrices.diagonal(0, 1, 2))
    return np.asarray(matrices / deviations[:, None] / deviations[..., None])
