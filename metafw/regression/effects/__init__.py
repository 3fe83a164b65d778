"""Average marginal effects: means over all rows of a contrast or a derivative, and of its gradient in θ."""

from metafw.regression.effects.causes import needs_for_effects
from metafw.regression.effects.conclusion import with_effects
from metafw.regression.effects.sums import SumEffects

__all__ = ["SumEffects", "needs_for_effects", "with_effects"]
