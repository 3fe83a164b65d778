"""A complete mapper from one function: the estimating function ψ of each row."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np

from metafw.arrays import Floats, Indices
from metafw.contracts.mapper import Partition
from metafw.contracts.summary import Evaluation, Sums
from metafw.errors import RunError
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse
from metafw.options import option, plugin
from metafw.regression.design import Design, build_design
from metafw.regression.mapper import Regression, raw_of
from metafw.regression.sample import Sample, runs


@attrs.frozen(eq=False)
class Rows:
    """Some rows in the data's own units. `x` has a column per term, the intercept and dummies included."""

    x: Floats
    y: Floats
    weights: Floats


@plugin
class EstimatingFunction(Regression[Design]):
    """Define `psi`. The solver, the sensitivity, the sandwich and every reducer follow from it."""

    variance: Literal["robust"] = option("An estimating function's variance is always robust.", default="robust")

    @abstractmethod
    def psi(self, rows: Rows, theta: Floats) -> Floats:
        """One row of ψ per row of data, a column per term, unweighted. The estimate makes the columns sum to zero."""

    def sensitivity(self, rows: Rows, theta: Floats) -> Floats | None:
        """−∂/∂θ of the weighted sum of ψ. By default it is found by central differences."""
        return None

    def arrange(self, partition: Partition, clusters: Indices | None) -> Design:
        # ψ is given the data's units, because it need not be unchanged by centring and scaling.
        terms = self.terms(partition.schema)
        return build_design(terms, partition, basis=Basis.raw(len(terms.names)))[0]

    def start(self, sample: Sample[Design]) -> Floats:
        """Least squares or zero, whichever comes nearer to solving the equations."""
        design = sample.design
        least_squares = Inverse.of(design.gram(sample.weights)).matrix @ design.score(sample.weighted(sample.y))
        candidates = [least_squares, np.zeros(design.size)]
        with np.errstate(all="ignore"):
            distances = [np.linalg.norm(self._score(sample, list(_blocks(sample)), theta)) for theta in candidates]
        return candidates[int(np.argmin(np.nan_to_num(distances, nan=np.inf)))]

    def equations(self, sample: Sample[Design], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        raw, blocks = raw_of(sample), list(_blocks(sample))
        with np.errstate(all="ignore"):
            outer = sample.variability_of(lambda rows: self._psi(_rows(sample, rows), raw @ theta) @ raw)
            sensitivity = self._sensitivity(sample, blocks, theta)
            score = self._score(sample, blocks, theta)
        # Not a dispersion of the model: it puts the solver's tolerance on the scale of the standard errors.
        pearson = sample.n * np.trace(outer) / (np.abs(np.diag(sensitivity)).sum() or np.inf)
        return Evaluation(
            n=sample.n,
            score=score,
            sensitivity=sensitivity,
            variability=outer,
            pearson=pearson,
            units=sample.units,
        )

    def _psi(self, rows: Rows, theta: Floats) -> Floats:
        psi = np.asarray(self.psi(rows, theta), float)
        if psi.shape != rows.x.shape:
            raise RunError(f"{self.kind}.psi returned shape {psi.shape}; it must be rows by terms, {rows.x.shape}")
        return psi

    def _score(self, sample: Sample[Design], blocks: list[Rows], theta: Floats) -> Floats:
        raw = raw_of(sample)
        return np.asarray(np.sum([rows.weights @ self._psi(rows, raw @ theta) for rows in blocks], axis=0) @ raw)

    def _sensitivity(self, sample: Sample[Design], blocks: list[Rows], theta: Floats) -> Floats:
        raw = raw_of(sample)
        given = [self.sensitivity(rows, raw @ theta) for rows in blocks]
        if all(part is not None for part in given):
            return np.asarray(raw.T @ np.sum(np.array(given), axis=0) @ raw)
        # Only independent columns are differenced, or noise would hide that the others are collinear with them.
        gram = Inverse.of(sample.design.gram(sample.weights))
        step = 1e-6 * (np.abs(theta[1:]).max(initial=0.0) or np.abs(theta).max() or 1.0)
        slopes = np.zeros_like(gram.matrix)
        for term in np.flatnonzero(gram.kept):
            shift = np.where(np.arange(len(theta)) == term, step, 0.0)
            slopes[:, term] = self._score(sample, blocks, theta - shift) - self._score(sample, blocks, theta + shift)
        span = np.eye(len(theta))
        span[:, ~gram.kept] -= gram.null_space
        return np.asarray(span.T @ slopes @ span / (2 * step))


def _rows(sample: Sample[Design], rows: slice) -> Rows:
    return Rows(sample.extra.block(rows), sample.y[rows], sample.frequencies[rows])


def _blocks(sample: Sample[Design]) -> Iterator[Rows]:
    for part in runs(np.arange(len(sample.y) + 1), sample.design.size):
        yield _rows(sample, slice(part[0], part[-1]))
