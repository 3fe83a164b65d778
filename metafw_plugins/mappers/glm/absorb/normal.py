"""The crossed levels' normal matrix, with the nested factor swept out. It is sparse, and it merges."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from metafw import Floats, Indices, Over, key, keyed, largest, statistic
from metafw_plugins.mappers.glm.absorb.rows import SweptRows

# Entries in one answer, and products in making one, for each row of a partition and at least.
MOST_ENTRIES, _PRODUCTS_A_ROW, _FEW_PRODUCTS = 4_000_000, 50, 1e7
_MOST_FACTOR_ENTRIES = 3e7
# Of a level's weight. The matrix is singular, and each refinement undoes most of what this adds.
_RIDGE, _REFINEMENTS = 1e-10, 3
_SHARED = Over("one row", "which absorbed levels share rows")


@statistic(kw_only=True)
class Entries:
    """The upper triangle, each entry at the place row × levels + column. A matrix that is `too_large` has none."""

    places: Indices = key(_SHARED)
    values: Floats = keyed(over=_SHARED)
    too_large: bool = largest(Over("no row", "whether many absorbed levels share rows"), default=False)

    @classmethod
    def of(cls, rows: SweptRows) -> "Entries":
        from scipy import sparse

        size, (count, factors) = rows.point.table.size, rows.crossed.shape
        weights = np.ones(count) if rows.weights is None else rows.weights

        def summed_by(codes: Any, levels: int) -> Any:
            places = np.repeat(codes, factors), rows.crossed.ravel()
            return sparse.csr_array((np.repeat(weights, factors), places), shape=(levels, size))

        if factors == 1:
            matrix = sparse.diags_array(np.bincount(rows.crossed[:, 0], weights, size))
        else:
            matrix = sum(summed_by(levels, size) for levels in rows.crossed.T)
        if rows.nested:
            links, totals = summed_by(rows.nested.codes, len(rows.nested.keys)), rows.nested.totals(rows.weights)
            if np.sum(np.diff(links.indptr) ** 2.0) > max(_PRODUCTS_A_ROW * count, _FEW_PRODUCTS):
                return cls._refused()
            links.data /= np.repeat(np.sqrt(np.where(totals > 0, totals, np.inf)), np.diff(links.indptr))
            matrix = matrix - links.T.tocsr() @ links
        upper = sparse.triu(matrix, format="csr").sorted_indices().tocoo()
        return cls(places=upper.row.astype(np.int64) * size + upper.col, values=upper.data).reduced()

    @classmethod
    def _refused(cls) -> "Entries":
        return cls(places=np.zeros(0, np.int64), values=np.zeros(0), too_large=True)

    def reduced(self) -> "Entries":
        return self._refused() if self.too_large or len(self.places) > MOST_ENTRIES else self


@attrs.frozen(eq=False, slots=False)
class NormalMatrix:
    """In the driver. `weights` are the levels' own."""

    matrix: Any
    weights: Floats

    @classmethod
    def of(cls, entries: Entries, weights: Floats) -> "NormalMatrix":
        from scipy import sparse

        size = len(weights)
        upper = sparse.csr_array((entries.values, np.divmod(entries.places, size)), shape=(size, size))
        return cls((upper + sparse.triu(upper, 1).T).tocsr(), weights)

    @cached_property
    def cost_of_factorising(self) -> float:
        """In products with one column. The envelope under a banded order bounds the fill of a good one."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size, entries = len(self.weights), self.matrix.tocoo()
        position, first = np.argsort(reverse_cuthill_mckee(self.matrix, symmetric_mode=True)), np.arange(size)
        np.minimum.at(first, position[entries.row], position[entries.col])
        widths = np.arange(size, dtype=float) - first
        return np.inf if widths.sum() > _MOST_FACTOR_ENTRIES else float(widths @ widths / (2 * entries.nnz + 20 * size))

    @cached_property
    def _factor(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        ridged = self.matrix + sparse.diags_array(np.where(self.weights > 0, _RIDGE * self.weights, 1.0))
        return splu(ridged.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(self, sums: Floats) -> Floats:
        effects = np.zeros_like(sums)
        for _ in range(_REFINEMENTS):
            effects += self._factor.solve(sums - self.matrix @ effects)
        return effects
