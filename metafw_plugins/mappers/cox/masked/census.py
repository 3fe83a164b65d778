"""The rows that end or enter at each time. These counts carry no covariate, so they may be small."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from metafw import Fits, Floats, Indices, Mask, Rounds, kernels
from metafw.regression import Sample
from metafw_plugins.mappers.cox.risk_sets import FollowUp, Timeline
from metafw_plugins.mappers.cox.times import Marks, resolution_of, slack_of
from metafw_plugins.mappers.grid import Column, CountCells, Grid, refined

CENSORED, EVENT, ENTRY = range(3)
_POOLED = "all"
# Rounded to these, times such as stop − start are tied where they would be on paper.
_DIGITS = 10
# As shares of the events' range: how closely a lone event is placed, and how near two times are when they are tied.
_PLACED, _TIED = 1e-5, 1e-8
_ROUNDS = 4
_SCALES = np.array([float(f"1e{power}") for power in range(40)])


def rounded_times(marks: Marks) -> Floats:
    """Those of the distinct moments. No digit before the point is lost."""
    times = marks.moments.imag
    magnitudes = np.floor(np.log10(np.maximum(np.abs(times), 1e-30))).astype(np.int64)
    scales = _SCALES[np.maximum(_DIGITS - 1 - magnitudes, 0)]
    return np.asarray(np.rint(times * scales) / scales)


@attrs.frozen(eq=False, kw_only=True)
class CountSpells(CountCells):
    """A column for each of so many `strata`, and perhaps for them `pooled`. Weights count if rows are `repeated`."""

    strata: int
    pooled: bool
    repeated: bool

    def columns(self, mapper: Any, data: Sample[FollowUp]) -> Mapping[str, Column]:
        spells = data.extra.spells
        ends = [spells.exits, spells.entries] if spells.entries else [spells.exits]
        times = np.concatenate([rounded_times(marks)[marks.index] for marks in ends])
        strata = np.concatenate([marks.moments.real[marks.index] for marks in ends])
        kinds = np.append(spells.event, np.full(len(times) - len(data.y), ENTRY))
        repeats = np.tile(data.weights, len(ends)) if self.repeated and data.weights is not None else None

        def column(rows: Indices) -> Column:
            return Column(times[rows], kinds[rows], 3, None if repeats is None else repeats[rows])

        order = np.argsort(strata, kind="stable")
        parts = np.split(order, np.searchsorted(strata[order], np.arange(1, self.strata)))[: self.strata]
        return {str(k): column(rows) for k, rows in enumerate(parts)} | (
            {_POOLED: column(order)} if self.pooled else {}
        )


def _worth_splitting(name: str, grid: Grid) -> Floats:
    """Only the order of the events among the other rows matters, and for the baseline hazard roughly their times."""
    eventful, lone = grid.counts[:, EVENT] > 0, grid.counts.sum(axis=1) == 1
    if not eventful.any():
        return np.zeros(len(eventful))
    span = grid.high[eventful][-1] - grid.low[eventful][0]
    wide = grid.high - grid.low > span * np.where(lone, _PLACED, _TIED)
    return np.asarray(grid.inside.sum(axis=1) * (eventful & wide))


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Census:
    """`counts` is kinds by slots. A slot is an event time and all up to its `high`, which is before the next.

    Its events are no later than `latest`. A stratum's first slot may have none. Rows that enter in a slot are at risk
    from the next.
    """

    timeline: Timeline
    latest: Floats
    highs: Floats
    counts: Floats

    @classmethod
    def of(cls, grids: Sequence[Grid]) -> "Census":
        """From each stratum's grid."""
        parts = [_slots(stratum, grid) for stratum, grid in enumerate(grids) if len(grid.high)]
        strata, times, stretch, latest, highs, counts = map(np.concatenate, zip(*parts, strict=True))
        ticks = np.rint(times / (resolution := resolution_of(times)))
        slack = slack_of(ticks[counts[:, EVENT] > 0])
        timeline = Timeline(strata=strata, ticks=ticks, stretch=stretch, resolution=resolution, slack=slack)
        return cls(timeline=timeline, latest=latest, highs=highs, counts=counts.T.copy())

    @cached_property
    def at_risk(self) -> Floats:
        return self.onward((self.counts[CENSORED] + self.counts[EVENT] - self.counts[ENTRY])[:, None])[:, 0]

    def onward(self, by_slot: Floats) -> Floats:
        """Sums from each slot to the end of its stratum."""
        kernels.running_sums(sums := by_slot.copy(), self.timeline.starts, True)
        return sums

    def so_far(self, by_slot: Floats) -> Floats:
        kernels.running_sums(sums := by_slot.copy(), self.timeline.starts, False)
        return sums


def censuses(fits: Fits, question: CountSpells) -> Rounds[tuple[Census, Census]]:
    """By stratum, and of all rows. One that is not asked for is the same as the other."""
    # With the guards off nothing is merged, so times that are very near each other are worth parting.
    rounds = _ROUNDS if fits.min_rows > 1 else 2 * _ROUNDS
    grids = yield from refined(question, 1, rounds=rounds, rows=_worth_splitting)
    pooled = [grids[_POOLED]] if question.pooled else []
    strata = [grids[str(k)] for k in range(question.strata)]
    return Census.of(strata or pooled), Census.of(pooled or strata)


def _slots(stratum: int, grid: Grid) -> tuple[Floats, Floats, Mask, Floats, Floats, Floats]:
    starts = np.union1d(0, np.flatnonzero(grid.counts[:, EVENT]))
    inside = grid.inside[:, EVENT]
    # An event that is not on an edge is placed early, so that a curve has taken its step by the event's own time.
    times = np.where(inside > 0, grid.low + 1e-3 * (grid.high - grid.low), grid.high)
    # A cell that stands alone after so much splitting holds a tie. One among others holds too many times to part.
    touching = grid.low[1:] == grid.high[:-1]
    stretch = (inside > 1) & np.append(touching, False) & np.append(False, touching)
    highs, counts = grid.high[np.append(starts[1:], 0) - 1], np.add.reduceat(grid.counts, starts)
    return np.full(len(starts), float(stratum)), times[starts], stretch[starts], grid.high[starts], highs, counts
