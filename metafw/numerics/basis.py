"""Centred and scaled coordinates for θ.

A time stamp's raw information matrix is singular in floating point, so every fit works on columns
(x − centre) / scale. Shifting column j is made up for by the terms that `absorb[:, j]` names, usually the
intercept; those terms are never centred themselves.
"""

from collections.abc import Sequence
from typing import TypeAlias

import attrs
import numpy as np

from metafw.foundation.arrays import Floats, Indices
from metafw.numerics.linalg import LARGE, is_blank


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
        matrix = absorb * (other.centre - self.centre)
        matrix[np.diag_indices_from(matrix)] += 1.0
        return matrix * (other.scale[:, None] / self.scale)

    def jacobian(self, other: "Basis", absorb: Floats) -> "Jacobian":
        """The same matrix, only to multiply by. Where most terms are dummies, which no basis alters, that is quick."""
        moved = np.flatnonzero((self.centre != other.centre) | (self.spread != other.spread))
        if len(absorb) < max(LARGE, 3 * len(moved)):
            return self.to(other, absorb)
        columns = absorb[:, moved] * (other.centre - self.centre)[moved]
        columns[moved, np.arange(len(moved))] += 1.0
        return FewColumns(moved, columns * (other.scale[:, None] / self.scale[moved]))


@attrs.frozen(eq=False)
class FewColumns:
    """The identity matrix, but for the `columns` at the positions `moved`."""

    moved: Indices
    columns: Floats

    # So that an array on the left of @ leaves the product to this class.
    __array_ufunc__ = None

    def __matmul__(self, vector: Floats) -> Floats:
        others = np.array(vector, float)
        others[self.moved] = 0.0
        return np.asarray(others + self.columns @ vector[self.moved])

    def __rmatmul__(self, rows: Floats) -> Floats:
        product = np.array(rows, float, order="C")
        product[..., self.moved] = product @ self.columns
        return product


Jacobian: TypeAlias = Floats | FewColumns


def congruent(matrix: Floats, jacobian: Jacobian) -> Floats:
    """JᵀAJ"""
    if not isinstance(jacobian, FewColumns):
        return np.asarray(jacobian.T @ matrix @ jacobian)
    if is_blank(matrix):
        return matrix
    product = matrix @ jacobian
    product[jacobian.moved] = jacobian.columns.T @ product
    return product
