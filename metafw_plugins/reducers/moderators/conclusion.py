"""From the moderators' means to the result's tables, and the reasons for what they lack."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import attrs
import numpy as np

from metafw import Caution, Estimate, Findings, Fits, Floats, Refused, Rounds, Shown, shown_estimates
from metafw.errors import counted, listed
from metafw.numerics import Studies, distributions
from metafw_plugins.reducers.few_partitions import few_partitions
from metafw_plugins.reducers.moderators.means import ModeratorSums, SumModerators, names_of
from metafw_plugins.reducers.moderators.regression import Line, Method, lines

_MOST = 100


def with_moderators(fits: Fits, estimate: Estimate, columns: Sequence[str], method: Method) -> Rounds[Estimate]:
    """The terms stay as they are: each is the mean over the partitions, whatever their moderators."""
    names, behind = zip(*((name, column) for column in columns for name in names_of(column, fits.schema)), strict=True)
    if fits.arbitrary:
        cause = "these partitions are arbitrary, so nothing explains them; partition by a column such as the study"
        return estimate.adding(warnings=[_incomplete(cause)])
    if len(names) > _MOST:
        cause = f"they have {len(names):,} numbers and levels, and {_MOST} is the most; merge levels with source.derive"
        return estimate.adding(warnings=[_incomplete(cause)])
    try:
        answers = list((yield SumModerators(tuple(columns))))
    except Refused as refusal:
        return estimate.adding(warnings=[_incomplete(str(refusal).removesuffix("."))])
    values = np.array([own.sums / np.where(own.weights > 0, own.weights, np.nan) for own in answers])
    found = lines(Studies.of(fits.estimates, fits.variances), values, method)
    named = {fits.layout.terms[k]: line for k, line in found.items()}
    unfitted = [term for term in compress(fits.layout.terms, np.isfinite(estimate.estimate)) if term not in named]
    causes = [*_about_partitions(fits, behind, values), *_about_terms(named, unfitted, names)]
    estimate = estimate.adding(
        warnings=[*map(_incomplete, causes), *(() if method.knapp_hartung else _about_intervals(estimate, named))],
        notes=list(_about_gaps(behind, answers)),
        moderators=dict(zip(names, values.T, strict=True)),
    )
    if not named:
        return estimate
    tables = {"moderators": _slopes(named, names, fits.level), "moderator_tests": _tests(named, method)}
    return attrs.evolve(estimate, tables={**estimate.tables, **tables})


def _incomplete(cause: str) -> str:
    return Caution("moderators-incomplete", f"The moderators' results are incomplete: {cause}.")


def _about_partitions(fits: Fits, columns: Sequence[str], values: Floats) -> Iterator[str]:
    if (lacking := np.isnan(values)).any():
        partitions = list(compress(fits.names, lacking.sum(axis=1)))
        absent = listed(dict.fromkeys(compress(columns, lacking.sum(axis=0))))
        count = counted(len(partitions), "partition")
        yield f"they leave out {count} with no value of {absent} ({listed(partitions, 5)})"


def _about_gaps(columns: Sequence[str], answers: Sequence[ModeratorSums]) -> Iterator[str]:
    counts = dict(zip(columns, np.sum([own.gaps * (own.weights > 0) for own in answers], axis=0), strict=True))
    if gaps := [f"{column} ({counted(rows, 'row')})" for column, rows in counts.items() if rows]:
        yield f"A partition's mean leaves out the gaps in {listed(gaps)}."


def _about_terms(found: Mapping[str, Line], unfitted: Sequence[str], names: Sequence[str]) -> Iterator[str]:
    if unfitted:
        yield (
            f"there are none for {listed(unfitted, 5)}, which needs moderators that vary, and two more partitions than"
            " moderators"
        )
    if dropped := [name for k, name in enumerate(names) if not all(line.kept[k] for line in found.values())]:
        yield f"there is no slope for {listed(dropped, 5)}, whose means are constant or follow from earlier moderators"


def _about_intervals(estimate: Estimate, found: Mapping[str, Line]) -> Iterator[str]:
    """The same warning about the terms has the same remedy, and once is enough."""
    if found and not any(getattr(warning, "code", "") == "few-partitions" for warning in estimate.warnings):
        # Moderators may well explain all of τ² by chance.
        each = [(max(line.tau2, line.total), line.present.sum(), line.spare) for line in found.values()]
        yield from few_partitions([f"{term}'s moderators" for term in found], *np.array(each).T)


def _slopes(found: Mapping[str, Line], names: Sequence[str], level: float) -> Findings:
    rows = []
    for term, line in found.items():
        fields = distributions.wald(*line.reported(), line.df, level)
        shared = {"tau2": line.tau2, **({} if line.df is None else {"df": line.df})}
        for k, name in enumerate(["(Intercept)", *names]):
            rows.append({"term": f"{term} ~ {name}", **{field: own[k] for field, own in fields.items()}, **shared})
    caption = "How each term changes from one partition to another, with one unit more of a moderator's mean."
    return Findings.of(rows, heading="Moderators", shown=shown_estimates("term ~ moderator", level), caption=caption)


def _tests(found: Mapping[str, Line], method: Method) -> Findings:
    rows = [
        {
            "term": term,
            "partitions": line.present.sum(),
            "tau2_total": line.total,
            "tau2": line.tau2,
            "explained": line.explained,
            **dict(zip(("statistic", "p_value"), line.test(), strict=True)),
            "df": line.kept.sum(),
            "df_residual": line.spare,
            "q": line.q,
            "q_p_value": distributions.chi2_tail(line.q, line.spare),
        }
        for term, line in found.items()
    ]
    shown = [
        Shown("term", "moderators of", "text"),
        Shown("tau2_total", "τ²"),
        Shown("tau2", "τ² left"),
        Shown("explained", "explained", "fixed"),
        Shown("statistic", "F" if method.knapp_hartung else "χ²"),
        Shown("df", "df", "count"),
        Shown("p_value", "p", "p"),
    ]
    caption = "The share of τ² that the moderators explain, and the test that all their slopes are zero."
    return Findings.of(rows, heading="What the moderators explain", shown=shown, caption=caption)
