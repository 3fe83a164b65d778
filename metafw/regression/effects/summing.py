"""The sums of the effects, beside what is known of the terms that their gradients are in."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TypeAlias, cast

import attrs

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds, ask
from metafw.foundation.arrays import Floats
from metafw.regression.effects.causes import Predictive
from metafw.regression.effects.sums import GRADED, EffectSums, SumEffects, TotalEffects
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
        sums=(yield from ask(_question(fits, fits.theta_of(limit.estimate)))),
        limit=limit,
        reported=fits.reporting_basis.to(fits.basis, fits.absorb),
        flat=estimate.flat,
        separated=estimate.unknown(fits),
    )


def _question(fits: Fits, theta: Floats) -> SumEffects:
    if not fits.masked:
        return SumEffects(theta=theta, basis=fits.basis)
    mapper = cast(Predictive, fits.mapper)
    graded, two_valued = tuple(compress(mapper.effects, fits.notes(GRADED)[0])), tuple(sorted(fits.two_valued))
    return TotalEffects.asked_of(mapper)(theta=theta, basis=fits.basis, graded=graded, two_valued=two_valued)
