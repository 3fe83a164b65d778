"""A start for a large partition, from the fit to a few of its rows. It spares Newton's method its first long steps."""

from typing import Any

import numpy as np

from metafw import Floats
from metafw.regression import Newton, Sample

_EVERY = 16
_ROWS_FOR_EACH_TERM, _FEWEST_ROWS = 60, 6_000


def head_start(sample: Sample[Any], start: Floats, family: str, link: str) -> Floats | None:
    """None, unless those rows pin down every term."""
    rows = np.arange(0, len(sample.y), _EVERY)
    if len(rows) < max(_ROWS_FOR_EACH_TERM * len(start), _FEWEST_ROWS) or len(start) != sample.design.size:
        return None
    design, y = sample.design.take(rows), sample.y[rows]
    weights, offset = (None if own is None else own[rows] for own in (sample.weights, sample.offset))
    unit = sample.total_weight / sample.n
    newton = Newton(tolerance=0.5, limit=10, reported=np.eye(len(start)), capped=True, unit=unit)
    solution = newton.solved(
        [start], lambda theta, _: design.glm(theta, y, family=family, link=link, weights=weights, offset=offset)
    )
    return solution.estimate if solution and solution.sound else None
