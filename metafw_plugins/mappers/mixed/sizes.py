"""Groups gathered by their size, which is a sum of weights.

Weights can give every group a size of its own. The likelihood is analytic in log size within π of the real line, so
a group can then be shared out among a few fixed sizes, by interpolation, and every digit stays.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from metafw import Floats, Indices

_SPAN, _NODES = 2.0, chebpts1(20)
_LAGRANGE = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_MOST_SIZES = 200
# So many spans on each side of a size of 1 cover all that masks can carry.
_REACH = 80

Gathering: TypeAlias = Callable[[Floats], Iterator[tuple[float, Indices, Floats]]]


def gathered(sizes: Floats) -> Iterator[tuple[float, Indices, Floats]]:
    """Each size that is kept, the positions of those that count towards it, and by what share."""
    order = np.argsort(sizes, kind="stable")
    sizes = sizes[order]
    if np.count_nonzero(np.diff(sizes)) < _MOST_SIZES:
        yield from ((sizes[run.start], order[run], np.ones(run.stop - run.start)) for run in _runs(sizes))
        return
    for size, own, share in on_spans(np.unique(_placed(sizes)[0]), sizes):
        yield size, order[own], share


def on_spans(spans: Floats, sizes: Floats) -> Iterator[tuple[float, Indices, Floats]]:
    """The same, for all the fixed sizes of these spans."""
    found, places = _placed(sizes)
    for span, fixed in zip(spans, fixed_sizes(spans).reshape(len(spans), -1), strict=True):
        own = np.flatnonzero(found == span)
        shares = chebvander(2 * places[own] - 1, len(_NODES) - 1) @ _LAGRANGE
        yield from ((size, own, share) for size, share in zip(fixed, shares.T, strict=True))


def count_spans(sizes: Floats) -> Floats:
    """The groups in each span of sizes, on a grid that all sites know."""
    return np.bincount(_placed(sizes)[0].astype(int) + _REACH, minlength=2 * _REACH).astype(float)


def spans_in(counts: Floats) -> Floats:
    return np.asarray(np.flatnonzero(counts) - _REACH, float)


def fixed_sizes(spans: Floats) -> Floats:
    return np.exp(_SPAN * (spans[:, None] + (_NODES + 1) / 2)).ravel()


def _placed(sizes: Floats) -> tuple[Floats, Floats]:
    """Each one's span, and its place there from 0 to 1."""
    return np.divmod(np.log(sizes) / _SPAN, 1)


def _runs(ordered: Floats) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(ordered, prepend=-np.inf, append=np.inf))
    return itertools.starmap(slice, itertools.pairwise(edges))
