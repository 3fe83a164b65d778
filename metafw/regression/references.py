"""A reference level that the spec lists and no row has, as in a subgroup."""

from collections.abc import Iterator

import numpy as np

from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.fits import Fits
from metafw.errors import quoted
from metafw.foundation.cautions import Caution
from metafw.regression.placing import place_of
from metafw.regression.terms import Terms


def about_references(terms: Terms, fits: Fits, estimate: Estimate) -> Remarks:
    """The level that is left out as collinear takes its place, and the `details` say which."""
    found, levels = dict(_stand_ins(terms, fits, estimate)), fits.schema.levels
    warnings = [
        Caution(
            "absent-reference",
            f"No row has {factor} = {quoted(levels[factor][0])}, the reference, so the other levels are compared with"
            f" {quoted(level)}, and it would be predicted as that. Leave it out of levels.",
        )
        for factor, level in found.items()
    ]
    return Remarks(warnings=warnings, details={"references": found} if found else {})


def _stand_ins(terms: Terms, fits: Fits, estimate: Estimate) -> Iterator[tuple[str, str]]:
    """The fit is then flat where the intercept falls, and all the levels that are present rise alike."""
    if estimate.flat is None or fits.whole is not fits:
        return
    names = fits.layout.terms
    place, empty = place_of(terms, names), np.isin(names, estimate.details.get("collinear", ()))
    slopes = ~np.isin(np.arange(len(names)), fits.layout.unpenalised)
    for block in (own for own in terms.blocks if own.first_levels == (1,) and not own.numeric):
        own = np.arange(len(names))[place][block.terms]
        for direction in estimate.flat.T:
            moved = direction[own] != 0
            alone = np.count_nonzero(direction[slopes]) == moved.sum() and np.count_nonzero(direction) > 1
            if alone and moved.any() and np.allclose(direction[own][moved], 1) and empty[own][~moved].all():
                (factor,), stand_in = block.factors, np.argmax(moved & empty[own])
                yield factor, fits.schema.levels[factor][1 + stand_in]
