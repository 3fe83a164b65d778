"""Robust variances that need each row's own entry, time and weight. A site sums them over its rows."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Over, Partition, Rounds, ask
from metafw_plugins.mappers.kaplan_meier.influence import Influence, SumEntries
from metafw_plugins.mappers.kaplan_meier.life_table import LifeTable
from metafw_plugins.mappers.kaplan_meier.log_rank import SumScores
from metafw_plugins.mappers.kaplan_meier.masked.census import Census, each_move, places_of
from metafw_plugins.mappers.kaplan_meier.options import CENSORED, ENTRY, MOVES, FollowUp, Options
from metafw_plugins.mappers.summaries import sums_by


@attrs.frozen(eq=False)
class TableRows:
    """The place among the `edges` at which each row of the life table `starts`."""

    edges: Floats
    starts: Indices

    @classmethod
    def of(cls, census: Census, table: LifeTable) -> "TableRows":
        return cls(census.edges, census.places[np.unique(table.rows, return_index=True)[1]])

    @property
    def numbers(self) -> Floats:
        return np.arange(len(self.starts), dtype=float)

    def numbered(self, rows: FollowUp) -> FollowUp:
        """With those rows' numbers for times."""

        def number(times: Floats) -> Floats:
            return np.searchsorted(self.starts[1:], places_of(self.edges, times), "right").astype(float)

        return attrs.evolve(rows, time=number(rows.time), entry=None if rows.entry is None else number(rows.entry))


@metafw.statistic
class ScoreSquares:
    squares: Floats = metafw.summed(Over("rows", "the variance of the log-rank test"))


@attrs.frozen(eq=False)
class SquareScores(metafw.Question[ScoreSquares]):
    """`SumScores`, of a request that every site has worked out for itself."""

    rows: TableRows
    hazard: Floats
    shares: Floats

    def answer(self, mapper: Options, data: Partition) -> ScoreSquares:
        question = SumScores(self.rows.numbers, self.hazard, self.shares)
        return ScoreSquares(question.of(self.rows.numbered(mapper.follow_up(data))).squares)


@metafw.statistic
class Variances:
    values: Floats = metafw.summed(Over("cells", "each curve's variance at the ends of its periods"))


@attrs.frozen(eq=False)
class SquareInfluences(metafw.Question[Variances]):
    """Each group's variance after the table's rows that are `wanted`, as positions in an array of rows by groups."""

    premerged: ClassVar[bool] = True

    rows: TableRows
    influences: tuple[Influence, ...]
    wanted: Indices

    def answer(self, mapper: Options, data: Partition) -> Variances:
        rows, shape = (
            self.rows.numbered(mapper.follow_up(data)),
            (len(self.influences), len(MOVES), len(self.rows.starts)),
        )
        entries = SumEntries(self.rows.numbers, np.stack([own.accrued for own in self.influences])).of(rows).sums
        moves = each_move(rows)
        index = np.ravel_multi_index((moves.group, moves.ending, moves.time.astype(np.int64)), shape)
        squares = sums_by(index, moves.variance_weights, int(np.prod(shape))).reshape(shape)
        each = [own.variance(squares[k], entries[k]) for k, own in enumerate(self.influences)]
        return Variances(np.column_stack(each).ravel()[self.wanted])


def score_squares(rows: TableRows, question: SumScores) -> Rounds[Floats]:
    return (yield from ask(SquareScores(rows, question.hazard, question.shares))).squares


def late_variances(rows: TableRows, table: LifeTable, knots: Sequence[Floats], rises: Floats) -> Rounds[Floats]:
    """By rows and groups. They are summed at each group's knots, and in between follow what the table alone gives."""
    influences, numbers = tuple(Influence.of(table, k, own) for k, own in enumerate(rises.T)), rows.numbers
    wanted = np.column_stack([np.isin(numbers, np.searchsorted(table.time, own, "right") - 1) for own in knots])
    variances = np.zeros(wanted.shape)
    variances[wanted] = (yield from ask(SquareInfluences(rows, influences, np.flatnonzero(wanted)))).values
    # As if those that enter late were fewer that are censored.
    moves = table.variance_moves.copy()
    moves[CENSORED], moves[ENTRY] = moves[CENSORED] - moves[ENTRY], 0
    for k, own in enumerate(influences):
        rough = own.variance(moves[..., k], None)
        if (known := wanted[:, k] & (rough > 0) & (variances[:, k] > 0)).any():
            rough = rough * np.interp(numbers, numbers[known], variances[known, k] / rough[known])
        variances[:, k] = np.where(wanted[:, k], variances[:, k], rough)
    return variances
