"""A partition's rows as a regression reads them, and the variability by row or by cluster."""

import itertools
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import attrs
import numpy as np

from metafw.contracts.capabilities import ONLY_POOLED
from metafw.contracts.mapper import Partition
from metafw.contracts.summary import Evaluation, Request, Sums
from metafw.foundation.arrays import Floats, Indices, Keys, Mask
from metafw.numerics.basis import Basis
from metafw.regression.design import Design

Extra = TypeVar("Extra")

_BLOCK_CELLS = 2**18
_THIN_ROWS_FOR_EACH_TERM = 30


@attrs.frozen(eq=False, kw_only=True)
class Sample(Generic[Extra]):
    """Cluster g is the rows clusters[g]:clusters[g + 1]. `basis` and `absorb` cover all the model's terms.

    `cluster_keys` has the key of each cluster, and then with two-way clusters each row's key in the second column.

    Where a weight does not repeat its row, `repeats` is false, and a row with no other cluster is one of its own: so
    V = Σw²ψψᵀ in any model that allows for clusters. `notes` go into the summary.

    `extra` is whatever else the model has worked out once, in `Regression.arrange`. The `source` of the rows is kept
    only where effects will need its columns. Of the terms that are `specific` to the partition, some may be `lacking`.
    """

    design: Design
    y: Floats
    weights: Floats | None
    offset: Floats | None
    clusters: Indices | None
    n: float
    basis: Basis
    absorb: Floats
    wanted: frozenset[str]
    extra: Extra
    repeats: bool = True
    notes: Sums = attrs.field(factory=dict)
    source: Partition | None = None
    design_basis: Basis | None = None
    cluster_keys: tuple[Keys, ...] = ()
    specific: Mask | None = None
    lacking: Mask | None = None

    @property
    def units(self) -> float:
        return self.n if self.clusters is None else len(self.clusters) - 1

    @property
    def total_weight(self) -> float:
        return self.n if self.repeats else float(self.frequencies.sum())

    @property
    def observations(self) -> float:
        """What the residual degrees of freedom are counted from."""
        return self.n if self.repeats else float(len(self.y))

    @property
    def thin(self) -> bool:
        """Whether an own fit would be of no use: nobody will read it, and it is likely to be separated."""
        return ONLY_POOLED in self.wanted and len(self.y) < _THIN_ROWS_FOR_EACH_TERM * len(self.absorb)

    @property
    def keys_by_row(self) -> list[Keys]:
        """Each row's cluster, in each of the cluster columns."""
        assert self.clusters is not None
        return [np.repeat(self.cluster_keys[0], np.diff(self.clusters)), *self.cluster_keys[1:]]

    def unrepeated(self) -> "Sample[Extra]":
        """The same rows, each counting as one observation."""
        clusters = np.arange(len(self.y) + 1) if self.clusters is None else self.clusters
        return attrs.evolve(self, repeats=False, clusters=clusters)

    @property
    def frequencies(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def inward(self, basis: Basis) -> Floats:
        """The matrix that turns θ in that basis into the sample's own."""
        return basis.to(self.basis, self.absorb)

    def answer(self, request: Request, sums: Callable[[Floats], Evaluation]) -> Evaluation:
        """The `sums` at the request's θ, which they get in the sample's basis, in that of the request."""
        inward = request.basis.jacobian(self.basis, self.absorb)
        at = sums(inward @ request.theta)
        with np.errstate(invalid="ignore", over="ignore"):
            return at.through(inward)

    def linear_predictor(self, theta: Floats) -> Floats:
        eta = self.design.predict(theta)
        return eta if self.offset is None else eta + self.offset

    def variability(self, u: Floats) -> Floats:
        """V for the scores ψᵢ = uᵢxᵢ."""
        if self.clusters is None:
            return self.design.gram(self.weighted(u * u))
        if self.units == len(u):
            return self.design.gram(self.weighted(u) ** 2)
        return gram_of_rows(self.design, self.weighted(u), self.clusters)

    def variability_of(self, scores: Callable[[slice], Floats]) -> Floats:
        """V for any scores; `scores(rows)` gives ψ for some consecutive rows, unweighted."""
        starts = np.arange(len(self.y) + 1) if self.clusters is None else self.clusters
        total, frequencies = np.zeros_like(self.absorb), self.frequencies
        for part in runs(starts, len(total)):
            rows = slice(part[0], part[-1])
            psi = Design.dense(scores(rows))
            if self.clusters is None:
                total += psi.gram(frequencies[rows])
            else:
                total += gram_of_rows(psi, frequencies[rows], part - part[0])
        return total


def runs(starts: Indices, width: int) -> Iterator[Indices]:
    """`starts` in overlapping pieces of whole groups, each with few enough entries to expand to `width` columns."""
    targets = np.arange(starts[0], starts[-1], max(_BLOCK_CELLS // max(width, 1), 256))
    cuts = np.unique(np.append(np.searchsorted(starts, targets), len(starts) - 1))
    return (starts[first : last + 1] for first, last in itertools.pairwise(cuts))


def gram_of_rows(
    design: Design, u: Floats, starts: Indices, rows: Indices | None = None, weights: Floats | None = None
) -> Floats:
    """Σ w·zzᵀ over the rows z of `design.combine(u, starts, rows)`, which are never all held at once."""
    total, done = np.zeros((design.size, design.size)), 0
    for part in runs(starts, design.size):
        combined = Design.dense(design.combine(u, part, rows))
        total += combined.gram(None if weights is None else weights[done : done + combined.rows])
        done += combined.rows
    return total
