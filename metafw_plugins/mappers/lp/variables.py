"""The ranking: one row for each predictor, comparable across types and gaps."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from metafw import Chart, Findings, Floats, Mask, Shown
from metafw.numerics import distributions
from metafw_plugins.mappers.lp.categories import Explained
from metafw_plugins.mappers.lp.statistics import Statistics

_SINGULAR = 1e-9
# The first rows are those that pass and a few more, within these bounds.
_NEXT_BEST, _SHOWN = 2, (10, 20)


@np.errstate(invalid="ignore", divide="ignore")
def strength(share: Floats, n: Floats, df: Floats) -> Floats:
    """The root of a share of variance, less what noise explains."""
    adjusted = np.where(n - 1 > df, 1 - (1 - share) * (n - 1) / (n - 1 - df), 0 * share)
    return np.asarray(np.sqrt(np.clip(adjusted, 0, 1)))


@attrs.frozen(eq=False, kw_only=True)
class Ranking:
    """Those that are `found`, by the adjusted test, come first, and each group is in order of strength."""

    names: list[str]
    columns: Mapping[str, Floats]
    found: Mask

    @classmethod
    def of(
        cls, names: Sequence[str], statistics: Statistics, explained: Mapping[str, Explained], level: float
    ) -> "Ranking":
        nominal = np.reshape([(one.n, one.df, one.share, one.statistic) for one in explained.values()], (-1, 4)).T
        n, df, share, statistic, p_value = np.hstack(
            [_joint_tests(statistics), [*nominal, distributions.chi2_tail(nominal[3], nominal[1])]]
        )
        columns = {"n": n, "strength": strength(share, n, df), "statistic": statistic, "df": df, "p_value": p_value}
        columns["p_adjusted"] = distributions.benjamini_hochberg(p_value)
        found = columns["p_adjusted"] < 1 - level
        order = np.lexsort((np.nan_to_num(p_value, nan=2.0), -np.nan_to_num(columns["strength"], nan=-1.0), ~found))
        every = [*names, *explained]
        return cls(
            names=[every[k] for k in order],
            columns={key: own[order] for key, own in columns.items()},
            found=found[order],
        )

    def leading(self, count: int) -> list[str]:
        return [name for name, own in zip(self.names[:count], self.columns["strength"], strict=False) if own >= 0]

    def table(self, directions: Sequence[str], headline: str) -> Findings:
        caption = (
            "Strength is a correlation with the response's rank, from 0 to 1, less what noise explains. Variables that"
            " pass the test, with p adjusted by Benjamini and Hochberg's method, come first."
        )
        most = int(np.clip(self.found.sum() + _NEXT_BEST, *_SHOWN))
        return Findings(
            columns={"term": self.names, **self.columns, "passes": self.found.astype(float), "direction": directions},
            heading="Variables",
            headline=headline,
            caption=caption,
            shown=(
                Shown("term", "variable", "text"),
                Shown("strength", "strength", "fixed"),
                Shown("p_adjusted", "adj. p", "p"),
                Shown("n", "rows", "count"),
                Shown("direction", "response", "text"),
            ),
            chart=Chart(
                kind="variables", value="strength", axis="strength", label="direction", marked="passes", most=most
            ),
        )


@np.errstate(invalid="ignore", divide="ignore")
def _joint_tests(statistics: Statistics) -> Floats:
    """Five rows, by predictor: n, its orders, Σρⱼ², Wald's χ², and the p-value, which is F's where the terms have t."""
    known = np.isfinite(statistics.estimate)
    df, z = known.sum(axis=1), np.where(known, statistics.estimate / np.sqrt(statistics.variance), 0.0)
    wald = np.sum(z**2, axis=1)
    if statistics.correlation is not None:
        values, vectors = np.linalg.eigh(statistics.correlation)
        wald = np.sum(np.einsum("vj,vjk->vk", z, vectors) ** 2 / np.where(values > _SINGULAR, values, np.nan), axis=1)
    share, wald = (np.where(df > 0, own, np.nan) for own in (np.nansum(statistics.estimate**2, axis=1), wald))
    p_value = distributions.chi2_tail(wald, df)
    if statistics.df is not None:
        residual = np.min(statistics.df, axis=1, where=known, initial=np.inf)
        p_value = np.where(np.isfinite(residual), distributions.f_tail(wald / df, df, residual), p_value)
    return np.array([statistics.n[:, 0], df, share, wald, p_value])
