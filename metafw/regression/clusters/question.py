"""A partition's scores by cluster, taken from any model as it works out V."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.exposure import Over
from metafw.contracts.rounds import Question
from metafw.contracts.statistic import key, keyed, statistic, summed
from metafw.contracts.summary import Evaluation
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Indices, Keys
from metafw.numerics.basis import Basis
from metafw.regression.design import Design
from metafw.regression.leverage import Centring
from metafw.regression.sample import Sample, runs
from metafw.regression.views import number_keys

# V = V₁ + V₂ − V₁∩₂, of the first column's clusters, the second's, and those of both.
SIGNS = (1.0, 1.0, -1.0)
_BY_ID = Over("one row", "the ids of clusters, with their sums")


@statistic(kw_only=True)
class ClusterSums:
    """By cluster: the scores, the weight, and the centred columns' sums of squares."""

    keys: Keys = key(_BY_ID)
    scores: Floats = keyed(over=_BY_ID)
    weights: Floats = keyed(over=_BY_ID)
    squares: Floats = keyed(over=_BY_ID)


@statistic
class ByCluster:
    """There is an entry in `shared` for each of the `SIGNS` in use.

    It is empty where the clusters are whole. Then `at.variability` has their part of V, and `at.units` their number.
    """

    at: Evaluation = summed()
    shared: tuple[ClusterSums, ...] = summed()


@attrs.frozen(eq=False, kw_only=True)
class SumByCluster(Question[ByCluster]):
    """The sums that a `question` gives in this `basis`, with V in parts. The first clusters may be `spanning` too."""

    apart: ClassVar[bool] = True

    question: Question[Evaluation]
    basis: Basis
    spanning: bool
    centring: Centring

    @np.errstate(all="ignore")
    def answer(self, mapper: Any, data: Sample[Any]) -> ByCluster:
        ways = list(_ways(data, spanning=self.spanning))
        watched = _Watched(**attrs.asdict(data, recurse=False), ways=ways, target=self.basis, seen=[])
        at = self.question.answer(mapper, watched)
        if not watched.seen or at.variability is None or not watched.seen[-1].gave(at.variability):
            remedy = "use one cluster column, and partition at random"
            raise OptionError(
                "cluster", f"{mapper.kind} does not work out its sandwich from the rows' scores; {remedy}"
            )
        seen = watched.seen[-1]
        shared = (
            way.sums(scores, seen.weights, self.centring.squares(data, way.codes) if k < 2 and way.shared else None)
            for k, (way, scores) in enumerate(zip(ways, seen.scores, strict=True))
        )
        return ByCluster(attrs.evolve(at, variability=seen.whole), tuple(shared))


@attrs.frozen(eq=False)
class _Way:
    """Row i is in the cluster `keys[codes[i]]`. Unless clusters are `shared`, other partitions have none of them."""

    keys: Keys
    codes: Indices
    shared: bool

    @classmethod
    def of(cls, keys: Keys, *, shared: bool) -> "_Way":
        codes, count = number_keys(keys)
        distinct = np.empty(count, np.uint64)
        distinct[codes] = keys
        return cls(distinct, codes, shared)

    def sums(self, scores: Floats, weights: Floats, squares: Floats | None) -> ClusterSums:
        order = np.argsort(self.keys[: len(scores)])
        return ClusterSums(
            keys=self.keys[order],
            scores=scores[order],
            weights=np.asarray(np.bincount(self.codes, weights)[order], float),
            squares=np.zeros((len(order), 0)) if squares is None else squares[order],
        )


def _ways(sample: Sample[Any], *, spanning: bool) -> Iterator[_Way]:
    first, *others = sample.keys_by_row
    yield _Way.of(first, shared=spanning)
    for second in others:
        yield _Way.of(second, shared=True)
        yield _Way.of(kernels.mix(kernels.mix(first, 0) ^ second, 1), shared=spanning)


@attrs.frozen(eq=False, kw_only=True)
class _Seen:
    """The `scores` of each way that is shared, the part of V of those that are `whole`, and the V of the `first`."""

    scores: Sequence[Floats]
    whole: Floats
    first: Floats
    weights: Floats

    def gave(self, variability: Floats) -> bool:
        """Whether the model left V as it got it, but for the basis."""
        ours, theirs = np.diag(self.first), np.diag(variability)
        return bool(np.allclose(ours, theirs, rtol=1e-6, atol=1e-9 * ours.max(), equal_nan=True))


@attrs.frozen(eq=False, kw_only=True)
class _Watched(Sample[Any]):
    """A sample that keeps the scores of which it is asked for V, in the `target` basis."""

    ways: Sequence[_Way]
    target: Basis
    seen: list[_Seen]

    def variability(self, u: Floats) -> Floats:
        weighted = self.weighted(u)
        return self._summed(lambda rows: (self.design.take(np.arange(rows.start, rows.stop)), weighted[rows]))

    def variability_of(self, scores: Callable[[slice], Floats]) -> Floats:
        frequencies = self.frequencies
        return self._summed(lambda rows: (Design.dense(scores(rows)), frequencies[rows]))

    def _summed(self, scores: Callable[[slice], tuple[Design, Floats]]) -> Floats:
        """A run has whole clusters of the first way, and so of the third."""
        assert self.clusters is not None
        size, inward = len(self.absorb), self.inward(self.target)
        totals = [np.zeros((len(way.keys) * way.shared, size)) for way in self.ways]
        grams = np.zeros((len(self.ways), size, size))
        for part in runs(self.clusters, size):
            design, u = scores(rows := slice(part[0], part[-1]))
            for way, total, gram in zip(self.ways, totals, grams, strict=True):
                present, codes = np.unique(way.codes[rows], return_inverse=True)
                sums = design.scatter(u, codes, len(present))
                if way.shared:
                    total[present] += sums
                else:
                    gram += sums.T @ sums
        first, whole = grams[0] + totals[0].T @ totals[0], np.tensordot(SIGNS[: len(grams)], grams, 1)
        self.seen.append(
            _Seen(
                scores=[total @ inward for total in totals],
                whole=inward.T @ whole @ inward,
                first=inward.T @ first @ inward,
                weights=self.frequencies,
            )
        )
        return np.asarray(first)
