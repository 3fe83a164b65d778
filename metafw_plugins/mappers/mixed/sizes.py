"""Groups gathered by their size, which is a sum of weights.

Weights can give every group a size of its own. The likelihood is analytic in log size within π of the real line, so
a group can then be shared out among a few fixed sizes, by interpolation, and every digit stays.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from metafw import Floats, Indices

_SPAN, _NODES = 2.0, chebpts1(20)
_LAGRANGE = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_MOST_SIZES = 200


def gathered(sizes: Floats) -> Iterator[tuple[float, Indices, Floats]]:
    """Each size that is kept, the positions of those that count towards it, and by what share."""
    order = np.argsort(sizes, kind="stable")
    sizes = sizes[order]
    if np.count_nonzero(np.diff(sizes)) < _MOST_SIZES:
        yield from ((sizes[run.start], order[run], np.ones(run.stop - run.start)) for run in _runs(sizes))
        return
    spans, places = np.divmod(np.log(sizes) / _SPAN, 1)
    for run in _runs(spans):
        shares = chebvander(2 * places[run] - 1, len(_NODES) - 1) @ _LAGRANGE
        for size, share in zip(np.exp(_SPAN * (spans[run.start] + (_NODES + 1) / 2)), shares.T, strict=True):
            yield size, order[run], share


def _runs(ordered: Floats) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(ordered, prepend=-np.inf, append=np.inf))
    return itertools.starmap(slice, itertools.pairwise(edges))
