"""The round in which each partition fits its own terms, with the common ones held."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from metafw.contracts.exposure import Over, RowWeights
from metafw.contracts.rounds import Question
from metafw.contracts.statistic import largest, statistic, summed
from metafw.contracts.summary import Evaluation, Request, Sums
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Mask
from metafw.numerics.basis import Basis
from metafw.regression.newton import Newton, Solution
from metafw.regression.sample import Sample
from metafw.regression.specific.arrowhead import Arrow, Split

_TOLERANCE = 1e-6
_MOST_STEPS = 100
_LONG_STEP = 0.1
# Each step towards infinity divides what is fading by about e.
_FADING = 1.5
_OWN = Over("rows", "this site's own terms, and their variances")
_FAILED = Over("no row", "which of this site's own terms have no estimate, and why")


class Solvable(Protocol):
    """What a partition needs of a regression."""

    @property
    def questions(self) -> tuple[type[Question[Any]], ...]: ...

    @property
    def capped(self) -> bool: ...

    @property
    def least_dispersion(self) -> float: ...

    def start(self, sample: Sample[Any]) -> Floats: ...

    def steered(self, at: Evaluation) -> Evaluation: ...

    def own_directions(self, sample: Sample[Any]) -> Floats: ...


@statistic(kw_only=True)
class OwnFit:
    """The sums of all terms `at` the partition's `own`. The other arrays are over its own terms too.

    `inverse` is that of their information, of this `rank`. Some have no estimate: they are `lacking`, or held at zero
    along a row of `flat`, or `separated`, and then heading for infinity along the rows of `receding`. In
    that limit nothing is left of its information on the common terms that are `fading`.
    """

    at: Evaluation = summed()
    own: Floats = summed(_OWN)
    inverse: Floats = summed(_OWN)
    rank: int = summed(_FAILED)
    lacking: Mask = largest(_FAILED)
    aliased: Mask = largest(_FAILED)
    flat: Floats = summed(_FAILED)
    separated: Mask = largest(_FAILED)
    receding: Floats = summed(_FAILED)
    fading: Mask = largest(_FAILED)
    unconverged: bool = largest(_FAILED)


@attrs.frozen(eq=False, kw_only=True)
class FitOwn(Question[OwnFit]):
    """The `request` has the common terms, and a start for the partition's own.

    It stands for the mapper's question of the name `variant`, if any. The terms are shown in the basis `reporting`.
    Steps are measured with at least the `dispersion` of all rows, since a few may be fitted exactly.
    """

    apart: ClassVar[bool] = True

    request: Request
    variant: str
    reporting: Basis
    dispersion: float

    @np.errstate(all="ignore")
    def answer(self, mapper: Solvable, data: Sample[Any]) -> OwnFit:
        problem = _Problem.of(self, mapper, data)
        return problem.outcome(problem.solution())

    def cells(self, mapper: Solvable, data: Sample[Any]) -> Mapping[str, Floats]:
        return self.asked(mapper).cells(mapper, data)

    @np.errstate(all="ignore")
    def row_weights(self, mapper: Solvable, data: Sample[Any]) -> RowWeights | None:
        """Where the sums will be taken, not where the request starts."""
        problem = _Problem.of(self, mapper, data)
        found = problem.solution()
        return (problem.request if found is None else problem.at(found.theta)).row_weights(mapper, data)

    def asked(self, mapper: Solvable) -> Request:
        variants = (cls for cls in mapper.questions if cls.__name__ == self.variant and issubclass(cls, Request))
        return self.request.recast(next(variants, Request))


@attrs.define(eq=False, kw_only=True)
class _Problem:
    """θ is the `held` terms plus `directions` @ u, and u is to be found."""

    question: FitOwn
    request: Request
    mapper: Solvable
    sample: Sample[Any]
    own: Mask
    held: Floats
    directions: Floats
    _sums: dict[bytes, Evaluation] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, question: FitOwn, mapper: Solvable, sample: Sample[Any]) -> "_Problem":
        if sample.specific is None:
            raise OptionError("specific", "the request asks for terms of this site's own, and this spec names none")
        request = question.asked(mapper)
        return cls(
            question=question,
            request=request,
            mapper=mapper,
            sample=sample,
            own=sample.specific,
            held=np.where(sample.specific, 0.0, request.theta),
            directions=mapper.own_directions(sample),
        )

    def at(self, u: Floats) -> Request:
        return attrs.evolve(self.request, theta=self.held + self.directions @ u)

    def _evaluate(self, u: Floats, nuisance: Sums) -> Evaluation:
        """Newton's method ends at one of its last few points, so their sums are kept."""
        at = self.at(u).answer(self.mapper, self.sample)
        self._sums = {**dict(list(self._sums.items())[-1:]), u.tobytes(): at}
        return self.mapper.steered(attrs.evolve(at, variability=None, sums={}).through(self.directions))

    def solution(self) -> Solution | None:
        """From the request's start; if that leads nowhere, from the model's."""
        sample, mapper = self.sample, self.mapper
        if not self.directions.shape[1]:
            at = self.at(nothing := np.zeros(0)).answer(mapper, sample)
            self._sums = {nothing.tobytes(): at}
            return Solution(theta=nothing, at=at.through(self.directions), converged=True)
        unit = sample.total_weight / sample.n
        newton = Newton(
            tolerance=_TOLERANCE,
            limit=_MOST_STEPS,
            reported=self.request.basis.to(self.question.reporting, sample.absorb)[self.own] @ self.directions,
            capped=mapper.capped,
            unit=unit,
            floor=max(mapper.least_dispersion, self.question.dispersion / unit),
        )
        found = newton.solved([self._along(self.request.theta)], self._evaluate)
        if found is not None and found.converged and not (mapper.capped and _on_a_plateau(found)):
            return found
        safe = sample.basis.to(self.request.basis, sample.absorb) @ mapper.start(sample)
        return newton.solved([self._along(safe)], self._evaluate) or found

    def _along(self, theta: Floats) -> Floats:
        """No two directions share a term."""
        return np.asarray(theta @ self.directions / self.directions.sum(axis=0))

    def outcome(self, found: Solution | None) -> OwnFit:
        directions, none = self.directions[self.own], np.zeros(np.count_nonzero(self.own), bool)
        fit = OwnFit(
            at=Evaluation.undefined(len(self.own)),
            own=self.request.theta[self.own],
            inverse=np.zeros((len(none),) * 2),
            rank=0,
            lacking=directions.sum(axis=1) == 0,
            aliased=none,
            flat=np.zeros((0, len(none))),
            separated=none,
            receding=np.zeros((0, len(none))),
            fading=np.zeros(np.count_nonzero(~self.own), bool),
            unconverged=found is None or not found.converged,
        )
        if found is None:
            return fit
        at = self._sums.get(found.theta.tobytes()) or self.at(found.theta).answer(self.mapper, self.sample)
        if not len(found.theta):
            return attrs.evolve(fit, at=at, own=np.zeros(len(none)))
        inverse, u = found.inverse, found.theta
        if not inverse.kept.all():
            u = u - inverse.null_space @ u[~inverse.kept]
            fit = attrs.evolve(fit, aliased=directions @ ~inverse.kept > 0, flat=(directions @ inverse.null_space).T)
        if found.separated.any():
            fit = attrs.evolve(
                fit, separated=found.separated, receding=(directions @ found.receding).T, fading=self._fading(found, at)
            )
        own = directions @ inverse.matrix @ directions.T
        return attrs.evolve(fit, at=at, own=directions @ u, inverse=own, rank=inverse.rank)

    def _fading(self, found: Solution, at: Evaluation) -> Mask:
        before = self.at(found.theta - found.step).answer(self.mapper, self.sample)
        earlier, now = (Arrow.of(own, Split.of(self.own)).information for own in (before, at))
        return np.asarray(earlier > _FADING * now)


def _on_a_plateau(found: Solution) -> bool:
    """From a start that is far enough out, a long step passes for the end."""
    return not found.separated.any() and bool(np.abs(found.step).max() > _LONG_STEP)
