"""The `mixed` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Literal

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Evaluation,
    Fits,
    Floats,
    InputError,
    OptionError,
    Over,
    Remarks,
    Request,
    Rounds,
    Setting,
    Summary,
    Sums,
    ask,
)
from metafw.errors import counted, listed, quoted
from metafw.numerics import Inverse
from metafw.regression import (
    Newton,
    NoteRule,
    NoteRules,
    Sample,
    Solution,
    estimate_of,
    first_guess,
    joined,
    likelihoods,
    raw_of,
)
from metafw_plugins.mappers.glm.deviance import Response
from metafw_plugins.mappers.glm.families import FAMILIES
from metafw_plugins.mappers.glm.model import FamilyRegression
from metafw_plugins.mappers.mixed.linear import GroupSums, LinearFit, SumGroups, SumOnSpans, group_sizes
from metafw_plugins.mappers.mixed.marginal import CROSS, SIGMA, Groups, marginal_sums, maximised
from metafw_plugins.mappers.mixed.sizes import count_spans, spans_in
from metafw_plugins.mappers.mixed.variation import Variation

_VARIANCES, _WITHIN, _SPANS = "variances", "varies within groups", "group sizes"
_LEAST_FIRST_SIGMA = 0.5
# With fewer groups to spare, a normal interval for a term that is constant within them misses one time in fourteen.
_FEW_GROUPS = 15
# With fewer groups, or rows within them, a partition's own variances are too noisy for Q.
_FEW_TO_COMPARE = 30
_FEW_TO_JUDGE = 3


def _own_newton(sample: Sample[None]) -> Newton:
    return Newton(tolerance=1e-4, limit=30, reported=raw_of(sample), capped=True)


@metafw.plugin
class Mixed(FamilyRegression[None]):
    """A linear, logistic or Poisson regression with a random intercept for each group."""

    kind = "mixed"
    adds_up = False
    questions = (SumGroups,)
    reveals = MappingProxyType(
        {
            _VARIANCES: Over("rows", "how much the response varies within groups and between them"),
            "sigma *": Over("rows", "how much the response varies within groups and between them"),
            "response within groups": Over("rows", "how much the response varies within groups and between them"),
            _WITHIN: Over("no row", "which terms vary within groups"),
            _SPANS: Over("count", "the number of groups of each rough size"),
            "count total": Over("rows", "the response's total"),
        }
    )

    group: str = metafw.option("The column whose equal values share a random intercept.")
    family: Literal["gaussian", "binomial", "poisson"] = metafw.option(
        "The response's distribution.", default="gaussian"
    )
    reml: bool | None = metafw.option(
        "Restricted maximum likelihood. Default: true if gaussian.",
        default=None,
        compared="REML likelihoods cannot be compared; fit both with reml: false",
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.reml is None and self.family in FAMILIES:
            object.__setattr__(self, "reml", FAMILIES[self.family].dispersed)

    @property
    def _gaussian(self) -> bool:
        return self.response_family.dispersed

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if (family := self.response_family).link in family.links[1:]:
            yield OptionError("link", f"a mixed {self.family} model takes only {family.links[0].name}")
        if self.reml and not self._gaussian:
            yield OptionError(
                "reml", f"it applies only to the gaussian family; a {self.family} fit is by maximum likelihood"
            )
        causes = {"cluster": self.cluster, "small_sample": self.small_sample, "weighting": self.weighting == "sampling"}
        if self.robust:
            key = next((key for key, given in causes.items() if given), "variance")
            yield OptionError(key, "a mixed model has no robust variance; for one, use the gee mapper")

    def adapted(self, setting: Setting) -> metafw.Adapts:
        if not setting.pools:
            problem = f"the group variance is that of all rows, which {setting.reducer} never sees; use exact"
            raise OptionError("reducer.kind", problem)
        return super().adapted(setting)

    @property
    def against_specific(self) -> str:
        remedy = "write factor(site) or x:factor(site) in a formula instead"
        return f"the variances of a mixed model rest on all the terms at once; {remedy}"

    @property
    def against_masks(self) -> str:
        """A partition's own fit is only a start."""
        return ""

    @property
    def masked_questions(self) -> Sequence[type[metafw.Question[Any]]]:
        return [SumOnSpans if cls is SumGroups else cls for cls in super().masked_questions]

    @property
    def note_rules(self) -> NoteRules:
        within = NoteRule(lambda sample: GroupSums.of(sample, np.zeros(sample.design.size)).varies_within * 1.0)
        spans = {_SPANS: NoteRule(lambda sample: count_spans(group_sizes(sample)))} if self._gaussian else {}
        return {**super().note_rules, _WITHIN: within, **spans}

    def sums_at_start(self, fits: Fits, request: Request) -> Rounds[Evaluation]:
        if self._gaussian:
            return (yield from self._group_sums(fits, request.theta)).evaluation(0.0, 1.0)
        return (yield from ask(attrs.evolve(request, nuisance={SIGMA: np.array([_LEAST_FIRST_SIGMA])})))

    def _group_sums(self, fits: Fits, theta: Floats) -> Rounds[GroupSums]:
        if not fits.masked:
            return (yield from ask(SumGroups(theta=theta, basis=fits.basis)))
        spans = spans_in(fits.notes(_SPANS)[0])
        return (yield from ask(SumOnSpans(theta=theta, basis=fits.basis, spans=spans))).at(spans)

    @property
    def together(self) -> tuple[str, str]:
        return "group", self.group

    def equations(self, sample: Sample[None], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """At the variances in the nuisance: σ, and for a linear model the residual variance after it."""
        sigma, *rest = nuisance.get(SIGMA, np.ones(1 + self._gaussian))
        if self._gaussian:
            return GroupSums.of(sample, theta).evaluation(sigma**2 / rest[0], rest[0])
        return marginal_sums(self._groups(sample, theta, sigma))

    def _groups(self, sample: Sample[None], theta: Floats, sigma: float) -> Groups:
        return Groups(sample, self.response_family, sample.linear_predictor(theta), sigma)

    def evaluate(self, data: Sample[None], request: Request) -> Evaluation:
        at = super().evaluate(data, request)
        if CROSS not in at.sums:
            return at
        return attrs.evolve(at, sums={**at.sums, CROSS: at.sums[CROSS] @ data.inward(request.basis)})

    def row_factors(self, sample: Sample[None], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        """At each group's likeliest intercept."""
        if self._gaussian or sample.clusters is None:
            return super().row_factors(sample, theta, request)
        groups = self._groups(sample, theta, request.nuisance.get(SIGMA, [1.0])[0])
        score, information = groups.row_terms(groups.likeliest())
        return [information], [score]

    @property
    def heterogeneity_remedy(self) -> str:
        return "Slopes may vary between groups, which makes these errors too small; the gee mapper allows for that."

    @property
    def overdispersion_remedy(self) -> str:
        return f"kind: gee, with cluster: {self.group} in place of group"

    def nuisance(self, sums: Evaluation) -> Sums:
        """The mean over the partitions' own fits."""
        return {SIGMA: sums.sums[_VARIANCES][1:] / sums.sums[_VARIANCES][0]} if _VARIANCES in sums.sums else {}

    def wants_variability(self, sample: Sample[None]) -> bool:
        return False

    def fit(self, data: Sample[None]) -> Summary:
        """Few groups say little of the variance between them, and so of any error that rests on it."""
        start, size = self.start(data), data.design.size
        sums, many = GroupSums.of(data, start), data.units >= _FEW_TO_COMPARE + size
        if self._gaussian:
            solution = self._linear(sums, start)
        else:
            many = many and not (self.response_family.trials and Variation.of(data, self.response_family).scant)
            solution = self._own_marginal(data, start) if many else self._without_groups(data, start)
        if solution is not None:
            own = {_VARIANCES: data.n * np.append(1.0, solution.nuisance[SIGMA])}
            solution = attrs.evolve(solution, at=attrs.evolve(solution.at, sums=own))
        summary = self.summarise(data, start, solution)
        within = data.observations - data.units >= _FEW_TO_COMPARE + size if self._gaussian else data.units == 1
        known = many | (sums.varies_within & within)
        estimate, variance = (np.where(known, own, np.nan) for own in (summary.estimate, summary.variance))
        notes = {**summary.notes, _WITHIN: sums.varies_within * 1.0}
        return attrs.evolve(summary, estimate=estimate, variance=variance, notes=notes)

    def _without_groups(self, sample: Sample[None], start: Floats) -> Solution | None:
        """It is quick, and a good enough start."""

        def evaluate(theta: Floats, nuisance: Sums) -> Evaluation:
            return attrs.evolve(self.fitting.equations(sample, theta, {}, False), n=sample.observations)

        solution = _own_newton(sample).solved([start], evaluate)
        return solution and attrs.evolve(solution, nuisance={SIGMA: np.zeros(1)})

    def _linear(self, sums: GroupSums, theta: Floats) -> Solution | None:
        if (fit := LinearFit.best(sums, reml=bool(self.reml))) is None:
            return None
        at = attrs.evolve(sums.evaluation(fit.ratio, fit.dispersion), loss=fit.deviance / 2)
        nuisance = {SIGMA: np.array([np.sqrt(fit.ratio * fit.dispersion), fit.dispersion])}
        return Solution(theta=theta, at=at, nuisance=nuisance, converged=True)

    def _own_marginal(self, sample: Sample[None], start: Floats) -> Solution | None:
        def evaluate(theta: Floats, nuisance: Sums) -> Rounds[Evaluation]:
            yield from ()
            return self.sums_at(sample, theta, nuisance, False)

        return metafw.answered(maximised(evaluate, [start], None, _own_newton(sample)), lambda asked: ())

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        self._check_groups(fits)
        starts, tolerance = first_guess(fits), tolerance or 1e-6
        if self._gaussian:
            sums = yield from self._group_sums(fits, starts[0])
            self._check_residuals(sums)
            solution = self._linear(sums, starts[0])
        else:
            newton = Newton(tolerance=tolerance, limit=rounds, reported=fits.reported, capped=True)
            sigma = max(fits.nuisance(fits.local_total).get(SIGMA, [0.0])[0], _LEAST_FIRST_SIGMA)
            solution = yield from maximised(
                lambda theta, nuisance: ask(Request(theta=theta, basis=fits.basis, nuisance=nuisance)),
                starts,
                sigma,
                newton,
            )
        if solution is None:
            raise InputError("the mixed model leaves no residual, or is not defined on these rows; use fewer terms")
        solution = attrs.evolve(solution, at=self._by_rows(fits, solution.at))
        sigma, *rest = solution.nuisance[SIGMA]
        variances = {"group_variance": sigma**2} | ({"dispersion": rest[0]} if rest else {})
        return attrs.evolve(estimate_of(fits, solution, tolerance), fit=variances)

    def _check_groups(self, fits: Fits) -> None:
        groups, rows = fits.local_total.units or 0, fits.local_total.n
        if groups < 2:
            raise OptionError("group", f"{quoted(self.group)} has one value in the rows used; use the glm mapper")
        if self._gaussian and groups >= rows:
            problem = (
                f"{quoted(self.group)} has one row for each value, so its variance cannot be told from the residual"
            )
            raise OptionError("group", f"{problem}; use the glm mapper")
        if variation := Variation.pooled(fits):
            variation.require(self.response_family, self.group)

    def _check_residuals(self, sums: GroupSums) -> None:
        if sums.exact_within:
            raise OptionError(
                "group",
                f"within each value of {quoted(self.group)} the response is constant, or follows the terms exactly, so"
                " no residual is left; keep one row for each group, and use the glm mapper",
            )

    def _by_rows(self, fits: Fits, at: Evaluation) -> Evaluation:
        """Only all partitions together tell whether a binomial's weights are trials, or repeat rows of 0 and 1."""
        trials = variation if (variation := Variation.pooled(fits)) and variation.proportions else None
        if self.response_family.trials and trials:
            at = attrs.evolve(at, n=trials.rows)
        # Zeros and ones cannot vary more than their mean implies, and an intercept a row leaves nothing to judge.
        if (self.response_family.counts or trials) and at.sums.get("misfit", np.zeros(3))[1] >= _FEW_TO_JUDGE:
            return at
        return attrs.evolve(at, sums={name: own for name, own in at.sums.items() if name != "misfit"})

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        yield from ()
        at, response, rank = estimate.final, Response.of(self.response_family, fits), self.rank_of(fits, estimate)
        if at is None or at.loss is None or response is None:
            return {}
        # The restricted likelihood depends on the terms' units, which in R are the data's own.
        units = np.log(fits.basis.scale / fits.reporting_basis.scale)[Inverse.of(at.sensitivity).kept].sum()
        log_likelihood, variance = response.constant - at.loss - bool(self.reml) * units, estimate.fit["group_variance"]
        fit = likelihoods(log_likelihood, np.nan, parameters=rank + 1 + self._gaussian, n=at.n)
        return {**fit, "intraclass_correlation": variance / (variance + self._noise(fits, estimate))}

    def _noise(self, fits: Fits, estimate: Estimate) -> float:
        """A row's own variance on the scale of η: the logistic's, or Nakagawa's for counts of the mean size."""
        if self.response_family.counts:
            weight, total = np.sum(fits.notes("count total"), axis=0)
            return float(np.log1p(weight / total)) if total else np.nan
        return estimate.fit["dispersion"] if self._gaussian else np.pi**2 / 3

    def notes_on(self, sample: Sample[None]) -> Sums:
        counts = {"count total": np.array([sample.total_weight, sample.weighted(sample.y).sum()])}
        variation = {} if self._gaussian else Variation.of(sample, self.response_family).notes
        return {**super().notes_on(sample), **variation, **(counts if self.response_family.counts else {})}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        groups = fits.local_total.units or 0
        method = "REML" if self.reml else "maximum likelihood"
        notes = [f"A random intercept for each of {counted(groups, 'group')} of {self.group}, by {method}."]
        if not estimate.fit["group_variance"]:
            notes.append("The group variance is estimated at zero, so this is the fit without groups.")
        warnings = list(self._few_groups(fits, estimate, groups))
        if variation := Variation.pooled(fits):
            warnings += variation.warnings(self.response_family, self.group)
        return joined(super().remarks(fits, estimate), Remarks(warnings=warnings, notes=notes))

    def _few_groups(self, fits: Fits, estimate: Estimate, groups: float) -> Iterator[str]:
        between = ~np.any(fits.notes(_WITHIN), axis=0) & np.isfinite(estimate.estimate)
        names = [fits.layout.terms[k] for k in np.flatnonzero(between) if k not in fits.layout.unpenalised]
        if names and groups - between.sum() < _FEW_GROUPS:
            yield Caution(
                "few-groups",
                f"Only {counted(groups, 'group')} stand behind {listed(names, 5)}, which are constant within them, so"
                " those intervals are too narrow. Compare the groups' means instead, with the glm mapper.",
            )
