"""Average effects where each partition predicts from terms of its own."""

from collections.abc import Iterable, Iterator
from typing import ClassVar

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Rounds, total
from metafw.foundation.arrays import Floats
from metafw.regression.effects.summing import Summed
from metafw.regression.effects.sums import EffectSums, SumEffects
from metafw.regression.limit import Limit
from metafw.regression.specific.terms import OwnTerms

# A gradient has rounding error of about a thousandth of this share of itself.
_ALONG_FLAT = 1e-5


@attrs.frozen(eq=False, kw_only=True)
class SumOwnEffects(SumEffects):
    apart: ClassVar[bool] = True


def summed_at_own(own: OwnTerms, fits: Fits, estimate: Estimate) -> Rounds[Summed]:
    """However many partitions there are, their own errors add up to one for each sum.

    So a gradient is in the common terms, with the own ones following, and then in that one error.
    """
    answers: Iterable[EffectSums] = yield [SumOwnEffects(theta=theta, basis=own.whole.basis) for theta in own.thetas]
    parts: list[Floats] = []

    def noted() -> Iterator[EffectSums]:
        for answer in answers:
            parts.append(np.nan_to_num(_stacked(answer)[:, 1 + own.split.own]))
            yield answer

    found = total(noted())
    sums, gradients = _stacked(found), np.array(parts)
    sizes = np.abs(gradients).sum(axis=0).max(axis=1)
    shares = gradients / np.where(sizes > 0, sizes, 1.0)[:, None]
    common = sums[:, 1 + own.split.common] - np.tensordot(gradients, own.errors.lean, ([0, 2], [0, 1]))
    plain, changes = np.split(np.column_stack([sums[:, 0], common, np.diag(sizes)]), 2)
    covariance, more = own.errors.with_totals(shares), ((0, 0), (0, len(sizes)))
    receding = np.pad(own.receding, more)
    flat = [] if estimate.flat is None else [np.pad(estimate.flat.T, more)]
    return Summed(
        sums=attrs.evolve(found, sums=plain, changes=changes),
        limit=Limit(estimate=np.zeros(len(covariance)), receding=receding, covariance=covariance, root=None),
        reported=np.eye(len(covariance)),
        flat=np.vstack([*flat, _unidentified(own, gradients, np.abs(sums[:, 1:]).max(axis=1) / len(gradients))]).T,
        separated=[*estimate.unknown(fits), *own.named(own.separated)],
    )


def _stacked(answer: EffectSums) -> Floats:
    assert answer.changes is not None
    return np.vstack([answer.sums, answer.changes])


def _unidentified(own: OwnTerms, gradients: Floats, sizes: Floats) -> Floats:
    """A flat direction for each sum that moves with what some partition cannot estimate."""
    moved = np.zeros(gradients.shape[1], bool)
    for fit, gradient in zip(own.fits, gradients, strict=True):
        flat = np.vstack([fit.flat, np.eye(len(fit.lacking))[fit.lacking]])
        moves = np.abs(gradient @ flat.T) > _ALONG_FLAT * sizes[:, None]
        moved |= moves.any(axis=1)
    return np.pad(np.eye(len(moved))[moved], ((0, 0), (len(own.common), 0)))
