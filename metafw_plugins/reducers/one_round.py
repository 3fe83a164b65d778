"""What the one-round reducers share: the measured distance from the fit to all rows."""

from abc import abstractmethod

import attrs
import numpy as np

import metafw
from metafw import Estimate, Fits, Floats, Rounds, total
from metafw.errors import counted, listed
from metafw.numerics import Inverse


@metafw.plugin
class OneRound(metafw.Reducer):
    check: bool = metafw.option("Measure the distance from the pooled fit, in one more round.", default=True)

    @abstractmethod
    def combine(self, fits: Fits) -> tuple[Estimate, Floats | None]:
        """The answer, and for a regression its θ in the common basis."""

    def reduce(self, fits: Fits) -> Rounds[Estimate]:
        estimate, theta = self.combine(fits)
        estimate = with_local_faults(fits, estimate)
        if theta is None or not self.check or "evaluate" not in fits.mapper.provides:
            return estimate
        at = total((yield fits.request(theta, variability=fits.mapper.robust)))
        if not at.finite:
            return estimate.adding(
                warnings=["The model is not defined at this estimate in every row; use the exact reducer."]
            )
        inverse = Inverse.of(at.sensitivity)
        covariance = inverse.covariance(at.dispersion(inverse.rank), at.variability if fits.mapper.robust else None)
        step = Estimate.from_theta(fits, inverse.matrix @ at.score, covariance, inverse)
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = np.nan_to_num(np.abs(step.estimate) / np.sqrt(step.variance), posinf=0.0)
        warning = (
            f"This one-round answer is {gaps.max():.1f} standard errors from the fit to all rows, in"
            f" {fits.layout.terms[int(gaps.argmax())]}. The exact reducer gives that fit."
        )
        return attrs.evolve(estimate, pooled_gap=float(gaps.max())).adding(warnings=[warning] if gaps.max() > 1 else [])


def with_local_faults(fits: Fits, estimate: Estimate) -> Estimate:
    """Say how many local fits failed, and empty the terms that rest on separated fits alone."""
    warnings, terms = [], np.array(fits.layout.terms, dtype=object)
    for status in (metafw.SEPARATED, metafw.UNCONVERGED):
        names = [name for name, summary in zip(fits.names, fits.summaries, strict=True) if summary.status == status]
        if names and len(fits.names) > 1:
            warnings.append(f"{status.capitalize()} in {counted(len(names), 'partition')}: {listed(names, 5)}.")
    separated = sum((summary.notes.get("separated", 0.0) for summary in fits.summaries), np.zeros(len(terms))) > 0
    infinite = np.asarray(separated & ~np.isfinite(fits.estimates).any(axis=0))
    if infinite.any():
        warnings.append(
            f"Separation: no partition has a finite estimate for {listed(terms[infinite], 20)}. Merge rare levels"
            " (max_levels), or try the exact reducer."
        )
    if all(summary.status == metafw.UNCONVERGED for summary in fits.summaries):
        estimate = attrs.evolve(estimate, converged=False).adding(
            warnings=["Not converged: no partition's own fit did."]
        )
    return estimate.emptied(infinite).adding(warnings=warnings)


def pooled_dispersion(fits: Fits, theta: Floats, rank: int) -> float:
    """φ at θ, from each partition's quadratic; that is exact for least squares."""
    pooled = fits.local_total
    if pooled.pearson is None:
        return 1.0
    moves = [(theta - local.theta, local.at) for local in fits.locals]
    change = sum(move @ at.sensitivity @ move - 2 * move @ at.score for move, at in moves)
    return attrs.evolve(pooled, pearson=pooled.pearson + float(change)).dispersion(rank)
