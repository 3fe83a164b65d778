"""The fit to all rows: its one-round approximation, and Newton's method across partitions."""

from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.pooling import Evaluates
from metafw.contracts.rounds import Rounds, ask
from metafw.contracts.summary import INCOMPLETE, OK, SEPARATED, UNCONVERGED, Evaluation, Request, Sums
from metafw.errors import InputError, listed
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.numerics.linalg import Inverse
from metafw.regression.cautions import not_converged, separation
from metafw.regression.clusters.merging import by_key, with_whole_clusters
from metafw.regression.limit import with_limit
from metafw.regression.newton import Newton, Solution

# The key of an evaluation's `sums` that counts the rows at the edge of where the model is defined.
BOUNDARY = "on the boundary"
_RUNAWAY = 1e3


class _Totalled(Request):
    """Its answers merge as they arrive, so neither the journal nor the driver holds a matrix for each partition."""

    apart: ClassVar[bool] = False


def one_step(fits: Fits) -> tuple[Floats, Inverse]:
    """θ = (ΣSₖ)⁻¹ΣSₖθₖ, and that inverse."""
    inverse = Inverse.of(fits.local_total.sensitivity)
    return inverse.matrix @ np.sum([local.target for local in fits.locals], axis=0), inverse


def variability_at(fits: Fits, theta: Floats) -> Floats:
    """About ΣVₖ(θ), from the local fits alone: each partition's score at θ is shared equally among its units."""
    assert fits.local_total.variability is not None
    scores = np.array([local.target - local.at.sensitivity @ theta for local in fits.locals])
    units = np.array([max(local.at.units or np.inf, 1.0) for local in fits.locals])
    return np.asarray(fits.local_total.variability + scores.T / units @ scores)


def first_guess(fits: Fits) -> list[Floats]:
    """Starting points, best first: the one-round estimate if it can be trusted, then a safe one."""
    if fits.masked:
        return [fits.locals[0].start]
    safe = np.average([local.start for local in fits.locals], axis=0, weights=fits.sizes)
    statuses = np.array([summary.status for summary in fits.summaries])
    sound = fits.sizes[np.isin(statuses, [OK, INCOMPLETE])].sum() >= fits.sizes.sum() / 2
    # A term that no partition pins down may start so far out that it would pass for collinear.
    unanchored = SEPARATED in statuses and not np.isfinite(fits.estimates).any(axis=0).all()
    if unanchored or not sound:
        return [safe]
    # One partition whose own fit has run away can take the others with it.
    theta = one_step(fits)[0]
    runaway = UNCONVERGED in statuses and not np.abs(theta).max() < _RUNAWAY * max(1.0, np.abs(safe).max())
    return [safe] if runaway else [theta, safe]


def undefined_at_start(fits: Fits) -> InputError:
    return InputError(
        f"the {fits.mapper.kind} model is not defined at its starting values; try an intercept or another link"
    )


def pooled_newton(
    fits: Fits,
    *,
    tolerance: float,
    rounds: int,
    capped: bool,
    floor: float = 0.0,
    evaluate: Callable[[Request], Rounds[Evaluation]] = ask,
    starts: list[Floats] | None = None,
) -> Rounds[Estimate]:
    """A model whose sums do not simply add up over partitions can `evaluate` a request in rounds of its own."""
    solution = yield from pooled_solution(fits, tolerance, rounds, capped, floor, evaluate, starts)
    if solution is None:
        raise undefined_at_start(fits)
    if by_key(fits):
        again = evaluate(Request(theta=solution.theta, basis=fits.basis, nuisance=solution.nuisance, variability=True))
        solution = attrs.evolve(solution, at=(yield from with_whole_clusters(fits, solution.at, again)))
    return estimate_of(fits, solution, tolerance)


def pooled_solution(
    fits: Fits,
    tolerance: float,
    rounds: int,
    capped: bool,
    floor: float,
    evaluate: Callable[[Request], Rounds[Evaluation]] = ask,
    starts: list[Floats] | None = None,
) -> Rounds[Solution | None]:
    unit = float(np.average([np.mean(own.notes.get("mean weight", 1.0)) for own in fits.summaries], weights=fits.sizes))
    newton = Newton(
        tolerance=tolerance,
        limit=rounds,
        reported=fits.reported,
        capped=capped,
        renew=fits.nuisance,
        unit=unit,
        floor=floor,
        last=fits.layout.references,
    )

    # A site knows a question by the name of its class, and another `evaluate` may want each partition's sums.
    request = _Totalled if evaluate is ask and not fits.at_sites else Request

    def at(theta: Floats, nuisance: Sums) -> Rounds[Evaluation]:
        sums = yield from evaluate(request(theta=theta, basis=fits.basis, nuisance=nuisance, variability=fits.robust))
        return model.steered(sums) if (model := Evaluates.of(fits.mapper)) else sums

    return newton.rounds(starts or first_guess(fits), fits.nuisance(fits.local_total), at)


@np.errstate(over="ignore", invalid="ignore")
def estimate_of(fits: Fits, solution: Solution, tolerance: float) -> Estimate:
    variability = solution.at.variability if fits.robust else None
    covariance = solution.inverse.covariance(solution.dispersion, variability)
    if np.isnan(solution.dispersion):
        covariance = covariance * np.nan
    estimate = Estimate.from_theta(fits, solution.estimate, covariance, solution.inverse).emptied(solution.separated)
    estimate = with_limit(fits, solution, covariance, estimate)
    estimate = attrs.evolve(estimate, converged=solution.converged, final=solution.at)
    return estimate.adding(warnings=_warnings(fits, solution, tolerance), convergence=list(solution.history))


def _warnings(fits: Fits, solution: Solution, tolerance: float) -> list[str]:
    terms, warnings = np.array(fits.layout.terms, dtype=object), list[str]()
    if solution.separated.any():
        warnings.append(
            separation(terms[solution.separated], pooled=True, remedy=getattr(fits.mapper, "separation_remedy", ""))
        )
    if np.isnan(solution.dispersion):
        warnings.append(Caution("exact-fit", "The model fits every row exactly, so there are no standard errors."))
    # More rounds do not help on the boundary, which the model names itself.
    if not solution.converged and not np.any(solution.at.sums.get(BOUNDARY, 0)):
        variances = solution.inverse.variances(fits.reported)
        moving = np.abs(fits.reported @ solution.step) / np.sqrt(np.where(variances > 0, variances, np.inf))
        worst = np.argsort(-moving)[
            : max(1, np.sum(moving >= moving.max() * tolerance / max(solution.size, tolerance)))
        ]
        last = f"the last step was {solution.size:.2g} standard errors, in {listed(terms[worst])}."
        warnings.append(not_converged(f"{last} Raise reducer.rounds, or simplify the model.", len(solution.history)))
    return warnings
