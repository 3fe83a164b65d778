"""The sums of the effects, beside what is known of the terms that their gradients are in."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds, ask
from metafw.foundation.arrays import Floats
from metafw.regression.effects.sums import EffectSums, SumEffects
from metafw.regression.limit import Limit


@attrs.frozen(eq=False, kw_only=True)
class Summed:
    """A gradient times `reported` is in the terms of the `limit`. The fit is the same along each column of `flat`."""

    sums: EffectSums
    limit: Limit
    reported: Floats
    flat: Floats | None
    separated: Sequence[str]


Summing: TypeAlias = Callable[[Fits, Estimate], Rounds[Summed]]


def summed(fits: Fits, estimate: Estimate) -> Rounds[Summed]:
    limit = Limit.of(estimate.estimate, estimate.covariance, estimate.model)
    return Summed(
        sums=(yield from ask(SumEffects(theta=fits.theta_of(limit.estimate), basis=fits.basis))),
        limit=limit,
        reported=fits.reporting_basis.to(fits.basis, fits.absorb),
        flat=estimate.flat,
        separated=estimate.unknown(fits),
    )
