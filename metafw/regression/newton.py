"""Newton's method as a generator, so that the same code solves one partition and all of them together."""

from collections.abc import Callable, Generator
from functools import cached_property
from typing import Any, TypeVar

import attrs
import numpy as np

from metafw.contracts.rounds import Rounds
from metafw.contracts.summary import Evaluation, Sums
from metafw.errors import Refused
from metafw.foundation.arrays import Floats, Mask
from metafw.numerics.linalg import Inverse

T = TypeVar("T")

# An estimate that is heading for infinity gains about e times the variance per step, while the steps become
# negligible in standard errors. At a finite optimum the variance settles.
_GROWTH = 1.5
_NEGLIGIBLE, _SURELY_NEGLIGIBLE = 1e-3, 0.03
# On the scale of a logit or a log, a longer first step can land where the information has underflowed.
_REACH = 4.0
# After this many, it is the answer itself that a site will not go near.
_MOST_REFUSALS = 12
# From this many rows a pass is dear, and is not spent on the sixth digit of the standard errors.
_VERY_MANY = 1_000_000


@attrs.frozen(eq=False, slots=False)
class Solution:
    """The evaluation `at` a point `theta`, and the step from there. `separated` refers to the reported terms.

    `unit` is the weight of one observation, whose scale is arbitrary unless weights are frequencies. Steps are
    measured with a dispersion of at least `floor` units: that of counts falls to zero as they become separated.
    Where terms are separated, `former` is the inverse of the step before.
    """

    theta: Floats
    at: Evaluation
    nuisance: Sums = attrs.field(factory=dict)
    separated: Mask = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self.theta), bool), takes_self=True))
    converged: bool = False
    history: tuple[float, ...] = ()
    unit: float = 1.0
    floor: float = 0.0
    former: Inverse | None = None
    last: tuple[int, ...] = ()

    @cached_property
    def inverse(self) -> Inverse:
        return Inverse.of(self.at.sensitivity, self.last)

    @cached_property
    def step(self) -> Floats:
        return (self.inverse if self.at.curvature is None else Inverse.of(self.at.curvature)).matrix @ self.at.score

    @property
    def estimate(self) -> Floats:
        return self.theta + self.step

    @cached_property
    def dispersion(self) -> float:
        """NaN where the residuals are only rounding error."""
        dispersion = self.at.dispersion(self.inverse.rank)
        return np.nan if self.at.pearson is not None and dispersion <= 1e-24 * self._fitted_square else dispersion

    @cached_property
    def size(self) -> float:
        """The step's largest component, in standard errors."""
        errors = np.sqrt(self._working_dispersion * np.abs(np.diag(self.inverse.matrix)))
        return float(np.max(np.abs(self.step) / np.where(errors > 0, errors, 1.0), initial=0.0))

    @cached_property
    def receding(self) -> Floats:
        """Orthonormal columns: the directions whose variance is still growing, along which θ heads for infinity."""
        if self.former is None:
            return np.zeros((len(self.theta), 0))
        values, vectors = np.linalg.eigh(self.former.matrix + self.former.matrix.T)
        kept = np.argsort(-np.abs(values))[: self.former.rank]
        roots, vectors = np.sqrt(np.abs(values[kept])), vectors[:, kept]
        whitening = vectors / roots
        growth, turned = np.linalg.eigh(whitening.T @ (self.inverse.matrix + self.inverse.matrix.T) @ whitening)
        return np.asarray(np.linalg.qr(vectors * roots @ turned[:, np.abs(growth) > _GROWTH])[0])

    @property
    def sound(self) -> bool:
        """Whether every term has come to a finite estimate of its own."""
        return bool(self.converged and self.inverse.kept.all() and not self.separated.any())

    @property
    def stuck(self) -> bool:
        """Whether part of the score lies where the sensitivity is zero, so that no step can remove it."""
        left = np.abs(self.at.score - self.at.sensitivity @ (self.inverse.matrix @ self.at.score))[~self.inverse.kept]
        return bool(np.any(left**2 > 1e-4 * self._working_dispersion * np.abs(self.at.sensitivity).max()))

    @property
    def _fitted_square(self) -> float:
        return abs(float(self.theta @ self.at.sensitivity @ self.theta)) / self.at.n

    @property
    def _working_dispersion(self) -> float:
        if self.at.pearson is None:
            return self.unit
        return max(self.at.pearson / self.at.n, self.floor * self.unit, 1e-14 * self._fitted_square, 1e-300)


@attrs.define
class Refusals:
    """A point that a site refuses is treated as one where the model is undefined, so that a solver halves its step."""

    seen: list[Refused] = attrs.field(factory=list)

    def borne(self, rounds: Rounds[T]) -> Rounds[T | None]:
        try:
            return (yield from rounds)
        except Refused as refusal:
            self.seen.append(refusal)
            if len(self.seen) > _MOST_REFUSALS:
                raise
            return None


@attrs.frozen(eq=False, kw_only=True)
class Newton:
    """`reported` maps θ to the terms as the user sees them. `renew` gives the nuisance parameters for the next step."""

    tolerance: float
    limit: int
    reported: Floats
    capped: bool
    renew: Callable[[Evaluation], Sums] = lambda sums: {}
    unit: float = 1.0
    floor: float = 0.0
    last: tuple[int, ...] = ()

    def solved(self, starts: list[Floats], evaluate: Callable[[Floats, Sums], Evaluation]) -> Solution | None:
        """With the rows at hand."""
        steps = self.steps(starts, {})
        try:
            point = next(steps)
            while True:
                point = steps.send(evaluate(*point))
        except StopIteration as stop:
            solution: Solution | None = stop.value
            return solution

    def rounds(
        self, starts: list[Floats], nuisance: Sums, evaluate: Callable[[Floats, Sums], Rounds[Evaluation]]
    ) -> Rounds[Solution | None]:
        """With the rows in partitions, which may refuse a point."""
        steps, refusals = self.steps(starts, nuisance), Refusals()
        try:
            theta, nuisance = next(steps)
            while True:
                at = yield from refusals.borne(evaluate(theta, nuisance))
                theta, nuisance = steps.send(at or Evaluation.undefined(len(theta)))
        except StopIteration as stop:
            solution: Solution | None = stop.value
        if solution is None and refusals.seen:
            raise refusals.seen[-1]
        return solution

    def steps(
        self, starts: list[Floats], nuisance: Sums
    ) -> Generator[tuple[Floats, Sums], Evaluation, Solution | None]:
        """Yield points and receive evaluations. Returns None if the model is defined at none of the `starts`."""
        theta, *spare = starts
        best: Solution | None = None
        former: Solution | None = None
        growing, earlier = np.zeros(len(self.reported), bool), np.full(len(self.reported), np.inf)
        history: list[float] = []
        for _ in range(self.limit):
            at = yield theta, nuisance
            point = Solution(
                theta=theta,
                at=at,
                nuisance=nuisance,
                separated=np.zeros_like(growing),
                unit=self.unit,
                floor=self.floor,
                last=self.last,
            )
            history.append(point.size if at.finite else np.nan)
            if best is None and not at.finite:
                if not spare:
                    return None
                theta = spare.pop(0)
                continue
            if best is not None and (not at.finite or point.inverse.rank < best.inverse.rank):
                if at.finite and growing.any() and best.size < 1:
                    return _ended(best, history, separated=growing, converged=True, former=former and former.inverse)
                theta = (best.theta + theta) / 2
                continue
            variances = point.inverse.variances(self.reported)
            # A variance grows with a nuisance parameter too.
            grown = (variances > _GROWTH * earlier) & (best is not None and _alike(nuisance, best.nuisance, 0.1))
            if grown.any() and point.size < self._negligible:
                return _ended(point, history, separated=grown, converged=True, former=best and best.inverse)
            renewed = self.renew(at)
            if self._arrived(point, best, renewed):
                return _ended(point, history, converged=not point.stuck)
            if best is not None and _worse(point, best):
                theta = (best.theta + theta) / 2
                continue
            former, best, growing, earlier = best, point, grown, variances
            nuisance, theta = renewed, point.theta + self._shortened(point)
        return None if best is None else _ended(best, history)

    @property
    def _negligible(self) -> float:
        """Beside a separated term whose step is s standard errors, the others are within about s² of their limits."""
        return min(max(self.tolerance**0.5, _NEGLIGIBLE), _SURELY_NEGLIGIBLE)

    def _arrived(self, point: Solution, before: Solution | None, renewed: Sums) -> bool:
        longest, close = np.abs(point.step).max(), point.size < self.tolerance
        # With many rows a step can be too short to alter the sensitivity, and the next one bound to be negligible.
        within = self.tolerance * (10 if point.at.n >= _VERY_MANY else 1)
        if self.capped and before is not None and longest < within:
            close = close or point.size**2 < 0.01 * within * before.size
        # Far out on a plateau a long step is small in standard errors too.
        short = not self.capped or longest <= 0.01 * max(1.0, np.abs(point.theta).max())
        return bool(close and short) and _alike(renewed, point.nuisance, self.tolerance)

    def _shortened(self, point: Solution) -> Floats:
        longest, reach = np.abs(point.step).max(), max(_REACH, np.abs(point.theta).max())
        return point.step * (reach / longest) if self.capped and longest > reach else point.step


@np.errstate(over="ignore")
def _worse(point: Solution, best: Solution) -> bool:
    if best.size < _NEGLIGIBLE or not _alike(point.nuisance, best.nuisance, 0.0):
        return False
    if point.at.loss is not None and best.at.loss is not None:
        return point.at.loss > best.at.loss + 1e-11 * abs(best.at.loss)
    # Deuflhard's test: the step that the earlier sensitivity would take from here must be the shorter one.
    return bool(np.linalg.norm(best.inverse.matrix @ point.at.score) > np.linalg.norm(best.step))


def _alike(a: Sums, b: Sums, tolerance: float) -> bool:
    return a.keys() == b.keys() and all(np.all(np.abs(a[name] - b[name]) <= tolerance) for name in a)


def _ended(point: Solution, history: list[float], **found: Any) -> Solution:
    ended = attrs.evolve(point, history=tuple(history), **found)
    vars(ended)["inverse"] = point.inverse  # it is the costly part, and has not changed
    return ended
