"""From a reducer's estimate to a result: inference, heterogeneity, and the warnings that apply to any model."""

import platform
import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.fits import Fits
from metafw.contracts.pooling import Explains
from metafw.contracts.tables import Findings
from metafw.data.ingest import Ingested
from metafw.engine.heterogeneity import Heterogeneity
from metafw.engine.plan import Plan
from metafw.errors import InputError, OptionError, RunError, listed, quoted
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.foundation.files import plain
from metafw.numerics import distributions
from metafw.results.contrasts import check_contrasts, contrasts_of
from metafw.results.parts import Partitions, RowCounts
from metafw.results.result import Result
from metafw.results.selecting import select_terms
from metafw.results.storage import RESERVED
from metafw.spec.model import Analysis
from metafw.version import __version__

_MOST_SOURCES = 100


@attrs.frozen(kw_only=True)
class Reading:
    """What there is to say about the rows."""

    rows: RowCounts
    simulated: bool = False
    at_random: bool = False
    sources: Sequence[Mapping[str, Any]] = ()
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    details: Mapping[str, Any] = attrs.field(factory=dict)

    def without(self, dropped: Mapping[str, int]) -> "Reading":
        """Less the rows that a mapper left out itself, by cause."""
        if not dropped:
            return self
        rows, causes = self.rows, Counter(self.rows.dropped) + Counter(dropped)
        return attrs.evolve(self, rows=RowCounts(rows.read, rows.used - sum(dropped.values()), dict(causes)))


def assemble(analysis: Analysis, fits: Fits, estimate: Estimate, rounds: int, reading: Reading) -> Result:
    reading = reading.without(fits.dropped)
    with analysis.blaming("mapper"):
        remarks = model.remarks(fits, estimate) if (model := Explains.of(analysis.mapper)) else Remarks()
    heterogeneity = Heterogeneity.of(fits)
    columns = _inference(estimate, analysis.reducer.level, heterogeneity)
    if remarks.ranked:
        columns["p_adjusted"] = distributions.benjamini_hochberg(columns["p_value"])
    if remarks.ratio:
        columns |= _ratios(columns, fits.layout.unpenalised)
    warnings = [*_about_rows(reading), *estimate.warnings, *remarks.warnings]
    notes = [*remarks.notes, *estimate.notes, *heterogeneity.about_thin(fits), *reading.notes]
    if not analysis.reducer.allows_heterogeneity:
        disagreement = heterogeneity.remark(fits, at_random=reading.at_random)
        # A pooled answer does not rest on the partitions, so how arbitrary ones compare is no fault of the answer.
        # Only a regression on random partitions learns from it that its standard errors may be too small.
        harmless = analysis.reducer.pools and fits.arbitrary and not (fits.locals and reading.at_random)
        (notes if harmless else warnings).extend(disagreement)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(fits.variances)
    result = Result(
        version=__version__,
        spec=analysis.to_mapping(),
        simulated=reading.simulated,
        rows=reading.rows,
        rounds=rounds,
        converged=bool(estimate.converged),
        pooled_gap=estimate.pooled_gap,
        level=analysis.reducer.level,
        names=fits.layout.terms,
        columns=columns,
        covariance=estimate.covariance,
        joint=estimate.covariance.ndim == 2,
        ranked=remarks.ranked,
        ratio=remarks.ratio,
        partitions=Partitions(
            names=fits.names,
            n=fits.sizes.astype(float),
            status=tuple(summary.status for summary in fits.summaries),
            estimate=fits.estimates,
            std_error=errors,
            shrunken=estimate.shrunken,
        ),
        fit=plain(estimate.fit),
        effects=plain(_effects(estimate, analysis.reducer.level)),
        ph_tests=plain(estimate.ph_tests),
        tables=_own_tables(estimate),
        arbitrary=fits.arbitrary,
        warnings=warnings,
        notes=notes,
        details=plain({**remarks.details, **estimate.details, **(estimate.description or {}), **reading.details}),
        sources=plain(reading.sources[:_MOST_SOURCES]),
        model=plain(
            {
                **estimate.model,
                "schema": fits.schema.to_json(),
                "unpenalised": fits.layout.unpenalised,
                "centre": fits.reporting_basis.centre,
                "scale": fits.reporting_basis.scale,
                "means": fits.basis.centre,
            }
        ),
        libraries=_libraries(),
        plugins={"mapper": type(analysis.mapper), "reducer": type(analysis.reducer)},
    )
    tables, warnings = contrasts_of(result, analysis.contrasts)
    result = attrs.evolve(result, tables={**result.tables, **tables}, warnings=[*result.warnings, *warnings])
    return _with_tests(analysis, result)


def _own_tables(estimate: Estimate) -> Mapping[str, Findings]:
    """Their names become fields of the JSON, and names of files."""
    if odd := [name for name in estimate.tables if name in RESERVED or not re.fullmatch("[a-z][a-z0-9_]*", name)]:
        raise RunError(f"a plugin's table cannot be called {quoted(odd[0])}; give it a plain name that no field has")
    return estimate.tables


def _effects(estimate: Estimate, level: float) -> list[dict[str, Any]]:
    values, errors = (np.array([row[key] for row in estimate.effects], float) for key in ("estimate", "std_error"))
    df = None if estimate.df is None else estimate.df.min(keepdims=True)
    columns = distributions.wald(values, errors**2, df, level)
    return [{**row, **{key: own[k] for key, own in columns.items()}} for k, row in enumerate(estimate.effects)]


def _inference(estimate: Estimate, level: float, heterogeneity: Heterogeneity) -> dict[str, Floats]:
    nothing = np.full(len(estimate.estimate), np.nan)
    return {
        **distributions.wald(estimate.estimate, estimate.variance, estimate.df, level),
        "q": heterogeneity.q,
        "i2": heterogeneity.i2,
        "tau2": nothing,
        "sparse_estimate": nothing,
        **({} if estimate.df is None else {"df": estimate.df}),
        **estimate.columns,
    }


def _ratios(columns: Mapping[str, Floats], baselines: tuple[int, ...]) -> dict[str, Floats]:
    """An intercept or a threshold is no ratio."""
    is_ratio = ~np.isin(np.arange(len(columns["estimate"])), baselines)
    names = {"ratio": "estimate", "ratio_low": "ci_low", "ratio_high": "ci_high"}
    return {
        name: np.exp(np.where(is_ratio & (columns[source] < 700), columns[source], np.nan))
        for name, source in names.items()
    }


def _about_rows(reading: Reading) -> list[str]:
    rows, warnings = reading.rows, list(dict.fromkeys(reading.warnings))
    if len(warnings) > 20:
        warnings[20:] = [
            Caution("more-file-warnings", f"{len(warnings) - 20:,} more warnings about the files are left out.")
        ]
    if reading.simulated:
        warnings.append(
            Caution("simulated", "These rows are simulated, so the answer says nothing about the real world.")
        )
    eligible = rows.read - rows.dropped.get("where", 0) - rows.dropped.get("zero weight", 0)
    if rows.used < eligible / 2:
        warnings.append(
            Caution(
                "most-rows-dropped", f"Only {rows.used:,} of {eligible:,} rows have every value that the model needs."
            )
        )
    return warnings


def _with_tests(analysis: Analysis, result: Result) -> Result:
    tests = {}
    for name, terms in analysis.tests.items():
        try:
            tests[name] = result.wald_test(terms)
        except InputError as error:
            # The names were checked before the fit, and the fit is worth having without this test.
            result = attrs.evolve(
                result,
                warnings=[*result.warnings, Caution("test-left-out", f"The joint test {name} was left out: {error}.")],
            )
    return attrs.evolve(result, tests=tests)


def check_tests(analysis: Analysis, terms: Sequence[str]) -> None:
    with analysis.blaming("tests"):
        check_contrasts(analysis.contrasts, terms)
        for name, wanted in analysis.tests.items():
            try:
                select_terms(terms, wanted)
            except InputError as error:
                raise OptionError(f"tests.{name}", str(error)) from error


def _libraries() -> dict[str, str]:
    loaded: dict[str, str] = {
        name: sys.modules[name].__version__ for name in ("numpy", "polars") if name in sys.modules
    }
    return {"python": platform.python_version(), **loaded}


def reading_of(plan: Plan, ingested: Ingested) -> Reading:
    recipe, shares = ingested.recipe, zip(plan.table.shares, ingested.shares, strict=True)
    kinds = {name: recipe.kind(column) for name, column in recipe.ids.items() if column in recipe.typed}
    units = {"date": "Dates and times count in days since 1970", "duration": "Durations count in days"}
    timed = {unit: [name for name in kinds if kinds[name] == kind] for kind, unit in units.items()}
    return Reading(
        rows=RowCounts(ingested.read, ingested.read - sum(ingested.dropped.values()), ingested.dropped),
        simulated=plan.table.simulated,
        at_random=not any(report.partitions for report in ingested.reports),
        sources=[{"name": share.name, "rows": rows, **report.detected} for share, (rows, report) in shares],
        warnings=[*ingested.warnings, *(remark for remark in plan.remarks if isinstance(remark, Caution))],
        notes=[
            *(f"{unit}: {listed(names)}." for unit, names in timed.items() if names),
            *(remark for remark in plan.remarks if not isinstance(remark, Caution)),
        ],
    )
