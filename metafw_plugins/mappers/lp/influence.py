"""How much each row moves an LP statistic. That is a look-up by its two bins, so one pass sums it by cluster."""

import math

import attrs
import numpy as np

from metafw import Floats, Rounds, ask, kernels
from metafw_plugins.mappers.lp.columns import Bins, Units
from metafw_plugins.mappers.lp.pairs import Margin, Pair
from metafw_plugins.mappers.lp.questions import SumByBin, Tally


@attrs.frozen(eq=False, kw_only=True)
class Influence:
    """The tables of `kernels.influence_sums`."""

    x: Bins
    by_x: Floats
    y: Bins
    by_y: Floats

    def sums(self, units: Units) -> Floats:
        y, x = units.binned(self.y), units.binned(self.x)
        return kernels.influence_sums(x, self.by_x, y, self.by_y, units.weights, units.ends, units.repeats)


def influences(pairs: list[Pair], order: int) -> Rounds[list[Influence]]:
    """A row moves the ranks of a response with over two values, which takes a round for the scores' sums by those."""
    tables = [_predictor_part(pair, order) for pair in pairs]
    tallies = tuple(
        Tally(bins=pair.y.bins, other=pair.x.bins, scores=table[:, j, 0].copy())
        for pair, table in zip(pairs, tables, strict=True)
        for j in range(order if _moves_ranks(pair) else 0)
    )
    tallied = iter((yield from ask(SumByBin(tallies))).atoms if tallies else ())
    found = []
    for pair, table in zip(pairs, tables, strict=True):
        statistics = pair.x.atoms.sums @ table[pair.x.occupied, :, 0] / (pair.x.atoms.n or 1.0)
        own = np.multiply.outer(pair.y.ranks**2, statistics / -2)
        if _moves_ranks(pair):
            own += _through_ranks(pair.y, statistics, np.column_stack([next(tallied).sums for _ in range(order)]))
        by_y = pair.y.by_bin(np.column_stack([pair.y.ranks, own]))
        found.append(Influence(x=pair.x.bins, by_x=table, y=pair.y.bins, by_y=by_y))
    return found


def _moves_ranks(pair: Pair) -> bool:
    return pair.varies and len(pair.y.atoms.counts) > 2


def _predictor_part(pair: Pair, order: int) -> Floats:
    """Zero for the orders that the predictor lacks."""
    known = kernels.lp_influences(pair.x.atoms.counts, pair.x.atoms.sums, order)
    table = np.zeros((len(pair.x.bins), order, 2))
    table[pair.x.occupied, : known.shape[1]] = known
    return table


def _through_ranks(y: Margin, statistics: Floats, score_sums: Floats) -> Floats:
    """A_y[h]: the mean of h = (Tⱼ − ρⱼY)/sd(mid-rank) over the rows with a larger response, and half of those tied."""
    counts, n = y.atoms.counts, y.atoms.n
    deviation = math.sqrt(counts @ (y.atoms.mid_ranks - 0.5) ** 2 / n)
    moved = (score_sums - np.multiply.outer(counts * y.ranks, statistics)) / deviation
    return np.asarray((np.cumsum(moved[::-1], axis=0)[::-1] - moved / 2) / n)
