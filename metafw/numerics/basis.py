"""Centred and scaled coordinates for θ.

A time stamp's raw information matrix is singular in floating point, so every fit works on columns
(x − centre) / scale. Shifting column j is made up for by the terms that `absorb[:, j]` names, usually the
intercept; those terms are never centred themselves.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from metafw.foundation.arrays import Floats


@attrs.frozen(eq=False)
class Basis:
    """`spread` is each column's root mean square about its centre: zero for a constant, one for a dummy."""

    centre: Floats
    spread: Floats

    @classmethod
    def raw(cls, size: int) -> "Basis":
        return cls(np.zeros(size), np.ones(size))

    @classmethod
    def pooled(cls, parts: Sequence[tuple["Basis", float]]) -> "Basis":
        """The basis of all rows, from each part's basis and size."""
        sizes = [size for _, size in parts]
        centres = np.array([basis.centre for basis, _ in parts])
        # Averaging differences keeps a constant column's centre exact.
        centre = centres[0] + np.average(centres - centres[0], axis=0, weights=sizes)
        squares = np.array([basis.spread for basis, _ in parts]) ** 2 + (centres - centre) ** 2
        return cls(centre, np.sqrt(np.average(squares, axis=0, weights=sizes)))

    @property
    def scale(self) -> Floats:
        return np.where(self.spread > 0, self.spread, 1.0)

    def repeated(self, times: int) -> "Basis":
        return Basis(np.tile(self.centre, times), np.tile(self.spread, times))

    def last(self, size: int) -> "Basis":
        """A design's terms are a model's last ones, after any thresholds or other quantiles."""
        return Basis(self.centre[len(self.centre) - size :], self.spread[len(self.spread) - size :])

    def to(self, other: "Basis", absorb: Floats) -> Floats:
        """The matrix that turns θ in this basis into the same model's θ in the other."""
        ours, theirs, shift = self.scale, other.scale, other.centre - self.centre
        matrix, moved = np.diag(theirs / ours), np.flatnonzero(shift)
        matrix[:, moved] += absorb[:, moved] * shift[moved] * (theirs[:, None] / ours[moved])
        return matrix
