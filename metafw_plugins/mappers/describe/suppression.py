"""A site's table of groups by levels, with its small cells hidden so that the margins do not give them back.

A small cell could be any of 1 to 4. So could its share in three large cells, at the other corners of a rectangle that
keeps every margin. What is sent is the table with the middle of that range in its place, and each cell's range. So it
is the same whichever of those counts is true, except at the border between two choices of corners.
"""

from collections.abc import Iterator

import attrs
import numpy as np

import metafw
from metafw import Floats, Over
from metafw_plugins.mappers.describe.pooled import with_overall
from metafw_plugins.mappers.intervals import own, small
from metafw_plugins.mappers.summaries import ratio

_COUNTS = Over("cells", "the rows at each level by group, with ranges that hide each small count")


@metafw.statistic
class Table:
    """`sums` is slots by levels by (observations, Σw, Σw²). `bounds` has the least and the most observations.

    Like all bounds, they are of all rows and then of each group.
    """

    sums: Floats = own(_COUNTS)
    bounds: Floats = own(_COUNTS)

    @property
    def exact(self) -> Floats:
        """The counts that are not hidden."""
        return np.asarray(self.bounds[0][self.bounds[0] == self.bounds[1]])


@attrs.frozen(eq=False)
class Move:
    """A hidden cell of up to `most` rows. `signs` is how each cell changes with it."""

    slot: int
    level: int
    most: float
    signs: Floats


def suppressed(sums: Floats, least: int) -> Table:
    """Where a group is too small to hide a cell in, the groups are not told apart; and failing that, the levels."""
    if table := _hidden(sums, least):
        return table
    whole, sizes = sums.sum(axis=0, keepdims=True), sums.sum(axis=1, keepdims=True)
    n, groups = sizes[..., 0].sum(), with_overall(sizes[..., 0])
    if not (overall := _hidden(whole, least)):
        levels = np.ones(whole.shape[:2])
        overall = Table(np.ones_like(whole), np.array([0 * levels, n * levels]))
    low, high = overall.bounds
    shares = overall.sums / overall.sums.sum(axis=1, keepdims=True)
    return Table(sizes * shares, np.array([np.maximum(low - (n - groups), 0), np.minimum(high, groups)]))


def hiding_moves(sums: Floats, least: int) -> list[Move] | None:
    """None if the small cells cannot be hidden. Only the counts decide.

    The last level is of the missing values. It takes up no change if others can, since every share depends on it.
    """
    levels = sums.shape[1]
    tried = (list(_moves(sums[..., 0], least, partners)) for partners in (levels - 1, levels))
    return next((moves for moves in tried if _moved(sums, moves, least)), None)


def _hidden(sums: Floats, least: int) -> Table | None:
    return None if (moves := hiding_moves(sums, least)) is None else _moved(sums, moves, least)


def _moved(sums: Floats, moves: list[Move], least: int) -> Table | None:
    counts = sums[..., 0]
    usual = ratio(sums.sum(axis=1), counts.sum(axis=1, keepdims=True), 0.0)
    middle, bounds = sums.copy(), np.array([with_overall(counts)] * 2)
    for move in moves:
        cell = sums[move.slot, move.level]
        middle += move.signs[..., None] * ((1 + move.most) / 2 * usual[move.slot] - cell)
        bounds += np.sort([with_overall(move.signs) * (end - cell[0]) for end in (1, move.most)], axis=0)
    # A cell that is known to be large must stay so whatever the hidden counts, or that would narrow them.
    lowest = bounds[0, 1:] if len(sums) > 1 else bounds[0]
    large = np.any([move.signs != 0 for move in moves], axis=0) if moves else np.zeros(counts.shape, bool)
    for move in moves:
        large[move.slot, move.level] = False
        if move.signs[move.slot].sum():
            return None
    if np.any(lowest[large[-len(lowest) :]] < least):
        return None
    return Table(np.maximum(middle, 0), bounds)


def _moves(counts: Floats, least: int, partners: int) -> Iterator[Move]:
    """A hidden cell's rows are traded with the largest cell of its slot, among the first so many levels."""
    hidden = np.zeros(counts.shape)
    for level in np.flatnonzero(small(counts, least).any(axis=0)).tolist():
        rare, largest = small(counts[:, level], least), counts[:, level].argmax()
        spare = least * (rare.sum() + 1) - rare.sum()
        # The level has no cell to take up the change, so its total is hidden, and its largest cell among the others.
        if not rare[largest] and counts[largest, level] + counts[rare, level].sum() < spare:
            rare[largest] = True
            hidden[rare, level] = spare
        else:
            hidden[rare, level] = least - 1
    shown = np.where(hidden > 0, 0.0, counts)
    for slot, level in np.argwhere(hidden).tolist():
        signs, partner, other = (
            np.zeros(counts.shape),
            shown[slot, : max(partners, 1)].argmax(),
            counts[:, level].argmax(),
        )
        signs[slot, partner] = -1.0 * (shown[slot, partner] > 0)
        signs[slot, level] = 1
        if shown[other, level] and shown[other, partner] - counts[slot, level] >= least:
            signs[other, level], signs[other, partner] = -1, 1
        yield Move(slot, level, hidden[slot, level], signs)
