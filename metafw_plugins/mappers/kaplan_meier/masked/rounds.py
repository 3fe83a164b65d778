"""The rounds of `kaplan_meier` under masks."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from metafw import Fits, Floats, OptionError, Question, Rounds, ask
from metafw_plugins.mappers.intervals import small
from metafw_plugins.mappers.kaplan_meier.curves import curves_of
from metafw_plugins.mappers.kaplan_meier.log_rank import log_rank
from metafw_plugins.mappers.kaplan_meier.masked.cells import CountGroups, Intervals, SumWeights
from metafw_plugins.mappers.kaplan_meier.masked.census import Census, CountTimes, just_before, take_census
from metafw_plugins.mappers.kaplan_meier.masked.doubts import Doubts
from metafw_plugins.mappers.kaplan_meier.masked.shown import Shown, knots_of
from metafw_plugins.mappers.kaplan_meier.masked.spread import Spread
from metafw_plugins.mappers.kaplan_meier.masked.squares import (
    SquareInfluences,
    SquareScores,
    TableRows,
    late_variances,
    score_squares,
)
from metafw_plugins.mappers.kaplan_meier.options import ENTRY, EVENT, Options
from metafw_plugins.mappers.kaplan_meier.pooled import Survival, times_and_ticks

# In cells of each group.
_TAIL = 3


def questions_for(mapper: Options) -> Iterator[type[Question[Any]]]:
    yield from (CountTimes, CountGroups)
    if not mapper.repeats:
        yield from (SumWeights, SquareScores) if mapper.by else (SumWeights,)
    if mapper.entry and (mapper.cause is not None or not mapper.repeats):
        yield SquareInfluences


def masked(mapper: Options, fits: Fits) -> Rounds[tuple[Survival, Doubts]]:
    names, guarded = mapper.curve_names(fits.schema), fits.min_rows > 1
    spread = yield from _spread(mapper, len(names), fits.min_rows)
    census, table = spread.intervals.census, spread.table
    times, ticks = _times_and_ticks(mapper, census, len(names) * fits.min_rows)
    reported, origin = np.union1d(times, ticks), just_before(np.minimum(table.start[0], np.inf if mapper.entry else 0))
    knots = [knots_of(spread.spans(k), reported, float(origin)) if guarded else table.time for k in range(len(names))]
    rows = TableRows.of(census, table)
    fine = yield from curves_of(mapper, table, fits.level, functools.partial(late_variances, rows, table, knots))
    statistic, df = yield from log_rank(mapper, table, functools.partial(score_squares, rows))
    shown = Shown(spread=spread, curves=fine, knots=knots, reported=reported, min_rows=fits.min_rows)
    table, curves = shown.interpolated() if guarded else (table, fine)
    found = Survival(names=names, table=table, curves=curves, times=times, ticks=ticks, statistic=statistic, df=df)
    return found, Doubts(spread, fine, found)


def _spread(mapper: Options, groups: int, min_rows: int) -> Rounds[Spread]:
    least = min_rows if min_rows > 1 else float(np.finfo(float).tiny)
    census = yield from take_census(mapper, groups, min_rows)
    _require_events(mapper, census.counts.sum(axis=1, keepdims=True), min_rows)
    intervals = Intervals.of(census, _times_and_ticks(mapper, census, groups * min_rows), groups, least)
    probed = census.maybe_tied(groups, min_rows)
    counts = yield from ask(CountGroups(intervals.locator, census.places[probed]))
    intervals = attrs.evolve(intervals, census=census.with_ties(probed, counts.moments))
    spread = Spread(intervals=intervals, counts=counts.rows, cells=intervals.cells(counts.rows, least), weights=None)
    _require_events(mapper, spread.totals, min_rows)
    if mapper.repeats:
        return spread
    return attrs.evolve(spread, weights=(yield from ask(SumWeights(intervals.locator, spread.cells))).sums)


def _times_and_ticks(mapper: Options, census: Census, enough: int) -> tuple[Floats, Floats]:
    """Unless the spec names its times, they stop short of the tail, where a curve is mostly interpolated."""
    return times_and_ticks(mapper, *census.span(_TAIL * enough))[0], times_and_ticks(mapper, *census.span())[1]


def _require_events(mapper: Options, totals: Floats, min_rows: int) -> None:
    """`totals` are moves by groups."""
    if small(totals[EVENT:ENTRY], min_rows * (min_rows > 1)).any():
        events = f"fewer than {min_rows} events{' of this cause, or of the others' * (mapper.cause is not None)}"
        if totals.shape[1] > 1:
            raise OptionError("by", f"at all sites together, a group has {events}; merge groups with source.derive")
        raise OptionError("event", f"all sites together have {events}, and a curve would describe those rows")
