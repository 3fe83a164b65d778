"""Who is at risk at each event time."""

import attrs
import numpy as np

from metafw import Floats, Indices, Mask
from metafw_plugins.mappers.cox.times import (
    Marks,
    Moments,
    TimeCounts,
    first_of_ties,
    resolution_of,
    slack_of,
    stratum_starts,
)


@attrs.frozen(eq=False, kw_only=True)
class Timeline:
    """The slots at which risk sets are formed, by stratum and then time, in whole `ticks` of the `resolution`.

    A slot is an event time, or a `stretch`: all the events between the slots on either side, taken as tied at its time.
    A time within `slack` ticks of a slot is that slot's. Studies that began before there was one have None.
    """

    strata: Floats
    ticks: Floats
    stretch: Mask
    resolution: float
    slack: float | None = None

    @classmethod
    def exact(cls, moments: Moments, resolution: float, slack: float | None = None) -> "Timeline":
        moments = moments[first_of_ties(moments, slack or 0.0)]
        stretch = np.zeros(len(moments), bool)
        return cls(strata=moments.real, ticks=moments.imag, stretch=stretch, resolution=resolution, slack=slack)

    @classmethod
    def binned(cls, census: TimeCounts, fineness: float, resolution: float, slack: float | None = None) -> "Timeline":
        """A stretch lies at the median of its rows, so that about half of those who leave or enter in it count."""
        # A stretch keeps clear of the times that are tied with its knots.
        census, margin = census.tied(slack or 0.0), 2 * (slack or 0.0) + 0.5
        knots = np.flatnonzero(census.knots(fineness))
        low, high = knots[:-1], knots[1:]
        inside = (census.strata[low] == census.strata[high]) & (census.ticks[high] - census.ticks[low] > 2 * margin)
        low, high, passed = low[inside], high[inside], np.cumsum(census.counts)
        middle = np.interp((passed[low] + passed[high]) / 2, passed, census.ticks)
        middle = np.clip(np.floor(middle) + 0.5, census.ticks[low] + margin, census.ticks[high] - margin)
        moments = np.append(census.moments[knots], census.strata[low] + middle * 1j)
        order = np.argsort(moments, kind="stable")
        moments, stretch = moments[order], order >= len(knots)
        return cls(strata=moments.real, ticks=moments.imag, stretch=stretch, resolution=resolution, slack=slack)

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def starts(self) -> Indices:
        return stratum_starts(self.strata)

    @property
    def times(self) -> Floats:
        """Dividing by a whole power of ten gives back the very numbers that the rows have."""
        return self.ticks / np.rint(1 / self.resolution) if self.resolution < 1 else self.ticks * self.resolution

    @property
    def tolerance(self) -> float:
        """In ticks, with the half that rounding to them may take."""
        return (self.slack or 0.0) + 0.5

    def reached(self, moments: Moments) -> Indices:
        """The latest slot of its own stratum that each moment has reached, or -1."""
        found = np.searchsorted(self.strata + self.ticks * 1j, moments + (self.slack or 0.0) * 1j, "right") - 1
        return np.where(np.append(self.strata, -1)[found] == moments.real, found, -1)

    def holding(self, moments: Moments) -> Indices:
        """The slot of an event at each moment."""
        found = self.reached(moments)
        ends = np.append(self.ticks + (self.slack or 0.0), np.inf)
        past_knot = (ends[found] < moments.imag) & ~np.append(self.stretch, True)[found]
        return np.asarray(found + (past_knot & np.append(self.stretch, False)[found + 1]))


@attrs.frozen(eq=False, kw_only=True)
class RiskSets:
    """Row i is at risk at the timeline's slots from `first[i]` to `last[i]`, and has its event at `own[i]`.

    `first` is None if rows are at risk from the start. In `last` and `own`, -1 means none.
    """

    timeline: Timeline
    last: Indices
    first: Indices | None
    own: Indices

    def __len__(self) -> int:
        return len(self.timeline)

    def at_risk(self, weights: Floats | None) -> Floats:
        """The rows at risk at each slot. Unlike risks, counts are safe to subtract."""
        leaving, entering = self.leaving(weights), self.entering(weights)
        return np.cumsum(entering - leaving) + leaving

    def deaths(self, weights: Floats | None) -> Floats:
        return self._by_slot(self.own, weights)

    def leaving(self, weights: Floats | None) -> Floats:
        return self._by_slot(self.last, weights)

    def entering(self, weights: Floats | None) -> Floats:
        first = opening(self.timeline, self.last) if self.first is None else self.first
        return self._by_slot(np.where(self.last < 0, -1, first), weights)

    def _by_slot(self, slots: Indices, weights: Floats | None) -> Floats:
        return np.asarray(np.bincount(slots + 1, weights, len(self) + 1)[1:], float)


def opening(timeline: Timeline, slots: Indices) -> Indices:
    """The first slot in the stratum of each."""
    starts = timeline.starts
    return np.append(np.repeat(starts[:-1], np.diff(starts)), 0)[slots]


@attrs.frozen(eq=False, kw_only=True)
class Spells:
    """Each row is at risk after its entry, up to and at its exit."""

    exits: Marks
    entries: Marks | None
    event: Mask

    @property
    def resolution(self) -> float:
        return resolution_of(self.exits.moments.imag)

    def own_timeline(self) -> Timeline:
        moments = self.exits.ticks(self.resolution)[self.exits.totals(self.event.astype(float)) > 0]
        moments = moments[first_of_ties(moments, 0.0)]
        return Timeline.exact(moments, self.resolution, slack_of(moments.imag))

    def on(self, timeline: Timeline, *, stratified: bool = True) -> RiskSets:
        exits = self.exits.ticks(timeline.resolution, stratified=stratified)
        last = timeline.reached(exits)[self.exits.index]
        if timeline.stretch.any():
            last = np.where(self.event, timeline.holding(exits)[self.exits.index], last)
        own, first = np.where(self.event, last, -1), None
        if self.entries is not None:
            before = timeline.reached(self.entries.ticks(timeline.resolution, stratified=stratified))[
                self.entries.index
            ]
            first = np.where(before < 0, opening(timeline, last), before + 1)
            # Rounding or a stretch may put an entry past the row's own event.
            first = np.where(own >= 0, np.minimum(first, own), first)
            last, first = np.where(first > last, -1, last), np.where(first > last, 0, first)
        return RiskSets(timeline=timeline, last=last, first=first, own=own)


@attrs.frozen(eq=False, kw_only=True)
class FollowUp:
    """What is worked out once for a partition: its spells, the risk `sets` among its own rows, and Σw·x over events.

    `uneven` is true if its weights do not stand for repeated rows.
    """

    spells: Spells
    sets: RiskSets
    observed: Floats
    uneven: bool
