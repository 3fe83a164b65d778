"""The intervals in which rows are counted by group, and the cells of those in which a group's weights are summed."""

import math
from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Over, Partition
from metafw_plugins.mappers.intervals import kept_edges
from metafw_plugins.mappers.kaplan_meier.masked.census import Census, each_move, just_before, places_of
from metafw_plugins.mappers.kaplan_meier.options import CENSORED, ENTRY, EVENT, MOVES, FollowUp, Options
from metafw_plugins.mappers.summaries import sums_by

# Over all intervals and groups.
_MOST_COUNTS = 2**15
_DIGITS = 16


def roundest(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """From each `low` to below its `high`: a multiple of the largest of 500, 100, 50 and so on; and that step."""
    found, steps = low.copy(), np.zeros(len(low))
    if largest := np.abs([low, high]).max(initial=0):
        top = math.ceil(math.log10(largest))
        for power in range(top, max(top - 2 * _DIGITS, -290), -1):
            # Parsed, so that every site finds the same.
            scale, part = float(f"1e{max(power, 0)}"), float(f"1e{max(-power, 0)}")
            for size in (5, 1):
                for multiple in np.floor(low * part / scale / size) + np.arange(2)[:, None]:
                    points = multiple * size * scale / part + 0.0
                    new = (steps == 0) & (points >= low) & (points < high)
                    found[new], steps[new] = points[new], size * scale / part
    return found, steps


@attrs.frozen(eq=False, kw_only=True)
class Intervals:
    """Runs of the census's places, for one move after another. Each has enough rows, or all that its move has.

    An interval begins at its `move`'s `first` place. `rank` orders the edges at which they begin, from the best.
    """

    census: Census
    move: Indices
    first: Indices
    rank: Indices

    @classmethod
    def of(cls, census: Census, reported: Sequence[Floats], groups: int, least: float) -> "Intervals":
        """The `reported` times are the best edges, in the order of their sets."""
        present = np.flatnonzero(census.counts.any(axis=1))
        most = _MOST_COUNTS // (groups * len(present))
        firsts = [_firsts(census, move, reported, least, most) for move in present.tolist()]
        return cls(
            census=census,
            move=np.repeat(present, [len(own) for own in firsts]),
            first=np.concatenate([np.sort(own) for own in firsts]),
            rank=np.concatenate([np.argsort(own) for own in firsts]),
        )

    @property
    def index(self) -> Indices:
        """By moves and places. It means nothing where the census has no row."""
        places, moves = np.meshgrid(self.census.places, np.arange(len(MOVES)))
        return self.locator.intervals_of(moves, places)

    @property
    def locator(self) -> "Locator":
        return Locator(self.census.edges, self.move, self.census.places[self.first])

    def cells(self, counts: Floats, least: float) -> Indices:
        """Given the rows by intervals and groups, each one's cell. A few censored rows join the last events."""
        cells, used = np.zeros(counts.shape, np.int64), 0
        for group, rows in enumerate(counts.T):
            for move in (move for move in (*MOVES[EVENT:ENTRY], CENSORED, ENTRY) if rows[self.move == move].any()):
                own = np.flatnonzero(self.move == move)
                kept = _kept(np.argsort(self.rank[own]), rows[own], least)
                used -= move == CENSORED and rows[own].sum() < least and bool(rows[self.move != ENTRY].sum() >= least)
                cells[own, group] = used + np.searchsorted(np.sort(kept), np.arange(len(own)), "right")
                used += len(kept) + 1
        return cells


def _firsts(census: Census, move: int, reported: Sequence[Floats], least: float, most: int) -> Indices:
    """The places at which a move's intervals begin, from the best edge to the worst."""
    own = np.flatnonzero(census.counts[move])
    rows, low, high = census.counts[move, own], census.least[own], census.greatest[own]
    # A curve at a time needs the events until then, and the number at risk needs all that happened before it.
    sides = [
        side for times in reported for side in (times, just_before(times))[:: -1 if move in (CENSORED, ENTRY) else 1]
    ]
    stated = np.searchsorted(high, np.concatenate(sides), "right")
    passing = rows >= least
    others = 1 + np.lexsort((-roundest(high[:-1], low[1:])[1], ~(passing[1:] | passing[:-1])))
    if len(others) > most:
        others = others[np.sort(np.unique(np.floor(most * np.cumsum(rows)[others] / rows.sum()), return_index=True)[1])]
    return np.asarray(own[np.append(0, _kept(np.append(stated, others), rows, least))])


def _kept(edges: Indices, rows: Floats, least: float) -> Indices:
    """Those that leave enough rows on both sides when tried in this order, and still in it. Edge k is before row k."""
    passed = np.append(0.0, np.cumsum(rows))
    edges = edges[np.sort(np.unique(edges, return_index=True)[1])]
    kept = kept_edges(edges.astype(float), passed[edges], passed[-1], lambda n: bool(n >= least))
    return edges[np.isin(edges, kept)]


@attrs.frozen(eq=False)
class Locator:
    """How a site finds a row's interval: each is of a move, and `starts` at a place among the `edges`."""

    edges: Floats
    moves: Indices
    starts: Indices

    def intervals_of(self, moves: Indices, places: Indices) -> Indices:
        size = 2 * len(self.edges) + 1
        return np.maximum(np.searchsorted(self.moves * size + self.starts, moves * size + places, "right") - 1, 0)

    def of(self, moves: FollowUp) -> Indices:
        return self.intervals_of(moves.ending, places_of(self.edges, moves.time))


@metafw.statistic
class GroupCounts:
    rows: Floats = metafw.summed(Over("cells", "each group's part of the events, or other rows, in periods of time"))
    moments: Floats = metafw.summed(Over("cells", "the mean and spread of the times in some short periods"))


@attrs.frozen(eq=False)
class CountGroups(metafw.Question[GroupCounts]):
    """By intervals and groups; and at the `probed` places, the moments that show a tie."""

    premerged: ClassVar[bool] = True

    locator: Locator
    probed: Indices

    def answer(self, mapper: Options, data: Partition) -> GroupCounts:
        moves, groups = each_move(mapper.follow_up(data)), len(mapper.curve_names(data.schema))
        counts, places = mapper.observations(moves.weights), places_of(self.locator.edges, moves.time)
        rows = sums_by(self.locator.of(moves) * groups + moves.group, counts, len(self.locator.starts) * groups)
        chosen = np.isin(places, self.probed)
        distances = moves.time[chosen] - self.locator.edges[places[chosen] // 2]
        index = np.searchsorted(self.probed, places[chosen])
        moments = [sums_by(index, counts[chosen] * distances**k, len(self.probed)) for k in (1, 2)]
        return GroupCounts(rows.reshape(-1, groups), np.array(moments))


@metafw.statistic
class Weights:
    sums: Floats = metafw.summed(Over("cells", "sums of a group's weights, and of their squares, in periods of time"))


@attrs.frozen(eq=False)
class SumWeights(metafw.Question[Weights]):
    """Σw and Σw² in cells, whose `numbers` are given by intervals and groups."""

    premerged: ClassVar[bool] = True

    locator: Locator
    numbers: Indices

    def answer(self, mapper: Options, data: Partition) -> Weights:
        moves = each_move(mapper.follow_up(data))
        cells, size = self.numbers[self.locator.of(moves), moves.group], int(self.numbers.max()) + 1
        return Weights(np.array([sums_by(cells, own, size) for own in (moves.weights, moves.variance_weights)]))
