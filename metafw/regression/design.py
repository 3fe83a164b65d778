"""The design matrix: dense columns, and categorical ones that stay integer codes."""

import functools
from collections.abc import Callable
from typing import Protocol

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.needs import Schema
from metafw.contracts.summary import Evaluation
from metafw.foundation.arrays import Floats, Indices
from metafw.numerics.basis import Basis
from metafw.regression.terms import Block, Terms


class Values(Protocol):
    @property
    def rows(self) -> int: ...

    @property
    def schema(self) -> Schema: ...

    def numbers(self, column: str) -> Floats: ...

    def codes(self, column: str) -> Indices: ...


@attrs.frozen(eq=False)
class Design:
    """X, with its columns in the order of the terms. The kernel holds term j as its column `places[j]`."""

    matrix: kernels.Matrix
    places: Indices
    _plain_gram: list[Floats] = attrs.field(factory=list, init=False)

    @classmethod
    def dense(cls, columns: Floats) -> "Design":
        rows, size = columns.shape
        matrix = kernels.Matrix(np.ascontiguousarray(columns, float), np.empty((rows, 0), np.uint16), None, size)
        return cls(matrix, np.arange(size))

    @property
    def rows(self) -> int:
        return self.matrix.rows

    @property
    def size(self) -> int:
        return self.matrix.terms

    def predict(self, theta: Floats) -> Floats:
        """Xθ"""
        return self.matrix.predict(self._inward(theta))

    def predictions(self, thetas: Floats) -> Floats:
        """Xθ for each row θ of a matrix."""
        if self.matrix.slots.size:
            return np.array([self.predict(theta) for theta in thetas])
        return np.asarray(thetas[:, np.argsort(self.places)] @ self.matrix.dense.T)

    def score(self, u: Floats) -> Floats:
        """Xᵀu"""
        return self.matrix.score(u)[self.places]

    def scores(self, u: Floats) -> Floats:
        """Xᵀu for each row u of a matrix."""
        if self.matrix.slots.size:
            return np.array([self.score(row) for row in u])
        return self._columns(u @ self.matrix.dense)

    def gram(self, w: Floats | None = None) -> Floats:
        """Xᵀ diag(w) X"""
        if w is not None:
            return self._square(self.matrix.gram(w))
        if not self._plain_gram:
            self._plain_gram.append(self.gram(np.ones(self.rows)))
        return self._plain_gram[0].copy()

    def scatter(self, u: Floats, groups: Indices, count: int) -> Floats:
        """Σ uᵢxᵢ for each group; rows in a negative group are left out."""
        return self._columns(self.matrix.scatter(u, groups, count))

    def combine(self, u: Floats, starts: Indices, rows: Indices | None = None) -> Floats:
        """Σ u[k]·x[rows[k]] for each run starts[g] ≤ k < starts[g + 1]; without `rows`, row k itself."""
        return self._columns(self.matrix.combine(u, starts, rows))

    def block(self, rows: slice) -> Floats:
        """Some consecutive rows as a plain array, dummy columns included."""
        chosen = np.arange(*rows.indices(self.rows))
        return self.combine(np.ones(len(chosen)), np.arange(len(chosen) + 1), chosen)

    def glm(
        self,
        theta: Floats,
        y: Floats,
        *,
        family: str,
        link: str,
        weights: Floats | None = None,
        offset: Floats | None = None,
        variability: bool = False,
        quasi: bool = False,
        misfit: bool = False,
        repeats: bool = True,
    ) -> Evaluation:
        """A GLM's loss, score, expected information and variability by row, fused in one pass.

        A `quasi` fit of counts has a dispersion. `misfit` adds the sums that tell whether it needs one. `repeats` is
        as in `Sample`, except that V takes the weights as frequencies regardless.
        """
        sums = np.zeros(3) if misfit else None
        inputs = self._inward(theta), y, weights, offset, family, link, variability
        loss, pearson, score, sensitivity, outer = self.matrix.glm(*inputs, pearson=quasi, misfit=sums, repeats=repeats)
        n = float(weights.sum() if weights is not None and repeats else self.rows)
        return Evaluation(
            n=n,
            score=score[self.places],
            sensitivity=self._square(sensitivity),
            variability=None if outer is None else self._square(outer),
            loss=loss,
            pearson=pearson if quasi or family in ("gaussian", "gamma") else None,
            units=n,
            sums={} if sums is None else {"misfit": sums},
        )

    def negative_binomial(
        self, theta: Floats, y: Floats, weights: Floats | None, offset: Floats | None, alpha: float
    ) -> tuple[float, Floats, Floats, Floats]:
        """The loss at a variance of μ + αμ², its sums for α, the score and the expected information."""
        loss, sums, score, sensitivity = self.matrix.negative_binomial(self._inward(theta), y, weights, offset, alpha)
        return loss, sums, score[self.places], self._square(sensitivity)

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """xᵀAx for each row x, where A is symmetric."""
        order = np.argsort(self.places)
        return self.matrix.quadratic_forms(np.ascontiguousarray(matrix[np.ix_(order, order)]))

    def smoothed_quantile(
        self, theta: Floats, y: Floats, weights: Floats | None, tau: float, width: float
    ) -> tuple[float, Floats, Floats]:
        """Loss, score and sensitivity of the check loss convolved with a logistic density of scale `width`."""
        loss, _, score, sensitivity, _ = self.matrix.smoothed_quantile(self._inward(theta), y, weights, tau, width)
        return loss, score[self.places], self._square(sensitivity)

    def leverage_proxy(self, diagonal: Floats) -> Floats:
        """Σⱼ xᵢⱼ² / diagonal[j] for each row: the leverage, were the columns orthogonal."""
        x, inverse = self.matrix, np.append(self._inward(1 / diagonal), 0.0)
        coded = inverse[x.slots] if x.factors is None else inverse[x.slots] * x.factors**2
        dense: Floats = np.einsum("ij,ij,j->i", x.dense, x.dense, inverse[: x.dense.shape[1]])
        return np.asarray(dense + coded.sum(axis=1))

    def unit_moments(self, weights: Floats, starts: Indices | None, centre: Floats, scale: Floats) -> Floats:
        """`Matrix.unit_moments`, in the order of the terms."""
        moments = self.matrix.unit_moments(weights, starts, self._inward(centre), self._inward(scale))
        return np.hstack([moments[:, self.places], moments[:, self.size :]])

    def take(self, rows: Indices) -> "Design":
        x = self.matrix
        factors = None if x.factors is None else x.factors[rows]
        return Design(kernels.Matrix(x.dense[rows], x.slots[rows], factors, x.terms), self.places)

    def select(self, terms: Indices) -> "Design":
        """The design with only these terms, in this order."""
        x, kept = self.matrix, np.sort(self.places[terms])
        renumbered = np.full(x.terms + 1, len(kept), np.uint16)
        renumbered[kept] = np.arange(len(kept))
        dense = x.dense.take(kept[kept < x.dense.shape[1]], axis=1)
        matrix = kernels.Matrix(dense, renumbered[x.slots], x.factors, len(kept))
        return Design(matrix, renumbered[self.places[terms]].astype(np.int64))

    def _inward(self, theta: Floats) -> Floats:
        placed = np.empty(self.size)
        placed[self.places] = theta
        return placed

    def _square(self, matrix: Floats) -> Floats:
        return self._columns(self._columns(matrix).T)

    def _columns(self, matrix: Floats) -> Floats:
        in_order = bool(np.all(self.places[1:] > self.places[:-1]))
        return matrix if in_order else matrix.take(self.places, axis=1)


def build_design(
    terms: Terms, values: Values, weights: Floats | None = None, basis: Basis | None = None
) -> tuple[Design, Basis]:
    """The design in the given basis, or else in these rows' own."""
    products = {block: _product(block, values) for block in terms.blocks if block.numeric or not block.factors}
    if basis is None:
        basis = _own_basis(terms, products, weights, terms.centred)
    dense = [block for block in terms.blocks if not block.factors]
    coded = [block for block in terms.blocks if block.factors]
    places = np.argsort([term for block in dense + coded for term in block.terms])
    chosen = [block.start for block in dense]
    columns = [products[block] for block in dense]
    matrix = kernels.interleave(columns, values.rows, basis.centre[chosen], basis.scale[chosen])
    slots = np.empty((values.rows, len(coded)), np.uint16)
    factors = np.ones(slots.shape) if any(block.numeric for block in coded) else None
    for position, block in enumerate(coded):
        slots[:, position] = np.append(places[block.terms], len(places)).astype(np.uint16).take(_cells(block, values))
        if factors is not None and block.numeric:
            factors[:, position] = (products[block].values() - basis.centre[block.start]) / basis.scale[block.start]
    return Design(kernels.Matrix(matrix, slots, factors, len(places)), places), basis


def term_moments(terms: Terms, values: Values, weights: Floats | None) -> Basis:
    """Each numeric term's mean and standard deviation, even where the model does not let it be centred."""
    products = {block: _product(block, values) for block in terms.blocks if block.numeric}
    return _own_basis(terms, products, weights, lambda block: True)


def _product(block: Block, values: Values) -> kernels.Packed:
    # Stored rows can give a column without widening it, which spares as much memory as the design itself takes.
    if len(block.numeric) == 1 and hasattr(values, "packed"):
        return kernels.Packed.of(values.packed(block.numeric[0]))
    columns = [values.numbers(name) for name in block.numeric] or [np.ones(values.rows)]
    return kernels.Packed.of(np.ascontiguousarray(functools.reduce(np.multiply, columns), float))


def _cells(block: Block, values: Values) -> Indices:
    """Each row's term within the block, or -1 where a factor is at its reference level."""
    cells, stride = values.codes(block.factors[0]) - block.first_levels[0], 1
    for k, name in enumerate(block.factors[1:], 1):
        stride *= len(values.schema.levels[block.factors[k - 1]]) - block.first_levels[k - 1]
        codes = values.codes(name) - block.first_levels[k]
        cells = np.where((cells < 0) | (codes < 0), -1, cells + stride * codes)
    return cells


def _own_basis(
    terms: Terms, products: dict[Block, kernels.Packed], weights: Floats | None, centred: Callable[[Block], bool]
) -> Basis:
    basis = Basis.raw(len(terms.names))
    for block, column in products.items():
        if block.numeric:
            n = column.rows if weights is None else weights.sum()
            # About a value of the column, the sums keep their digits and a constant has a spread of exactly zero.
            origin = float(column.values(1)[0]) if centred(block) else 0.0
            first, second = kernels.moments(column, weights, origin)
            shift = first / n if centred(block) else 0.0
            basis.centre[block.terms] = origin + shift
            basis.spread[block.terms] = np.sqrt(max(second / n - shift**2, 0.0))
    return basis
