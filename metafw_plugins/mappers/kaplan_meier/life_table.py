"""Who is at risk at each time, and what happens to them."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np

import metafw
from metafw import Floats, Histogram, Indices, Mask, Partition, Ranges
from metafw_plugins.mappers.cox.times import resolution_of, slack_of
from metafw_plugins.mappers.kaplan_meier.options import CENSORED, ENTRY, EVENT, MOVES, OTHER_CAUSE, Options
from metafw_plugins.mappers.summaries import ratio


@attrs.frozen(eq=False)
class CountMoves(metafw.Question[Histogram]):
    """By time, and by group and move: Σw, and with other weights than frequencies the rows and Σw²."""

    ranges: Ranges

    def answer(self, mapper: Options, data: Partition) -> Histogram:
        rows = mapper.follow_up(data)
        times, slots = rows.time, rows.group * len(MOVES) + rows.ending
        tallies = [rows.weights] if mapper.repeats else [rows.weights, np.ones(data.rows), rows.variance_weights]
        if rows.entry is not None:
            times, slots = np.append(times, rows.entry), np.append(slots, rows.group * len(MOVES) + ENTRY)
            tallies = [np.tile(own, 2) for own in tallies]
        return Histogram.of(times, self.ranges, tallies, slots, len(mapper.curve_names(data.schema)) * len(MOVES))


@attrs.frozen(eq=False, slots=False, kw_only=True)
class LifeTable:
    """A row for each time; or where that is `mixed`, for all from its `start` to its `time`.

    `moves` has the weights, as moves by times by groups; `counted_moves` the observations; and `variance_moves` their
    variance weights. `rows` gives the row of each of the histogram's cells.
    """

    start: Floats
    time: Floats
    mixed: Mask
    moves: Floats
    counted_moves: Floats
    variance_moves: Floats
    rows: Indices

    @classmethod
    def of(cls, least: Floats, greatest: Floats, sums: Floats) -> Self:
        """From a histogram's cells. Times that differ only by rounding are tied, as they are in `cox`."""
        mixed, sums = least < greatest, sums.reshape(len(least), -1, len(MOVES), sums.shape[-1])
        events, unit = sums[:, :, EVENT : OTHER_CAUSE + 1, 0].sum(axis=(1, 2)), resolution_of(least)
        slack = unit * slack_of(least[events > 0] / unit, events[events > 0])
        first = np.flatnonzero(starts := np.append(True, (np.diff(least) > slack) | mixed[1:] | mixed[:-1]))
        moves = np.moveaxis(sums if starts.all() else np.add.reduceat(sums, first), (3, 2), (0, 1))
        return cls(
            start=least[first],
            time=greatest[first],
            mixed=mixed[first],
            moves=moves[0],
            counted_moves=moves[len(moves) // 2],
            variance_moves=moves[-1],
            rows=np.cumsum(starts) - 1,
        )

    @cached_property
    def events(self) -> Floats:
        """Of any cause."""
        return np.asarray(self.moves[EVENT] + self.moves[OTHER_CAUSE])

    @cached_property
    def before(self) -> Floats:
        """Those at risk as each row begins, and then after the last. One that enters at a time is not yet at risk."""
        return remaining(self.moves)

    @cached_property
    def survivors(self) -> Floats:
        """Those at risk who have no event. Within a mixed row, the censored and the entering count by half."""
        censored, entering = self.moves[CENSORED], self.moves[ENTRY]
        through = self.before[1:] + (censored - entering) * np.where(self.mixed, 0.5, 1.0)[:, None]
        return np.where(through > 1e-11 * entering, through, 0.0)

    @cached_property
    def at_risk(self) -> Floats:
        return self.survivors + self.events

    @cached_property
    def doubt(self) -> Floats:
        """In each mixed row, the largest share of a risk set whose order of moves is unknown, and would matter."""
        own, others = self.moves.sum(axis=0), self.moves[CENSORED] + self.moves[ENTRY]
        matters = (self.events > 0) & ((others > 0) | (self.moves[EVENT] * self.moves[OTHER_CAUSE] > 0))
        in_a_group = (ratio(own, self.at_risk, 0.0) * matters).max(axis=1)
        overall = ratio(own.sum(axis=1), self.at_risk.sum(axis=1), 0.0) * self.events.any(axis=1)
        return np.where(self.mixed, np.maximum(in_a_group, overall), 0.0)

    @property
    def deserted(self) -> Mask:
        """Where the last at risk leave. Those that enter at the very time of an event are not at risk of it."""
        return np.asarray((self.moves[:ENTRY].sum(axis=0) > 0) & ((self.before[1:] == 0) | (self.survivors == 0)))

    def holding(self, times: Floats) -> Mask:
        """The rows that one of these times falls in."""
        return np.asarray(np.searchsorted(times, self.start) < np.searchsorted(times, self.time, "right"))

    def at_risk_at(self, times: Floats) -> Floats:
        return self.before[np.searchsorted(self.time, times)]

    @property
    def totals(self) -> Floats:
        """The observations, as moves by groups."""
        return np.asarray(self.counted_moves.sum(axis=1))

    def counted_at(self, times: Floats) -> Floats:
        """The observations at risk, whatever their weights."""
        return self._counted[np.searchsorted(self.time, times)]

    @cached_property
    def _counted(self) -> Floats:
        return remaining(self.counted_moves)


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Estimated(LifeTable):
    """Only its `totals` were counted."""

    counted: Floats

    @property
    def totals(self) -> Floats:
        return self.counted

    def counted_at(self, times: Floats) -> Floats:
        return np.rint(super().counted_at(times))


def remaining(moves: Floats) -> Floats:
    """Summed from the last time back, so that the few who stay longest are not lost in the rounding of the many."""
    leaving, entering = (from_each_on(own) for own in (moves[:ENTRY].sum(axis=0), moves[ENTRY]))
    return np.where(leaving - entering > 1e-11 * entering, leaving - entering, 0.0)


def from_each_on(values: Floats) -> Floats:
    """The sums along the first axis from each place to the end, and then zero."""
    return np.cumsum(np.concatenate([np.zeros_like(values[:1]), values[::-1]]), axis=0)[::-1]
