"""Each group's posterior for its standardised intercept u, on a few nodes."""

import functools
import math
from typing import Any

import attrs
import numpy as np

from metafw import Floats, kernels
from metafw.regression import Sample

_GAUSS_NODES, _GAUSS_UP_TO = 25, 2.5
# A group with no events has a likelihood like a step of width 1/σ, which Gauss–Hermite cannot follow far. Even nodes
# converge as exp(−π²/spacing), with the spacing in η; they span the posterior down to e^−depth of its top.
_DEPTH, _SPACING = 20.0, 0.6
_FEWEST_NODES, _MOST_NODES = 32, 600


@functools.cache
def _gauss_rule() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_GAUSS_NODES)
    return nodes, np.log(weights / weights.sum())


def _even_rule(sigma: float) -> tuple[Floats, Floats]:
    widest = 2 * math.sqrt(2 * _DEPTH) * abs(sigma)
    nodes, gap = np.linspace(-1, 1, int(np.clip(widest / _SPACING, _FEWEST_NODES, _MOST_NODES)), retstep=True)
    return nodes, np.log(gap / math.sqrt(2 * math.pi)) - nodes**2 / 2


@attrs.frozen(eq=False)
class Posteriors:
    """`loss` is that of all groups. The `points` and their `shares` are nodes by groups."""

    loss: float
    points: Floats
    shares: Floats

    @classmethod
    def of(cls, sample: Sample[Any], family: str, eta: Floats, sigma: float) -> "Posteriors":
        assert sample.clusters is not None
        rule, depth = (_even_rule(sigma), _DEPTH) if abs(sigma) > _GAUSS_UP_TO else (_gauss_rule(), 0.0)
        return cls(
            *kernels.group_posteriors(family, eta, sample.y, sample.weights, sample.clusters, sigma, *rule, depth=depth)
        )


def modes(sample: Sample[Any], family: str, eta: Floats, sigma: float) -> Floats:
    """Each group's likeliest u."""
    assert sample.clusters is not None
    node = np.zeros(1)
    return np.asarray(
        kernels.group_posteriors(family, eta, sample.y, sample.weights, sample.clusters, sigma, node, node)[1][0]
    )
