"""The Rao-type confidence distribution estimator (Zhou and Song)."""

from collections.abc import Iterable

import attrs
import numpy as np

import metafw
from metafw import Estimate, Evaluation, Fits, Floats, Request, Rounds
from metafw.numerics import Inverse
from metafw.regression import Refusals, ScoreWeights, first_guess, not_converged
from metafw_plugins.reducers.check import evaluation_at, pooled_step
from metafw_plugins.reducers.doubts import in_doubt, settled
from metafw_plugins.reducers.fixed_effects import by_precision
from metafw_plugins.reducers.hansen import Hansen
from metafw_plugins.reducers.one_round import with_local_faults


@metafw.plugin
class RaoCD(metafw.Reducer):
    """Minimise ΣUₖᵀVₖ⁻¹Uₖ, which gives less weight to partitions with outliers, and test for a common θ."""

    kind = "rao_cd"
    requires = (metafw.HasInformation, metafw.HasVariability, metafw.Evaluates)

    rounds: int = metafw.option("The most rounds to take; 0 gives Wald-CD.", default=100, minimum=0, maximum=10_000)
    tolerance: float | None = metafw.option(
        "Stop at a step of this many standard errors. Default: 1e-6, or 0.05 for quantiles.",
        default=None,
        above=0,
    )

    def reduce(self, fits: Fits) -> Rounds[Estimate]:
        wald, theta = by_precision(fits, robust=True)
        if self.rounds == 0 or len(fits.names) == 1:
            return with_local_faults(fits, wald)
        tolerance = self.tolerance or (1e-6 if fits.smooth else 0.05)
        model = metafw.Evaluates.of(fits.mapper)
        assert model is not None
        objective, held = _Objective(ScoreWeights(fits)), model.held_nuisance(fits)
        point, history, share, refusals = None, [], 1.0, Refusals()
        for _ in range(self.rounds):
            requests = [Request(theta=theta, basis=fits.basis, nuisance=nuisance) for nuisance in held]
            following = yield from refusals.borne(objective.asked(theta, requests))
            if following is None:
                theta = (theta + (point.theta if point else first_guess(fits)[-1])) / 2
                continue
            # A step that turns back means overshooting, or a step function for a score; shorter steps settle both.
            if point and following.step @ point.inverse.source @ point.step < 0 and following.size > point.size / 2:
                share /= 2
            point, theta = following, following.theta + share * following.step
            history.append(point.size * (1.0 if fits.smooth else share))
            if history[-1] < tolerance:
                break
        if point is None:
            raise metafw.InputError(
                "the model is not defined at the Wald-CD estimate in every row; use the exact reducer"
            )
        estimate = Estimate.from_theta(fits, theta, point.inverse.matrix, point.inverse)
        estimate = attrs.evolve(estimate, converged=history[-1] < tolerance).adding(
            warnings=objective.weights.warnings(), convergence=history
        )
        if not estimate.converged:
            last = f"the last step was {history[-1]:.2g} standard errors"
            estimate = estimate.adding(warnings=[not_converged(f"{last}.", self.rounds)])
        test = Hansen(point.hansen, objective.moments - point.inverse.rank)
        # V at a partition's own fit is too small and too noisy, so a doubt that rests on it is tested again.
        if test.in_doubt and fits.local_total.units is not None:
            requests = [Request(theta=theta, basis=fits.basis, nuisance=own, variability=True) for own in held]
            test = Hansen.at_common_point((yield requests)) or test
        estimate = with_local_faults(fits, test.added_to(estimate, arbitrary=fits.arbitrary))
        return (yield from _checked(fits, estimate, theta)) if in_doubt(fits, estimate) else estimate


def _checked(fits: Fits, estimate: Estimate, theta: Floats) -> Rounds[Estimate]:
    """This answer is meant to differ from the pooled one where there are outliers, so a gap is no fault in itself."""
    at = yield from evaluation_at(fits, theta, robust=True)
    return settled(estimate, pooled_step(fits, theta, at, robust=True)[0]) if at and at.finite else estimate


@attrs.frozen(eq=False)
class _Point:
    theta: Floats
    step: Floats
    inverse: Inverse
    hansen: float

    @property
    def size(self) -> float:
        errors = np.sqrt(np.abs(np.diag(self.inverse.matrix)))
        return float(np.max(np.abs(self.step) / np.where(errors > 0, errors, 1.0)))


@attrs.define(eq=False)
class _Objective:
    """The weights are fixed at the first θ, where each Vₖ is checked against the sensitivity it will multiply."""

    weights: ScoreWeights
    fixed: dict[int, tuple[Floats, int]] = attrs.field(factory=dict)

    @property
    def moments(self) -> int:
        return sum(rank for _, rank in self.fixed.values())

    def asked(self, theta: Floats, requests: list[Request]) -> Rounds[_Point | None]:
        evaluations: Iterable[Evaluation] = yield requests
        information, score, hansen, defined = np.zeros((len(theta),) * 2), np.zeros(len(theta)), 0.0, True
        for k, at in enumerate(evaluations):
            defined &= at.finite
            if defined:
                if k not in self.fixed:
                    self.fixed[k] = self.weights.of(k, at.sensitivity)
                weight = self.fixed[k][0]
                information += at.sensitivity.T @ weight @ at.sensitivity
                score += at.sensitivity.T @ (weight @ at.score)
                hansen += float(at.score @ weight @ at.score)
        inverse = Inverse.of(information)
        return _Point(theta=theta, step=inverse.matrix @ score, inverse=inverse, hansen=hansen) if defined else None
