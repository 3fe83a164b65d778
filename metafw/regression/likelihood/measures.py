"""How well a model fits, in the terms that R prints."""

from collections.abc import Callable

import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds, ask
from metafw.contracts.summary import Evaluation, Request, Sums
from metafw.foundation.arrays import Floats
from metafw.regression.newton import Newton


def likelihoods(log_likelihood: float, null: float, *, parameters: float, n: float) -> dict[str, float]:
    return {
        "log_likelihood": log_likelihood,
        "null_log_likelihood": null,
        "aic": -2 * log_likelihood + 2 * parameters,
        "bic": -2 * log_likelihood + np.log(n) * parameters,
    }


def null_log_likelihood(fits: Fits, steered: Callable[[Evaluation], Evaluation]) -> Rounds[float]:
    """That of the model with only the offset, the intercept and the extras. Sites are asked only under masks."""
    if fits.at_sites and not fits.masked:
        return np.nan
    free = np.eye(len(fits.absorb))[:, list(fits.layout.unpenalised)]

    def at(theta: Floats, nuisance: Sums) -> Rounds[Evaluation]:
        return steered((yield from ask(Request(theta=free @ theta, basis=fits.basis))).through(free))

    start = np.average([local.start for local in fits.locals], axis=0, weights=fits.sizes) @ free
    if not len(start):
        return -((yield from ask(Request(theta=free @ start, basis=fits.basis))).loss or np.nan)
    unit = float(np.mean(fits.notes("mean weight") or 1.0))
    newton = Newton(
        tolerance=1e-2, limit=15 if fits.masked else 40, reported=np.eye(len(start)), capped=False, unit=unit
    )
    solution = yield from newton.rounds([start], {}, at)
    if solution is None or not solution.sound or solution.at.loss is None:
        return np.nan
    # The last step is so short that its gain is known without taking it.
    return float(solution.at.score @ solution.step / 2 - solution.at.loss)
