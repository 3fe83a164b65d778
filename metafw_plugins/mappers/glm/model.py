"""What the GLM, lasso, GEE and mixed mappers share: a family, and one way of fitting it."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import ClassVar, Generic, cast

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Indices,
    Over,
    Partition,
    Remarks,
    Request,
    Rounds,
    Summary,
    Sums,
)
from metafw.errors import counted, quoted
from metafw.regression import IfAny, NoteRule, NoteRules, Sample, Solution, joined
from metafw_plugins.mappers.glm.checks import boundary_warnings, overdispersion
from metafw_plugins.mappers.glm.deviance import OWN_MEAN, OwnMean, Response, merged_means, response_notes
from metafw_plugins.mappers.glm.fitting import PROPORTIONS, Fitting, has_proportions
from metafw_plugins.mappers.glm.options import Extra, FamilyOptions

_START_SUMS = "start sums"


@metafw.plugin
class FamilyRegression(FamilyOptions[Extra], metafw.HasNuisance, Generic[Extra]):
    reveals: ClassVar[Mapping[str, Over]] = MappingProxyType(
        {
            "response": Over("rows", "the response's mean and spread"),
            OWN_MEAN: Over("rows", "the response's mean and spread"),
            _START_SUMS: Over("rows", "the response's mean and spread"),
            PROPORTIONS: Over("no row", "whether the response is a proportion"),
        }
    )

    @property
    def fitting(self) -> Fitting:
        return Fitting(self)

    @property
    def adds_up(self) -> bool:
        return self.fitting.adds_up

    @property
    def overdispersion_remedy(self) -> str:
        return "variance: robust"

    def adapted(self, setting: metafw.Setting) -> metafw.Adapts:
        super().adapted(setting)
        return self.fitting.adapted(setting)

    def arrange(self, partition: Partition, clusters: Indices | None) -> Extra:
        return cast(Extra, self.fitting.arrange(partition))

    def prepare(self, partition: Partition) -> Sample[Extra]:
        """The weight of a proportion is its number of trials, which do not repeat the row."""
        sample = super().prepare(partition)
        trials = self.response_family.trials and self.weights and np.any((sample.y > 0) & (sample.y < 1))
        return sample.unrepeated() if trials else sample

    def start(self, sample: Sample[Extra]) -> Floats:
        return self.fitting.start(sample)

    def head_start(self, sample: Sample[Extra], start: Floats) -> Floats | None:
        return self.fitting.head_start(sample, start)

    def equations(self, sample: Sample[Extra], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        return self.fitting.equations(sample, theta, nuisance, variability)

    def row_factors(self, sample: Sample[Extra], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        return self.fitting.row_factors(sample, theta, request)

    def nuisance(self, sums: Evaluation) -> Sums:
        return self.fitting.nuisance(sums)

    def solve_locally(self, sample: Sample[Extra], start: Floats) -> Solution | None:
        return self.fitting.improved(sample, start, super().solve_locally(sample, start))

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        return self.fitting.solve(fits, tolerance or 1e-6, rounds)

    def summarise(
        self, sample: Sample[Extra], start: Floats, solution: Solution | None, dispersion: float | None = None
    ) -> Summary:
        # A partition whose proportions happen to be all 0 or 1 can learn what they are only from the others.
        if solution is not None and has_proportions(self, sample):
            sums = {**solution.at.sums, PROPORTIONS: np.ones(1)}
            solution = attrs.evolve(solution, at=attrs.evolve(solution.at, sums=sums))
        return super().summarise(sample, start, solution, dispersion)

    def notes_on(self, sample: Sample[Extra]) -> Sums:
        # Only the fit to all rows has measures.
        measured = self.has_likelihood and "evaluate" in sample.wanted
        response = response_notes(self.response_family, sample) if measured else {}
        return {**super().notes_on(sample), **response, **self.fitting.notes_on(sample)}

    @property
    def note_rules(self) -> NoteRules:
        return {
            **super().note_rules,
            OWN_MEAN: OwnMean(family=self.response_family),
            PROPORTIONS: IfAny(lambda sample: np.array([has_proportions(self, sample)], float)),
            _START_SUMS: NoteRule(self.fitting.start_sums),
        }

    def shared_start(self, sample: Sample[Extra], totals: Sums) -> Floats:
        return self.fitting.start_from(sample, totals[_START_SUMS])

    def sums_at_start(self, fits: Fits, request: Request) -> Rounds[Evaluation]:
        return self.fitting.plain_sums(fits, request)

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        if estimate.final is None or (response := Response.of(self.response_family, fits)) is None:
            return {}
        return (yield from self.fitting.measures(fits, estimate, estimate.final, response))

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        """By the deviance about one mean, a comparison can tell whether two fits had the same response."""
        if estimate.final is not None and fits.notes(OWN_MEAN):
            weight, mean, deviance = merged_means(self.response_family, fits)
            fit = {**estimate.fit, **self._events(weight * mean)}
            estimate = attrs.evolve(estimate, fit=fit, model={**estimate.model, "response_deviance": deviance})
        return super().conclude(fits, estimate)

    def _events(self, total: float) -> dict[str, float]:
        """The response's sum is a count only for yes or no, and under weights that are counts."""
        counts = self.response_family.trials and self.weighting in (None, "frequency")
        return {"events": float(round(total))} if counts and abs(total - round(total)) < 1e-3 else {}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        family, notes, details = self.response_family, [], dict[str, object]()
        if levels := fits.schema.levels.get(self.outcome or ""):
            notes.append(f"The event is {self.outcome} = {quoted(levels[1])}, against {quoted(levels[0])}.")
            details["event"] = levels[1]
        if estimate.final is not None and estimate.final.pearson is not None:
            details["dispersion"] = estimate.final.dispersion(self.rank_of(fits, estimate))
        warnings = list(boundary_warnings(family, fits, estimate)) or list(self._about_variance(fits, estimate))
        own = Remarks(warnings=warnings, notes=notes, details=details, ratio=family.ratios.get(family.link))
        return joined(super().remarks(fits, estimate), own, self.fitting.remarks(fits, estimate))

    def excess_variance(self, fits: Fits, estimate: Estimate) -> float:
        return overdispersion(fits, estimate, self.rank_of(fits, estimate)) or 1.0

    def _about_variance(self, fits: Fits, estimate: Estimate) -> Iterator[str]:
        if not estimate.robust and (dispersion := overdispersion(fits, estimate, self.rank_of(fits, estimate))):
            yield Caution(
                "overdispersion",
                f"The response varies more than the {self.family} family allows: its dispersion is about"
                f" {dispersion:,.1f}, so the standard errors are about {dispersion**0.5:,.1f} times too small."
                f" Set {self.overdispersion_remedy}.",
            )
        if estimate.final is None and (self.robust or self.is_quasi) and not self.cluster:
            fitted = [PROPORTIONS in local.at.sums for local in fits.locals]
            if any(fitted) and not all(fitted):
                yield Caution(
                    "ambiguous-proportions",
                    f"In {counted(fitted.count(False), 'partition')} every proportion is 0 or 1, so its trials were"
                    " taken for repeated rows. Set weighting: precision, or use the exact reducer.",
                )
