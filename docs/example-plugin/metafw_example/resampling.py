"""LP statistics by resampling: the bag of little bootstraps, and the subsampled average mixture."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

import metafw
from metafw import Floats, OptionError, Partition, Summary
from metafw.numerics import Response
from metafw_plugins import LP


@metafw.plugin
class ResampledLP(LP):
    default_reducer = "equal_weights"

    seed: int = metafw.option("The same seed and partitions give the same answer.", default=0, minimum=0)

    def generator(self, data: Partition) -> np.random.Generator:
        """A stream of its own for each partition, whichever worker fits it."""
        return np.random.default_rng([self.seed, *data.name.encode()])

    def columns(self, data: Partition) -> list[Floats]:
        """The response, then the predictors."""
        return [_ordered(data, name) for (name,) in [(self.response,), *data.schema.predictors]]

    def statistics(self, columns: list[Floats], counts: Floats) -> Floats:
        """The LP statistics of a sample that holds row i `counts[i]` times."""
        drawn = counts > 0
        response = Response.of(columns[0][drawn], counts[drawn])
        return np.concatenate([response.statistics(x[drawn], self.order)[0] for x in columns[1:]])


@metafw.plugin
class BLB(ResampledLP):
    """LP statistics by the bag of little bootstraps: each partition is resampled up to the size of the whole."""

    kind = "lp_blb"

    rows: int = metafw.option("The size of a resample: the number of rows in all partitions together.", minimum=2)
    resamples: int = metafw.option("How many resamples each partition draws.", default=100, minimum=2)

    def fit(self, data: Partition) -> Summary:
        weights = data.numbers(self.weights) if self.weights else np.ones(data.rows)
        generator, columns, n = self.generator(data), self.columns(data), float(weights.sum())
        counts = (generator.multinomial(self.rows, weights / n).astype(float) for _ in range(self.resamples))
        draws = np.ma.masked_invalid([self.statistics(columns, drawn) for drawn in counts])
        # The spread is that of an estimate from all N rows, and a summary gives that of the partition's own n.
        variance = np.ma.filled(draws.var(axis=0, ddof=1), np.nan) * self.rows / n
        estimate = np.where(np.isnan(variance), np.nan, np.ma.filled(draws.mean(axis=0), np.nan))
        return Summary(n=n, estimate=estimate, variance=variance, status=_status(estimate))


@metafw.plugin
class SAVGM(ResampledLP):
    """LP statistics less their bias, which is measured on a subsample of each partition."""

    kind = "lp_savgm"

    ratio: float = metafw.option("The subsample's share of its partition.", default=0.08, above=0, below=1)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.weights:
            yield OptionError("weights", "lp_savgm draws whole rows, so it takes no weights")

    def fit(self, data: Partition) -> Summary:
        whole, r = super().fit(data), self.ratio
        drawn = self.generator(data).permutation(data.rows) < math.ceil(r * data.rows)
        estimate = (whole.estimate - r * self.statistics(self.columns(data), drawn.astype(float))) / (1 - r)
        # The subsample has variance v/r and covariance v with the whole: (v + rv − 2rv)/(1 − r)² = v/(1 − r).
        variance = np.where(np.isnan(estimate), np.nan, whole.variance / (1 - r))
        return attrs.evolve(whole, estimate=estimate, variance=variance, status=_status(estimate))


def _status(estimate: Floats) -> str:
    return metafw.OK if np.isfinite(estimate).any() else metafw.UNFIT


def _ordered(data: Partition, column: str) -> Floats:
    if column not in data.schema.levels:
        return data.numbers(column)
    codes = data.codes(column)
    return np.where(codes < 0, np.nan, codes)
