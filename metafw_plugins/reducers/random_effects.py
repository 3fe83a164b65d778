"""Term-by-term meta-analysis that lets the partitions' true values differ."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

import metafw
from metafw import Caution, Columns, Estimate, Fits, OptionError, Rounds, Use
from metafw.errors import listed
from metafw.numerics import Studies, distributions
from metafw_plugins.reducers.check import Check, evaluation_at
from metafw_plugins.reducers.few_partitions import few_partitions
from metafw_plugins.reducers.influence import with_influence
from metafw_plugins.reducers.moderators import Method, SumModerators, moderator_uses, with_moderators
from metafw_plugins.reducers.one_round import with_contributions, with_local_faults

_ESTIMATORS = {"reml": Studies.reml, "dl": Studies.dersimonian_laird, "pm": Studies.paule_mandel}


def _method(tau2: str, interval: str) -> Method:
    return Method(_ESTIMATORS[tau2], knapp_hartung=interval == "knapp_hartung")


@metafw.plugin
class RandomEffects(metafw.Reducer):
    """Estimate each term's mean over partitions whose true values vary, with variance τ²."""

    kind = "random_effects"
    allows_heterogeneity = True
    questions = (SumModerators,)

    tau2: Literal["reml", "dl", "pm"] = metafw.option("REML, DerSimonian–Laird or Paule–Mandel.", default="reml")
    interval: Literal["normal", "knapp_hartung"] = metafw.option(
        "knapp_hartung takes the error from the spread between partitions.", default="normal"
    )
    check: bool = metafw.option("Measure the distance from the answer of the undivided rows.", default=True)
    moderators: Sequence[str] = metafw.option("Columns whose means may explain why partitions differ.", default=())

    def problems(self) -> Iterator[OptionError]:
        if len({name.casefold() for name in self.moderators}) < len(self.moderators):
            yield OptionError("moderators", "list each column once")

    def uses(self, columns: Columns) -> Sequence[Use]:
        return moderator_uses(self.moderators, at_site=columns.at_site)

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        from metafw_plugins.reducers.moderators.bubbles import bubble_sections

        options = result.spec["reducer"]
        return bubble_sections(result, _method(options.get("tau2", "reml"), options.get("interval", "normal")))

    @property
    def uses_pooled(self) -> bool:
        return self.check

    def reduce(self, fits: Fits) -> Estimate | Rounds[Estimate]:
        estimate = with_influence(fits, self._combined(fits), self._combined)
        # This mean is no short cut to the pooled fit, so the gap is not worth another exchange between sites.
        checked = self.check and not fits.at_sites
        return self._rounds(fits, estimate, checked=checked) if checked or self.moderators else estimate

    def _rounds(self, fits: Fits, estimate: Estimate, *, checked: bool) -> Rounds[Estimate]:
        if self.moderators:
            estimate = yield from with_moderators(fits, estimate, self.moderators, _method(self.tau2, self.interval))
        if not checked:
            return estimate
        theta = fits.theta_of(estimate.estimate) if fits.locals else None
        at = yield from evaluation_at(fits, theta)
        check = Check(fits=fits, estimate=estimate, theta=theta, at=at, level=self.level, stands_for_pooled=False)
        return (yield from check.rounds())

    def _combined(self, fits: Fits) -> Estimate:
        studies = Studies.of(fits.estimates, fits.variances)
        tau2 = _ESTIMATORS[self.tau2](studies)
        mean, variance, squares = studies.pooled(tau2)
        terms, df, warnings = np.array(fits.layout.terms, dtype=object), None, list[str]()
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
        elif not fits.arbitrary:
            warnings += few_partitions(terms, tau2, studies.count, studies.spare)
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
