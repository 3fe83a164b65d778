"""From a partition's own basis to the common one, for a model with no intercept to absorb the difference."""

from typing import Any

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.regression.design import Design
from metafw.regression.sample import Sample


@attrs.frozen(eq=False)
class Change:
    """x becomes x @ inward + shift. The shift moves every η alike, which matters once partitions share a constant."""

    inward: Floats
    shift: Floats

    @classmethod
    def of(cls, sample: Sample[Any], basis: Basis) -> "Change":
        shift = (sample.basis.centre - basis.centre) / basis.scale
        return cls(sample.inward(basis), np.where(sample.absorb.any(axis=0), 0.0, shift))

    def eta(self, sample: Sample[Any], theta: Floats) -> Floats:
        return np.asarray(sample.linear_predictor(self.inward @ theta) + self.shift @ theta)

    def block(self, design: Design) -> Floats:
        """All the rows as a plain array."""
        plain = design.block(slice(None)) if design.matrix.slots.size else design.matrix.dense
        block: Floats = plain @ self.inward
        block += self.shift
        return block

    def sums(self, sums: Floats) -> Floats:
        """Rows of Σu·(1, x)."""
        return np.hstack([sums[:, :1], sums[:, 1:] @ self.inward + sums[:, :1] * self.shift])

    def gram(self, design: Design, w: Floats) -> Floats:
        cross = np.outer(design.score(w) @ self.inward + w.sum() * self.shift / 2, self.shift)
        return np.asarray(self.inward.T @ design.gram(w) @ self.inward + cross + cross.T)


def reported_shift(fits: Fits, theta: Floats) -> float:
    """How much higher η is from the terms as they are reported than from θ in the common basis."""
    shifts = (fits.basis.centre - fits.reporting_basis.centre) / fits.basis.scale
    return float((theta * shifts) @ ~fits.absorb.any(axis=0))
