"""What a quantile fit asks besides the true score."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from metafw import Evaluation, Floats, Request, RowWeights
from metafw.regression import Sample, weighted_rows


@attrs.frozen(eq=False, kw_only=True)
class Smoothed(Request):
    """The sums of the check loss at each τ, convolved with a logistic density of that width."""

    taus: Floats
    widths: Floats

    def answer(self, mapper: Any, data: Sample[None]) -> Evaluation:
        return data.answer(self, lambda theta: smoothed_sums(data, theta, self.taus, self.widths))

    def row_weights(self, mapper: Any, data: Sample[None]) -> RowWeights:
        each = zip((data.inward(self.basis) @ self.theta).reshape(len(self.taus), -1), self.widths, strict=True)
        sides = [np.tanh((data.y - data.design.predict(beta)) / width / 2) for beta, width in each]
        return attrs.evolve(weighted_rows(data, [1 - side**2 for side in sides], sides), sides=sides)


def smoothed_sums(data: Sample[None], theta: Floats, taus: Floats, widths: Floats) -> Evaluation:
    each = zip(theta.reshape(len(taus), -1), taus, widths, strict=True)
    parts = (data.design.smoothed_quantile(beta, data.y, data.weights, *at) for beta, *at in each)
    losses, scores, blocks = zip(*parts, strict=True)
    return Evaluation(n=data.n, score=np.concatenate(scores), sensitivity=block_diagonal(blocks), loss=sum(losses))


@attrs.frozen(eq=False, kw_only=True)
class Unscored(Request):
    """Only S and V. Two scores would differ by the few rows between their fits."""

    def answer(self, mapper: Any, data: Sample[None]) -> Evaluation:
        at = super().answer(mapper, data)
        sums = {name: own for name, own in at.sums.items() if name != "check loss"}
        return attrs.evolve(at, score=0 * at.score, sums=sums)


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    return np.block(
        [[block if i == j else np.zeros_like(block) for j in range(len(blocks))] for i, block in enumerate(blocks)]
    )
