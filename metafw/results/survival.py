"""Survival probabilities from the baseline hazard that a result stores."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.errors import InputError
from metafw.foundation.arrays import Floats, Indices
from metafw.results.record import Record


@attrs.frozen(eq=False)
class Curve:
    """A step function that is zero before its first time."""

    stratum: tuple[str, ...]
    times: Floats
    log_cumulative_hazard: Floats

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Curve":
        times, logs = (np.array(stored[key], float) for key in ("times", "log_cumulative_hazard"))
        return cls(tuple(stored["stratum"]), times, logs)

    def survival(self, times: Floats, eta: Floats) -> Floats:
        """Rows by times, for rows whose log hazard is `eta` above the curve's own."""
        logs = np.append(-np.inf, self.log_cumulative_hazard)[np.searchsorted(self.times, times, "right")]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(-np.exp(logs + eta[:, None])))


@attrs.frozen(eq=False)
class Baseline:
    """`eta` is the linear predictor of the row that the curves are for. A time may be short by the `tolerance`."""

    strata: tuple[str, ...]
    eta: float
    tolerance: float
    curves: tuple[Curve, ...]
    without_events: tuple[Curve, ...]

    @classmethod
    def of(cls, result: Record) -> "Baseline":
        if (stored := result.model.get("baseline")) is None:
            raise InputError(
                "survival probabilities need a baseline hazard, and this result has none; fit a cox model with"
                " baseline: common"
            )
        curves = tuple(map(Curve.of, stored["curves"]))
        stored = {**_as_first_stored(result, curves), **stored}
        level = tuple(Curve(tuple(stratum), np.zeros(0), np.zeros(0)) for stratum in stored["without_events"])
        return cls(tuple(stored["strata"]), stored["eta"], stored["tolerance"], curves, level)

    def survival(self, times: Floats, eta: Floats, strata: Sequence[tuple[Indices, Sequence[str]]]) -> Floats:
        """`strata` has the rows' codes and their levels, for each column. NaN in a stratum that had no rows."""
        shape, probabilities = [len(levels) for _, levels in strata], np.full((len(eta), len(times)), np.nan)
        numbers = np.ravel_multi_index([codes for codes, _ in strata], shape) if strata else np.zeros(len(eta))
        order, curves = np.argsort(numbers), {own.stratum: own for own in (*self.without_events, *self.curves)}
        for rows in np.split(order, np.unique(numbers[order], return_index=True)[1])[1:]:
            if curve := curves.get(tuple(levels[codes[rows[0]]] for codes, levels in strata)):
                probabilities[rows] = curve.survival(times + self.tolerance, eta[rows] - self.eta)
        return probabilities


def _as_first_stored(result: Record, curves: Sequence[Curve]) -> dict[str, Any]:
    """What older results leave unsaid. Their times have 12 digits, and only a lone column's levels surely had rows."""
    strata = result.model["baseline"]["strata"]
    levels = result.model["schema"]["levels"][f"strata({strata[0]})"] if len(strata) == 1 else ()
    latest = max(np.abs(curve.times).max(initial=0.0) for curve in curves)
    return {"tolerance": 1e-11 * latest, "without_events": [[level] for level in levels]}


def checked_times(times: Any) -> Floats:
    try:
        checked = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        checked = np.zeros(0)
    if checked.ndim != 1 or not len(checked) or np.isnan(checked).any():
        raise InputError(f"times must be one or more numbers in the units of the model's time, not {times!r}")
    return checked
