"""Responses beside their predictions, and the sums that need nothing else."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Mask, Over, largest, merged_by, statistic, summed
from metafw_plugins.mappers.summaries import sums_by

OF_EVENTS = ("auc", "brier", "log_loss")
OF_AMOUNTS = ("rmse", "r_squared")
INTERCEPT, SLOPE = "calibration_intercept", "calibration_slope"
# What each term is set against. A loss of zero is no hypothesis.
NULLS = {"auc": 0.5, "r_squared": 0.0, INTERCEPT: 0.0, SLOPE: 1.0}
_MEANS = Over("rows", "the response's mean")
_KINDS = Over("no row", "whether the response or the prediction is a probability")
_ERRORS = Over("rows", "how well the predictions fit")
_CERTAIN = Over("count", "how many predictions are exactly 0 or 1, and how many of those are wrong")
_BY_OUTCOME = Over("cells", "counts and sums by outcome, however small")
_EXTREMES = Over("one row", "the least and the greatest prediction")


@attrs.frozen
class Scale:
    """What the survey finds: whether the response is `binary`, its predictions `probabilities`, and its `centre`."""

    binary: bool
    probabilities: bool
    centre: float

    @classmethod
    def of(cls, constants: Mapping[str, Sequence[float]]) -> "Scale":
        binary, probabilities, centre = constants["scale"]
        return cls(bool(binary), bool(probabilities), centre)

    @property
    def constants(self) -> dict[str, Sequence[float]]:
        return {"scale": [float(value) for value in attrs.astuple(self)]}

    @property
    def terms(self) -> tuple[str, ...]:
        return (*(OF_EVENTS if self.binary else OF_AMOUNTS), INTERCEPT, SLOPE)

    @property
    def comparable(self) -> bool:
        """A mere score ranks the rows, but is not in the response's units."""
        return self.probabilities or not self.binary


@attrs.frozen(eq=False, kw_only=True)
class Rows:
    """`counts` is how many observations each row is. `clusters` are numbered from zero.

    `linear` is the prediction on the scale of calibration. One that is `certain` has no logit, and is zero there.
    """

    scale: Scale
    y: Floats
    prediction: Floats
    weights: Floats
    counts: Floats
    clusters: Indices | None
    certain: Mask = attrs.field(init=False)
    linear: Floats = attrs.field(init=False)

    @certain.default
    def _certain(self) -> Mask:
        return np.asarray(((self.prediction == 0) | (self.prediction == 1)) & self.scale.binary)

    @linear.default
    def _linear(self) -> Floats:
        if not (self.scale.binary and self.scale.probabilities):
            return self.prediction
        p = np.where(self.certain, 0.5, self.prediction)
        return np.asarray(np.log(p / (1 - p)))

    def on(self, scale: Scale) -> "Rows":
        return attrs.evolve(self, scale=scale)

    @property
    def outcome(self) -> Indices:
        """0 or 1; an amount has only the first."""
        return self.y.astype(np.int64) if self.scale.binary else np.zeros(len(self.y), np.int64)

    @property
    def linear_weights(self) -> Floats:
        return np.where(self.certain, 0.0, self.weights)

    @property
    def squared_errors(self) -> Floats:
        return np.asarray((self.y - self.prediction) ** 2)

    @property
    def log_losses(self) -> Floats:
        """Zero for a certain prediction. One that is wrong is counted apart."""
        return -np.log(np.where(self.certain, 1.0, np.where(self.y == 1, self.prediction, 1 - self.prediction)))

    def by_unit(self, values: Floats) -> Floats:
        """For a sum of squares: the weighted values of each cluster or row, where a repeated row is several units."""
        if self.clusters is None:
            return np.asarray(values * self.weights / np.sqrt(self.counts))
        return sums_by(self.clusters, values * self.weights)

    @property
    def units(self) -> float:
        return float(self.counts.sum() if self.clusters is None else self.clusters.max() + 1)


@statistic(kw_only=True)
class Extent:
    weight: float = summed(_MEANS)
    responses: float = summed(_MEANS)
    other_response: bool = largest(_KINDS)
    other_prediction: bool = largest(_KINDS)

    @classmethod
    def of(cls, y: Floats, prediction: Floats, weights: Floats) -> "Extent":
        return cls(
            weight=float(weights.sum()),
            responses=float(weights @ y),
            other_response=bool(np.any((y != 0) & (y != 1))),
            other_prediction=bool(prediction.min() < 0 or prediction.max() > 1),
        )

    def scale(self) -> Scale:
        return Scale(not self.other_response, not self.other_prediction, self.responses / self.weight)


@attrs.frozen
class FindExtent(metafw.Question[Extent]):
    """The survey's, so it is asked of the partition itself."""

    def answer(self, mapper: Any, data: metafw.Partition) -> Extent:
        return Extent.of(mapper.response_of(data), data.numbers(mapper.prediction), mapper.weights_of(data))


@statistic(kw_only=True)
class Errors:
    """Weighted sums. `deviations` are the response's from its centre, and then their squares.

    `certain` counts the predictions of 0 or 1, and `wrong` those of them that failed.
    """

    weight: float = summed(_ERRORS)
    squared_errors: float = summed(_ERRORS)
    log_losses: float = summed(_ERRORS)
    deviations: Floats = summed(_ERRORS)
    certain: float = summed(_CERTAIN)
    wrong: float = summed(_CERTAIN)

    @staticmethod
    def of(rows: Rows) -> "Errors":
        deviations = rows.y - rows.scale.centre
        return Errors(
            weight=float(rows.weights.sum()),
            squared_errors=float(rows.weights @ rows.squared_errors),
            log_losses=float(rows.weights @ rows.log_losses) if rows.scale.binary else 0.0,
            deviations=np.array([rows.weights @ deviations, rows.weights @ deviations**2]),
            certain=float(rows.counts @ rows.certain),
            wrong=float(rows.counts @ (rows.certain & (rows.y != rows.prediction))),
        )


@statistic(kw_only=True)
class Totals(Errors):
    """By outcome, of the rows that are not certain. The last three are on the scale of calibration."""

    counts: Floats = summed(_BY_OUTCOME)
    weights: Floats = summed(_BY_OUTCOME)
    predictions: Floats = summed(_BY_OUTCOME)
    linear: Floats = summed(_BY_OUTCOME)
    least: Floats = merged_by(np.minimum, _EXTREMES)
    greatest: Floats = largest(_EXTREMES)


@attrs.frozen
class SumRows(metafw.Question[Totals]):
    def answer(self, mapper: Any, data: Rows) -> Totals:
        x, weights, outcome = data.linear, data.linear_weights, data.outcome
        by_outcome = [x[(outcome == own) & ~data.certain] for own in (0, 1)]
        return Totals(
            **attrs.asdict(Errors.of(data)),
            counts=sums_by(outcome, data.counts * ~data.certain, 2),
            weights=sums_by(outcome, weights, 2),
            predictions=sums_by(outcome, weights * data.prediction, 2),
            linear=sums_by(outcome, weights * x, 2),
            least=np.array([own.min(initial=np.inf) for own in by_outcome]),
            greatest=np.array([own.max(initial=-np.inf) for own in by_outcome]),
        )
