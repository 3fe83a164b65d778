"""The fit to all rows."""

import metafw
from metafw import Estimate, Fits, Rounds


@metafw.plugin
class Exact(metafw.Reducer):
    """Solve the pooled estimating equations in a few rounds; the answer is that of one fit to all rows."""

    kind = "exact"
    needs = frozenset({"information", "evaluate"})

    rounds: int = metafw.option("The most rounds to take.", default=100, minimum=1, maximum=10_000)
    tolerance: float | None = metafw.option(
        "Stop within this many standard errors. Default: 1e-6, or 0.01 for quantiles.",
        default=None,
        above=0,
    )

    def reduce(self, fits: Fits) -> Rounds[Estimate]:
        return fits.mapper.solve(fits, tolerance=self.tolerance, rounds=self.rounds)
