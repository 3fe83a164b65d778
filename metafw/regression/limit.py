"""What predictions and effects need of a fit, where the reported terms do not tell.

A separated fit has no estimate for some terms, yet most of its predictions have a limit. And beside a column that lies
far from zero, as a time stamp does, a prediction's variance is lost in the rounding of the terms' covariance.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.foundation.arrays import Floats
from metafw.numerics.linalg import root_of
from metafw.regression.newton import Solution

_SEPARATED, _ROOT = "separated", "covariance_root"


@attrs.frozen(eq=False, kw_only=True)
class Limit:
    """The terms as the solver left them, with a collinear one at zero, as it was in the fit.

    The estimates recede without end along each row of `receding`, and their errors are those across it.
    """

    estimate: Floats
    receding: Floats
    _covariance: Floats
    _root: Floats | None

    @classmethod
    def of(cls, estimate: Floats, covariance: Floats, model: Mapping[str, Any]) -> "Limit":
        """From the reported terms, and what this module has put into the `model`."""
        estimate, receding = np.nan_to_num(estimate), np.zeros((0, len(estimate)))
        if stored := model.get(_SEPARATED):
            estimate[stored["terms"]], receding = stored["estimate"], np.array(stored["receding"], float)
        root = np.array(model[_ROOT], float) if _ROOT in model else None
        return cls(estimate=estimate, receding=receding, covariance=covariance, root=root)

    @property
    def root(self) -> Floats:
        """Independent directions of error, each one standard error long."""
        return root_of(self._covariance) if self._root is None else self._root

    def error(self, gradient: Floats) -> float:
        """That of a function of the terms."""
        if self._root is not None:
            return float(np.linalg.norm(self._root @ gradient))
        return float(np.sqrt(np.abs(gradient @ np.nan_to_num(self._covariance) @ gradient)))


def with_limit(fits: Fits, solution: Solution, covariance: Floats, estimate: Estimate) -> Estimate:
    """`covariance` is that of θ."""
    if not (receding := solution.receding).size:
        return estimate
    reported, terms = solution.inverse.without_aliased(fits.reported), np.flatnonzero(solution.separated)
    stored = {"terms": terms, "estimate": reported[terms] @ solution.estimate, "receding": (reported @ receding).T}
    across = np.eye(len(receding)) - receding @ receding.T
    root = root_of(across @ covariance @ across) @ reported.T
    return attrs.evolve(estimate, root=root, model={**estimate.model, _SEPARATED: stored})


def with_stored_root(estimate: Estimate) -> Estimate:
    """The variance may have been corrected since the root was taken. If not by one factor, the root is of no use."""
    if estimate.root is None:
        return estimate
    own = np.sum(estimate.root**2, axis=0)
    known = (own > 0) & (estimate.variance > 0)
    factors = estimate.variance[known] / own[known] if known.any() else np.ones(1)
    if not np.allclose(factors, factors[0], rtol=1e-3):
        return estimate
    return attrs.evolve(estimate, model={**estimate.model, _ROOT: estimate.root * np.sqrt(np.median(factors))})


def theta_reached(fits: Fits, estimate: Estimate) -> Floats:
    """θ in the common basis, with separated terms where the solver left them."""
    return fits.theta_of(Limit.of(estimate.estimate, estimate.covariance, estimate.model).estimate)
