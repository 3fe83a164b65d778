"""The mean absolute deviation, which needs the pooled mean before the rows can be summed."""

from types import MappingProxyType

import attrs
import numpy as np

import metafw
from metafw import Columns, Estimate, Fits, Floats, Layout, Needs, Over, Partition, Rounds, Schema, Summary, Use


@metafw.statistic
class Moments:
    """Σvvᵀ over rows, where v = (1, |d|, d, sign d) and d is the distance from a centre."""

    sums: Floats = metafw.summed(Over("rows", "the rows on each side of a centre, and their distances from it"))

    def statistic(self) -> tuple[Floats, Floats]:
        """The deviation and its variance, which allows for the centre being an estimate."""
        n, means = self.sums[0, 0], self.sums / self.sums[0, 0]
        influence = np.array([-means[0, 1], 1, -means[0, 3], 0])
        return means[0, 1:2], np.array([influence @ means @ influence / n])

    def sides(self) -> metafw.Findings:
        """The rows below the centre and above it, and how far from it they lie on average."""
        _, absolute, signed, signs = self.sums[0]
        ways = np.array([-1, 1])
        rows = (self.sums[3, 3] + ways * signs) / 2
        return metafw.Findings(
            columns={"term": ["below", "above"], "n": rows, "distance": (absolute + ways * signed) / 2 / rows},
            heading="Either side of the mean",
            shown=[metafw.Shown("n", "rows", "count"), metafw.Shown("distance", "mean distance")],
        )


@attrs.frozen
class About(metafw.Question[Moments]):
    centre: float

    def answer(self, mapper: "Deviation", data: Floats) -> Moments:
        d = data - self.centre
        v = np.array([np.ones(len(d)), np.abs(d), d, np.sign(d)])
        return Moments(v @ v.T)


@metafw.plugin
class Deviation(metafw.Mapper[Floats], metafw.Pools):
    """A column's mean absolute deviation about its mean."""

    kind = "deviation"
    questions = (About,)
    reveals = MappingProxyType({"estimate": Over("rows", "the column's deviation"), "mean": Over("rows", "its mean")})
    default_reducer = "exact"

    column: str = metafw.option("The numeric column.")

    def needs(self, columns: Columns) -> Needs:
        return Needs(uses=(Use(self.column, "column", "number"),))

    def layout(self, schema: Schema) -> Layout:
        return Layout(terms=(f"deviation({self.column})",))

    def prepare(self, partition: Partition) -> Floats:
        return partition.numbers(self.column)

    def fit(self, data: Floats) -> Summary:
        estimate, variance = About(data.mean()).answer(self, data).statistic()
        return Summary(n=len(data), estimate=estimate, variance=variance, notes={"mean": np.array(data.mean())})

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        centre = np.average([summary.notes["mean"] for summary in fits.summaries], weights=fits.sizes)
        moments = yield from metafw.ask(About(centre))
        estimate, variance = moments.statistic()
        return Estimate(estimate=estimate, covariance=variance, tables={"sides": moments.sides()})
