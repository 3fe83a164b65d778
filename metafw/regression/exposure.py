"""The groups of rows that a regression's sums tell apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metafw.contracts.exposure import RowWeights
from metafw.foundation.arrays import Floats
from metafw.regression.sample import Sample

# A tally with a cell that is too small for any site to send.
NEVER_SENT = np.array([[0.0], [1e-9]])


def weighted_rows(sample: Sample[Any], weights: Sequence[Floats], scores: Sequence[Floats]) -> RowWeights:
    """A weight that is no frequency adds to how much its row stands out."""
    if not sample.repeats:
        weights, scores = ([sample.weighted(own) for own in vectors] for vectors in (weights, scores))
    counts = sample.weights if sample.repeats else None
    return RowWeights(counts=counts, weights=weights, scores=scores, groups=list(_groups(sample)))


def _groups(sample: Sample[Any]) -> Iterator[Floats]:
    """Each factor's levels, and the two sides of each two-valued column; an empty array for any other column."""
    matrix = sample.design.matrix
    yield from (slots.astype(float) for slots in matrix.slots.T)
    for column in (*matrix.dense.T, sample.y):
        two = len(np.unique(column[:50])) <= 2 and np.all((column == column.min()) | (column == column.max()))
        yield (column > column.min()) * 1.0 if two else np.zeros(0)
