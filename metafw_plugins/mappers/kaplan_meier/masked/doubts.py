"""How far what is shown may be from the pooled rows' own values.

The error has a known part, from interpolating the spread table, and a chance part, from spreading it.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from metafw import Floats
from metafw.numerics import distributions
from metafw_plugins.mappers.kaplan_meier.curves import Curve, survival_and_rises
from metafw_plugins.mappers.kaplan_meier.influence import Influence
from metafw_plugins.mappers.kaplan_meier.masked.spread import Spread
from metafw_plugins.mappers.kaplan_meier.options import ENTRY, EVENT, MOVES
from metafw_plugins.mappers.kaplan_meier.pooled import Survival
from metafw_plugins.mappers.kaplan_meier.tables import COARSE, coarse_periods
from metafw_plugins.mappers.summaries import ratio, within

# How many standard deviations of the chance part to allow for.
_CHANCE = 2


@attrs.frozen(eq=False, slots=False)
class Doubts:
    """`fine` are the curves of the spread table."""

    spread: Spread
    fine: list[Curve]
    shown: Survival

    def warnings(self) -> Iterator[str]:
        coarse = [what for group in range(len(self.fine)) for what in self._of_group(group)]
        if self.shown.df and _CHANCE * self._of_test() > COARSE:
            coarse.append("the log-rank test")
        if coarse:
            yield coarse_periods(coarse, late=bool(self.spread.totals[ENTRY].any()))

    def notes(self) -> Iterator[str]:
        spans = [own for group in range(len(self.fine)) if len((own := self.spread.spans(group))[0])]
        if self.shown.table is not self.spread.table and any(np.any(first < last) for first, last in spans):
            fewest, most = (pick(len(first) for first, _ in spans) for pick in (min, max))
            periods = f"{fewest:,} to {most:,} periods" if fewest < most else f"{most:,} period{'s' * (most > 1)}"
            test = " The log-rank test is approximate too." * bool(self.shown.df)
            within = "within which it and its numbers at risk are interpolated"
            yield f"A curve's events were gathered into {periods}, {within}.{test}"

    @cached_property
    def _rises(self) -> Floats:
        return survival_and_rises(self.spread.table)[1]

    def _of_group(self, group: int) -> Iterator[str]:
        influence, name = Influence.of(self.spread.table, group, self._rises[:, group]), self.shown.names[group]
        for time in self.shown.times:
            if self._at_time(group, influence, time):
                yield f"the curve at {within(f'{time:.15g}', name)}"
        if self._of_median(group, influence):
            yield "the median" + (name and f" of {name}")

    def _at_time(self, group: int, influence: Influence, time: float) -> bool:
        fine, shown = self.fine[group], self.shown.curves[group]
        row, own = (
            int(np.searchsorted(table.time, time, "right")) - 1 for table in (self.spread.table, self.shown.table)
        )
        if row < 0 or own < 0:
            return own >= 0 and shown.estimate[own] != float(not shown.rising)
        if self.spread.thin[row, group] or self.spread.may_have_ended(group, time):
            return True
        if own >= shown.known and not shown.ended:
            return False
        error = abs(shown.estimate[own] - fine.estimate[row]) + _CHANCE * self._chance(group, influence, row)
        return bool(error > COARSE * np.nan_to_num(fine.std_error[row]) + 1e-12)

    def _chance(self, group: int, influence: Influence, row: int) -> float:
        return math.sqrt(self.spread.variance(group, influence.on(row)))

    def _of_median(self, group: int, influence: Influence) -> bool:
        """Chance may lift or lower the curve, and so move the median, or put it out of reach."""
        fine, table = self.fine[group], self.spread.table
        if (row := next(iter(fine.halfway()[0]), fine.known - 1)) < 0:
            return False
        shown, chance = self.shown.curves[group].medians(self.shown.table.time)[0], self._chance(group, influence, row)
        moved = [attrs.evolve(fine, estimate=fine.estimate + sign * _CHANCE * chance) for sign in (-1, 1)]
        possible = np.array([own.medians((table.start + table.time) / 2)[0] for own in moved])
        if np.isnan([shown, *possible]).any():
            return not np.isnan([shown, *possible]).all()
        allowed = COARSE * _median_error(fine, table.time) + 1e-12 * abs(shown)
        return bool(self.spread.thin[row, group] or np.abs(possible - shown).max() > allowed)

    def _of_test(self) -> float:
        """The chance part of any group's excess of events, in its standard errors."""
        table = self.spread.table
        at_risk, events = table.at_risk.sum(axis=1), table.moves[EVENT].sum(axis=1)
        shares, hazard = ratio(table.at_risk, at_risk[:, None], 0.0), ratio(events, at_risk, 0.0)
        own, squares = table.variance_moves[EVENT], table.variance_moves[EVENT].sum(axis=1, keepdims=True)
        variances = (own * (1 - shares) ** 2 + (squares - own) * shares**2).sum(axis=0)
        moves = np.array(MOVES)[:, None]
        residuals = (moves == EVENT) + np.where(moves == ENTRY, 1, -1) * np.cumsum(hazard)
        unknown = np.array([self.spread.variance(group, residuals) for group in range(len(self.fine))])
        return math.sqrt(ratio(unknown, variances, 0.0).max())


def _median_error(curve: Curve, times: Floats) -> float:
    """From whichever ends of its interval are reached."""
    median, *ends = curve.medians(times)
    reaches = [abs(end - median) for end in ends if not math.isnan(end)]
    return float(np.mean(reaches or 0) / distributions.quantile((1 + curve.level) / 2))
