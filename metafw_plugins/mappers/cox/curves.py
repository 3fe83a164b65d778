"""The baseline cumulative hazard, in the form that a result stores."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metafw import Fits, Floats, Rounds
from metafw.regression import reported_shift
from metafw_plugins.mappers.cox.common import strata_with_rows
from metafw_plugins.mappers.cox.likelihood import Hazard

MOST_CURVES = 1_000
_MOST_POINTS = 10_000
# A longer curve keeps a point whenever the hazard has grown by this share, which moves a probability by under 0.0004.
_GROWTH = 1e-3


def stored_baseline(
    fits: Fits, theta: Floats, hazard: Hazard, strata: Mapping[str, Sequence[str]]
) -> Rounds[dict[str, Any]]:
    """The curves are those of a row at the numeric terms' means, whose reported linear predictor is `eta`.

    A time that is short of a curve's by the `tolerance` has reached it.
    """
    timeline, shape = hazard.timeline, tuple(map(len, strata.values()))

    def labels(stratum: float) -> list[str]:
        codes = np.unravel_index(int(stratum), shape)
        return [levels[int(code)] for levels, code in zip(strata.values(), codes, strict=True)]

    with np.errstate(divide="ignore", invalid="ignore"):
        rises = np.where(hazard.first[0] > 0, np.log(hazard.first[0]) - hazard.totals.levels, -np.inf)
    curves = [
        {"stratum": labels(timeline.strata[first]), **_curve(timeline.times[first:stop], rises[first:stop])}
        for first, stop in itertools.pairwise(timeline.starts)
    ]
    # Under masks a timeline has every stratum with rows, and otherwise perhaps only those with events.
    complete = fits.masked or len(curves) == math.prod(shape)
    used = timeline.strata if complete else (yield from strata_with_rows())
    return {
        "strata": list(strata),
        "eta": reported_shift(fits, theta),
        "tolerance": timeline.tolerance * timeline.resolution,
        "curves": curves,
        "without_events": [labels(stratum) for stratum in np.setdiff1d(used, timeline.strata)],
    }


def _curve(times: Floats, log_rises: Floats) -> dict[str, Floats]:
    """Logarithms stay in range where a covariate drifts far."""
    rising = log_rises > -np.inf
    times, logs = times[rising], np.logaddexp.accumulate(log_rises[rising])
    if len(times) > _MOST_POINTS:
        kept = np.diff(np.floor(logs / _GROWTH), prepend=-np.inf) > 0
        kept[-1] = True
        times, logs = times[kept], logs[kept]
    return {"times": times, "log_cumulative_hazard": logs}
