"""Signs that a family does not suit the rows: counts that vary too much, and a fit on the edge of the mean's range."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from metafw import Caution, Estimate, Fits, Floats, Sums
from metafw.errors import counted
from metafw.numerics import distributions
from metafw.regression import BOUNDARY, Sample
from metafw_plugins.mappers.glm.families import Family

# At this dispersion a 95% interval misses 8% of the time.
_OVERDISPERSED = 1.25
_CHANCE = 0.01


def overdispersion(fits: Fits, estimate: Estimate, rank: int) -> float | None:
    """The dispersion, if it is beyond chance and enough to spoil an interval."""
    if estimate.final is not None:
        sums, used = estimate.final, rank
    else:
        sums, used = fits.local_total, sum(int(np.count_nonzero(local.theta)) for local in fits.locals)
    observed, expected, variance = sums.sums.get("misfit", np.zeros(3))
    left = 1 - used / sums.n
    if not (left > 0 and expected > 0 and observed > _OVERDISPERSED * expected * left):
        return None
    # Satterthwaite's χ², with the same mean and variance.
    dispersion, df = observed / (expected * left), 2 * expected**2 / variance * left
    return float(dispersion) if distributions.chi2_tail(dispersion * df, df) < _CHANCE else None


def rows_on_boundary(family: Family, sample: Sample[Any], theta: Floats) -> Sums:
    if family.link not in family.bounds:
        return {}
    return {BOUNDARY: np.array([np.count_nonzero(family.on_boundary(sample.linear_predictor(theta)))], float)}


def boundary_warnings(family: Family, fits: Fits, estimate: Estimate) -> Iterator[str]:
    fitted = [estimate.final] if estimate.final is not None else [local.at for local in fits.locals]
    if any(counts := [at.sums[BOUNDARY][0] for at in fitted if BOUNDARY in at.sums]):
        whose = "The fit" if len(fitted) == 1 else f"In {counted(sum(map(bool, counts)), 'partition')} the own fit"
        yield Caution(
            "boundary",
            f"{whose} lies on the boundary of the {family.link.name} link, where standard errors do not hold:"
            f" the mean of {counted(sum(counts), 'row')} has reached {family.bounds[family.link]}.",
        )
