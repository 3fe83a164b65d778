"""The driver's part: V from the partitions' scores by cluster."""

import typing
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.rounds import Question, Rounds, relayed, total
from metafw.contracts.summary import Evaluation
from metafw.foundation.arrays import Floats
from metafw.regression.clusters.question import SIGNS, ByCluster, ClusterSums, SumByCluster
from metafw.regression.leverage import EFFECTIVE_BY_KEY, Centring
from metafw.regression.options import RegressionOptions

# The key of an evaluation's `sums` that counts the clusters of each column.
CLUSTERS = "clusters"
_SUMS = ("scores", "weights", "squares")


def by_key(fits: Fits) -> bool:
    """Whether V is more than the sum of the partitions' own."""
    return isinstance(fits.mapper, RegressionOptions) and (fits.spanning or len(fits.mapper.cluster_columns) > 1)


def with_whole_clusters(fits: Fits, at: Evaluation, again: Rounds[Evaluation]) -> Rounds[Evaluation]:
    """The sums `at` a point, with the V of whole clusters. `again` are rounds that would give those sums once more."""
    if not by_key(fits):
        return at
    model = typing.cast(RegressionOptions, fits.mapper)
    centring = Centring.of(fits.whole, model.terms(fits.schema))

    def answers(asked: Any) -> Rounds[Iterable[Any]]:
        if not (isinstance(asked, Question) and typing.get_type_hints(asked.answer).get("return") is Evaluation):
            return (yield asked)
        parts = yield SumByCluster(question=asked, basis=fits.basis, spanning=fits.spanning, centring=centring)
        return [_squared(merged(parts))]

    found = yield from relayed(again, answers)
    sums = {**at.sums, **{name: found.sums[name] for name in (CLUSTERS, EFFECTIVE_BY_KEY)}}
    return attrs.evolve(at, variability=found.variability, units=found.units, sums=sums)


@attrs.define(eq=False)
class _Gathered:
    """One way's sums. Parts wait until they outnumber what is merged, so that the time is about linear in them."""

    _parts: list[ClusterSums] = attrs.field(factory=list)
    _waiting: int = 0

    def add(self, part: ClusterSums) -> None:
        self._parts.append(part)
        self._waiting += len(part.keys)
        if self._waiting > 2 * len(self._parts[0].keys):
            self._parts, self._waiting = [self.total()], 0

    def total(self) -> ClusterSums:
        if len(self._parts) == 1 or not self._waiting:
            return self._parts[0]
        keys = np.concatenate([part.keys for part in self._parts])
        distinct, places = np.unique(keys, return_inverse=True)
        sums = {name: np.zeros((len(distinct), *getattr(self._parts[0], name).shape[1:])) for name in _SUMS}
        ends = np.cumsum([len(part.keys) for part in self._parts])
        for part, own in zip(self._parts, np.split(places, ends[:-1]), strict=True):
            for name, merged_sums in sums.items():
                merged_sums[own] += getattr(part, name)
        return ClusterSums(keys=distinct, **sums)


def merged(answers: Iterable[ByCluster]) -> ByCluster:
    gathered = [_Gathered() for _ in SIGNS]

    def evaluations() -> Iterator[Evaluation]:
        for answer in answers:
            del gathered[len(answer.shared) :]
            for way, part in zip(gathered, answer.shared, strict=True):
                way.add(part)
            yield answer.at

    return ByCluster(total(evaluations()), tuple(way.total() for way in gathered))


def _squared(found: ByCluster) -> Evaluation:
    at, ways = found.at, found.shared
    assert at.variability is not None
    variability = at.variability + sum(sign * way.scores.T @ way.scores for sign, way in zip(SIGNS, ways, strict=False))
    counts = np.array([np.count_nonzero(way.weights) if len(way.keys) else at.units for way in ways[:2]], float)
    effective = np.min([_effective(way.squares) for way in ways[:2] if len(way.keys)], axis=0)
    sums = {**at.sums, CLUSTERS: counts, EFFECTIVE_BY_KEY: effective}
    return attrs.evolve(at, variability=variability, units=float(counts.min()), sums=sums)


def _effective(squares: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0), nan=np.inf))
