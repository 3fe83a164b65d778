"""Checks of what a regression derives from its fit: predictions, their intervals, and effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from metafw.errors import quoted
from metafw.foundation.arrays import Floats
from metafw.regression import Likelihood, Regression
from metafw.results.result import Result
from metafw.testing.trial import Trial

# A linear model of counts strays below zero in about a tenth of the rows.
_MOST_OUTSIDE = 0.2
# A logit rises at least four times as fast as its mean.
_STEEPEST = 3.0
_CHANCE = 3.0
_REMEDY = 'on the scale "response", `mean` or `predicted` must undo the link'


def assert_on_scale(mapper: Regression[Any], trial: Trial) -> None:
    fits, (sample,) = trial.fit(), trial.prepared
    theta = sample.inward(fits.basis) @ fits.theta_of(fits.estimates[0])
    offset = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
    predicted, without = (
        mapper.predicted(sample.design, theta, own, "response").reshape(len(own), -1) for own in (offset, 0 * offset)
    )
    if offset.any() and np.array_equal(predicted, without):
        raise AssertionError("the predictions leave the offset out; `predicted` must add its `offset` to η")
    if mapper.outcome in fits.schema.levels and predicted.shape[1] > 1:
        if predicted.min() < -1e-9 or not np.allclose(predicted.sum(axis=1), 1):
            raise AssertionError(f"the predictions of the levels are not probabilities that total 1; {_REMEDY}")
        return
    # With a further column, such as a censoring flag, the response may be only a lower bound on what is predicted.
    bound = isinstance(mapper, Likelihood) and bool(mapper.columns)
    for own in predicted.T:
        _assert_follows(sample.y, own, bound=bound)
    if isinstance(mapper, Likelihood) and not bound:
        _assert_unbiased(sample.y, predicted[:, 0], sample.frequencies)


def _assert_follows(y: Floats, predicted: Floats, *, bound: bool) -> None:
    inside = (predicted >= y.min()) & (bound | (predicted <= y.max()))
    if (outside := 1 - inside.mean()) > _MOST_OUTSIDE:
        extent = f"the response's range, {y.min():g} to {y.max():g}"
        raise AssertionError(f"{outside:.0%} of the predictions lie outside {extent}; {_REMEDY}")
    if np.ptp(predicted) <= 1e-9 * np.abs(predicted).max():
        return
    centred = predicted - predicted.mean()
    slope = centred @ y / (centred @ centred)
    chance = _CHANCE * np.linalg.norm(centred * (y - y.mean() - slope * centred)) / (centred @ centred)
    if not (0 if bound else 1 / _STEEPEST) - chance <= slope <= _STEEPEST + chance:
        raise AssertionError(f"the response rises by {slope:.3g} for each unit of its prediction, not 1; {_REMEDY}")


def _assert_unbiased(y: Floats, predicted: Floats, weights: Floats) -> None:
    """A twentieth of a standard deviation is allowed for rows that do not follow the model."""
    observed, expected = np.average([y, predicted], axis=1, weights=weights)
    chance = _CHANCE * np.linalg.norm(weights * (y - predicted)) / weights.sum()
    if not abs(observed - expected) <= chance + 0.05 * y.std():
        raise AssertionError(f"`mean` averages {expected:.4g}, but the response {observed:.4g}")


def assert_intervals(result: Result, rows: pl.DataFrame) -> None:
    centre, low, high = np.moveaxis(result.predict(rows, interval="confidence"), -1, 0)
    known = np.isfinite(centre)
    # A row whose terms are all zero has no error.
    if not known.any() or np.mean(((low < centre) & (centre < high))[known]) < 0.5:
        raise AssertionError("most confidence intervals have no width; a prediction must change smoothly with θ")


def causes_of(mapper: Regression[Any], trial: Trial, rows: pl.DataFrame) -> tuple[str, ...]:
    """The mapper's own `effects`, or else the first numeric column and the first category behind its terms."""
    schema = trial.partitions[0].schema
    used = [own for parts in schema.predictors for name in parts for own in mapper.parsed.inputs(name) if own in rows]
    kinds = [name for name in used if name in schema.numeric], [name for name in used if name in schema.levels]
    return tuple(mapper.effects) or tuple(dict.fromkeys(names[0] for names in kinds if names))


def assert_effects(mapper: Regression[Any], result: Result, rows: pl.DataFrame) -> None:
    weights = rows[mapper.weights].to_numpy() if mapper.weights and mapper.weighting != "precision" else None
    changes = np.hstack([own for column in mapper.effects for own in _changes(result, rows, column, weights)])
    for effect, change in zip(result.effects, changes, strict=True):
        found, error = (np.nan if effect[key] is None else effect[key] for key in ("estimate", "std_error"))
        # One that is left empty comes with a warning.
        if abs(found - change) > 1e-3 * np.fmax(abs(change), error):
            raise AssertionError(
                f"the effect of {quoted(effect['term'])} is {found:.4g}, but the mean prediction changes by"
                f" {change:.4g}; `summed_predictions` must follow `predicted`"
            )


def _changes(result: Result, rows: pl.DataFrame, column: str, weights: Floats | None) -> Iterator[Floats]:
    def mean_at(values: pl.Expr) -> Floats:
        return np.asarray(np.average(result.predict(rows.with_columns(values.alias(column))), 0, weights))

    known, x = result.model["schema"]["levels"], pl.col(column).cast(pl.Float64)
    if levels := known.get(column) or known.get(f"factor({column})"):
        reference = mean_at(pl.lit(levels[0]))
        yield from (mean_at(pl.lit(level)) - reference for level in levels[1:])
    elif np.isin(values := rows.select(x).to_numpy(), (0, 1)).all():
        yield mean_at(pl.lit(1)) - mean_at(pl.lit(0))
    else:
        step = 1e-6 * float(values.std())
        yield (mean_at(x + step) - mean_at(x - step)) / (2 * step)
