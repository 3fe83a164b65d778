"""Distributed least squares approximation (Zhu, Li and Wang)."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import attrs
import numpy as np

import metafw
from metafw import Caution, Estimate, Evaluation, Fits, Floats
from metafw.numerics import Inverse
from metafw.regression import one_step, variability_at
from metafw_plugins.reducers.lars import adaptive_lasso_path
from metafw_plugins.reducers.one_round import OneRound, few_units_warning, pooled_dispersion, shrunken_sandwich


@metafw.plugin
class DLSA(OneRound):
    """Weight each partition by its information, in one round; optionally select terms by the distributed BIC."""

    kind = "dlsa"
    requires = (metafw.HasInformation,)

    select: Literal["dbic"] | None = metafw.option("Add a sparse estimate, from the adaptive lasso path.", default=None)

    def combine(self, fits: Fits) -> tuple[Estimate, Floats]:
        theta, inverse = one_step(fits)
        variability = fits.local_total.variability if fits.robust else None
        covariance = inverse.covariance(pooled_dispersion(fits, theta, inverse.rank), variability)
        return self._reported(fits, theta, covariance, inverse), theta

    def revised(self, fits: Fits, estimate: Estimate, theta: Floats, at: Evaluation | None) -> Estimate:
        """V is smallest at a partition's own fit, and zero there with one cluster. So it is taken at the answer."""
        if not fits.robust or fits.local_total.units is None or len(fits.names) == 1:
            return estimate
        inverse = one_step(fits)[1]
        if at is not None:
            return self._reported(fits, theta, Inverse.of(at.sensitivity).covariance(1.0, at.variability), inverse)
        if not shrunken_sandwich(fits):
            return estimate
        estimate = self._reported(fits, theta, inverse.covariance(1.0, variability_at(fits, theta)), inverse)
        return estimate.adding(warnings=[few_units_warning("Set reducer.check: true, or use the exact reducer.")])

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        if path := result.details.get("dbic_path"):
            caption = "The distributed BIC along the adaptive lasso's path. The minimum is the table's sparse column."
            yield metafw.Section.of_model("dbic", "Choice of terms", caption, functools.partial(_dbic_figure, path))

    def _reported(self, fits: Fits, theta: Floats, covariance: Floats, inverse: Inverse) -> Estimate:
        estimate = Estimate.from_theta(fits, theta, covariance, inverse)
        return _selected(fits, estimate) if self.select else estimate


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
        return estimate.adding(
            warnings=[Caution("no-selection", "No terms were selected, because the estimates' covariance is singular.")]
        )
    penalties, path = adaptive_lasso_path(full, precision.matrix)
    sizes, moves = np.count_nonzero(path, axis=1), path - full
    dbic = np.sum(moves @ precision.matrix * moves, axis=1) + (sizes + np.sum(known & free)) * np.log(fits.sizes.sum())
    best = int(np.argmin(dbic))
    sparse = estimate.estimate + estimate.covariance[:, penalised] @ precision.matrix @ moves[best]
    sparse[penalised] = path[best]
    details = {"penalty": penalties, "terms": sizes, "dbic": dbic, "best": best}
    return attrs.evolve(estimate, columns={"sparse_estimate": sparse}).adding(dbic_path=details)


def _dbic_figure(path: Mapping[str, Any]) -> Any:
    from metafw import canvas

    figure = canvas.new_figure(2.0, top=canvas.TITLED)
    axes, sizes, best = canvas.new_axes(figure), path["terms"], path["best"]
    values = np.array(path["dbic"], float)
    axes.plot(sizes, values, "o-", color=canvas.BLUE, markersize=2.5, linewidth=1)
    axes.plot(sizes[best], values[best], "o", color=canvas.ORANGE, label=f"lowest DBIC, keeping {sizes[best]}")
    # The smallest models are so much worse that they would flatten the minimum.
    if (top := 3 * max(values[best], values[np.argmax(sizes)])) < np.nanmax(values):
        axes.set_ylim(values[best] - 0.05 * top, top)
    axes.locator_params(axis="x", integer=True)
    canvas.caption_axes(axes, "penalised terms in the model", "DBIC")
    canvas.add_legend(figure, axes)
    return figure
