"""How the notes of a Cox model's partitions become those of all rows."""

from typing import Any

import numpy as np

from metafw import Fits, Floats
from metafw.regression import NoteRule, NoteRules, Sample
from metafw_plugins.mappers.cox.common import TIES_NEAR_TIMES

UNEVEN = "uneven weights"


class _Unmasked(NoteRule):
    def first(self, sample: Sample[Any], note: Floats | None) -> None:
        return None


class _Coarsest(_Unmasked):
    """Under masks the times are counted on a grid, and need no resolution."""

    def merged(self, fits: Fits, name: str) -> Floats:
        return np.asarray(np.max(fits.notes(name), axis=0))


class _OfWholeRiskSets(NoteRule):
    """Sites' add up, but not those of the parts of a site."""

    def merged(self, fits: Fits, name: str) -> Floats:
        return np.array([np.nan])


NOTE_RULES: NoteRules = {
    "resolution": _Coarsest(),
    "null loss": _OfWholeRiskSets(),
    TIES_NEAR_TIMES: _Unmasked(),
    UNEVEN: NoteRule(lambda sample: np.array([float(sample.extra.uneven)])),
}
