"""The records that a result is made of."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from metafw.foundation.arrays import Floats
from metafw.numerics import distributions


@attrs.frozen
class ConfidenceDistribution:
    """Normal, or Student's t where `df` is given. `cdf(0)` is the p-value against a positive value."""

    centre: float
    scale: float
    df: float | None = None

    def cdf(self, value: ArrayLike) -> Floats:
        return distributions.cdf((np.asarray(value) - self.centre) / self.scale, self.df)

    def quantile(self, probability: ArrayLike) -> Floats:
        return self.centre + self.scale * distributions.quantile(probability, self.df)

    def density(self, value: ArrayLike) -> Floats:
        return distributions.density((np.asarray(value) - self.centre) / self.scale, self.df) / self.scale

    def curve(self, value: ArrayLike) -> Floats:
        """The confidence curve: the level of the narrowest interval that reaches the value."""
        return np.abs(2 * self.cdf(value) - 1)


@attrs.frozen(kw_only=True)
class Term:
    """One row of the answer, with NaN for what does not apply. `extra` has the reducer's other columns."""

    term: str
    estimate: float
    std_error: float
    statistic: float
    p_value: float
    ci_low: float
    ci_high: float
    q: float
    i2: float
    tau2: float
    sparse_estimate: float
    extra: Mapping[str, float]

    @property
    def distribution(self) -> ConfidenceDistribution:
        df = self.extra.get("df", np.nan)
        return ConfidenceDistribution(self.estimate, self.std_error, df if np.isfinite(df) else None)


TERM_FIELDS = tuple(field.name for field in attrs.fields(Term) if field.name not in ("term", "extra"))


@attrs.frozen(eq=False, kw_only=True)
class Partitions:
    """The partitions' own answers. The matrices are partitions by terms."""

    names: tuple[str, ...]
    n: Floats
    status: tuple[str, ...]
    estimate: Floats
    std_error: Floats
    shrunken: Floats | None

    def __len__(self) -> int:
        return len(self.names)


@attrs.frozen
class RowCounts:
    """`read` is always `used` plus the rows `dropped` for each cause."""

    read: int
    used: int
    dropped: Mapping[str, int] = attrs.field(factory=dict)


@attrs.frozen
class WaldTest:
    """The test that all these terms are zero: χ² on `df`, or F on `df` and `df_residual` where the terms have t."""

    terms: Sequence[str]
    statistic: float
    df: int
    p_value: float
    df_residual: float | None = None

    @property
    def symbol(self) -> str:
        return "χ²" if self.df_residual is None else "F"

    @property
    def degrees(self) -> str:
        return str(self.df) if self.df_residual is None else f"{self.df} and {self.df_residual:,.10g}"
