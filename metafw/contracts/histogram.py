"""Sums by value in bounded memory, for whatever rests on the order of all rows: quantiles, risk sets, ranks.

Up to a limit, each distinct value has a cell. Past it, floats are read as whole numbers in the same order, and values
that differ only in their last bits share one. The cells do not depend on how the rows were divided. A further round
splits those that matter.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.exposure import Over
from metafw.contracts.statistic import key, keyed, largest, statistic
from metafw.foundation.arrays import Floats, Indices, Keys, Mask

_LEAST_PARTS = 8
_ENDS = Over("one row", "the least and greatest value in each range")
_FINENESS = Over("no row", "how fine the ranges are")


@attrs.frozen(eq=False)
class Ranges:
    """The values to count, in at most `most` cells: closed intervals that are in order and do not overlap."""

    most: int
    low: Floats = attrs.field(factory=lambda: np.array([-np.inf]))
    high: Floats = attrs.field(factory=lambda: np.array([np.inf]))

    def hold(self, values: Floats) -> Mask:
        """None holds NaN."""
        if len(self.low) == 1:
            return np.asarray((values >= self.low[0]) & (values <= self.high[0]))
        return np.asarray(values <= np.append(self.high, np.nan)[Histogram.cells_of(values, self.low)])


@statistic(kw_only=True)
class Histogram:
    """Cells in order, with the `least` and `greatest` value in each. `sums` is cells by groups by tallies.

    A cell holds the 2 ** `shift` places from its key on, counted in steps from the `origins` of its range.
    """

    keys: Keys = key(_ENDS)
    origins: Keys = keyed(np.minimum, over=_ENDS)
    least: Floats = keyed(np.minimum, over=_ENDS)
    greatest: Floats = keyed(np.maximum, over=_ENDS)
    sums: Floats = keyed(over=Over("cells", "the rows in each range of values"))
    shift: int = largest(_FINENESS)
    most: int = largest(_FINENESS)

    @classmethod
    def of(
        cls,
        values: Floats,
        ranges: Ranges,
        tallies: Sequence[Floats | None] = (None,),
        groups: Indices | None = None,
        group_count: int = 1,
    ) -> "Histogram":
        """A tally has a number for each row, or is None to count the rows."""
        rows = slice(None) if (held := ranges.hold(values)).all() else np.flatnonzero(held)
        distinct = (ordered := np.sort(values[rows]))[_starts(ordered)] + 0.0
        origins = np.repeat(_places(ranges.low), np.diff(np.searchsorted(distinct, ranges.low), append=len(distinct)))
        shift = _least_shift(places := _places(distinct), origins, ranges.most)
        first = np.flatnonzero(_starts(keys := _rounded(places, origins, shift)))
        cells = cls.cells_of(values[rows], distinct[first])
        slots = cells if groups is None else cells * group_count + groups[rows]
        sums = [np.bincount(slots, None if own is None else own[rows], len(first) * group_count) for own in tallies]
        return cls(
            keys=keys[first],
            origins=origins[first],
            least=distinct[first],
            greatest=np.maximum.reduceat(distinct, first),
            sums=np.stack(sums, axis=-1, dtype=float).reshape(len(first), group_count, len(tallies)),
            shift=shift,
            most=ranges.most,
        )

    @staticmethod
    def cells_of(values: Floats, least: Floats) -> Indices:
        """Given where the cells begin, each value's own. One that is below them all gets -1."""
        return (kernels.bins_of(np.ascontiguousarray(values), np.ascontiguousarray(least)) - 1) >> 1

    def aligned(self, other: "Histogram") -> "Histogram":
        return self._coarser(other.shift)

    def reduced(self) -> "Histogram":
        return self._coarser(_least_shift(self.keys, self.origins, self.most))

    def _coarser(self, shift: int) -> "Histogram":
        if shift <= self.shift:
            return self
        first = np.flatnonzero(_starts(keys := _rounded(self.keys, self.origins, shift)))
        return attrs.evolve(
            self,
            keys=keys[first],
            origins=self.origins[first],
            least=self.least[first],
            greatest=np.maximum.reduceat(self.greatest, first),
            sums=np.add.reduceat(self.sums, first),
            shift=shift,
        )

    @property
    def mixed(self) -> Mask:
        """The cells that hold more than one value."""
        return self.least < self.greatest

    def to_split(self, urgency: Floats | Mask) -> Ranges | None:
        """The mixed cells whose urgency is above zero, if any; or as many of the most urgent as one round can split."""
        wanted = np.flatnonzero(self.mixed & (urgency > 0))
        first = np.argsort(-urgency[wanted].astype(float), kind="stable")[: self.most // _LEAST_PARTS]
        chosen = np.sort(wanted[first])
        return Ranges(self.most, self.least[chosen], self.greatest[chosen]) if len(chosen) else None

    def refined(self, finer: "Histogram") -> "Histogram":
        """With the answer to `to_split` in the place of those cells. It is for reading, and merges no further."""
        kept = ~np.isin(self.least, finer.least)
        order = np.argsort(np.append(self.least[kept], finer.least), kind="stable")
        fields: dict[str, Any] = {
            name: np.concatenate([getattr(self, name)[kept], getattr(finer, name)])[order]
            for name in ("keys", "origins", "least", "greatest", "sums")
        }
        return attrs.evolve(self, **fields)

    def quantiles(self, shares: Floats, counts: Floats) -> tuple[Floats, Mask]:
        """R's type 7, given each cell's rows; and the cells that they rest on. They are exact once none is mixed."""
        passed, resting = np.cumsum(counts), np.zeros(len(counts), bool)
        if not counts.any():
            return np.full(len(shares), np.nan), resting
        positions = 1 + shares * max(passed[-1] - 1, 0)
        # Weights that were scaled to sum to the rows fall short of a whole number by rounding.
        slack = min(1e-10 * passed[-1], 1e-3)
        ranks = np.minimum([np.floor(positions), np.ceil(positions)], passed[-1]) - slack
        resting[cells := np.searchsorted(passed, ranks)] = True
        below, above = self.least[cells]
        return below + (above - below) * (positions % 1), resting


def _places(values: Floats) -> Keys:
    """A negative number has all its bits flipped, and any other only its sign."""
    bits = (values + 0.0).view(np.int64)
    return (bits ^ ((bits >> 63) | np.iinfo(np.int64).min)).view(np.uint64)


def _rounded(places: Keys, origins: Keys, shift: int) -> Keys:
    return origins + ((places - origins) >> np.uint64(shift) << np.uint64(shift))


def _starts(keys: Keys | Floats) -> Mask:
    return np.append(True, keys[1:] != keys[:-1])[: len(keys)]


def _least_shift(places: Keys, origins: Keys, most: int) -> int:
    """Neighbours share a cell once the highest bit in which they differ is gone, unless their ranges differ."""
    if len(places) <= most:
        return 0
    steps = places - origins
    differences = np.where(origins[1:] == origins[:-1], steps[1:] ^ steps[:-1], ~np.uint64(0))
    return int(np.partition(differences, -most)[-most]).bit_length()
