"""What the GLM, lasso and GEE mappers share: a family, a link and an offset."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Generic, Literal, TypeVar, get_args

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Layout,
    OptionError,
    Partition,
    Remarks,
    Request,
    Rounds,
    Rule,
    Schema,
    Summary,
    Sums,
    Use,
    kernels,
)
from metafw.errors import counted, listed, quoted
from metafw.numerics import Inverse
from metafw.regression import BOUNDARY, Design, Regression, Sample, Solution
from metafw_plugins.mappers.glm.checks import BOUNDED, boundary_warnings, overdispersion, rows_on_boundary
from metafw_plugins.mappers.glm.deviance import Response, merged_means, response_notes
from metafw_plugins.mappers.glm.head_start import head_start
from metafw_plugins.mappers.glm.links import FORWARD, INVERSE, LINKS, SLOPE

Extra = TypeVar("Extra")
Family = Literal["gaussian", "binomial", "poisson", "gamma"]
Link = Literal["identity", "logit", "probit", "cloglog", "log", "inverse"]

_PROPORTIONS = "proportions"


@metafw.plugin
class FamilyRegression(Regression[Extra], metafw.HasNuisance, Generic[Extra]):
    has_likelihood: ClassVar[bool] = True

    family: Family = metafw.option("The response's distribution.", default="gaussian")
    link: Link | None = metafw.option("Default: identity, logit, log or inverse, by family.", default=None)
    offset: str | None = metafw.option(
        "A column added to the linear predictor, such as log exposure.", default=None, compared=False
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.link is None and self.family in LINKS:
            object.__setattr__(self, "link", LINKS[self.family][0])

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.link not in LINKS[self.family]:
            yield OptionError("link", f"the {self.family} family takes {listed(LINKS[self.family])}, not {self.link}")

    def own_uses(self) -> Iterator[Use]:
        for response in super().own_uses():
            yield attrs.evolve(response, role="any" if self.family in ("binomial", "gaussian") else "number")
        if self.offset_column:
            yield Use(self.offset_column, "offset", "number")

    def rules(self) -> Iterator[Rule]:
        response = (self.outcome or "",)
        if self.family == "gamma":
            yield Rule(response, lambda y: y > 0, "a gamma response must be above zero")
        elif self.family == "poisson":
            yield Rule(response, lambda y: y >= 0, "a poisson response cannot be negative")
            if not (self.robust or self._quasi):
                remedy = "for rates use the count with an offset, or set variance: robust"
                yield Rule(
                    response,
                    lambda y: y == np.rint(y),
                    f"a poisson response must be a whole number; {remedy}",
                )
        elif self.family == "binomial" and self.takes_proportions:
            yield Rule(response, lambda y: (y >= 0) & (y <= 1), "a binomial response must lie between 0 and 1")
        elif self.family == "binomial":
            remedy = "list a two-valued column under categorical, or give proportions their trials as weights"
            yield Rule(response, lambda y: (y == 0) | (y == 1), f"a binomial response must be 0 or 1; {remedy}")

    @property
    def takes_proportions(self) -> bool:
        return bool(self.weights_column) or self.robust or self._quasi

    @property
    def _counts(self) -> bool:
        """Whether the family ties the variance to the mean."""
        return self.family in ("binomial", "poisson")

    @property
    def _quasi(self) -> bool:
        return False

    @property
    def _least_dispersion(self) -> float:
        return 1e-4 if self._quasi and self._counts else 0.0

    @property
    def _gaussian(self) -> bool:
        return self.family == "gaussian"

    @property
    def _overdispersion_remedy(self) -> str:
        return "variance: robust"

    @property
    def link_name(self) -> str:
        return str(self.link)

    @property
    def offset_column(self) -> str | None:
        return self.offset or self.parsed.offset

    @property
    def _takes(self) -> tuple[str, ...]:
        return ("offset", "cbind") if self.family == "binomial" else ("offset",)

    @property
    def capped(self) -> bool:
        return self.link not in ("identity", "inverse")

    def layout(self, schema: Schema) -> Layout:
        levels = schema.levels.get(self.outcome or "")
        if levels is not None and len(levels) != 2:
            found = f"{quoted(self.outcome)} has {counted(len(levels), 'level')} ({listed(levels, 5)})"
            remedy = "derive a 0/1 column from it, or use the ordinal mapper"
            raise OptionError("response", f"{found}, but a {self.family} response in text needs two; {remedy}")
        return super().layout(schema)

    def prepare(self, partition: Partition) -> Sample[Extra]:
        """The weight of a proportion is its number of trials, which do not repeat the row."""
        sample = super().prepare(partition)
        trials = self.family == "binomial" and self.weights and np.any((sample.y > 0) & (sample.y < 1))
        return sample.unrepeated() if trials else sample

    def summarise(
        self, sample: Sample[Extra], start: Floats, solution: Solution | None, dispersion: float | None = None
    ) -> Summary:
        # A partition whose proportions happen to be all 0 or 1 can learn what they are only from the others.
        if solution is not None and self.weights_repeat and not sample.repeats:
            sums = {**solution.at.sums, _PROPORTIONS: np.ones(1)}
            solution = attrs.evolve(solution, at=attrs.evolve(solution.at, sums=sums))
        return super().summarise(sample, start, solution, dispersion)

    def _rarer_outcome(self, sample: Sample[Extra]) -> Floats | None:
        if self.family == "binomial":
            return np.ceil(sample.y if sample.y.mean() < 0.5 else 1 - sample.y)
        return None if self.family in ("gaussian", "gamma") else np.sign(sample.y)

    def nuisance(self, sums: Evaluation) -> Sums:
        return {_PROPORTIONS: np.ones(1)} if _PROPORTIONS in sums.sums else {}

    def start(self, sample: Sample[Extra]) -> Floats:
        """The model with one mean for all rows."""
        weight = sample.total_weight
        total = float(sample.weighted(sample.y).sum()) * (sample.n / weight)
        prior = {"binomial": (0.5, 1.0), "gaussian": (0.0, 0.0), "gamma": (0.0, 0.0)}.get(self.family, (0.5, 0.0))
        level = FORWARD[self.link_name]((total + prior[0]) / (sample.n + prior[1]))
        if sample.offset is not None and self.link == "log":
            top = sample.offset.max()
            level -= top + np.log(sample.weighted(np.exp(sample.offset - top)).sum() / weight)
        elif sample.offset is not None:
            level -= sample.weighted(sample.offset).sum() / weight
        design = sample.design
        if self.has_intercept:
            return np.append(level, np.zeros(design.size - 1))
        return Inverse.of(design.gram(sample.weights)).matrix @ design.score(sample.frequencies) * level

    def _head_start(self, sample: Sample[Extra], start: Floats) -> Floats | None:
        """A Poisson fit estimates the same means as a negative binomial one."""
        family = self.family if self.family in get_args(Family) else "poisson"
        return head_start(sample, start, family, self.link_name) if self.capped else None

    def equations(self, sample: Sample[Extra], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        sums = dict(self._boundary(sample, theta))
        if _PROPORTIONS in nuisance:
            sample, sums[_PROPORTIONS] = sample.unrepeated(), np.ones(1)
        # Zeros and ones cannot vary more than their mean implies.
        may_misfit = self.family == "poisson" or (self.family == "binomial" and not sample.repeats)
        at = sample.design.glm(
            theta,
            sample.y,
            family=self.family,
            link=self.link_name,
            weights=sample.weights,
            offset=sample.offset,
            variability=variability and sample.clusters is None,
            quasi=self._quasi,
            misfit=may_misfit and not (self.robust or self._quasi),
            repeats=sample.repeats,
        )
        at = attrs.evolve(at, sums={**at.sums, **sums})
        if sample.clusters is None:
            return at
        outer = sample.variability(self.row_terms(sample, theta)[1]) if variability else None
        return attrs.evolve(at, variability=outer, units=sample.units)

    def _boundary(self, sample: Sample[Extra], theta: Floats) -> Sums:
        if (self.family, self.link_name) not in BOUNDED:
            return {}
        return {BOUNDARY: rows_on_boundary(self.family, self.link_name, sample.linear_predictor(theta))}

    def row_factors(self, sample: Sample[Extra], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        _, score, information = self.row_terms(sample, theta)
        # Under gamma's log link the information is constant, and it is y/μ that a request can pile on one row.
        return [score + 1 if (self.family, self.link) == ("gamma", "log") else information], [score]

    def _merged_notes(self, fits: Fits) -> dict[str, Floats]:
        notes = super()._merged_notes(fits)
        return notes | ({"own mean": merged_means(self.family, fits)} if "own mean" in notes else {})

    def row_terms(self, sample: Sample[Extra], theta: Floats) -> tuple[float, Floats, Floats]:
        """The loss, and each row's score and information with respect to its linear predictor."""
        eta = sample.linear_predictor(theta)
        return kernels.glm_rows(self.family, self.link_name, eta, sample.y, sample.weights)

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        eta = design.predict(estimate) + offset
        with np.errstate(invalid="ignore"):
            return eta if scale == "link" else INVERSE[self.link_name](eta)

    def summed_predictions(self, design: Design, theta: Floats, offset: Floats, weights: Floats) -> Floats:
        eta = design.predict(theta) + offset
        mean = INVERSE[self.link_name](eta)
        return np.append(weights @ mean, design.score(weights * SLOPE[self.link_name](eta, mean)))[None]

    def steepness(self, design: Design, theta: Floats, offset: Floats) -> list[Floats]:
        eta = design.predict(theta) + offset
        return [SLOPE[self.link_name](eta, INVERSE[self.link_name](eta))]

    def _notes_on(self, sample: Sample[Extra]) -> Sums:
        notes = dict(super()._notes_on(sample))
        # Only the fit to all rows has measures.
        if self.has_likelihood and "evaluate" in sample.wanted:
            notes |= response_notes(self.family, self.link_name, sample)
            if not (self.has_intercept or self.has_free_shift) and self.family in get_args(Family):
                notes["null loss"] = np.array([self.row_terms(sample, np.zeros(sample.design.size))[0]])
        return notes

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        at, rank = estimate.final, self._rank(fits, estimate)
        if at is None or (response := Response.of(self.family, fits)) is None:
            return {}
        constant = self.has_intercept or self.has_free_shift
        deviance = response.deviance(at)
        null = yield from response.null_deviance(fits, intercept=constant, nuisance=self._null_nuisance)
        fit = {"deviance": deviance, "null_deviance": null, "df_residual": at.n - rank}
        fit |= {} if at.pearson is None else {"dispersion": at.dispersion(rank)}
        if (self.family, self.link) == ("gaussian", "identity") and null > 0 and at.n > rank:
            adjusted = 1 - deviance / null * (at.n - constant) / (at.n - rank)
            fit |= {"r_squared": 1 - deviance / null, "adjusted_r_squared": adjusted}
        return fit if self._quasi and self._counts else fit | response.likelihoods(deviance, null, at, rank)

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        """By the deviance about one mean, a comparison can tell whether two fits had the same response."""
        if estimate.final is not None and all("own mean" in summary.notes for summary in fits.summaries):
            deviance = merged_means(self.family, fits)[2]
            estimate = attrs.evolve(estimate, model={**estimate.model, "response_deviance": deviance})
        return super().conclude(fits, estimate)

    @property
    def _null_nuisance(self) -> Sums:
        """What makes a request give the plain likelihood."""
        return {}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        remarks = super().remarks(fits, estimate)
        notes, details = list(remarks.notes), dict(remarks.details)
        if levels := fits.schema.levels.get(self.outcome or ""):
            notes.append(f"The event is {self.outcome} = {quoted(levels[1])}, against {quoted(levels[0])}.")
            details["event"] = levels[1]
        if estimate.final is not None and estimate.final.pearson is not None:
            details["dispersion"] = estimate.final.dispersion(self._rank(fits, estimate))
        ratios = {"binomial": "risk ratio", "poisson": "rate ratio", "negative_binomial": "rate ratio"}
        ratio = {"logit": "odds ratio", "log": ratios.get(self.family, "mean ratio")}.get(self.link_name)
        on_boundary = boundary_warnings(fits, estimate, self.family, self.link_name)
        warnings = [*remarks.warnings, *(on_boundary or self._about_variance(fits, estimate))]
        return attrs.evolve(remarks, warnings=warnings, notes=notes, details=details, ratio=ratio)

    def _about_variance(self, fits: Fits, estimate: Estimate) -> Iterator[str]:
        if not estimate.robust and (dispersion := overdispersion(fits, estimate, self._rank(fits, estimate))):
            yield (
                Caution(
                    "overdispersion",
                    f"The response varies more than the {self.family} family allows: its dispersion is about"
                    f" {dispersion:,.1f}, so the standard errors are about {dispersion**0.5:,.1f} times too small."
                    f" Set {self._overdispersion_remedy}.",
                )
            )
        if estimate.final is None and (self.robust or self._quasi) and not self.cluster:
            fitted = [_PROPORTIONS in local.at.sums for local in fits.locals]
            if any(fitted) and not all(fitted):
                yield (
                    Caution(
                        "ambiguous-proportions",
                        f"In {counted(fitted.count(False), 'partition')} every proportion is 0 or 1, so its trials were"
                        " taken for repeated rows. Set weighting: precision, or use the exact reducer.",
                    )
                )
