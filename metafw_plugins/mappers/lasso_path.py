"""The elastic-net path of a GLM, by proximal Newton steps on a working set of terms."""

import attrs
import numpy as np

from metafw import Floats, Indices, Mask, kernels
from metafw.regression import Design

_PATH_POINTS = 100
# The cross-validated deviance is smooth in λ, so this many points beyond its minimum show that it was one.
_PATIENCE = 8


@attrs.frozen(eq=False)
class Problem:
    """Minimise loss/n + λ Σ (l1ⱼ|θⱼ| + l2ⱼθⱼ²/2). Only the `usable` terms may be non-zero.

    `scale` is a typical loss per row, which the tolerances are relative to.
    """

    design: Design
    y: Floats
    offset: Floats | None
    family: str
    link: str
    l1: Floats
    l2: Floats
    usable: Mask
    scale: float


class Fold:
    """One set of training weights, and its solution at the latest λ. Only the working `terms` are fitted."""

    def __init__(self, problem: Problem, weights: Floats, theta: Floats) -> None:
        self.problem, self.weights, self.n = problem, weights, float(weights.sum())
        self.theta, self.converged = np.where(problem.usable, theta, 0.0), True
        self.gradient = np.zeros(len(theta))
        self._work_on(np.flatnonzero(problem.usable & ((problem.l1 == 0) | (theta != 0))))

    def admit_violators(self, penalty: float) -> bool:
        """Add the terms that would leave zero at this λ: the worst few only, since correlated ones go together."""
        outside = self.problem.usable & (self.problem.l1 > 0)
        outside[self.terms] = False
        pull = np.abs(self.gradient) / np.where(outside, self.problem.l1, np.inf)
        worst = np.argsort(-pull)[: 6 + len(self.terms) // 8]
        if pull[worst[0]] > penalty:
            self._work_on(np.union1d(self.terms, worst[pull[worst] > penalty]))
        return bool(pull[worst[0]] > penalty)

    def _work_on(self, terms: Indices) -> None:
        self.terms, self.design = terms, self.problem.design.select(terms)

    def row_scores(self) -> Floats:
        problem = self.problem
        eta = self.design.predict(self.theta[self.terms])
        self.eta = eta if problem.offset is None else eta + problem.offset
        return kernels.glm_rows(problem.family, problem.link, self.eta, problem.y)[1] * self.weights / self.n

    def descend(self, penalty: float, precision: float) -> None:
        problem, theta = self.problem, self.theta[self.terms]
        l1, l2 = penalty * self.n * problem.l1[self.terms], penalty * self.n * problem.l2[self.terms]
        previous, lowest, small = theta, np.inf, precision * problem.scale * self.n
        for _ in range(100):
            at = self.design.glm(
                theta, problem.y, family=problem.family, link=problem.link, weights=self.weights, offset=problem.offset
            )
            objective = (at.loss or 0.0) + float(l1 @ np.abs(theta) + l2 @ theta**2 / 2)
            if not objective <= lowest + 1e-12 * abs(lowest):
                theta = (theta + previous) / 2
                continue
            previous, lowest = theta, objective
            gram = np.ascontiguousarray(at.sensitivity)
            theta, settled = kernels.coordinate_descent(gram, at.score, theta, l1, l2, small * 1e-5, 20_000)
            # What is left after a Newton step is of the order of the square of that step.
            if (theta - previous) @ gram @ (theta - previous) <= small:
                self.theta[self.terms], self.converged = theta, settled
                return
        self.theta[self.terms], self.converged = previous, False


def solve(folds: list[Fold], penalty: float, precision: float) -> None:
    """Move the folds to this λ. One product gives all their gradients, which show whether a term was missed."""
    for fold in folds:
        fold.admit_violators(penalty)
    while folds:
        for fold in folds:
            fold.descend(penalty, precision)
        gradients = folds[0].problem.design.scores(np.array([fold.row_scores() for fold in folds]))
        for fold, gradient in zip(folds, gradients, strict=True):
            fold.gradient = gradient
        folds = [fold for fold in folds if fold.admit_violators(penalty)]


def largest_penalty(fold: Fold) -> float:
    """The least λ at which every penalised term is zero."""
    solve([fold], 1e100, precision=1e-10)
    penalised = fold.problem.usable & (fold.problem.l1 > 0)
    return float(np.max(np.abs(fold.gradient[penalised]) / fold.problem.l1[penalised], initial=1e-12))


def penalties(largest: float, wide: bool) -> Floats:
    """glmnet's grid."""
    return np.geomspace(largest, largest * (1e-2 if wide else 1e-4), _PATH_POINTS)


def cross_validated(folds: list[Fold], grid: Floats, frequencies: Floats) -> tuple[float, Floats]:
    """The λ with the least held-out deviance, and a starting θ for it."""
    problem, best, least, start = folds[0].problem, 0, np.inf, folds[0].theta.copy()
    held_out = [np.flatnonzero(fold.weights == 0) for fold in folds]
    for position, penalty in enumerate(grid):
        solve(folds, penalty, precision=1e-2)
        loss = sum(
            kernels.glm_rows(problem.family, problem.link, fold.eta[rows], problem.y[rows], frequencies[rows])[0]
            for fold, rows in zip(folds, held_out, strict=True)
        )
        if loss < least:
            best, least, start = position, loss, np.mean([fold.theta for fold in folds], axis=0)
        if position - best >= (_PATIENCE if best else 3 * _PATIENCE):
            break
    return float(grid[best]), start
