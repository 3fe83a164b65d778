"""What a site sends for `validate`: its sums and its predictions in intervals, and then the steps of both lines."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Over, RowWeights, summed
from metafw_plugins.mappers.intervals import AtSite, Spread, own
from metafw_plugins.mappers.validate.calibration import Line
from metafw_plugins.mappers.validate.rows import Rows

_LOSSES = Over("rows", "sums of the prediction's errors and of the response, and of their products")
_SCALE = Over("no row", "whether the predictions are probabilities")
_LINES = Over("rows", "the sums of a regression of the response on its prediction")
# A prediction of 0 or 1 is ranked as one of these odds.
LONGEST_ODDS = 1e-12


@metafw.statistic(kw_only=True)
class Performance:
    """`sums` are of the weighted (1, squared error, log loss, d, d²), where d is the response less its `centre`.

    `products` are theirs over the `units`. `linear` has the observations, Σw and Σwx on the scale of calibration. The
    `certain` predictions, and the `wrong` among them, are counted up to a multiple of the site's limit. Each of two
    outcomes has one of the `spreads`: of the logits, if the predictions are `probabilities`.
    """

    centre: float = own(_LOSSES)
    sums: Floats = own(_LOSSES)
    products: Floats = own(_LOSSES)
    units: float = own(Over("rows", "the number of rows or clusters"))
    linear: Floats = own(Over("rows", "the mean prediction"))
    certain: float = own(Over("no row", "roughly how many predictions are exactly 0 or 1"))
    wrong: float = own(Over("no row", "roughly how many predictions are exactly 0 or 1"))
    probabilities: bool = own(_SCALE)
    spreads: tuple[Spread, ...] = own()


@attrs.frozen(eq=False)
class ValidateSite(AtSite[Performance]):
    def answer(self, mapper: Any, data: Rows) -> Performance:
        scale, deviations = data.scale, data.y - data.scale.centre
        losses = data.log_losses if scale.binary and scale.probabilities else 0 * data.y
        terms = np.array([np.ones(len(data.y)), data.squared_errors, losses, deviations, deviations**2])
        by_unit = np.array([data.by_unit(values) for values in terms])
        certain = data.counts * data.certain * scale.probabilities
        return Performance(
            centre=scale.centre,
            sums=terms @ data.weights,
            products=by_unit @ by_unit.T,
            units=data.units,
            linear=np.array([data.counts.sum(), data.weights.sum(), data.linear_weights @ data.linear]),
            certain=self._roughly(certain.sum()),
            wrong=self._roughly(certain @ (data.y != data.prediction)),
            probabilities=scale.probabilities,
            spreads=tuple(self._spread(data, outcome) for outcome in (0, 1) if scale.binary),
        )

    def _roughly(self, count: float) -> float:
        return float(np.ceil(count / max(self.least, 1)) * max(self.least, 1))

    def _spread(self, data: Rows, outcome: int) -> Spread:
        rows = data.y == outcome
        values = data.prediction[rows]
        if data.scale.probabilities:
            values = np.log(np.maximum(values, LONGEST_ODDS) / np.maximum(1 - values, LONGEST_ODDS))
        return Spread.of(values, data.counts[rows], data.weights[rows], self.least)

    def cells_sent(self, answer: Performance) -> Mapping[str, Floats]:
        counts = np.concatenate([np.zeros(0), *(spread.counts for spread in answer.spreads)])
        return {"one outcome in an interval of the predictions": counts}

    def remedy(self, mapper: Any) -> str:
        return "Go on without this site"


@metafw.statistic(kw_only=True)
class Step:
    """One line's. `variability` has the products of the units' scores."""

    deviance: float = summed(_LINES)
    score: Floats = summed(_LINES)
    information: Floats = summed(_LINES)
    variability: Floats = summed(_LINES)


@metafw.statistic
class Steps:
    lines: tuple[Step, ...] = summed()


@attrs.frozen(eq=False)
class Lines(metafw.Question[Steps]):
    optional: ClassVar[bool] = True

    lines: tuple[Line, ...]

    def answer(self, mapper: Any, data: Rows) -> Steps:
        return Steps(tuple(_step(line, data) for line in self.lines))

    def row_weights(self, mapper: Any, data: Rows) -> RowWeights:
        fitted = [line.fitted(data.linear, data.y, data.scale) for line in self.lines]
        each = data.linear_weights / data.counts
        return RowWeights(
            counts=data.counts,
            # On a line so steep that every weight rounds to zero, the score is a step that can tell the row beyond it.
            weights=[each * (variances if variances.any() else np.nan) for _, variances, _ in fitted],
            scores=[each * residuals for residuals, _, _ in fitted],
            groups=[data.outcome.astype(float)],
        )


def _step(line: Line, rows: Rows) -> Step:
    sums, (residuals, _, _) = line.answer(None, rows), line.fitted(rows.linear, rows.y, rows.scale)
    scores = np.array([rows.by_unit(own * residuals * ~rows.certain) for own in line.design(rows.linear)])
    return Step(deviance=sums.deviance, score=sums.score, information=sums.information, variability=scores @ scores.T)
