"""Term-by-term meta-analysis that lets the partitions' true values differ."""

from typing import Literal

import numpy as np

import metafw
from metafw import Caution, Estimate, Fits, Rounds
from metafw.errors import counted, listed
from metafw.numerics import Studies, distributions
from metafw_plugins.reducers.check import Check, evaluation_at
from metafw_plugins.reducers.one_round import with_contributions, with_local_faults

_ESTIMATORS = {"reml": Studies.reml, "dl": Studies.dersimonian_laird, "pm": Studies.paule_mandel}
# With fewer, a normal 95% interval misses about one time in ten where the partitions differ much.
_ENOUGH_PARTITIONS = 10


@metafw.plugin
class RandomEffects(metafw.Reducer):
    """Estimate each term's mean over partitions whose true values vary, with variance τ²."""

    kind = "random_effects"
    allows_heterogeneity = True

    tau2: Literal["reml", "dl", "pm"] = metafw.option("REML, DerSimonian–Laird or Paule–Mandel.", default="reml")
    interval: Literal["normal", "knapp_hartung"] = metafw.option(
        "knapp_hartung takes the error from the spread between partitions.", default="normal"
    )
    check: bool = metafw.option("Measure the distance from the answer of the undivided rows.", default=True)

    @property
    def uses_pooled(self) -> bool:
        return self.check

    def reduce(self, fits: Fits) -> Estimate | Rounds[Estimate]:
        estimate = self._combined(fits)
        # This mean is no short cut to the pooled fit, so the gap is not worth another exchange between sites.
        if not self.check or fits.at_sites:
            return estimate
        return self._checked(fits, estimate)

    def _checked(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        theta = fits.theta_of(estimate.estimate) if fits.locals else None
        at = yield from evaluation_at(fits, theta)
        check = Check(fits=fits, estimate=estimate, theta=theta, at=at, level=self.level, stands_for_pooled=False)
        return (yield from check.rounds())

    def _combined(self, fits: Fits) -> Estimate:
        studies = Studies.of(fits.estimates, fits.variances)
        tau2 = _ESTIMATORS[self.tau2](studies)
        mean, variance, squares = studies.pooled(tau2)
        terms, df, warnings = np.array(fits.layout.terms, dtype=object), None, []
        if self.interval == "knapp_hartung":
            df = np.where(studies.count > 1, studies.count - 1, np.inf)
            variance = np.where(studies.count > 1, variance * squares / df, variance)
            if (alone := studies.count == 1).any():
                warnings.append(
                    Caution(
                        "single-partition",
                        f"Knapp–Hartung needs two partitions, so {listed(terms[alone])} keep a normal interval.",
                    )
                )
        elif not fits.arbitrary and (few := (tau2 > 0) & (studies.count < _ENOUGH_PARTITIONS)).any():
            warnings.append(
                Caution(
                    "few-partitions",
                    f"With only {counted(studies.count[few].max(), 'partition')}, τ² is poorly known and the intervals"
                    f" of {listed(terms[few], 5)} are too narrow. Set reducer.interval: knapp_hartung.",
                )
            )
        reach = distributions.quantile((1 + self.level) / 2, df) * np.sqrt(variance + tau2)
        pull = 1 / (1 + tau2 / studies.v)
        estimate = Estimate(
            estimate=mean,
            covariance=variance,
            df=df,
            columns={
                "tau2": np.where(studies.count > 0, tau2, np.nan),
                "prediction_low": mean - reach,
                "prediction_high": mean + reach,
                "i2_after_shrinkage": studies.heterogeneity(tau2)[1],
            },
            shrunken=np.where(np.isfinite(studies.v), pull * mean + (1 - pull) * studies.y, np.nan),
            warnings=warnings,
        )
        return with_local_faults(fits, with_contributions(fits, estimate, np.isfinite(studies.v)))
