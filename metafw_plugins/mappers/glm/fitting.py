"""The plain way of fitting a family: by maximum likelihood, with Fisher scoring."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from metafw import Adapts, Estimate, Evaluation, Fits, Floats, Partition, Remarks, Request, Rounds, Setting, Sums, ask
from metafw.numerics import Inverse
from metafw.regression import Sample, Solution, pooled_newton
from metafw_plugins.mappers.glm.checks import rows_on_boundary
from metafw_plugins.mappers.glm.deviance import OWN_MEAN, Response, merged_means, null_loss
from metafw_plugins.mappers.glm.head_start import head_start
from metafw_plugins.mappers.glm.links import LOG
from metafw_plugins.mappers.glm.options import FamilyOptions

Model: TypeAlias = FamilyOptions[Any]

# Present once it is known that a binomial's weights are trials, and do not repeat rows.
PROPORTIONS = "proportions"


def has_proportions(model: Model, sample: Sample[Any]) -> bool:
    return model.weights_repeat and not sample.repeats


@attrs.frozen
class Fitting:
    """The model hands these methods on. Another way of fitting overrides those in which it differs."""

    model: Model

    adds_up: ClassVar[bool] = True
    # Whether, under a canonical link, S is the score's own derivative and there are no nuisance parameters.
    is_newton: ClassVar[bool] = True

    def adapted(self, setting: Setting) -> Adapts:
        return self.model

    def arrange(self, partition: Partition) -> Any:
        return None

    def notes_on(self, sample: Sample[Any]) -> Sums:
        if self.model.has_intercept or not (self.model.has_likelihood and "evaluate" in sample.wanted):
            return {}
        return {"null loss": np.array([self.model.row_terms(sample, np.zeros(sample.design.size))[0]])}

    def start(self, sample: Sample[Any]) -> Floats:
        """The model with one mean for all rows."""
        top = sample.offset.max() if sample.offset is not None and self.model.response_family.link is LOG else 0.0
        return self.start_from(sample, self.start_sums(sample, top), top)

    def start_sums(self, sample: Sample[Any], top: float = 0.0) -> Floats:
        """The rows, their weight, and the sums of the response and of the offset, or of exp(offset − top)."""
        sums = np.array([sample.n, sample.total_weight, sample.weighted(sample.y).sum(), 0.0])
        if (offset := sample.offset) is not None:
            sums[-1] = sample.weighted(np.exp(offset - top) if self.model.response_family.link is LOG else offset).sum()
        return sums

    def start_from(self, sample: Sample[Any], sums: Floats, top: float = 0.0) -> Floats:
        family, design, (n, weight, total, offset) = self.model.response_family, sample.design, sums
        level = family.link.forward((float(total * (n / weight)) + family.prior[0]) / (float(n) + family.prior[1]))
        if sample.offset is not None:
            level -= top + np.log(offset / weight) if family.link is LOG else offset / weight
        if self.model.has_intercept:
            return np.append(level, np.zeros(design.size - 1))
        return Inverse.of(design.gram(sample.weights)).matrix @ design.score(sample.frequencies) * level

    def fits_alone(self, sample: Sample[Any]) -> bool:
        """It is a partition's own fit that tells the others of `PROPORTIONS`."""
        return self.model.worth_fitting(sample) or has_proportions(self.model, sample)

    def plain_sums(self, fits: Fits, request: Request) -> Rounds[Evaluation]:
        """Those of the likelihood alone. Under masks it is a note that tells of `PROPORTIONS`."""
        return ask(attrs.evolve(request, nuisance={PROPORTIONS: np.ones(1)}) if fits.notes(PROPORTIONS) else request)

    def head_start(self, sample: Sample[Any], start: Floats) -> Floats | None:
        family = self.model.response_family
        return head_start(sample, start, family.kernel, family.link.name) if self.model.capped else None

    def equations(self, sample: Sample[Any], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        model, family = self.model, self.model.response_family
        sums = dict(rows_on_boundary(family, sample, theta))
        if PROPORTIONS in nuisance:
            sample, sums[PROPORTIONS] = sample.unrepeated(), np.ones(1)
        # Zeros and ones cannot vary more than their mean implies.
        may_misfit = family.counts or (family.trials and not sample.repeats)
        at = sample.design.glm(
            theta,
            sample.y,
            family=family.kernel,
            link=family.link.name,
            weights=sample.weights,
            offset=sample.offset,
            variability=variability and sample.clusters is None,
            quasi=model.is_quasi,
            misfit=may_misfit and not (model.robust or model.is_quasi),
            repeats=sample.repeats,
        )
        at = attrs.evolve(at, sums={**at.sums, **sums})
        if sample.clusters is None:
            return at
        outer = sample.variability(model.row_terms(sample, theta)[1]) if variability else None
        return attrs.evolve(at, variability=outer, units=sample.units)

    def row_factors(self, sample: Sample[Any], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        _, score, information = self.model.row_terms(sample, theta)
        return [self.model.response_family.observed_information(score, information)], [score]

    def nuisance(self, sums: Evaluation) -> Sums:
        return {PROPORTIONS: np.ones(1)} if PROPORTIONS in sums.sums else {}

    def improved(self, sample: Sample[Any], start: Floats, quick: Solution | None) -> Solution | None:
        """A partition's own solution, given that of Fisher scoring."""
        return quick

    def solve(self, fits: Fits, tolerance: float, rounds: int) -> Rounds[Estimate]:
        model = self.model
        return pooled_newton(
            fits, tolerance=tolerance, rounds=rounds, capped=model.capped, floor=model.least_dispersion
        )

    def measures(
        self, fits: Fits, estimate: Estimate, at: Evaluation, response: Response
    ) -> Rounds[Mapping[str, float]]:
        model, family, rank = self.model, response.family, self.model.rank_of(fits, estimate)
        constant, deviance = model.has_intercept or model.has_free_shift, response.deviance(at.loss)
        if constant and fits.notes(OWN_MEAN):
            null = float(merged_means(family, fits)[2])
        elif losses := fits.notes("null loss"):
            null = float(2 * (sum(loss[0] for loss in losses) - response.saturated))
        else:
            null = response.deviance((yield from self.null_loss(fits, intercept=constant)))
        fit = {"deviance": deviance, "null_deviance": null, "df_residual": at.n - rank}
        fit |= {} if at.pearson is None else {"dispersion": at.dispersion(rank)}
        if family.linear and null > 0 and at.n > rank:
            adjusted = 1 - deviance / null * (at.n - constant) / (at.n - rank)
            fit |= {"r_squared": 1 - deviance / null, "adjusted_r_squared": adjusted}
        return (
            fit if model.is_quasi and not family.dispersed else fit | response.likelihoods(deviance, null, at.n, rank)
        )

    def null_loss(self, fits: Fits, *, intercept: bool) -> Rounds[float]:
        evaluate = functools.partial(self.plain_sums, fits)
        return null_loss(fits, evaluate, intercept=intercept, capped=self.model.capped)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        """Besides those of every way of fitting."""
        return Remarks()
