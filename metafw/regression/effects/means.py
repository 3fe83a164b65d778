"""The effects that the sums over all rows stand for."""

from collections.abc import Iterator

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.foundation.arrays import Floats
from metafw.regression.effects.causes import Cause, Predictive, wanted_effects
from metafw.regression.effects.subgroups import labels_of
from metafw.regression.effects.sums import EffectSums


@attrs.frozen(eq=False, kw_only=True)
class Effect:
    """One of a cause's effects: that of a `level`, or a `slope`, or else the change from 0 to 1.

    `whole` is its name without the `subgroup`.
    """

    whole: str
    subgroup: str
    cause: Cause
    level: str | None
    slope: bool
    mean: float
    gradient: Floats

    @property
    def name(self) -> str:
        return self.whole + self.subgroup


def effects_in(mapper: Predictive, fits: Fits, found: EffectSums) -> Iterator[Effect]:
    """Each one's subgroups come together. A level that is listed, and that no row has, is none."""
    wanted, labels = wanted_effects(mapper, fits.schema), labels_of(mapper.effects_by, fits.schema)
    weights = np.array([found.weight]) if found.weights is None else found.weights
    for k, (name, cause, level) in enumerate(wanted):
        changes = found.changes if found.graded is not None and not found.graded[k] else None
        sums, slope = (found.sums if changes is None else changes)[k :: len(wanted)], level is None and changes is None
        for g in np.flatnonzero(weights):
            mean, gradient = sums[g, 0] / weights[g], sums[g, 1:] / weights[g]
            yield Effect(
                whole=name, subgroup=labels[g], cause=cause, level=level, slope=slope, mean=mean, gradient=gradient
            )
