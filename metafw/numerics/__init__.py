"""The numerical building blocks that models and reducers share."""

from metafw.numerics import distributions
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse
from metafw.numerics.lp import LPScores, Response, lp_scores, lp_statistics
from metafw.numerics.meta import ModeratedStudies, Studies

__all__ = [
    "Basis",
    "Inverse",
    "LPScores",
    "ModeratedStudies",
    "Response",
    "Studies",
    "distributions",
    "lp_scores",
    "lp_statistics",
]
