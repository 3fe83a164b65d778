"""The groups of rows that a regression's sums tell apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metafw.contracts.exposure import RowWeights
from metafw.foundation.arrays import Floats
from metafw.regression.design import Design
from metafw.regression.sample import Sample

# A tally with a cell that is too small for any site to send.
NEVER_SENT = np.array([[0.0], [1e-9]])
# On the scale of a logit or a log: where no row has any weight left, and where a link with thin tails may have none.
_FAR, _IN_THIN_TAIL = 100.0, 5.0


def weighted_rows(sample: Sample[Any], weights: Sequence[Floats], scores: Sequence[Floats]) -> RowWeights:
    """A weight that is no frequency adds to how much its row stands out."""
    if not sample.repeats:
        weights, scores = ([sample.weighted(own) for own in vectors] for vectors in (weights, scores))
    counts = sample.weights if sample.repeats else None
    return RowWeights(counts=counts, weights=weights, scores=scores, groups=list(_groups(sample)))


def lost_weights(design: Design, theta: Floats, offset: Floats | None, rows: RowWeights) -> list[Floats]:
    """A vector that is not finite, which a site refuses, if θ is so steep that it cuts some group sharply in two.

    The weight then belongs to the row nearest the cut, but rounding has made it zero like all the others.
    """
    blocks = theta[len(theta) % design.size :].reshape(-1, design.size) if design.size else ()
    etas = np.array(
        [np.zeros(design.rows), *(design.predict(own) + (0 if offset is None else offset) for own in blocks)]
    )
    if len(etas) < 2 or np.abs(etas).max(initial=0.0) <= _IN_THIN_TAIL:
        return []
    second, first = np.sort(etas, axis=0)[-2:]
    if np.median(np.ptp(etas, axis=0)) > _FAR:
        return [np.full(design.rows, np.nan)]
    weightless = np.all([own == 0 for own in rows.weights], axis=0) & bool(rows.weights)
    near, sides = first - second <= np.where(weightless, _IN_THIN_TAIL, _FAR), etas.argmax(axis=0)
    for groups in [np.zeros(design.rows), *filter(len, rows.groups)] if not near.all() else ():
        far = ~np.isin(groups, groups[near])
        if np.unique(groups[far] + 1j * sides[far]).size > np.unique(groups[far]).size:
            return [np.full(design.rows, np.nan)]
    return []


def _groups(sample: Sample[Any]) -> Iterator[Floats]:
    """Each factor's levels, and the two sides of each two-valued column; an empty array for any other column."""
    matrix = sample.design.matrix
    yield from (slots.astype(float) for slots in matrix.slots.T)
    for column in (*matrix.dense.T, sample.y):
        two = len(np.unique(column[:50])) <= 2 and np.all((column == column.min()) | (column == column.max()))
        yield (column > column.min()) * 1.0 if two else np.zeros(0)
