"""The tables of `kaplan_meier`, and what there is to say about them."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from metafw import Caution, Findings, Floats, Shown
from metafw.errors import listed
from metafw.numerics import distributions
from metafw_plugins.mappers.kaplan_meier.curves import Curve
from metafw_plugins.mappers.kaplan_meier.options import ENTRY, EVENT, OTHER_CAUSE, Options
from metafw_plugins.mappers.kaplan_meier.pooled import Survival
from metafw_plugins.mappers.summaries import shown_interval, within

_STEPS, _STEPS_IN_ALL = (200, 2_000), 10_000
_SHARING_A_TIME = 0.02
# The error of interpolation that is worth a warning, in standard errors.
COARSE = 0.5


@attrs.frozen
class Tables:
    mapper: Options
    found: Survival
    level: float

    def each(self) -> Iterator[tuple[str, Findings]]:
        yield "curves", self._curves()
        yield "medians", self._medians()
        if self.found.df:
            yield "log_rank", self._log_rank()
        yield "steps", self._steps()

    def details(self) -> dict[str, Any]:
        counts = self.found.table.counted_at(self.found.ticks).T
        return {"at_risk": {"times": self.found.ticks, "groups": dict(zip(self._names, counts, strict=True))}}

    @property
    def _names(self) -> list[str]:
        return [name or "all" for name in self.found.names]

    def _curves(self) -> Findings:
        mapper = self.mapper
        what = "no event yet" if mapper.cause is None else f"{mapper.event} = {mapper.cause}, allowing for other causes"
        shown = [
            Shown("term", mapper.time, "text"),
            Shown("rows_at_risk", "at risk", "count"),
            Shown("estimate", "survival" if mapper.cause is None else "incidence"),
            Shown("std_error", "std.err"),
            *shown_interval(self.level),
        ]
        return Findings(
            columns=self._read([self.found.times] * len(self._names)),
            heading="Survival" if mapper.cause is None else "Cumulative incidence",
            headline=f"The probability of {what}, by {mapper.time}.",
            shown=shown,
        )

    def _steps(self) -> Findings:
        most = int(np.clip(_STEPS_IN_ALL // len(self._names), *_STEPS))
        times = [_corners(self.found.table.time, curve, most) for curve in self.found.curves]
        return Findings(columns=self._read(times), heading="The whole curves", shown=())

    def _read(self, times: list[Floats]) -> dict[str, Any]:
        """Each curve at its times."""
        each = [self._values(k, own) for k, own in enumerate(times)]
        return {
            "term": [within(f"{t:.15g}", name) for name, own in zip(self.found.names, times, strict=True) for t in own],
            "group": [name for name, own in zip(self._names, times, strict=True) for _ in own],
            **{field: np.concatenate([own[field] for own in each]) for field in each[0]},
        }

    def _values(self, k: int, times: Floats) -> dict[str, Floats]:
        table, curve = self.found.table, self.found.curves[k]
        rows, start = np.searchsorted(table.time, times, "right"), float(not curve.rising)
        unknown = (times > table.time[curve.known - 1]) & (not curve.ended) | (curve.known == 0)
        low, high = curve.band()
        fields = {"estimate": curve.estimate, "std_error": curve.std_error, "ci_low": low, "ci_high": high}
        values = {
            field: np.where(unknown, np.nan, np.append(start * (field != "std_error"), own)[rows])
            for field, own in fields.items()
        }
        at_risk = {"at_risk": table.at_risk_at(times)[:, k], "rows_at_risk": table.counted_at(times)[:, k]}
        return {"time": times, **values, **at_risk}

    def _medians(self) -> Findings:
        table, totals = self.found.table, self.found.table.totals
        medians = [curve.medians(table.time) for curve in self.found.curves]
        counts = {"n": totals[:ENTRY].sum(axis=0), "events": totals[EVENT]}
        counts |= {} if self.mapper.cause is None else {"other_events": totals[OTHER_CAUSE]}
        fields = dict(zip(("estimate", "ci_low", "ci_high"), np.transpose(medians), strict=True))
        known = np.nan_to_num(medians)
        style: Literal["count", "number"] = "count" if np.all((known % 1 == 0) | (np.abs(known) >= 1000)) else "number"
        shown = [Shown(field, field.replace("_", " "), "count") for field in counts]
        return Findings(
            columns={"term": self._names, **counts, **fields},
            heading="Medians",
            caption="An empty cell is a time that the curve, or its band, does not reach."
            * bool(np.isnan(medians).any()),
            shown=[
                Shown("term", "group", "text"),
                *shown,
                Shown("estimate", "median", style),
                *shown_interval(self.level, style),
            ],
        )

    def _log_rank(self) -> Findings:
        statistic, df = self.found.statistic, self.found.df
        name = "cause-specific " * (self.mapper.cause is not None) + "robust " * (not self.mapper.repeats) + "log-rank"
        row = {"term": name, "statistic": statistic, "df": df, "p_value": distributions.chi2_tail(statistic, df)}
        shown = [Shown("term", "test", "text"), Shown("statistic", "χ²"), Shown("df", "df", "count")]
        caption = "It compares the cause's hazards; the incidences also depend on the other causes."
        return Findings.of(
            [row],
            heading="Do the groups differ?",
            caption=caption * (self.mapper.cause is not None),
            shown=[*shown, Shown("p_value", "p", "p")],
            single=True,
        )

    def warnings(self) -> Iterator[str]:
        table, mapper = self.found.table, self.mapper
        if not table.moves[EVENT].any():
            yield Caution("no-events", f"No row has {mapper.event} = {mapper.cause or 1}, so the curves are flat.")
        if gaps := list(self._gaps()):
            yield Caution(
                "empty-risk-set",
                f"Nobody is left at risk {listed(gaps, 3)}, though more rows enter later. From there on the curve says"
                " little. Start at a time when enough are at risk: drop the rows that end before it, and raise the"
                " others' entry to it.",
            )
        if (doubt := table.doubt.max()) > _SHARING_A_TIME:
            yield Caution(
                "coarse-curves",
                f"With so many groups and times, up to {min(doubt, 1):.0%} of those at risk had to share one time,"
                " so the curves are approximate. Use fewer groups, or round the times with source.derive.",
            )

    def _gaps(self) -> Iterator[str]:
        table, deserted = self.found.table, self.found.table.deserted
        for k, (name, curve) in enumerate(zip(self.found.names, self.found.curves, strict=True)):
            if len(rows := np.flatnonzero(deserted[: max(curve.known - 1, 0), k])):
                yield f"after {table.time[rows[0]]:.6g}" + (name and f" for {name}")

    def notes(self) -> Iterator[str]:
        if not self.mapper.repeats:
            yield "Counts are of rows. The errors are robust, and take the weights as known."
        if (table := self.found.table).mixed.any():
            yield (
                f"There are so many times that they were gathered into {len(table.time):,} intervals. Where order"
                f" matters, one holds at most {100 * table.doubt.max():.2g}% of those at risk."
            )


def coarse_periods(values: Sequence[str], *, late: bool) -> str:
    start = " With late entry, start at a time when many are at risk." * late
    return Caution(
        "coarse-periods",
        f"The sites have so few events, or so few rows at risk, that interpolation may put {listed(values, 4)} off by"
        " half a standard error or more. Ask for fewer groups, or for times with more events between and after"
        f" them.{start}",
    )


def _corners(times: Floats, curve: Curve, most: int) -> Floats:
    """Where the curve moves, and where it ends. Of too many, those that are spread evenly along it."""
    if not curve.known:
        return times[:0]
    heights = curve.estimate[: curve.known]
    rows = np.flatnonzero(np.diff(heights, prepend=float(not curve.rising)))
    if len(rows) > most:
        way = sum(np.abs(own - own[0]) / np.ptp(own) for own in (times[rows], heights[rows]))
        rows = rows[np.diff(np.floor(way * most / 2), append=np.inf) > 0]
    return times[np.union1d(rows, [curve.known - 1])]
