"""Rows that are already study results."""

from collections.abc import Iterator
from types import MappingProxyType

import numpy as np

import metafw
from metafw import (
    Columns,
    Estimate,
    Fits,
    Layout,
    Needs,
    OptionError,
    Over,
    Partition,
    Remarks,
    Rule,
    Schema,
    Summary,
    Use,
)


@metafw.plugin
class Estimates(metafw.Mapper[Partition], metafw.Explains):
    """Meta-analyse estimates that come with a variance or a standard error; by default each row is a partition."""

    kind = "estimates"
    default_reducer = "random_effects"
    default_partitioner = MappingProxyType({"kind": "blocks", "size": 1})
    reveals = MappingProxyType(
        {
            "estimate": Over("rows", "this site's own estimate, and its variance"),
        }
    )

    estimate: str = metafw.option("The column of estimates.")
    variance: str | None = metafw.option("The column of their variances.", default=None)
    std_error: str | None = metafw.option("The column of their standard errors.", default=None)

    def problems(self) -> Iterator[OptionError]:
        if (self.variance is None) == (self.std_error is None):
            yield OptionError("variance", "give exactly one of variance and std_error")

    def needs(self, columns: Columns) -> Needs:
        spread = Use(self._spread, "variance" if self.variance else "std_error", "number")
        positive = Rule((self._spread,), lambda values: values > 0, f"a {spread.option} must be above zero")
        return Needs(uses=(Use(self.estimate, "estimate", "number"), spread), rules=(positive,))

    def layout(self, schema: Schema) -> Layout:
        return Layout(terms=(self.estimate,))

    def prepare(self, partition: Partition) -> Partition:
        return partition

    def fit(self, data: Partition) -> Summary:
        weights = 1 / data.numbers(self._spread) ** (1 if self.variance else 2)
        mean = np.average(data.numbers(self.estimate), weights=weights)
        return Summary(n=float(data.rows), estimate=np.array([mean]), variance=np.array([1 / weights.sum()]))

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        if fits.sizes.max() == 1:
            return Remarks()
        return Remarks(notes=["Rows that share a partition are first combined with fixed effects."])

    @property
    def _spread(self) -> str:
        return self.variance or self.std_error or ""
