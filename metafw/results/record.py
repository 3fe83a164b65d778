"""What a run found. Tables, the report and predictions read this, and `Result` adds them as methods."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from metafw.errors import InputError, listed, quoted, suggestion
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import code_of
from metafw.numerics import Inverse, distributions
from metafw.results._released import WithTables
from metafw.results.parts import TERM_FIELDS, Partitions, RowCounts, Term, WaldTest
from metafw.results.selecting import select_terms

# The table that the result of a study across sites has.
SITES = "sites"
# The key of the `details` that names the sites, if masks have made them one partition.
MASKED_SITES = "masked_sites"


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class Record(WithTables):
    """`result["age"]` is one `Term`, and `columns` has each field for all terms, in the order of `names`.

    Unless `joint` is true the terms were combined one by one, and `covariance` has only its diagonal. `ratio` is
    what exp(estimate) is called, if anything. `sources` tells how each file was read, and `model` is what
    `predict` needs. `tables` are the plugins' own. `arbitrary` partitions mean nothing.
    """

    version: str
    spec: Mapping[str, Any]
    simulated: bool
    rows: RowCounts
    rounds: int
    converged: bool
    pooled_gap: float | None
    level: float
    names: tuple[str, ...]
    columns: Mapping[str, Floats]
    # Only the diagonal is held of one that has nothing else, since there may be very many terms.
    _covariance: Floats
    joint: bool
    ranked: bool
    ratio: str | None
    partitions: Partitions
    tests: Mapping[str, WaldTest] = attrs.field(factory=dict)
    fit: Mapping[str, float] = attrs.field(factory=dict)
    effects: Sequence[Mapping[str, Any]] = attrs.field(factory=list)
    arbitrary: bool = False
    warnings: Sequence[str]
    notes: Sequence[str]
    details: Mapping[str, Any]
    sources: Sequence[Mapping[str, Any]]
    model: Mapping[str, Any]
    libraries: Mapping[str, str]
    # The classes that ran, by role, since one from a script is in no registry. A stored result has none.
    plugins: Mapping[str, type] = attrs.field(factory=dict)

    @cached_property
    def covariance(self) -> Floats:
        return self._covariance if self._covariance.ndim == 2 else np.diag(self._covariance)

    def _block(self, positions: Sequence[int]) -> Floats:
        own = self._covariance
        return own[np.ix_(positions, positions)] if own.ndim == 2 else np.diag(own[positions])

    @property
    def part(self) -> str:
        """What one of the `partitions` is called."""
        return "site" if sites_of(self) else "partition"

    @property
    def warning_codes(self) -> list[str]:
        """The cause of each of the `warnings`, by a name that stays the same in every version."""
        return [code_of(warning) for warning in self.warnings]

    @property
    def estimate(self) -> Floats:
        return self.columns["estimate"]

    @property
    def std_error(self) -> Floats:
        return self.columns["std_error"]

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        rows = [{field: float(values[k]) for field, values in self.columns.items()} for k in range(len(self.names))]
        return tuple(
            Term(term=name, **{field: row.pop(field) for field in TERM_FIELDS}, extra=row)
            for name, row in zip(self.names, rows, strict=True)
        )

    def __getitem__(self, name: str) -> Term:
        if name not in self.names:
            raise KeyError(f"no term {quoted(name)}{suggestion(str(name), self.names)}")
        return self.terms[self.names.index(name)]

    def intervals(self, level: float | None = None) -> Floats:
        """Confidence intervals, as terms by (low, high)."""
        level = self.level if level is None else level
        if not 0 < level < 1:
            raise InputError(f"a level lies between 0 and 1, such as 0.95, not {level}")
        df = np.nan_to_num(self.columns["df"], nan=np.inf) if "df" in self.columns else None
        reach = distributions.quantile((1 + level) / 2, df) * self.std_error
        return np.column_stack([self.estimate - reach, self.estimate + reach])

    def wald_test(self, terms: str | Sequence[str]) -> WaldTest:
        """Test that these terms are all zero. A predictor's name, or its column's, stands for all its terms."""
        positions = [k for k in select_terms(self.names, terms) if np.isfinite(self.std_error[k])]
        if not positions:
            raise InputError("none of these terms has an estimate and a standard error")
        if len(positions) > 1 and not self.joint:
            raise InputError(
                "a joint test needs the terms' covariance; use a regression with exact, dlsa, rao_cd or fixed_effects"
            )
        precision, values = (
            Inverse.of(self._block(positions)),
            self.estimate[positions],
        )
        if not precision.kept.all():
            raise InputError(
                f"the covariance of {listed(self.names[k] for k in positions)} is singular; test fewer terms"
            )
        statistic, names = float(values @ precision.matrix @ values), [self.names[k] for k in positions]
        size, df = len(names), min(self.terms[k].distribution.df or np.inf for k in positions)
        if np.isinf(df):
            return WaldTest(
                terms=names, statistic=statistic, df=size, p_value=float(distributions.chi2_tail(statistic, size))
            )
        return WaldTest(
            terms=names,
            statistic=statistic / size,
            df=size,
            p_value=float(distributions.f_tail(statistic / size, size, df)),
            df_residual=df,
        )


def sites_of(result: Record) -> Sequence[str]:
    """There are none unless it is of a study between sites."""
    return result.details.get(MASKED_SITES) or (result.partitions.names if SITES in result.tables else ())
