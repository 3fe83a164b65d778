"""The elastic-net path of a GLM, by proximal Newton steps on a working set of terms."""

from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Floats, Indices, Mask, kernels
from metafw.regression import Design

_PATH_POINTS = 100
_MOST_STEPS = 100
_STEPS_A_HESSIAN = 3
# The held-out loss can dip twice. The path ends once it is this many points past its least value, and above that
# by this many units of log-likelihood.
_PATIENCE, _CLEAR_RISE = 8, 5.0


@attrs.frozen(eq=False)
class Problem:
    """Minimise loss/n + λ Σ (l1ⱼ|θⱼ| + l2ⱼθⱼ²/2). Only the `usable` terms may be non-zero.

    `scale` is a typical loss per row, which the tolerances are relative to.
    """

    design: Design
    y: Floats
    frequencies: Floats
    offset: Floats | None
    family: str
    link: str
    l1: Floats
    l2: Floats
    usable: Mask
    scale: float


class Folds:
    """Training sets that move along λ together. The arrays have a row for each, and only the working `terms` move.

    Set k leaves out the rows `held_out[k]`. Gradients are exact, but a Hessian is kept while it gives quick progress,
    since it costs as much as many steps.
    """

    def __init__(self, problem: Problem, theta: Floats, held_out: Sequence[Indices] = ()) -> None:
        self.problem, self.held_out, self.converged = problem, held_out, True
        self.weights = np.tile(problem.frequencies, (len(held_out) or 1, 1))
        for weights, rows in zip(self.weights, held_out, strict=False):
            weights[rows] = 0.0
        self.n, self.every = self.weights.sum(axis=1), np.arange(len(self.weights))
        self.theta = np.tile(np.where(problem.usable, theta, 0.0), (len(self.n), 1))
        self.loss, self.gradient = np.zeros_like(self.n), np.zeros_like(self.theta)
        self.eta, self.information = np.zeros_like(self.weights), np.zeros_like(self.weights)
        self._work_on(np.flatnonzero(problem.usable & ((problem.l1 == 0) | (theta != 0))))
        self._evaluate(self.every)

    def solve(self, penalty: float, precision: float) -> None:
        """Step until the fall in the loss per row is below `precision`, and no term outside would leave zero."""
        moving = self.every
        for step in range(_MOST_STEPS):
            if self._admit_violators(penalty):
                moving = self.every
            if not len(moving):
                return
            if step >= 2 * _STEPS_A_HESSIAN or not self.held_out:
                self.hessians |= {k: self.design.gram(self.weights[k] * self.information[k]) for k in moving.tolist()}
            elif step == _STEPS_A_HESSIAN or not self.hessians:
                self._share_hessians()
            moving = self._step(moving, penalty, precision * self.problem.scale * self.n[moving])
        self.converged = False

    def extrapolate(self, earlier: Floats, penalty: float) -> None:
        """Repeat the move from `earlier`, stopping at zero. The path is nearly straight, so little is left to solve."""
        before, lowest, ahead = self.theta, self._objective(penalty), 2 * self.theta - earlier
        self.theta = np.where(ahead * before > 0, ahead, 0.0)
        self._halve_until_lower(self.every, before, lowest, penalty)

    def pulls(self) -> Floats:
        """For each penalised term, the λ below which some set would move it from zero."""
        penalised = self.problem.usable & (self.problem.l1 > 0)
        steepest: Floats = np.abs(self.gradient / self.n[:, None]).max(axis=0)
        return steepest / np.where(penalised, self.problem.l1, np.inf)

    def held_out_loss(self) -> float:
        problem = self.problem
        return sum(
            kernels.glm_rows(problem.family, problem.link, eta[rows], problem.y[rows], problem.frequencies[rows])[0]
            for eta, rows in zip(self.eta, self.held_out, strict=True)
        )

    def _admit_violators(self, penalty: float) -> bool:
        """The working set grows by a share of its size, so that it changes seldom."""
        pulls = self.pulls()
        pulls[self.terms] = 0.0
        if not pulls.max() > penalty:
            return False
        strongest = np.argsort(-pulls)[: 24 + len(self.terms) // 2]
        self._work_on(np.union1d(self.terms, strongest[pulls[strongest] > 0]))
        return True

    def _work_on(self, terms: Indices) -> None:
        whole = self.problem.design
        self.terms, self.design = terms, whole if len(terms) == whole.size else whole.select(terms)
        self.hessians: dict[int, Floats] = {}

    def _share_hessians(self) -> None:
        """With the sets' mean information in each row, one pass over the rows gives every set's Hessian."""
        weights = self.problem.frequencies * self.information.mean(axis=0)
        parts = [self.design.take(rows).gram(weights[rows]) for rows in self.held_out]
        whole = np.sum(parts, axis=0)
        self.hessians = {k: whole - part for k, part in enumerate(parts)}

    def _step(self, moving: Indices, penalty: float, small: Floats) -> Indices:
        """A proximal Newton step in these sets. Returns those that moved far."""
        before, lowest = self.theta.copy(), self._objective(penalty)
        far = np.array([self._propose(k, penalty, least) for k, least in zip(moving, small, strict=True)])
        self._halve_until_lower(moving, before, lowest, penalty)
        return np.asarray(moving[far])

    def _halve_until_lower(self, moved: Indices, before: Floats, lowest: Floats, penalty: float) -> None:
        for _ in range(_MOST_STEPS):
            self._evaluate(moved)
            moved = np.flatnonzero(~(self._objective(penalty) <= lowest + 1e-12 * np.abs(lowest)))
            if not len(moved):
                return
            self.theta[moved] = (self.theta[moved] + before[moved]) / 2

    def _propose(self, k: int, penalty: float, small: float) -> bool:
        problem, terms, hessian = self.problem, self.terms, np.ascontiguousarray(self.hessians[k])
        start, l1, l2 = self.theta[k, terms], *(penalty * self.n[k] * part[terms] for part in (problem.l1, problem.l2))
        self.theta[k, terms], self.converged = kernels.coordinate_descent(
            hessian, self.gradient[k, terms], start, l1, l2, small * 1e-3, 20_000
        )
        change = self.theta[k, terms] - start
        return bool(change @ hessian @ change > small)

    def _objective(self, penalty: float) -> Floats:
        size = np.abs(self.theta) @ self.problem.l1 + self.theta**2 @ self.problem.l2 / 2
        return np.asarray(self.loss + penalty * self.n * size)

    def _evaluate(self, chosen: Indices) -> None:
        problem, scores = self.problem, np.empty((len(chosen), self.design.rows))
        eta = self.design.predictions(self.theta[np.ix_(chosen, self.terms)])
        self.eta[chosen] = eta if problem.offset is None else eta + problem.offset
        for position, k in enumerate(chosen):
            self.loss[k], scores[position], self.information[k] = kernels.glm_rows(
                problem.family, problem.link, self.eta[k], problem.y, self.weights[k]
            )
        # A step that leaves the family's range gives sums that are not finite, and is then halved.
        with np.errstate(invalid="ignore", over="ignore"):
            self.gradient[chosen] = problem.design.scores(scores * self.weights[chosen])


def largest_penalty(whole: Folds) -> float:
    """The least λ at which every penalised term is zero."""
    whole.solve(1e100, precision=1e-12)
    return float(whole.pulls().max(initial=1e-12))


def penalties(largest: float, wide: bool) -> Floats:
    """glmnet's grid."""
    return np.geomspace(largest, largest * (1e-2 if wide else 1e-4), _PATH_POINTS)


def cross_validated(folds: Folds, grid: Floats) -> tuple[float, Floats]:
    """The λ with the least held-out deviance, and a starting θ for it."""
    best, least, start, earlier = 0, np.inf, folds.theta[0].copy(), folds.theta.copy()
    for position, penalty in enumerate(grid):
        latest = folds.theta.copy()
        folds.extrapolate(earlier, penalty)
        folds.solve(penalty, precision=1e-6)
        earlier = latest
        if (loss := folds.held_out_loss()) < least:
            best, least, start = position, loss, folds.theta.mean(axis=0)
        if position - best >= _PATIENCE and loss - least > _CLEAR_RISE * folds.problem.scale:
            break
    return float(grid[best]), start
