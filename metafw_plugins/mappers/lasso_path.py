"""The elastic-net path of a GLM, by proximal Newton steps on a working set of terms."""

import attrs
import numpy as np

from metafw import Evaluation, Floats, Indices, Mask, kernels
from metafw.regression import Design

_PATH_POINTS = 100
# The cross-validated deviance is smooth in λ, so this many points beyond its minimum show that it was one.
_PATIENCE = 8


@attrs.frozen(eq=False)
class Problem:
    """Minimise loss/n + λ Σ (l1ⱼ|θⱼ| + l2ⱼθⱼ²/2). Only the `usable` terms may be non-zero."""

    design: Design
    y: Floats
    offset: Floats | None
    family: str
    link: str
    l1: Floats
    l2: Floats
    usable: Mask

    def evaluate(self, design: Design, theta: Floats, weights: Floats | None) -> Evaluation:
        return design.glm(theta, self.y, family=self.family, link=self.link, weights=weights, offset=self.offset)

    def linear_predictor(self, design: Design, theta: Floats) -> Floats:
        eta = design.predict(theta)
        return eta if self.offset is None else eta + self.offset


@attrs.define(eq=False)
class Fold:
    """One set of training weights, and its solution at the latest λ."""

    weights: Floats
    theta: Floats
    gradient: Floats = attrs.field(init=False)
    eta: Floats = attrs.field(init=False)
    converged: bool = True

    @property
    def n(self) -> float:
        return float(self.weights.sum())


class Path:
    """Follows several folds down the path together, so that they share one working set."""

    def __init__(self, problem: Problem, folds: list[Fold], scale: float) -> None:
        """`scale` is a typical loss per row, which the tolerances are relative to."""
        self.problem, self.folds, self.scale = problem, folds, scale
        self.working = np.zeros_like(problem.usable)
        self.terms: Indices = np.zeros(0, np.int64)
        self.design = problem.design.select(self.terms)
        starting = np.any([fold.theta != 0 for fold in folds], axis=0)
        self._admit(problem.usable & ((problem.l1 == 0) | starting))
        for fold in folds:
            self._measure(fold)

    def largest_penalty(self) -> float:
        """The least λ at which every penalised term is zero."""
        self.solve(1e300, precision=1e-10)
        penalised = self.problem.usable & (self.problem.l1 > 0)
        return float(np.max(np.abs(self.folds[0].gradient[penalised]) / self.problem.l1[penalised], initial=1e-12))

    def solve(self, penalty: float, precision: float) -> None:
        self._admit(np.any([self._violations(fold, penalty) for fold in self.folds], axis=0))
        for fold in self.folds:
            while True:
                self._descend(fold, penalty, precision)
                self._measure(fold)
                if not self._admit(self._violations(fold, penalty)):
                    break

    def _violations(self, fold: Fold, penalty: float) -> Mask:
        return self.problem.usable & ~self.working & (np.abs(fold.gradient) > penalty * self.problem.l1)

    def _admit(self, terms: Mask) -> bool:
        if terms.any():
            self.working |= terms
            self.terms = np.flatnonzero(self.working)
            self.design = self.problem.design.select(self.terms)
        return bool(terms.any())

    def _measure(self, fold: Fold) -> None:
        problem = self.problem
        fold.eta = problem.linear_predictor(self.design, fold.theta[self.terms])
        score = kernels.glm_rows(problem.family, problem.link, fold.eta, problem.y)[1]
        fold.gradient = problem.design.score(score * fold.weights) / fold.n

    def _descend(self, fold: Fold, penalty: float, precision: float) -> None:
        n, theta = fold.n, fold.theta[self.terms]
        l1, l2 = (
            min(penalty, 1e150) * n * self.problem.l1[self.terms],
            min(penalty, 1e150) * n * self.problem.l2[self.terms],
        )
        previous, lowest, small = theta, np.inf, precision * self.scale * n
        for _ in range(100):
            at = self.problem.evaluate(self.design, theta, fold.weights)
            objective = (at.loss or 0.0) + float(l1 @ np.abs(theta) + l2 @ theta**2 / 2)
            if not objective <= lowest + 1e-12 * abs(lowest):
                theta = (theta + previous) / 2
                continue
            previous, lowest = theta, objective
            gram = np.ascontiguousarray(at.sensitivity)
            theta, settled = kernels.coordinate_descent(gram, at.score, theta, l1, l2, small * 1e-5, 20_000)
            # What is left after a Newton step is of the order of the square of that step.
            if (theta - previous) @ gram @ (theta - previous) <= small:
                fold.theta[self.terms], fold.converged = theta, settled
                return
        fold.theta[self.terms], fold.converged = previous, False


def penalties(largest: float, wide: bool) -> Floats:
    """glmnet's grid."""
    return np.geomspace(largest, largest * (1e-2 if wide else 1e-4), _PATH_POINTS)


def cross_validated(path: Path, grid: Floats, frequencies: Floats) -> tuple[float, Floats]:
    """The λ with the least held-out deviance, and a starting θ for it."""
    problem, best, least, start = path.problem, 0, np.inf, path.folds[0].theta.copy()
    held_out = [np.flatnonzero(fold.weights == 0) for fold in path.folds]
    for position, penalty in enumerate(grid):
        path.solve(penalty, precision=1e-2)
        loss = sum(
            kernels.glm_rows(problem.family, problem.link, fold.eta[rows], problem.y[rows], frequencies[rows])[0]
            for fold, rows in zip(path.folds, held_out, strict=True)
        )
        if loss < least:
            best, least, start = position, loss, np.mean([fold.theta for fold in path.folds], axis=0)
        if position - best >= (_PATIENCE if best else 3 * _PATIENCE):
            break
    return float(grid[best]), start
