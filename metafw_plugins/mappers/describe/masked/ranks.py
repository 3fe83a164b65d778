"""One number in one group, as its grid has it: which cells to split, which to leave out, and which to weigh."""

from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Indices, Mask
from metafw_plugins.mappers.describe.at_site import SOLVABLE
from metafw_plugins.mappers.describe.pooled import QUARTERS
from metafw_plugins.mappers.grid import Grid
from metafw_plugins.mappers.intervals import Spread, small
from metafw_plugins.mappers.summaries import sums_by

# Without a limit, rows are first parted from each other. Only those at a quartile are then pinned down.
_TWO_ROWS = 1.5


def ranks_of_quartiles(n: float) -> Floats:
    """Those below and above each, between which type 7 interpolates; a little wider, for the rounding of weights."""
    positions = 1 + QUARTERS * max(n - 1, 0)
    return np.array([np.minimum(np.floor(positions), n) - 0.01, np.ceil(positions)])


def near_quartiles(grid: Grid, least: int) -> Mask:
    """The cells that hold one, and the neighbours that may have to join them to make up an interval."""
    passed = np.cumsum(rows := grid.counts[:, 0])
    below, above = ranks_of_quartiles(passed[-1])[..., None]
    return np.asarray(np.any((passed >= below - 2 * least) & (passed - rows < above + 2 * least), axis=0))


def has_few_values(grid: Grid, least: int) -> bool:
    """Whether, as far as its cells tell, the mean and the SD could give away the values of a few rows."""
    rows = grid.parted().counts[:, 0]
    return len(rows) <= SOLVABLE or (rows.max() >= least and rows.sum() - rows.max() < least)


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Ranked:
    """Neighbouring cells make up intervals of at least `least` rows, which have these `ends`.

    An interval is only ever divided, so two rounds' intervals never differ by a few rows. Each was drawn, or is about
    to be, with its `size` in rows as the aim; the `pending` ones are those to divide next.
    """

    grid: Grid
    least: int
    whole: bool
    ends: Floats = attrs.field(factory=lambda: np.array([np.inf]))
    sizes: Floats = attrs.field(factory=lambda: np.array([np.inf]))
    pending: Mask = attrs.field(factory=lambda: np.zeros(1, bool))

    @cached_property
    def parted(self) -> Grid:
        return self.grid.parted()

    @cached_property
    def trimmed(self) -> Mask:
        """The parted cells whose values the moments would single out."""
        rare = small(rows := self.parted.counts[:, 0], self.least)
        telling = rows[rare].sum() < self.least or self.parted.exact.all()
        return rare & (telling and has_few_values(self.grid, self.least))

    @cached_property
    def kept(self) -> Grid:
        return self.parted.only(~self.trimmed)

    @cached_property
    def within(self) -> Indices:
        """Each kept cell's interval."""
        return np.searchsorted(self.ends, self.kept.high)

    @cached_property
    def rows(self) -> Floats:
        """By interval."""
        return sums_by(self.within, self.kept.counts[:, 0], len(self.ends))

    @property
    def centre(self) -> float:
        """A round number among the middle values."""
        passed = np.cumsum(rows := self.kept.counts[:, 0])
        median = np.searchsorted(passed, passed[-1] / 2)
        cell = median if rows[median] >= self.least else np.abs(passed - passed[-1] / 2).argmin()
        return float(self._bounds[1, cell])

    @cached_property
    def _bounds(self) -> Floats:
        """The least and the most that each kept cell's values can be."""
        low, high = self.kept.low, self.kept.high
        inner = [np.floor(low) + 1, np.floor(high)] if self.whole else [low, np.nextafter(high, np.inf)]
        return np.where(self.kept.exact, high, inner)

    @cached_property
    def _interval_bounds(self) -> Floats:
        first = np.searchsorted(self.within, np.arange(len(self.ends)))
        return np.array([self._bounds[0, first], self._bounds[1, np.append(first[1:], 0) - 1]])

    def divisible_near(self, low: Floats, high: Floats) -> Mask:
        """The intervals that reach into any of these ranges, and could be finer."""
        starts, ends = self._interval_bounds
        near = np.any((starts[:, None] <= high) & (ends[:, None] >= low), axis=1)
        return np.asarray(near & (starts < ends) & (self.sizes > self.least))

    def aiming(self, pending: Mask, parts: int) -> "Ranked":
        """With these intervals about to be divided, into so many at most."""
        rows = sums_by(np.searchsorted(self.ends, self.parted.high), self.parted.counts[:, 0], len(self.ends))
        aims = np.where(rows <= max(parts * self.least, 1), self.least, np.maximum(rows / parts, _TWO_ROWS))
        return attrs.evolve(self, sizes=np.where(pending, aims, self.sizes), pending=pending)

    def too_full(self, grid: Grid) -> Mask:
        """The cells of a finer grid that have more rows than their interval is to be divided into."""
        within = np.searchsorted(self.ends, np.nextafter(grid.high, -np.inf))
        return np.asarray(self.pending[within] & (grid.inside[:, 0] >= self.sizes[within]))

    def divided(self) -> "Ranked":
        ends = [
            np.append(self._inner_ends(k), end) if self.pending[k] else np.array([end])
            for k, end in enumerate(self.ends)
        ]
        sizes = np.repeat(self.sizes, list(map(len, ends)))
        return attrs.evolve(self, ends=np.concatenate(ends), sizes=sizes, pending=np.zeros(len(sizes), bool))

    def _inner_ends(self, interval: int) -> Floats:
        """A cell that has enough rows stays alone if it can."""
        cells, size = self.kept.only(self.within == interval), np.floor(self.sizes[interval])
        large = cells.counts[:, 0] >= size
        beside = cells.high[large | np.roll(large, -1)]
        return cells.merged(lambda rows: bool(rows[0] >= size), beside).high[:-1]

    def spread(self, mean: float, variance: float, weights: Floats | None, *, sure: bool) -> Spread:
        """Cells share their interval's `weights` by their rows. So that is all that is `sure` of a weighted one.

        A small cell is given as its whole interval, and the least or the greatest value not at all.
        """
        rows, around = self.kept.counts[:, 0], self._interval_bounds.copy()
        rare = small(rows, self.least)
        for side, end in ((0, 0), (1, -1)):
            if rare[end] and self.kept.exact[end]:
                around[side, end] = np.inf * (2 * side - 1)
        low, high = np.where(rare | (sure and weights is not None), around[:, self.within], self._bounds)
        return Spread(
            mean=mean,
            variance=variance,
            low=low,
            high=high,
            counts=rows,
            weights=rows if weights is None else rows * (weights / self.rows)[self.within],
            whole=self.whole,
        )
