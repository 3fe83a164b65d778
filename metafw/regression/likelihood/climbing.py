"""Safe steps on a likelihood that need not be concave, and the ways in which it can fail to have a maximum."""

from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.summary import Evaluation, Sums
from metafw.errors import listed
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution, code_of
from metafw.numerics.differences import Derivatives
from metafw.numerics.linalg import Inverse

_WEIGHT, _SQUARES, _BENDS, _DOUBTS = "weight", "squared scores", "absolute curvatures", "curvature doubts"
# On the scale of a logarithm, a longer step can land on a plateau from which there is no way back.
_REACH = 2.0
# Differences leave about this share of noise in the information, so no less can be told from none.
_FLAT = 1e-7
_ROUGH = 0.01


def sums_of(found: Derivatives, weights: Floats) -> Sums:
    """What the functions below need besides the score and the information, for η and each of the extras."""
    return {
        _WEIGHT: np.array([weights.sum()]),
        _SQUARES: found.gradient**2 @ weights,
        _BENDS: np.abs(found.diagonal) @ weights,
        _DOUBTS: found.doubt @ weights,
    }


@np.errstate(all="ignore")
def steered(at: Evaluation) -> Evaluation:
    """With a curvature by which a step goes uphill, and takes no extra farther than a single row could tell."""
    if not at.finite:
        return at
    at = _without_noise(at)
    curvature = _definite(at.sensitivity)
    if len(squares := at.sums.get(_SQUARES, np.zeros(1))[1:]):
        step = (Inverse.of(curvature).matrix @ at.score)[-len(squares) :]
        excess = np.max(np.abs(step) / np.maximum(_REACH, np.sqrt(at.sums[_WEIGHT] / squares)))
        curvature = curvature * excess if excess > 1 else curvature
    return at if curvature is at.sensitivity else attrs.evolve(at, curvature=curvature)


@np.errstate(all="ignore")
def is_remote(at: Evaluation) -> bool:
    """Whether the next step promises more than a unit of log-likelihood for each row."""
    return not at.finite or bool(
        at.score @ Inverse.of(_definite(at.sensitivity)).matrix @ at.score > 2 * at.sums[_WEIGHT]
    )


def _without_noise(at: Evaluation) -> Evaluation:
    """Near its limit an extra's curvature is lost in rounding. A solver that is told of none knows that it is there."""
    if _DOUBTS not in at.sums or not (lost := at.sums[_DOUBTS][1:] > _ROUGH * at.sums[_BENDS][1:]).any():
        return at
    kept = np.append(np.ones(len(at.score) - len(lost), bool), ~lost)
    return attrs.evolve(at, score=at.score * kept, sensitivity=at.sensitivity * np.outer(kept, kept))


def _definite(matrix: Floats) -> Floats:
    """With its negative eigenvalues turned over; the same object if it has none."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    scaled = matrix / scale / scale[:, None]
    try:
        np.linalg.cholesky(scaled + 1e-10 * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
        turned = vectors * np.sqrt(2 * np.maximum(-values, 0)) * (scale * matrix.any(axis=0))[:, None]
        return np.asarray(matrix + turned @ turned.T)
    return matrix


def with_diagnosis(fits: Fits, estimate: Estimate, extras: Sequence[str]) -> Estimate:
    """The shared solver knows of separation and of too few rounds. A likelihood of any form has more ways to fail."""
    kind, unknown, at = fits.mapper.kind, estimate.unknown(fits), estimate.final or fits.local_total
    if rough := list(_rough(at, ["the linear predictor", *extras], unknown)):
        warning = Caution(
            "rough-likelihood",
            f"The {kind} log-likelihood has corners, jumps or noise in {listed(rough)}, so its curvature is unknown and"
            " the standard errors may be far off. Smooth it, or give its derivatives.",
        )
        estimate = estimate.adding(warnings=[warning])
    if estimate.final is None:
        return estimate
    if endless := [name for name in extras if name in unknown]:
        kept = [own for own in estimate.warnings if code_of(own) != "separation" or unknown != endless]
        cause = f"it still rises as {listed(endless)} heads for infinity. The other terms are those of that limit"
        return attrs.evolve(estimate, warnings=[*kept, _no_maximum(kind, cause)])
    if not estimate.converged:
        cause = "it may rise without end, as when a scale shrinks to fit some rows exactly. Do not use these estimates"
        return estimate.adding(warnings=[_no_maximum(kind, cause)])
    if not unknown and not _is_peak(at.sensitivity, len(extras)):
        cause = "the fit ended on a ridge or a saddle. Remove an extra that other terms can stand in for, or give"
        cause += " starting_values"
        estimate = attrs.evolve(estimate, covariance=estimate.covariance * np.nan, root=None, converged=False)
        return estimate.adding(warnings=[_no_maximum(kind, cause)])
    return estimate


def _no_maximum(kind: str, cause: str) -> Caution:
    return Caution("no-maximum", f"No maximum of the {kind} likelihood was found: {cause}.")


def _rough(at: Evaluation, names: Sequence[str], empty: Sequence[str]) -> Iterator[str]:
    for name, doubt, bend in zip(names, at.sums.get(_DOUBTS, ()), at.sums.get(_BENDS, ()), strict=False):
        if doubt > _ROUGH * bend and name not in empty:
            yield name


def _is_peak(information: Floats, extras: int) -> bool:
    """Whether it falls in every direction, and each extra has information that no other term shares."""
    inflation = np.diag(Inverse.of(information).matrix) * np.diag(information)
    return _definite(information) is information and bool(np.all(inflation[len(inflation) - extras :] < 1 / _FLAT))
