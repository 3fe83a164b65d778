"""The curves of all sites' rows. Each site's periods are spread over short steps, which make a life table."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from metafw import Floats, Indices, answered
from metafw_plugins.mappers.intervals import on_grid, step_for
from metafw_plugins.mappers.kaplan_meier.curves import curves_of
from metafw_plugins.mappers.kaplan_meier.life_table import Estimated, LifeTable, remaining
from metafw_plugins.mappers.kaplan_meier.log_rank import log_rank
from metafw_plugins.mappers.kaplan_meier.options import CENSORED, ENTRY, EVENT, MOVES, OTHER_CAUSE, FollowUp, Options
from metafw_plugins.mappers.kaplan_meier.periods import Followed, Periods
from metafw_plugins.mappers.kaplan_meier.pooled import Survival, ticks_between
from metafw_plugins.mappers.kaplan_meier.tables import COARSE, coarse_periods
from metafw_plugins.mappers.summaries import ratio, sums_by, within

_FEWEST_STEPS = 500
_SMOOTHINGS = 5
# An event's variance counts as doubt so many times over: where each site has one row at risk, and in a first period
# that begins with none. Both were set by simulation.
_FEW_AT_RISK, _ENTERING = 2, 4


@attrs.frozen(eq=False, kw_only=True)
class _Steps:
    """A site's `events` and time at risk in each step of the grid, and the `period` that the step lies in.

    With late entry, the first period is `lacking` this share of the second's number at risk.
    """

    events: Floats
    exposure: Floats
    period: Indices
    lacking: float

    @classmethod
    def of(cls, periods: Periods, grid: Floats, *, late: bool) -> "_Steps":
        """The numbers at risk and the hazard are broken lines that give each period its totals."""
        edges, middles = periods.edges, (grid[1:] + grid[:-1]) / 2
        widths = np.where((middles > edges[0]) & (middles < edges[-1]), np.diff(grid), 0.0)
        index, knots = np.searchsorted(edges[1:-1], middles), (edges[1:] + edges[:-1]) / 2

        def shares(totals: Floats, base: Floats, line: Callable[[Floats], tuple[Floats, Floats]]) -> Floats:
            heights = ratio(totals, sums_by(index, base, len(totals)), 0.0)
            for _ in range(_SMOOTHINGS):
                parts = base * np.maximum(np.interp(middles, *line(heights)), 1e-9 * (heights.max() or 1))
                heights = heights * ratio(totals, sums := sums_by(index, parts, len(totals)), 0.0)
            return ratio(parts, sums[index], 0.0)

        first = None if late else periods.rows[0]
        exposure = shares(periods.exposure[0], widths, lambda heights: _with_ends(edges, knots, heights, first))
        events = shares(periods.events[0].sum(axis=0), exposure * periods.exposure[0, index], lambda own: (knots, own))
        first_two = periods.exposure[1, :2] / np.diff(edges[:3])
        return cls(
            events=periods.events[..., index] * events,
            exposure=periods.exposure[:, index] * exposure,
            period=index,
            lacking=late * (1 - first_two[0] / first_two.max() if len(first_two) > 1 else 1.0),
        )

    def variances(self, effects: Floats, sparse: Floats) -> Floats:
        """Of the sum of the events' effects, by step: the part that their periods leave in doubt, and the whole.

        The effects are themselves in doubt where the risk set is `sparse`, and while it is filling.
        """
        count, first, second = (sums_by(self.period, self.events[1, 0] * effects**k) for k in range(3))
        unsure = _FEW_AT_RISK * np.sum(self.events[1, 0] * effects**2 * sparse) + _ENTERING * self.lacking * second[0]
        return np.array([np.sum(second - ratio(first**2, count, 0.0)) + unsure, second.sum()])


@attrs.frozen(eq=False, slots=False)
class Consortium:
    mapper: Options
    names: list[str]
    answers: Mapping[str, Followed]

    def survival(self, level: float) -> Survival:
        """Rows that enter late are in the table as fewer that are censored, so no question needs a real row."""
        table, mapper = self._table, self.mapper.replacing(entry=None)

        def answers(question: Any) -> list[Any]:
            return [question.of(_as_rows(table))]

        statistic, df = answered(log_rank(mapper, table), answers)
        curves = answered(curves_of(mapper, table, level), answers)
        return Survival(
            names=self.names,
            table=table,
            curves=curves,
            times=self._times,
            ticks=self._ticks,
            statistic=statistic,
            df=df,
        )

    @cached_property
    def _groups(self) -> list[list[Periods]]:
        each = zip(*(answer.groups for answer in self.answers.values()), strict=True)
        return [[self._extended(one) for one in group if len(one.edges)] for group in each]

    def _extended(self, periods: Periods) -> Periods:
        """The last period has the time of the few who stay beyond it, yet cannot have more at risk than before."""
        if self.mapper.entry:
            return periods
        edges, exposure = periods.edges, periods.exposure[0]
        before = np.append(periods.rows[0], exposure / np.diff(edges))[-2]
        end = on_grid(edges[-2:-1] + exposure[-1] / before, self._unit or step_for(edges[-1] - edges[0]), np.floor)
        return attrs.evolve(periods, edges=np.append(edges[:-1], np.maximum(end, edges[-1])))

    @cached_property
    def _edges(self) -> Floats:
        return np.unique(np.concatenate([one.edges for group in self._groups for one in group]))

    @property
    def _start(self) -> float:
        return float(self._edges[0] if self.mapper.entry else 0)

    @property
    def _unit(self) -> float:
        return min(answer.unit for answer in self.answers.values())

    @cached_property
    def _ticks(self) -> Floats:
        return ticks_between(self._start, self._edges[-1])

    @cached_property
    def _times(self) -> Floats:
        return np.unique(self.mapper.times) if self.mapper.times else self._ticks[self._ticks > self._start]

    @cached_property
    def _grid(self) -> Floats:
        """Where the steps begin and end."""
        first, last, unit = self._edges[0], self._edges[-1], self._unit
        step = max(10.0 ** math.floor(math.log10((last - first) / _FEWEST_STEPS)), unit)
        points = np.concatenate([on_grid(np.arange(self._start, last, step), step), self._times, self._ticks])
        points = on_grid(points, unit, np.floor) if unit else points
        return np.union1d(self._edges, points[(points >= self._start) & (points < last)])

    @cached_property
    def _steps(self) -> list[list[_Steps]]:
        return [[_Steps.of(one, self._grid, late=bool(self.mapper.entry)) for one in group] for group in self._groups]

    @cached_property
    def _table(self) -> LifeTable:
        moves = np.stack([self._moves(*own) for own in zip(self._groups, self._steps, strict=True)], axis=-1)
        counted = np.zeros((len(MOVES), len(self.names)))
        for k, group in enumerate(self._groups):
            counted[[EVENT, OTHER_CAUSE], k] = sum(one.events[1].sum(axis=1) for one in group)
            counted[CENSORED, k] = sum(one.rows[1] for one in group) - counted[:, k].sum()
        time = np.maximum(self._grid, self._start)
        return Estimated(
            start=time,
            time=time,
            mixed=np.zeros(len(time), bool),
            moves=moves[0],
            counted_moves=moves[1],
            variance_moves=moves[2],
            rows=np.arange(len(time)),
            counted=counted,
        )

    def _moves(self, group: list[Periods], steps: list[_Steps]) -> Floats:
        """Tallies by moves by times. So many are at risk in a step that its events leave what its hazard would."""
        widths, unit = np.diff(self._grid), self._unit
        events = sum((one.events for one in steps), np.zeros((3, 2, len(widths))))
        exposure = sum((one.exposure for one in steps), np.zeros((3, len(widths))))
        hazard = ratio(events[0].sum(axis=0), exposure[0], 0.0)
        with np.errstate(divide="ignore"):
            rate = -np.log1p(-np.minimum(hazard * unit, 1)) / unit if unit else hazard
        at_risk = exposure / widths * ratio(hazard * widths, -np.expm1(-rate * widths), 1.0)
        before = sum((one.rows for one in group), np.zeros(3)) * (self.mapper.entry is None)
        moves = np.zeros((3, len(MOVES), len(self._grid)))
        moves[:, [EVENT, OTHER_CAUSE], 1:] = events
        at_risk = np.column_stack([before, np.maximum(at_risk, events.sum(axis=1)), np.zeros(3)])
        moves[:, CENSORED] = -np.diff(at_risk) - moves.sum(axis=1)
        return moves

    def _doubt(self, group: int, time: float) -> float:
        """The chance error of not knowing where in its period each move lies, in standard errors of the curve."""
        at_risk, rows = self._table.at_risk[1:, group], remaining(self._table.counted_moves[..., group])[1:-1]
        one_row, sites = at_risk.max() / max(rows.max(), 1), max(len(self._steps[group]), 1)
        effects = ratio((self._grid[1:] <= time).astype(float), np.maximum(at_risk, one_row), 0.0)
        sparse = sites / np.maximum(rows, sites)
        unknown, whole = sum((one.variances(effects, sparse) for one in self._steps[group]), np.zeros(2))
        return math.sqrt(max(unknown, 0) / (whole or 1))

    def warnings(self) -> Iterator[str]:
        coarse = [
            f"the curve at {within(f'{time:.15g}', name)}"
            for k, name in enumerate(self.names)
            for time in self._times
            if self._doubt(k, time) > COARSE
        ]
        if coarse:
            yield coarse_periods(coarse, late=bool(self.mapper.entry))

    def notes(self) -> Iterator[str]:
        counts = [len(one.edges) - 1 for group in self._groups for one in group]
        share = max(
            max(one.events[0].sum(axis=0).max() for one in group) / (sum(one.events[0].sum() for one in group) or 1)
            for group in self._groups
            if group
        )
        periods = f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else str(min(counts))
        yield (
            f"Each site sent a curve's events and time at risk in {periods} intervals; one holds at most {share:.1%} of"
            " the curve's events. The curves, medians, numbers at risk and test are interpolated within them."
        )


def _with_ends(edges: Floats, knots: Floats, heights: Floats, first: float | None) -> tuple[Floats, Floats]:
    """The numbers at risk keep their course to each end, unless it is known how many there are at `first`."""
    if first is not None:
        knots, heights = np.append(edges[0], knots), np.append(first, heights)
    if len(knots) < 2:
        return knots, heights
    slopes = np.diff(heights)[[0, -1]] / np.diff(knots)[[0, -1]]
    start, end = np.clip(heights[[0, -1]] + slopes * (edges[[0, -1]] - knots[[0, -1]]), 0, heights[[0, -1]])
    return np.concatenate([edges[:1], knots, edges[-1:]]), np.concatenate([[start], heights, [end]])


def _as_rows(table: LifeTable) -> FollowUp:
    ending, time, group = (own.ravel() for own in np.indices(table.moves[:ENTRY].shape))
    # Where two rows of the table share a time, only the later has events.
    return FollowUp(
        time=table.time[time],
        entry=None,
        ending=ending,
        group=group,
        weights=table.moves[:ENTRY].ravel(),
        variance_weights=table.variance_moves[:ENTRY].ravel(),
    )
