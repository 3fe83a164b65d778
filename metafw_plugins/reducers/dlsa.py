"""Distributed least squares approximation (Zhu, Li and Wang)."""

from typing import Literal

import attrs
import numpy as np

import metafw
from metafw import Estimate, Fits, Floats
from metafw.numerics import Inverse
from metafw.regression import one_step
from metafw_plugins.reducers.lars import adaptive_lasso_path
from metafw_plugins.reducers.one_round import OneRound, pooled_dispersion


@metafw.plugin
class DLSA(OneRound):
    """Weight each partition by its information, in one round; optionally select terms by the distributed BIC."""

    kind = "dlsa"
    needs = frozenset({"information"})

    select: Literal["dbic"] | None = metafw.option("Add a sparse estimate, from the adaptive lasso path.", default=None)

    def combine(self, fits: Fits) -> tuple[Estimate, Floats]:
        theta, inverse = one_step(fits)
        variability = fits.local_total.variability if fits.mapper.robust else None
        covariance = inverse.covariance(pooled_dispersion(fits, theta, inverse.rank), variability)
        estimate = Estimate.from_theta(fits, theta, covariance, inverse)
        return (_selected(fits, estimate) if self.select else estimate), theta


def _selected(fits: Fits, estimate: Estimate) -> Estimate:
    """Unpenalised terms are profiled out, which leaves the inverse of the others' covariance as their precision."""
    known = np.isfinite(estimate.estimate) & (estimate.variance > 0)
    free = np.isin(np.arange(len(known)), fits.layout.unpenalised)
    penalised = np.flatnonzero(known & ~free)
    full, precision = (
        estimate.estimate[penalised],
        Inverse.of(estimate.covariance[np.ix_(penalised, penalised)]),
    )
    if not precision.kept.all():
        return estimate.adding(warnings=["No terms were selected, because the estimates' covariance is singular."])
    penalties, path = adaptive_lasso_path(full, precision.matrix)
    sizes, moves = np.count_nonzero(path, axis=1), path - full
    dbic = np.sum(moves @ precision.matrix * moves, axis=1) + (sizes + np.sum(known & free)) * np.log(fits.sizes.sum())
    best = int(np.argmin(dbic))
    sparse = estimate.estimate + estimate.covariance[:, penalised] @ precision.matrix @ moves[best]
    sparse[penalised] = path[best]
    details = {"penalty": penalties, "terms": sizes, "dbic": dbic, "best": best}
    return attrs.evolve(estimate, columns={"sparse_estimate": sparse}).adding(dbic_path=details)
