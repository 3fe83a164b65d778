"""Safe steps on a likelihood that need not be concave."""

import attrs
import numpy as np

from metafw.contracts.exposure import Over
from metafw.contracts.summary import Evaluation, Sums
from metafw.foundation.arrays import Floats, Mask
from metafw.numerics.differences import Derivatives
from metafw.numerics.linalg import Inverse

_WEIGHT, _SQUARES, _BENDS, _DOUBTS = "weight", "squared scores", "absolute curvatures", "curvature doubts"
# On the scale of a logarithm, a longer step can land on a plateau from which there is no way back.
_REACH = 2.0
# The share of a curvature that may be in doubt.
_ROUGH = 0.01
REVEALS = dict.fromkeys(
    (_WEIGHT, _SQUARES, _BENDS, _DOUBTS), Over("rows", "how steep and how curved the likelihood is")
)


def sums_of(found: Derivatives, weights: Floats) -> Sums:
    """What steps and warnings need besides the score and the information, for η and each of the extras."""
    return {
        _WEIGHT: np.array([weights.sum()]),
        _SQUARES: found.gradient**2 @ weights,
        _BENDS: np.abs(found.diagonal) @ weights,
        _DOUBTS: found.doubt @ weights,
    }


def unknown_sums(size: int) -> Sums:
    return {name: np.full(1 if name == _WEIGHT else size, np.nan) for name in REVEALS}


@np.errstate(all="ignore")
def steered(at: Evaluation, common: Mask) -> Evaluation:
    """With a curvature by which a step goes uphill, and takes no extra farther than a single row could tell.

    The last terms are the extras that are `common` to all partitions, unless `at` lacks the `sums_of`.
    """
    if not at.finite:
        return at
    has_extras = _SQUARES in at.sums and common.any()
    at = _without(at, rough(at)[1:][common]) if has_extras else at
    curvature = definite(at.sensitivity)
    if has_extras:
        reach = np.maximum(_REACH, np.sqrt(at.sums[_WEIGHT] / at.sums[_SQUARES][1:][common]))
        excess = np.max(np.abs(Inverse.of(curvature).matrix @ at.score)[-len(reach) :] / reach)
        curvature = curvature * excess if excess > 1 else curvature
    return at if curvature is at.sensitivity else attrs.evolve(at, curvature=curvature)


@np.errstate(all="ignore")
def is_remote(at: Evaluation) -> bool:
    """Whether the next step promises more than a unit of log-likelihood for each row."""
    return not at.finite or bool(
        at.score @ Inverse.of(definite(at.sensitivity)).matrix @ at.score > 2 * at.sums[_WEIGHT]
    )


def rough(at: Evaluation) -> Mask:
    """For η and each of the extras, whether differences failed to find its curvature. Empty without the `sums_of`."""
    return np.greater(at.sums.get(_DOUBTS, ()), _ROUGH * at.sums.get(_BENDS, np.zeros(0)))


def _without(at: Evaluation, lost: Mask) -> Evaluation:
    """Near its limit an extra's curvature is lost in rounding. A solver that is told of none knows that it is there."""
    if not lost.any():
        return at
    kept = np.append(np.ones(len(at.score) - len(lost), bool), ~lost)
    return attrs.evolve(at, score=at.score * kept, sensitivity=at.sensitivity * np.outer(kept, kept))


def definite(matrix: Floats) -> Floats:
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
