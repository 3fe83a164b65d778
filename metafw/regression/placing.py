"""Where a design's terms stand among all of a model's."""

from collections.abc import Sequence

from metafw.numerics.basis import Basis
from metafw.regression.terms import Terms


def place_of(terms: Terms, names: Sequence[str]) -> slice:
    """They come first if a scale or a shape follows them; else last, after any thresholds or other quantiles."""
    size = len(terms.names)
    return slice(size) if tuple(names[:size]) == terms.names else slice(len(names) - size, None)


def design_basis(basis: Basis, terms: Terms, names: Sequence[str]) -> Basis:
    """The design's part of a basis of the terms with these `names`."""
    place = place_of(terms, names)
    return Basis(basis.centre[place], basis.spread[place])
