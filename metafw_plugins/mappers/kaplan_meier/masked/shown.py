"""What a result may show of the life table: its values between a group's cells of events, and its mean within each."""

from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Mask
from metafw_plugins.mappers.intervals import on_grid, step_for
from metafw_plugins.mappers.kaplan_meier.curves import Curve
from metafw_plugins.mappers.kaplan_meier.life_table import Estimated, LifeTable
from metafw_plugins.mappers.kaplan_meier.masked.cells import roundest
from metafw_plugins.mappers.kaplan_meier.masked.census import just_before
from metafw_plugins.mappers.kaplan_meier.masked.spread import Spread
from metafw_plugins.mappers.kaplan_meier.options import EVENT, MOVES
from metafw_plugins.mappers.summaries import ratio

# `step_for` parts a span into 30 steps or more.
_WHOLE_CURVE, _AT_A_MEDIAN = 1 / 5, 3


def knots_of(spans: tuple[Floats, Floats], reported: Floats, origin: float) -> Floats:
    """The times at which a group's curve is shown as it is. They are round, unless a whole cell is at one time."""
    first, last = spans
    reach, alone = (last - first) / 2, first == last
    opening, closing = roundest(first[:1] - reach[:1], first[:1])[0], roundest(last[-1:], last[-1:] + reach[-1:])[0]
    stated = np.append(reported, just_before(reported))
    clear = np.searchsorted(first, stated, "right") == np.searchsorted(last, stated, "right")
    edges = np.concatenate([opening, roundest(last[:-1], first[1:])[0], closing, stated[clear]])
    return np.unique([origin, *edges[edges > origin], *last[alone], *just_before(first[alone])])


@attrs.frozen(eq=False, slots=False, kw_only=True)
class _Table(Estimated):
    """A row holds the moves from its time until the next row's. So it serves only for the numbers at risk."""

    gaps: Mask

    @property
    def deserted(self) -> Mask:
        return self.gaps


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Shown:
    """The `curves` of the spread table, with each group's `knots`. `reported` are the times of the result's tables."""

    spread: Spread
    curves: list[Curve]
    knots: list[Floats]
    reported: Floats
    min_rows: int

    def interpolated(self) -> tuple[LifeTable, list[Curve]]:
        knots, at_once = np.concatenate(self.knots), just_before(np.append(self.spread.table.time, self.reported))
        # A knot just before a time only makes the curve drop there at once.
        times = np.union1d(knots[~np.isin(knots, at_once) & (knots > knots[0])], self.reported)
        times = np.union1d(times, self._between(*self.spread.intervals.census.span(), _WHOLE_CURVE))
        crossings = {row for curve in self._curves(times) for rows in curve.halfway() for row in rows[:1] if row}
        times = np.unique(
            [*times, *(t for k in crossings for t in self._between(times[k - 1], times[k], _AT_A_MEDIAN))]
        )
        return self._table(times), self._curves(times)

    @cached_property
    def _unit(self) -> float:
        """One, if all times may be whole numbers."""
        return float(np.all(np.ceil(self.spread.table.start) <= self.spread.table.time))

    def _between(self, first: float, last: float, coarseness: float) -> Floats:
        step = max(step_for((last - first) * coarseness), self._unit)
        return on_grid(np.arange(first, last, step), step, np.floor)

    def _line(self, values: Floats, knots: Floats, times: Floats) -> Floats:
        """Through the `values` at the knots, and bent once between each two so as to have their mean there.

        The values are those before the table's first row, and after each.
        """
        table = self.spread.table
        jumps, rows = np.diff(values), np.searchsorted(table.time, knots, "right")
        ends, cells = values[rows], np.searchsorted(knots, table.time)
        held = np.append(knots, knots[-1])[cells] - (table.start + table.time - self._unit) / 2
        area, rise = np.bincount(cells, jumps * held, len(knots) + 1)[1:-1], np.diff(ends)
        whole = np.abs(rise) * np.diff(knots)
        early = ratio(np.clip(area * np.sign(rise), 0, whole), whole, 0.5)
        bends = knots[1:] - early * np.diff(knots)
        inner = (bends > knots[:-1]) & (bends < knots[1:])
        order = np.argsort(points := np.append(knots, bends[inner]))
        return np.asarray(np.interp(times, points[order], np.append(ends, (ends[:-1] + early * rise)[inner])[order]))

    def _curves(self, times: Floats) -> list[Curve]:
        return [self._curve(k, times) for k in range(len(self.curves))]

    def _curve(self, group: int, times: Floats) -> Curve:
        curve, knots = self.curves[group], self.knots[group]
        estimate = self._line(np.append(float(not curve.rising), curve.estimate), knots, times)
        errors = self._errors(curve, knots, times, estimate)
        return attrs.evolve(curve, estimate=estimate, std_error=errors, known=self._known(group, times, estimate))

    def _errors(self, curve: Curve, knots: Floats, times: Floats, estimate: Floats) -> Floats:
        """A variance rises and falls with p(1 − p), but its ratio to that is steadier."""
        ratios = ratio(curve.std_error**2, curve.estimate * (1 - curve.estimate), 0.0)
        known = np.flatnonzero(ratios > 0)
        if len(known):
            ratios = np.interp(np.arange(len(ratios)), known, ratios[known])
        errors = np.sqrt(self._line(np.append(ratios[0], ratios), knots, times) * estimate * (1 - estimate))
        return np.where(estimate == curve.rising, curve.std_error[-1], errors)

    def _known(self, group: int, times: Floats, estimate: Floats) -> int:
        """The last row's time is its own. So a curve ends after its last event, or while enough rows are followed."""
        followed, stated = self.spread.followed(group, times), np.isin(times, self.reported)
        shown = (np.diff(estimate, prepend=estimate[0]) != 0) | (
            followed >= np.where(stated, 0.5, self.min_rows - 1e-9)
        )
        if not self.curves[group].ended:
            shown &= ~np.logical_or.accumulate(stated & (followed < 0.5))
        return int(np.flatnonzero(shown).max(initial=-1)) + 1

    def _table(self, times: Floats) -> LifeTable:
        fine = self.spread.table
        moves, counted = (
            np.stack([self._moves(own[..., k], knots, times) for k, knots in enumerate(self.knots)], axis=-1)
            for own in (fine.moves, fine.counted_moves)
        )
        gaps, (rows, groups) = np.zeros(moves.shape[1:], bool), np.nonzero(fine.deserted)
        later = rows < np.array([curve.known - 1 for curve in self.curves])[groups]
        gaps[np.maximum(np.searchsorted(times, fine.time[rows[later]], "right") - 1, 0), groups[later]] = True
        return _Table(
            start=times,
            time=times,
            mixed=np.zeros(len(times), bool),
            moves=moves,
            counted_moves=counted,
            variance_moves=moves,
            rows=np.arange(len(times)),
            counted=self.spread.totals,
            gaps=gaps,
        )

    def _moves(self, moves: Floats, knots: Floats, times: Floats) -> Floats:
        """One group's. All but the events are also taken as they are at the reported times."""
        before, passed = just_before(times), np.column_stack([np.zeros(len(MOVES)), np.cumsum(moves, axis=1)])
        others = np.unique([*knots, *just_before(self.reported), *before[[0, -1]]])
        each = [self._line(passed[move], knots if move == EVENT else others, before) for move in MOVES]
        return np.diff(np.array(each)[:, 1:], prepend=0.0, append=passed[:, -1:])
