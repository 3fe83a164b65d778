"""The rounds of `kaplan_meier`.

The first gives the whole life table, unless there are too many times for one. Then neighbours share a row, and
further rounds split the rows where the order within could matter, and those that hold a time to report.
"""

import math

import attrs
import numpy as np

from metafw import Fits, Floats, Histogram, Ranges, Rounds, ask
from metafw_plugins.mappers.kaplan_meier.curves import Curve, curves_of
from metafw_plugins.mappers.kaplan_meier.life_table import CountMoves, LifeTable
from metafw_plugins.mappers.kaplan_meier.log_rank import log_rank
from metafw_plugins.mappers.kaplan_meier.options import MOVES, Options

# Of each tally, over all times, groups and moves.
_SUMS_IN_A_ROUND, _MOST_SUMS = 2**20, 2**22
_CELLS = 1024, 2**17
# A row that holds this share of a risk set moves the curve by about 0.00001 standard errors.
_HARMLESS = 1 / 4096
_MOST_TICKS = 7


@attrs.frozen(eq=False, kw_only=True)
class Survival:
    """`times` are those to tabulate, and `ticks` the figure's. The log-rank test has a `statistic` on `df`."""

    names: list[str]
    table: LifeTable
    curves: list[Curve]
    times: Floats
    ticks: Floats
    statistic: float
    df: int


def pooled(mapper: Options, fits: Fits) -> Rounds[Survival]:
    names = mapper.curve_names(fits.schema)
    most = int(np.clip(_SUMS_IN_A_ROUND // (len(names) * len(MOVES)), *_CELLS))
    found = yield from ask(CountMoves(Ranges(most)))
    times, ticks = times_and_ticks(mapper, found.least[0], found.greatest[-1])
    while True:
        table = LifeTable.of(found.least, found.greatest, found.sums)
        if not (ranges := _doubtful(found, table, np.union1d(times, ticks))):
            curves = yield from curves_of(mapper, table, fits.level)
            halfway = [row for curve in curves for rows in curve.halfway() for row in rows]
            if not (ranges := found.to_split(np.isin(table.rows, halfway))):
                break
        found = found.refined((yield from ask(CountMoves(ranges))))
    statistic, df = yield from log_rank(mapper, table)
    return Survival(names=names, table=table, curves=curves, times=times, ticks=ticks, statistic=statistic, df=df)


def _doubtful(found: Histogram, table: LifeTable, reported: Floats) -> Ranges | None:
    worth = (table.doubt > _HARMLESS) & (found.sums[..., 0].size < _MOST_SUMS)
    return found.to_split(np.where(table.holding(reported), np.inf, table.doubt * worth)[table.rows])


def times_and_ticks(mapper: Options, first: float, last: float) -> tuple[Floats, Floats]:
    # Without late entry, time counts from zero.
    ticks = ticks_between(first if mapper.entry else min(first, 0), last)
    times = np.unique(mapper.times) if mapper.times else ticks[ticks > first]
    return times if len(times) else np.array([last]), ticks


def ticks_between(first: float, last: float) -> Floats:
    """Round times from the first to the last."""
    if first == last:
        return np.array([last])
    digits = -math.floor(math.log10((last - first) / _MOST_TICKS))
    step = next(step for k in (1, 2, 5, 10) if (step := k * 10.0**-digits) * _MOST_TICKS >= last - first)
    return np.array([round(k * step, digits) for k in range(math.ceil(first / step), math.floor(last / step) + 1)])
