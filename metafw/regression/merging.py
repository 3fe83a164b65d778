"""One summary for several partitions, as from a site that is larger than its memory."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.foundation.arrays import Floats
from metafw.regression.leverage import UnitMoments
from metafw.regression.newton import Solution
from metafw.regression.pooled import one_step

# For a note that is no sum over rows, how all partitions' become one. With None it is left out.
NoteRules: TypeAlias = Mapping[str, Callable[[Fits], Floats | None]]

NOTE_RULES: NoteRules = {
    "separated": lambda fits: None,
    "variance factor": lambda fits: None,
    "mean weight": lambda fits: np.average(fits.notes("mean weight"), axis=0, weights=fits.sizes),
    "moments": lambda fits: None if fits.moments is None else np.array([fits.moments.centre, fits.moments.spread]),
    "unit moments": lambda fits: UnitMoments.noted(fits).reduced().moments[0],
}


def merged_notes(fits: Fits, rules: NoteRules) -> dict[str, Floats]:
    every = [summary.notes for summary in fits.summaries]
    merged = {
        name: rules[name](fits) if name in rules else np.sum([own[name] for own in every if name in own], axis=0)
        for name in dict.fromkeys(name for own in every for name in own)
    }
    return {name: note for name, note in merged.items() if note is not None}


def approximation(fits: Fits) -> Solution:
    """The sum of the partitions' quadratics, which serves as a start. It has no estimates of its own."""
    theta, at = one_step(fits)[0], fits.local_total
    at = attrs.evolve(at, score=np.sum([local.target for local in fits.locals], axis=0) - at.sensitivity @ theta)
    return Solution(theta=theta, at=at)
