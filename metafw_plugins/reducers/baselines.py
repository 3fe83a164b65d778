"""The simple rules that the papers compare their methods with."""

from typing import Literal

import numpy as np

import metafw
from metafw import Estimate, Fits, Floats
from metafw_plugins.mappers.lasso.votes import voted
from metafw_plugins.reducers.one_round import OneRound, few_units_warning, shrunken_sandwich, with_contributions


@metafw.plugin
class Average(OneRound):
    """The size-weighted mean of the partitions' estimates, term by term."""

    kind = "average"

    def combine(self, fits: Fits) -> tuple[Estimate, Floats | None]:
        present = np.isfinite(fits.estimates)
        sizes = np.where(present, fits.sizes[:, None], 0.0)
        shares = sizes / np.where(present.any(axis=0), sizes.sum(axis=0), np.nan)
        mean = np.sum(shares * np.where(present, fits.estimates, 0.0), axis=0)
        estimate = Estimate(
            estimate=mean, covariance=np.sum(shares**2 * np.where(present, fits.variances, 0.0), axis=0)
        )
        estimate = with_contributions(fits, estimate, present)
        if not fits.locals:
            return estimate, None
        if shrunken_sandwich(fits):
            estimate = estimate.adding(warnings=[few_units_warning("Use dlsa or exact, or fewer partitions.")])
        return estimate, fits.theta_of(mean)


@metafw.plugin
class Vote(metafw.Reducer):
    """Keep the terms that enough lasso fits chose, and combine those by information. It gives no standard errors."""

    kind = "vote"
    requires = (metafw.HasInformation, metafw.HasSelection)

    threshold: int | None = metafw.option(
        "Keep a term chosen by more fits than this. Default: half.", default=None, minimum=0
    )
    check: Literal[False] = metafw.option("There is no pooled fit to compare this answer with.", default=False)

    def reduce(self, fits: Fits) -> Estimate:
        size = len(fits.layout.terms)
        threshold = len(fits.names) // 2 if self.threshold is None else self.threshold
        if threshold >= len(fits.names):
            raise metafw.OptionError(
                "reducer.threshold", f"no term can get more than {threshold} votes of {len(fits.names)}"
            )
        columns = voted(fits, threshold)
        estimate = Estimate(estimate=columns["sparse_estimate"], covariance=np.full(size, np.nan), columns=columns)
        return estimate.adding(notes=["Voting gives no standard errors, and its estimates keep the lasso's bias."])
