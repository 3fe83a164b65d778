"""The fit to all rows."""

from typing import Any

import metafw
from metafw import Estimate, Evaluates, Fits, Mapper, Pools, Rounds
from metafw_plugins.reducers.influence import with_pooled_influence


@metafw.plugin
class Exact(metafw.Reducer):
    """The answer of the undivided rows, in a few more rounds: a regression's pooled fit, or pooled statistics."""

    kind = "exact"
    requires = (metafw.HasInformation, Evaluates)
    pools = True

    rounds: int = metafw.option("The most rounds to take.", default=100, minimum=1, maximum=10_000)
    tolerance: float | None = metafw.option(
        "Stop within this many standard errors. Default: 1e-6, or 0.01 for quantiles.",
        default=None,
        above=0,
    )

    @classmethod
    def needs_of(cls, mapper: Mapper[Any]) -> frozenset[str]:
        return Pools.provides if Pools.of(mapper) else cls.needs

    def reduce(self, fits: Fits) -> Rounds[Estimate]:
        if statistics := Pools.of(fits.mapper):
            return (yield from statistics.pool(fits))
        model = Evaluates.of(fits.mapper)
        assert model is not None
        estimate = yield from model.pooled_fit(fits, tolerance=self.tolerance, rounds=self._rounds_for(fits))
        return with_pooled_influence(fits, estimate)

    def _rounds_for(self, fits: Fits) -> int:
        """Under masks a site counts the rounds before and after the fit too, and at its limit the study would fail."""
        return self.rounds - self.rounds // 4 if fits.masked else self.rounds
