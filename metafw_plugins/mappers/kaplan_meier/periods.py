"""What a site sends for `kaplan_meier`: by group, the events and the time at risk in periods between round times."""

import itertools
from collections.abc import Mapping

import attrs
import numpy as np

import metafw
from metafw import Floats, Over, Partition
from metafw_plugins.mappers.intervals import (
    MOST_INTERVALS,
    AtSite,
    kept_edges,
    on_grid,
    own,
    round_numbers,
    small,
    step_for,
)
from metafw_plugins.mappers.kaplan_meier.options import EVENT, OTHER_CAUSE, FollowUp, Options

_PERIODS = Over("cells", "by group, the events and the total time at risk in periods between round times")
# Times are looked at to this many parts of their unit.
_PARTS = 1000


@metafw.statistic(kw_only=True)
class Periods:
    """One group's. Each array is first by tally: Σw, the observations, and Σw².

    `events` is then by cause, the curve's and any other, and by period. The first and last periods also hold whatever
    lies beyond the `edges`, where only a few rows are followed.
    """

    edges: Floats = own(Over("no row", "the round numbers that part the periods of follow-up"))
    rows: Floats = own(Over("cells", "the rows in each group"))
    events: Floats = own(_PERIODS)
    exposure: Floats = own(_PERIODS)


@metafw.statistic
class Followed:
    """All times are multiples of the `unit`, unless that is zero."""

    groups: tuple[Periods, ...] = own()
    unit: float = own(Over("no row", "whether the times are whole numbers of some unit"))


@attrs.frozen(eq=False)
class FollowSite(AtSite[Followed]):
    def answer(self, mapper: Options, data: Partition) -> Followed:
        rows = mapper.follow_up(data)
        unit = _unit(rows.time if rows.entry is None else np.append(rows.time, rows.entry))
        # In whole units, a row that ends at time 0 was at risk for one.
        rows = attrs.evolve(rows, entry=np.full(data.rows, -unit) if rows.entry is None else rows.entry)
        assert rows.entry is not None
        grid = _Grid(
            step=max(step_for(float(np.quantile(rows.time, 0.9) - np.quantile(rows.entry, 0.1))), unit),
            times=on_grid(np.array(mapper.times), unit, np.floor) if unit else np.array(mapper.times),
            origin=None if mapper.entry else -unit,
            least=self.least,
        )
        tallies = np.array([rows.weights, mapper.observations(rows.weights), rows.variance_weights])
        groups = (rows.group == k for k in range(len(mapper.curve_names(data.schema))))
        return Followed(tuple(grid.periods(rows, tallies * chosen) for chosen in groups), unit)

    def cells_sent(self, answer: Followed) -> Mapping[str, Floats]:
        return {
            "one group": np.array([one.rows[1] for one in answer.groups]),
            "the events of one group in a period": np.concatenate([one.events[1].ravel() for one in answer.groups]),
        }

    def remedy(self, mapper: Options) -> str:
        return "Use fewer groups, or go on without this site"


def _unit(times: Floats) -> float:
    parts = times * _PARTS
    if np.abs(parts).max() > 1e15 or np.abs(parts - np.rint(parts)).max() > 1e-6 or not np.ptp(parts):
        return 0.0
    return float(np.gcd.reduce(np.rint(parts).astype(np.int64)) / _PARTS)


@attrs.frozen(eq=False, kw_only=True)
class _Grid:
    """The spec's `times` are the first edges to be tried. Without an `origin`, follow-up begins with the entries."""

    step: float
    times: Floats
    origin: float | None
    least: int

    def periods(self, rows: FollowUp, tallies: Floats) -> Periods:
        """Of the rows whose `tallies` are not zero."""
        assert rows.entry is not None
        if not (chosen := tallies[1] > 0).any():
            return Periods(edges=np.zeros(0), rows=np.zeros(3), events=np.zeros((3, 2, 0)), exposure=np.zeros((3, 0)))
        time, entry, tallies = rows.time[chosen], rows.entry[chosen], tallies[:, chosen]
        events = tallies[:, None] * (rows.ending[chosen] == np.array([[EVENT], [OTHER_CAUSE]]))
        start, end = self._span(time, entry, tallies[1])
        inner = self._inner(time, events[1], start, end)
        bounds = np.concatenate([[-np.inf], inner, [np.inf]])
        exposure = [tallies @ (time.clip(*ends) - entry.clip(*ends)) for ends in itertools.pairwise(bounds)]
        by_period = np.zeros((len(inner) + 1, 3, 2))
        np.add.at(by_period, np.searchsorted(inner, time), np.moveaxis(events, -1, 0))
        return Periods(
            edges=np.concatenate([[start], inner, [end]]),
            rows=tallies.sum(axis=1),
            events=np.moveaxis(by_period, 0, -1),
            exposure=np.transpose(exposure),
        )

    def _span(self, time: Floats, entry: Floats, counts: Floats) -> tuple[float, float]:
        """Round times, near where enough rows have entered, and where enough are still followed."""
        first, last = self._reached(entry, counts), -self._reached(-time, counts)
        start, end = on_grid(np.array([first, last]), self.step, np.floor).tolist()
        start = start if self.origin is None else self.origin
        return start, max(end, start + self.step, *self.times[self.times <= last])

    def _reached(self, values: Floats, counts: Floats) -> float:
        order = np.argsort(values)
        return float(values[order[np.searchsorted(np.cumsum(counts[order])[:-1], self.least)]])

    def _inner(self, time: Floats, events: Floats, start: float, end: float) -> Floats:
        order = (ended := np.flatnonzero(events.any(axis=0)))[np.argsort(time[ended])]
        candidates = np.append(np.sort(self.times), round_numbers(time[order], self.step))
        candidates = candidates[(candidates > start) & (candidates < end)]
        passed = np.cumsum(np.vstack([np.zeros(2), events.T[order]]), axis=0)
        fewest = max(passed[-1].sum() / MOST_INTERVALS, 1e-9)

        def passes(counts: Floats) -> bool:
            return bool(counts.sum() >= fewest and not small(counts, self.least).any())

        return kept_edges(candidates, passed[np.searchsorted(time[order], candidates, "right")], passed[-1], passes)
