"""One summary for several partitions, as from a site that is larger than its memory."""

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds, ask
from metafw.contracts.summary import Request
from metafw.foundation.arrays import Floats
from metafw.regression.leverage import merged_moments
from metafw.regression.newton import Solution
from metafw.regression.pooled import one_step


def merged_notes(fits: Fits) -> dict[str, Floats]:
    """Notes are sums over rows, except for these."""
    every = [summary.notes for summary in fits.summaries]
    names = dict.fromkeys(name for notes in every for name in notes if name not in ("separated", "variance factor"))
    merged = {name: np.sum([notes[name] for notes in every if name in notes], axis=0) for name in names}
    if "mean weight" in merged:
        merged["mean weight"] = np.average([notes["mean weight"] for notes in every], axis=0, weights=fits.sizes)
    if fits.moments is not None:
        merged["moments"] = np.array([fits.moments.centre, fits.moments.spread])
    if "unit moments" in merged:
        merged["unit moments"] = merged_moments(every)
    return merged


def approximation(fits: Fits) -> Solution:
    """The sum of the partitions' quadratics, which serves as a start. It has no estimates of its own."""
    theta, at = one_step(fits)[0], fits.local_total
    at = attrs.evolve(at, score=np.sum([local.target for local in fits.locals], axis=0) - at.sensitivity @ theta)
    return Solution(theta=theta, at=at, nuisance={}, separated=np.zeros(len(theta), bool))


def with_variability(fits: Fits, solution: Solution) -> Rounds[Solution]:
    request = Request(theta=solution.theta, basis=fits.basis, nuisance=solution.nuisance, variability=True)
    return attrs.evolve(solution, at=(yield from ask(request)))
