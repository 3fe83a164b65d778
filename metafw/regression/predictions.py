"""What a regression needs before its fit, and what follows from it: predictions, effects and measures of fit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.capabilities import Adapts, Setting
from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Partition
from metafw.contracts.needs import Columns, Needs, Schema, Use
from metafw.contracts.options import plugin
from metafw.contracts.pooling import Concludes, Surveys
from metafw.contracts.rounds import Rounds
from metafw.errors import OptionError, Refused
from metafw.foundation.arrays import Floats
from metafw.regression.design import Design
from metafw.regression.effects import needs_for_effects, with_effects
from metafw.regression.effects.summing import Summed, summed
from metafw.regression.formula.knots import pooled_knots
from metafw.regression.limit import with_stored_root
from metafw.regression.options import RegressionOptions

# θ is per standard deviation here, so one step suits all terms.
_STEP = 1e-4
_LIKELIHOODS = ("log_likelihood", "null_log_likelihood", "aic", "bic")


@plugin
class Predictions(RegressionOptions, Adapts, Surveys, Concludes):
    def adapted(self, setting: Setting) -> Adapts:
        if setting.at_sites and (unknown := [spline for spline in self.parsed.splines if spline.given is None]):
            raise OptionError(
                "formula",
                f"the knots of {unknown[0].name} would be single rows' values, which no site may send; give them, as in"
                " ns(age, knots = c(40, 60), Boundary.knots = c(18, 90))",
            )
        return self

    def needs(self, columns: Columns) -> Needs:
        needs = super().needs(columns)
        return needs_for_effects(self, needs, columns) if self.effects else needs

    def survey(self) -> Rounds[Mapping[str, Sequence[float]]]:
        return pooled_knots([spline for spline in self.parsed.splines if spline.given is None])

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        """Predictions for new rows, on the "link" or the "response" scale."""
        return design.predict(estimate) + offset

    def shift_uses(self) -> Iterator[Use]:
        """The columns that `shifts` reads."""
        return iter(())

    def shifts(self, rows: Partition, model: Mapping[str, Any]) -> Floats:
        """What new rows' linear predictor has besides the terms and the offset, from the result's `model`."""
        return np.zeros(rows.rows)

    def outcomes(self, schema: Schema) -> tuple[str, ...]:
        """The names of the predictions' columns, if there are several."""
        return ()

    def summed_predictions(self, design: Design, theta: Floats, offset: Floats, weights: Floats) -> Floats:
        """A row for each outcome: the weighted sum of the predictions, and then its gradient in θ."""

        def predicted(at: Floats) -> Floats:
            return self.predicted(design, at, offset, "response").reshape(design.rows, -1)

        # A linear model's θ is in the response's units, beside which a fixed step could be lost in rounding.
        step = _STEP * max(1.0, np.abs(theta).max()) if self._is_linear(design, theta, offset) else _STEP
        slopes = [weights @ (predicted(theta + h) - predicted(theta - h)) for h in step * np.eye(len(theta))]
        return np.column_stack([weights @ predicted(theta), np.transpose(slopes) / (2 * step)])

    def steepness(self, design: Design, theta: Floats, offset: Floats) -> list[Floats]:
        """For a site's guard: what each row is multiplied by in the gradients of `summed_predictions`."""
        centre = self.predicted(design, theta, offset, "response")
        if centre.ndim == 1:
            return [self.predicted(design, theta, offset + _STEP, "response") - centre]
        if self._is_linear(design, theta, offset):
            return []
        # A threshold's gradient rests on the chance of lying below it.
        return [chance * (1 - chance) for chance in np.hstack([centre, centre.cumsum(axis=1)[:, 1:-2]]).T]

    def _is_linear(self, design: Design, theta: Floats, offset: Floats) -> bool:
        response, link = (self.predicted(design, theta, offset, scale) for scale in ("response", "link"))
        return np.array_equal(response, link)

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        """The result's `fit`, for the fit to all rows: `estimate.final` has its sums. NaN is left out."""
        yield from ()
        return {}

    def summed_effects(self, fits: Fits, estimate: Estimate) -> Rounds[Summed]:
        return summed(fits, estimate)

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        fit = dict(estimate.fit)
        try:
            fit |= {} if estimate.final is None else (yield from self.measures(fits.whole, estimate))
        except Refused as refusal:
            estimate = estimate.adding(notes=[f"The measures of fit are left out: {str(refusal).removesuffix('.')}."])
        # Survey weights have an arbitrary scale, so they give no likelihood.
        void = _LIKELIHOODS if self.weighting == "sampling" else ()
        estimate = attrs.evolve(estimate, fit={k: v for k, v in fit.items() if np.isfinite(v) and k not in void})
        estimate = with_stored_root(estimate)
        return (yield from with_effects(self, fits, estimate, self.summed_effects)) if self.effects else estimate
