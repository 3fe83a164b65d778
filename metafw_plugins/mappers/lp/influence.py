"""How much each row moves an LP statistic. That is a look-up by its two bins, so one pass sums it by cluster."""

import attrs
import numpy as np

from metafw import Floats, Rounds, ask, kernels
from metafw_plugins.mappers.lp.columns import Bins
from metafw_plugins.mappers.lp.pairs import Pair
from metafw_plugins.mappers.lp.questions import SumByBin, Tally
from metafw_plugins.mappers.lp.units import Units


@attrs.frozen(eq=False, kw_only=True)
class Influence:
    """The tables of `kernels.Responses.influence_sums`, by bin."""

    x: Bins
    by_x: Floats
    y: Bins
    by_y: Floats

    def sums(self, units: Units) -> Floats:
        x, responses = units.beside(self.x.column)
        by_x, by_y = self.by_x.take(self.x.of(x.values), axis=0), self.by_y.take(self.y.of(responses.values), axis=0)
        return responses.influence_sums(x, by_x, by_y)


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
        sums = np.column_stack([next(tallied).sums for _ in range(order)]) if _moves_ranks(pair) else None
        by_y = pair.y.by_bin(kernels.lp_response_influences(pair.y.atoms.counts, statistics, sums))
        found.append(Influence(x=pair.x.bins, by_x=table, y=pair.y.bins, by_y=by_y))
    return found


def _moves_ranks(pair: Pair) -> bool:
    return pair.varies and len(pair.y.atoms.counts) > 2


def _predictor_part(pair: Pair, order: int) -> Floats:
    return pair.x.by_bin(kernels.lp_influences(pair.x.atoms.counts, pair.x.atoms.sums, order))
