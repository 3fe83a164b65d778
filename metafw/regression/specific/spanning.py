"""The noise in the partitions' own terms, where they share clusters with each other."""

from collections.abc import Sequence

import attrs
import numpy as np

from metafw.foundation.arrays import Floats, Indices, Keys
from metafw.regression.clusters.question import ClusterSums


@attrs.frozen(eq=False, kw_only=True)
class SharedNoise:
    """What one way of clustering adds, with its `sign`.

    There is a row for each cluster in each partition: its position among all `clusters`, and the `errors`
    that it gives the partition's own terms. Partition k has the rows from `starts[k]`.
    """

    sign: float
    starts: Indices
    clusters: Indices
    errors: Floats

    @classmethod
    def of(cls, sign: float, parts: Sequence[tuple[Keys, Floats]], total: ClusterSums) -> "SharedNoise":
        keys, errors = map(np.concatenate, zip(*parts, strict=True))
        starts = np.cumsum([0, *(len(own) for own, _ in parts)])
        return cls(sign=sign, starts=starts, clusters=np.searchsorted(total.keys, keys), errors=errors)

    def within(self, k: int, total: ClusterSums) -> tuple[Floats, Floats]:
        """What it adds to partition k's `Arrow.noise`."""
        rows = slice(self.starts[k], self.starts[k + 1])
        errors = self.errors[rows]
        return self.sign * errors.T @ errors, self.sign * errors.T @ total.scores[self.clusters[rows]]

    def between(self, gradients: Floats) -> Floats:
        """What pairs of different partitions add to the covariance of the sums with these gradients."""
        sums, alone = np.zeros((self.clusters.max() + 1, gradients.shape[1])), 0.0
        for gradient, first, stop in zip(gradients, self.starts, self.starts[1:], strict=False):
            own = self.errors[first:stop] @ gradient.T
            sums[self.clusters[first:stop]] += own
            alone += own.T @ own
        return np.asarray(self.sign * (sums.T @ sums - alone))
