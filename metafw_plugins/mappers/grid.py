"""Values counted in cells between round numbers, where only totals over sites are known.

No key, and no least or greatest value, can be masked. So all sites count their rows on one grid: first by sign and
order of magnitude, and then more finely wherever the totals show many rows. The rows that lie on an edge are counted
apart, which makes whole numbers and short decimals exact.
"""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Mask, Over, Rounds
from metafw_plugins.mappers.intervals import kept_edges

# A value this near an edge, as a share of itself, is on it: 0.1 + 0.2 is 0.3.
_SLACK = 1e-13
_LARGEST = float(np.finfo(float).max)
# Parsed, since `10.0 ** k` may differ between two sites' machines in its last bit.
_POWERS = {k: float(f"1e{k}") for k in range(-290, 309)}
_MAGNITUDES = np.array([*(_POWERS[k] for k in range(-9, 16)), _LARGEST])
_DECADES = np.array([*(-power for power in reversed(_POWERS.values())), *_POWERS.values()])
_MOST_DIGITS = 4
# Of one round. Under masks a fraction takes the room of eight whole numbers.
_MOST_CELLS, _MOST_COUNTS, _FRACTION = 20_000, 300_000, 8
# Time stamps share their first digits, so rounds go on while one cell has this share of a column.
_CROWDED, _SPARE_ROUNDS = 0.25, 4
# A cell as narrow as this share of its values is taken for a tie, such as 1/3, which is worth no such round.
_TIED = 2e-8
_COUNTS = Over("count", "the rows between round numbers, and on them")


def cell_of(edges: Floats, values: Floats) -> Indices:
    """For each value, the first of these rising upper edges that it does not exceed."""
    return np.searchsorted(edges, values * (1 - _SLACK * np.sign(values)))


def piece_of(edges: Floats, values: Floats) -> Indices:
    """The same, given the edges of a grid that is `parted`."""
    cells, padded = cell_of(edges, values), np.append(edges, [np.nan, np.nan])
    own, following = padded[cells], padded[cells + 1]
    return np.asarray(cells + ((np.nextafter(own, np.inf) == following) & _reach(values, following)))


def _reach(values: Floats, edges: Floats) -> Mask:
    return np.asarray(edges <= values + _SLACK * np.abs(values))


@attrs.frozen(eq=False)
class Column:
    """A site's values, each in one of so many `tallies` that share their cells. NaN, or a tally of -1, is not counted.

    `repeats` are frequency weights. Whether they are given must follow from the options, not from the rows.
    """

    values: Floats
    tally: Indices | None = None
    tallies: int = 1
    repeats: Floats | None = None

    def counted(self, edges: Floats) -> Floats:
        """The cells between the edges, by whether a row is inside or on the upper edge, by tallies."""
        tally = np.zeros(len(self.values), np.int64) if self.tally is None else self.tally
        cells = cell_of(edges, self.values)
        kept = (tally >= 0) & (cells > 0) & (cells < len(edges))
        cells = cells[kept]
        index = ((cells - 1) * 2 + _reach(self.values[kept], edges[cells])) * self.tallies + tally[kept]
        repeats = None if self.repeats is None else self.repeats[kept]
        counts = np.bincount(index, repeats, (len(edges) - 1) * 2 * self.tallies)
        return np.asarray(counts, float).reshape(-1, 2, self.tallies)


@metafw.statistic(kw_only=True)
class CellCounts:
    """A column that has repeats is among the `fractions`, until the totals have shown that no repeat is one."""

    whole: Mapping[str, Indices] = metafw.summed(_COUNTS)
    fractions: Mapping[str, Floats] = metafw.summed(_COUNTS)
    fractional: bool = metafw.largest(Over("no row", "whether the weights are whole numbers"))


@attrs.frozen(eq=False, kw_only=True)
class CountCells(metafw.Question[CellCounts]):
    """A subclass says what is counted, and `refined` fills in these fields.

    The first round has no `edges`. It counts every column by order of magnitude, and between the `stated` edges.
    """

    edges: Mapping[str, Floats] = attrs.field(factory=dict)
    stated: tuple[float, ...] = ()
    fractional: bool = True

    @abstractmethod
    def columns(self, mapper: Any, data: Any) -> Mapping[str, Column]:
        """With the same names and numbers of tallies at every site."""

    def asks_for(self, name: str) -> bool:
        return name in self.edges or not self.edges

    def edges_of(self, name: str) -> Floats:
        return self.edges[name] if self.edges else np.unique([*-_MAGNITUDES, 0.0, *_MAGNITUDES, *self.stated])

    def answer(self, mapper: Any, data: Any) -> CellCounts:
        columns = {name: own for name, own in self.columns(mapper, data).items() if self.asks_for(name)}
        counts = {name: column.counted(self.edges_of(name)) for name, column in columns.items()}
        repeats = {name: own.repeats for name, own in columns.items() if self.fractional and own.repeats is not None}
        return CellCounts(
            whole={name: own.astype(np.int64) for name, own in counts.items() if name not in repeats},
            fractions={name: counts[name] for name in repeats},
            fractional=any(np.any(own % 1) for own in repeats.values()),
        )


@attrs.frozen(eq=False, kw_only=True)
class Grid:
    """The cells (`low`, `high`] that have rows, in order. By cells and tallies, a row is `inside` or `on_edge`."""

    low: Floats
    high: Floats
    inside: Floats
    on_edge: Floats

    @classmethod
    def of(cls, edges: Floats, counted: Floats) -> "Grid":
        grid = cls(low=edges[:-1], high=edges[1:], inside=counted[:, 0], on_edge=counted[:, 1])
        return grid.only(np.flatnonzero(counted.any(axis=(1, 2))))

    @property
    def counts(self) -> Floats:
        return self.inside + self.on_edge

    @property
    def exact(self) -> Mask:
        """The cells whose rows all equal `high`."""
        return np.asarray(~self.inside.any(axis=1))

    def only(self, cells: Mask | Indices) -> "Grid":
        return Grid(**{name: own[cells] for name, own in attrs.asdict(self, recurse=False).items()})

    def replaced(self, split: Mask, finer: "Grid") -> "Grid":
        """With the finer cells in the place of those that were split."""
        parents = np.searchsorted(self.high, finer.high)
        return _together(self.only(~split), finer.only(split[parents] & (finer.low >= self.low[parents])))

    def parted(self) -> "Grid":
        """With the rows on each edge as a cell of their own."""
        below, none = np.nextafter(self.high, -np.inf), np.zeros_like(self.inside)
        inner, edges = attrs.evolve(self, high=below, on_edge=none), attrs.evolve(self, low=below, inside=none)
        return _together(inner.only(~self.exact), edges.only(np.flatnonzero(self.on_edge.any(axis=1))))

    def merged(self, passes: Callable[[Floats], bool], first: Sequence[float] | Floats = ()) -> "Grid":
        """Neighbours are joined, from the left, until each cell's tallies pass. A lone cell that is left may not.

        The edges in `first` are tried before the others. One that lies between two cells stands as the lower's edge.
        """
        if len(self.high) < 2:
            return self
        passed, every = np.cumsum(self.counts, axis=0), np.arange(len(self.high) - 1)
        stated = np.searchsorted(self.high, first, "right") - 1
        tried = np.concatenate([stated[np.isin(stated, every)], every])
        last = np.append(kept_edges(tried + 0.0, passed[tried], passed[-1], passes), len(every)).astype(np.int64)
        starts, before = np.append(0, last[:-1] + 1), self.counts
        before[last] = self.inside[last]
        return Grid(
            low=self.low[starts],
            high=self.high[last],
            inside=np.add.reduceat(before, starts),
            on_edge=self.on_edge[last],
        )


def _together(*parts: Grid) -> Grid:
    both = Grid(**{name: np.concatenate([getattr(own, name) for own in parts]) for name in attrs.fields_dict(Grid)})
    return both.only(np.argsort(both.high))


def refined(
    question: CountCells,
    fewest: float,
    *,
    rounds: int = 4,
    edges: Sequence[float] | Floats = (),
    rows: Callable[[str, Grid], Floats] | None = None,
) -> Rounds[dict[str, Grid]]:
    """Each column's grid, with these `edges` among its own. No cell with under `fewest` rows inside it is split.

    `rows` may say how many of each cell's are worth telling apart, if not all that are inside.
    """
    question = attrs.evolve(question, stated=tuple(map(float, edges)))
    answer = yield from metafw.ask(question)
    grids, question = _grids(question, answer), attrs.evolve(question, stated=(), fractional=answer.fractional)
    return (yield from further(question, grids, fewest, rounds=rounds - 1, rows=rows))


def further(
    question: CountCells,
    grids: Mapping[str, Grid],
    fewest: float,
    *,
    rounds: int,
    rows: Callable[[str, Grid], Floats] | None = None,
) -> Rounds[dict[str, Grid]]:
    """The rounds of `refined` after its first, from grids that are known already."""
    grids = dict(grids)
    for done in range(rounds + _SPARE_ROUNDS):
        worth = {name: rows(name, grid) if rows else grid.inside.sum(axis=1) for name, grid in grids.items()}
        if done >= rounds:
            worth = {name: own * _is_crowded(grids[name]) for name, own in worth.items()}
        if not (digits := _digits(grids, worth, fewest, _FRACTION if question.fractional else 1)):
            break
        question = attrs.evolve(question, edges={name: _finer(grids[name], own) for name, own in digits.items()})
        finer = _grids(question, (yield from metafw.ask(question)))
        grids |= {name: grids[name].replaced(own > 0, finer[name]) for name, own in digits.items()}
    return grids


def _grids(question: CountCells, answer: CellCounts) -> dict[str, Grid]:
    counts = {**answer.whole, **answer.fractions}
    return {name: Grid.of(question.edges_of(name), np.asarray(own, float)) for name, own in counts.items()}


def _is_crowded(grid: Grid) -> bool:
    wide = grid.high - grid.low > _TIED * np.abs(grid.high)
    return bool(grid.inside[wide].sum(axis=1).max(initial=0) > _CROWDED * grid.counts.sum())


def _digits(grids: Mapping[str, Grid], worth: Mapping[str, Floats], fewest: float, room: int) -> dict[str, Indices]:
    """How many more each cell gets: enough for pieces of about the `fewest` rows, or as many as a round can hold."""
    # What is left of the cell at zero has no powers of ten to split it by.
    worth = {
        name: np.where(grid.exact | (grid.high - grid.low <= _POWERS[-290]), 0.0, worth[name])
        for name, grid in grids.items()
    }
    aim, found = fewest if fewest > 1 else _POWERS[-_MOST_DIGITS], dict[str, Indices]()
    while True:
        steps = aim * np.array([_POWERS[k] for k in range(_MOST_DIGITS)])
        digits = {name: np.searchsorted(steps, own, "right") for name, own in worth.items() if np.any(own >= aim)}
        cells = {name: int(np.sum(10 ** own[own > 0])) for name, own in digits.items()}
        counts = sum(2 * room * own * grids[name].inside.shape[1] for name, own in cells.items())
        # So many tallies that no round is small enough must not stop the splitting.
        found = digits or found
        if sum(cells.values()) <= _MOST_CELLS and counts <= _MOST_COUNTS:
            return found
        aim *= 2


def _finer(grid: Grid, digits: Indices) -> Floats:
    split = digits > 0
    low, high = grid.low[split], grid.high[split]
    inner = itertools.starmap(_between, zip(low.tolist(), high.tolist(), digits[split].tolist(), strict=True))
    return np.unique(np.concatenate([low, high, *inner]))


def _between(low: float, high: float, digits: int) -> Floats:
    """The powers of ten inside a cell, or if there are none, the numbers that have so many more digits."""
    points = _DECADES[np.searchsorted(_DECADES, low, "right") : np.searchsorted(_DECADES, high)]
    if not len(points):
        # A width of 0.1 may have been rounded up. A step within the slack puts every value on an edge.
        power = max(_exponent(0.7 * (high - low)) + 1 - digits, _exponent(_SLACK * max(-low, high)), -290)
        step = _POWERS[power]
        multiples = np.arange(math.floor(low / step), math.ceil(high / step)) + 0.0
        points = multiples * step if power >= 0 else multiples / _POWERS[-power]
    return np.asarray(points[(points > low) & ~_reach(points, np.array(high))])


def _exponent(value: float) -> int:
    return int(f"{value:e}".partition("e")[2])
