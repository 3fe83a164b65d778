"""Why a likelihood's fit cannot be trusted. The shared solver knows only of separation and of too few rounds."""

import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.errors import listed
from metafw.foundation.arrays import Floats, Mask
from metafw.foundation.cautions import Caution, code_of
from metafw.numerics.linalg import Inverse
from metafw.regression.likelihood.climbing import definite, rough

# Differences leave about this share of noise in the information, so no less can be told from none.
_FLAT = 1e-7


def with_diagnosis(fits: Fits, estimate: Estimate, extras: Sequence[str]) -> Estimate:
    kind, unknown, at = fits.mapper.kind, estimate.unknown(fits), estimate.final
    estimate = estimate.adding(warnings=list(_about_roughness(fits, estimate, extras)))
    if not estimate.converged and (at is not None or np.isnan(estimate.estimate).all()):
        return estimate.adding(warnings=[_no_maximum(kind, f"{_obstacle(estimate)}. Do not use these estimates")])
    if at is None:
        return estimate
    if unknown and set(unknown) <= set(extras):
        kept = [warning for warning in estimate.warnings if code_of(warning) != "separation"]
        cause = f"it still rises as {listed(unknown)} heads for infinity. The other terms are those of that limit"
        return attrs.evolve(estimate, warnings=[*kept, _no_maximum(kind, cause)])
    if not set(unknown).isdisjoint(extras):
        cause = f"{listed(unknown)} can move together with no loss, along a ridge or towards infinity"
        return estimate.adding(warnings=[_no_maximum(kind, cause)])
    if unknown or _is_peak(at.sensitivity, np.isin(fits.layout.terms, extras)):
        return estimate
    remedy = "Remove an extra that other terms can stand in for, or give starting_values"
    estimate = attrs.evolve(estimate, covariance=estimate.covariance * np.nan, root=None, converged=False)
    return estimate.adding(warnings=[_no_maximum(kind, f"the fit ended on a ridge or a saddle. {remedy}")])


def _no_maximum(kind: str, cause: str) -> Caution:
    return Caution("no-maximum", f"No maximum of the {kind} likelihood was found: {cause}.")


def _obstacle(estimate: Estimate) -> str:
    if np.isnan(estimate.details.get("convergence", ())[-10:]).any():
        return "it is NaN or infinite a little farther uphill, from a bound or from rounding, as in log(1 - p)"
    return "it may have the wrong sign, have corners, or rise without end, as when a scale shrinks to fit a few rows"


def _about_roughness(fits: Fits, estimate: Estimate, extras: Sequence[str]) -> Iterator[str]:
    """An extra at its limit has no curvature to find."""
    found = itertools.compress(["the linear predictor", *extras], rough(estimate.final or fits.local_total))
    if names := [name for name in found if name not in estimate.unknown(fits)]:
        yield Caution(
            "rough-likelihood",
            f"The {fits.mapper.kind} log-likelihood has corners, jumps or noise in {listed(names)}, so its curvature is"
            " unknown and the standard errors may be far off. Smooth it, or give its derivatives.",
        )


def _is_peak(information: Floats, extras: Mask) -> bool:
    """Whether it falls in every direction, and each extra has information that no other term shares."""
    inflation = np.diag(Inverse.of(information).matrix) * np.diag(information)
    return definite(information) is information and bool(np.all(inflation[extras] < 1 / _FLAT))
