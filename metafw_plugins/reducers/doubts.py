"""Warnings that small partitions may have spoilt a short cut, which the fit to all rows can show to be needless."""

import attrs
import numpy as np

from metafw import Estimate, Fits
from metafw.foundation.cautions import code_of
from metafw.numerics import distributions

# The first two say what happened in the partitions, and stay as notes. The others only foretell narrow intervals.
_FACTS = {"local-fits-failed", "singular-variability"}
_DOUBTS = {*_FACTS, "noisy-weights", "shrunken-sandwich"}
# For the worst term of a 95% interval. By simulation, the answers that pass it miss at most 5% of the time in all.
_MOST_MISSES = 1 / 8


def in_doubt(fits: Fits, estimate: Estimate) -> bool:
    """Partitions that mean something may differ for real, and then the pooled fit settles nothing."""
    return fits.arbitrary and any(code_of(warning) in _DOUBTS for warning in estimate.warnings)


def settled(estimate: Estimate, pooled: Estimate) -> Estimate:
    """Without the doubts, if every interval is likely to hold.

    The pooled estimate is efficient, so its error is independent of the gap, and the chance of a miss follows.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        gaps = (estimate.estimate - pooled.estimate) / np.sqrt(pooled.variance)
        reach = distributions.quantile(0.975, estimate.df) * np.sqrt(estimate.variance / pooled.variance)
    misses = distributions.cdf(gaps - reach) + distributions.cdf(-gaps - reach)
    known = np.isfinite(estimate.estimate) | np.isfinite(pooled.estimate)
    if not (known.any() and np.all(misses[known] <= _MOST_MISSES)):
        return estimate
    notes = [str(warning) for warning in estimate.warnings if code_of(warning) in _FACTS]
    notes.append("The partitions are small for this reducer, but its intervals are close to those of all rows.")
    warnings = [warning for warning in estimate.warnings if code_of(warning) not in _DOUBTS]
    return attrs.evolve(estimate, warnings=warnings).adding(notes=notes)
