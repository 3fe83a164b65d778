"""The log-rank test: `survdiff`'s, or with other weights than frequencies the robust score test of `coxph`."""

from collections.abc import Callable

import attrs
import numpy as np

import metafw
from metafw import Floats, Histogram, Over, Partition, Rounds, ask
from metafw.numerics import Inverse
from metafw_plugins.mappers.kaplan_meier.life_table import LifeTable
from metafw_plugins.mappers.kaplan_meier.options import EVENT, FollowUp, Options
from metafw_plugins.mappers.summaries import ratio

_MOST_SCORES = 2**19


@metafw.statistic
class Scores:
    squares: Floats = metafw.summed(Over("one row", "sums of scores that the request sets for each time"))


@attrs.frozen(eq=False)
class SumScores(metafw.Question[Scores]):
    """Of the rows' score residuals, given each time's `hazard` and the groups' `shares` of those at risk."""

    starts: Floats
    hazard: Floats
    shares: Floats

    def answer(self, mapper: Options, data: Partition) -> Scores:
        return self.of(mapper.follow_up(data))

    def of(self, rows: FollowUp) -> Scores:
        size, groups = len(rows.time), self.shares.shape[1]
        # The last row, of zeros, is for those that are at risk from the start.
        expected = np.vstack([np.cumsum(self.shares * self.hazard[:, None], axis=0), np.zeros(groups)])
        last, events = Histogram.cells_of(rows.time, self.starts), rows.ending == EVENT
        first = np.full(size, -1) if rows.entry is None else Histogram.cells_of(rows.entry, self.starts)
        squares = np.zeros((groups, groups))
        for block in np.array_split(np.arange(size), size * groups // _MOST_SCORES + 1):
            scores = expected[last[block]] - expected[first[block]] - self.shares[last[block]] * events[block, None]
            scores[np.arange(len(block)), rows.group[block]] -= scores.sum(axis=1)
            squares += scores.T @ (scores * rows.variance_weights[block, None])
        return Scores(squares)


def _squares(question: SumScores) -> Rounds[Floats]:
    return (yield from ask(question)).squares


def log_rank(
    mapper: Options, table: LifeTable, squares: Callable[[SumScores], Rounds[Floats]] = _squares
) -> Rounds[tuple[float, int]]:
    """χ² and its degrees of freedom, which are none unless two groups are at risk at the time of an event."""
    at_risk, events = table.at_risk.sum(axis=1), table.moves[EVENT].sum(axis=1)
    shares = ratio(table.at_risk, at_risk[:, None], 0.0)
    expected = events @ shares
    if len(compared := np.flatnonzero(expected > 0)[1:]) == 0:
        return np.nan, 0
    if mapper.repeats:
        spread = events * np.where(table.mixed, 1.0, ratio(at_risk - events, at_risk - 1, 0.0))
        variance = np.diag(spread @ shares) - shares.T @ (shares * spread[:, None])
    else:
        variance = yield from squares(SumScores(table.start, ratio(events, at_risk, 0.0), shares))
    excess, inverse = (table.moves[EVENT].sum(axis=0) - expected)[compared], Inverse.of(variance[compared][:, compared])
    return float(excess @ inverse.matrix @ excess), inverse.rank
