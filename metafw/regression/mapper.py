"""The base class of regressions: a model adds only its own estimating equations."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Generic, cast

import attrs
import numpy as np

from metafw.contracts import summary as status
from metafw.contracts.capabilities import Adapts, HasInformation, HasNuisance, HasVariability, Setting
from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.exposure import Over, RowWeights
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Layout, Mapper, Partition
from metafw.contracts.needs import Schema
from metafw.contracts.options import plugin
from metafw.contracts.pooling import AddsUp, Evaluates, Explains, Merges
from metafw.contracts.rounds import Question, Rounds, ask
from metafw.contracts.summary import Evaluation, Request, Summary, Sums
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Indices, Keys
from metafw.numerics.basis import Basis
from metafw.regression import totalling
from metafw.regression.clusters.merging import CLUSTERS, by_key, with_whole_clusters
from metafw.regression.design import build_design, term_moments
from metafw.regression.effects.sums import GRADED, TotalEffects, graded_causes
from metafw.regression.exposure import lost_weights, weighted_rows
from metafw.regression.formula.computing import computed
from metafw.regression.leverage import MOMENTS
from metafw.regression.merging import NOTE_RULES, NoteRule, NoteRules, approximation, merged_notes
from metafw.regression.newton import Newton, Solution
from metafw.regression.pooled import BOUNDARY, first_guess, pooled_newton, pooled_solution
from metafw.regression.redundancy import redundant_terms
from metafw.regression.references import about_references
from metafw.regression.remarks import about_options, joined
from metafw.regression.sample import Extra, Sample
from metafw.regression.specific.findings import about_own_terms
from metafw.regression.specific.gaps import Gaps
from metafw.regression.specific.model import Specifics
from metafw.regression.specific.terms import WithOwnTerms
from metafw.regression.summarising import Extent, raw_of, summary_of
from metafw.regression.variance import Degrees, Sandwich, TwoWay, Variance
from metafw.regression.views import by_cluster
from metafw.regression.weighting import EFFECTIVE, effective_units

_MANY_ROWS = 100_000
_STEPS_FROM_AHEAD = 6


@plugin
class Regression(
    Specifics,
    Explains,
    HasInformation,
    HasVariability,
    Evaluates,
    Merges,
    AddsUp,
    Mapper[Sample[Extra]],
    Generic[Extra],
):
    """Subclasses define `equations`, and override the rest where their model differs.

    A `capped` model has its linear predictor on the scale of a logit or a log, where long steps are unsafe.
    """

    default_reducer: ClassVar[str] = "exact"
    reveals: ClassVar[Mapping[str, Over]] = MappingProxyType(
        {
            "estimate": Over("rows", "this site's own estimates, and their variances"),
            "moments": Over("rows", "each term's mean and spread, and so the rows at each level"),
            "unit moments": MOMENTS,
            "unit sizes": MOMENTS,
            "mean weight": Over("rows", "the mean weight"),
            "fractional weights": Over("no row", "whether the weights are whole numbers"),
            EFFECTIVE: Over("rows", "the effective number of rows or clusters"),
            "variance factor": Over("rows", "the number of rows or clusters"),
            "separated": Over("no row", "which of this site's estimates are infinite"),
            "misfit": Over("rows", "how well the model fits"),
            "null loss": Over("rows", "how well the model fits"),
            BOUNDARY: Over("no row", "how many fitted values lie at the edge of their range"),
            "missing *": Over("count", "the rows that lack a column"),
            GRADED: Over("no row", "whether a number is only ever 0 or 1"),
            **totalling.REVEALS,
        }
    )

    @abstractmethod
    def equations(self, sample: Sample[Extra], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """The sums at θ, which is in the sample's own basis. V is needed only if `variability` is true."""

    def start(self, sample: Sample[Extra]) -> Floats:
        """A point where the model is defined."""
        return np.zeros(len(sample.absorb))

    def arrange(self, partition: Partition, clusters: Indices | None) -> Extra:
        """What the model works out once per partition. The rows are in their final order."""
        return cast(Extra, None)

    def order_in_cluster(self, partition: Partition) -> Floats | None:
        return None

    def response_of(self, partition: Partition) -> Floats:
        name = self.outcome or ""
        return partition.codes(name).astype(float) if name in partition.schema.levels else partition.numbers(name)

    def model_basis(self, design: Basis, schema: Schema) -> Basis:
        """The basis of all the model's terms, given the design's."""
        return design

    @property
    def robust(self) -> bool:
        return self.variance == "robust"

    @property
    def robust_variance(self) -> Sandwich:
        """The variance that the model has if it is `robust`."""
        first, *others = self.cluster_columns or [None]
        if others:
            return TwoWay(cluster=first, second=str(others[0]), small_sample=self.small_sample)
        return Sandwich(cluster=first, small_sample=self.small_sample)

    @property
    def _variance(self) -> Variance:
        return self.robust_variance if self.robust else Variance()

    def adapted(self, setting: Setting) -> Adapts:
        if len(self.cluster_columns) > 1 and setting.at_sites:
            problem = "two-way clusters span sites, and adding up their scores would send their ids, which no site may"
            raise OptionError("cluster", f"{problem}; name one column, whose clusters each lie within a site")
        if len(self.cluster_columns) > 1 and not setting.pools:
            problem = f"two-way clusters span partitions, which {setting.reducer} takes to be independent"
            raise OptionError("cluster", f"{problem}; use the exact reducer")
        if setting.masked and (obstacle := self.against_masks or totalling.against_rules(self.note_rules)):
            raise OptionError("kind", f"{self.kind} cannot be fitted under masks: {obstacle}")
        return super().adapted(setting)

    def layout(self, schema: Schema) -> Layout:
        terms, absorbed = self.terms(schema), [use.column for use in self.shift_uses()]
        return Layout(
            terms=terms.names,
            absorb=terms.absorb(),
            unpenalised=(0,) if self.has_intercept else (),
            standardized=terms.numeric if self.standardize else (),
            redundant=redundant_terms(terms, schema, self.parsed, ordered=self.levels, absorbed=absorbed),
        )

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return 8 * (2 * columns + 8)

    def prepare(self, partition: Partition) -> Sample[Extra]:
        gaps = Gaps.of(partition, self.columns_to_spare(partition.schema.predictors))
        partition, clusters = gaps.rows, None
        if together := self.together[1]:
            partition, clusters = by_cluster(partition, together, self.order_in_cluster(partition))
        source, partition = partition, gaps.zeroed(computed(self.parsed, partition), self.parsed)
        weights = partition.numbers(self.weights_column) if self.weights_column else None
        frequencies = weights if self.weights_repeat else None
        design, basis = build_design(self.terms(partition.schema), partition, frequencies)
        assert partition.layout.absorb is not None
        sample = Sample(
            design=design,
            design_basis=basis,
            y=self.response_of(partition),
            weights=weights,
            offset=partition.numbers(self.offset_column) if self.offset_column else None,
            clusters=clusters,
            cluster_keys=self._cluster_keys(partition, clusters),
            n=float(partition.rows if frequencies is None else frequencies.sum()),
            basis=self.model_basis(basis, partition.schema),
            absorb=partition.layout.absorb,
            wanted=partition.wanted,
            extra=self.arrange(partition, clusters),
            notes={**gaps.notes, **self._moments(partition, frequencies)},
            source=source if self.effects else None,
        )
        if self.specific:
            schema, layout = partition.schema, partition.layout
            lacking = self.terms_of(gaps.predictors(self.parsed), schema, layout)
            sample = attrs.evolve(sample, specific=self.specific_terms(schema, layout), lacking=lacking)
        return sample if self.weights_repeat else sample.unrepeated()

    def _cluster_keys(self, partition: Partition, clusters: Indices | None) -> tuple[Keys, ...]:
        if self.needs_whole_clusters or clusters is None:
            return ()
        first, *others = map(partition.keys, self.cluster_columns)
        return first[clusters[:-1]], *others

    def _moments(self, partition: Partition, frequencies: Floats | None) -> Sums:
        """The basis holds a term's standard deviation only if the term is centred."""
        terms = self.terms(partition.schema)
        if not self.standardize or all(terms.centred(block) for block in terms.blocks if block.numeric):
            return {}
        moments = self.model_basis(term_moments(terms, partition, frequencies), partition.schema)
        return {"moments": np.array([moments.centre, moments.spread])}

    def notes_on(self, sample: Sample[Extra]) -> Sums:
        """What every summary says of its rows, whatever came of the fit."""
        notes = dict(sample.notes)
        if not self.weights_repeat:
            notes["mean weight"] = np.array([sample.total_weight / sample.n])
        if self.weighting is None and self.weights and sample.weights is not None and not _whole(sample.weights):
            notes["fractional weights"] = np.ones(1)
        notes |= self._variance.notes_on(sample)
        if self.wants_variability(sample):
            notes[EFFECTIVE] = np.array([effective_units(sample, self.rarer_outcome(sample))])
        return notes

    def rarer_outcome(self, sample: Sample[Extra]) -> Floats | None:
        """Each row's share of an outcome, such as an event, that may be so rare that the scores rest on it."""
        return None

    def sums_at(self, sample: Sample[Extra], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """The model's equations, with n counted in rows where weights are no frequencies."""
        at = self.equations(sample, theta, nuisance, variability)
        return at if sample.repeats else attrs.evolve(at, n=sample.observations)

    def fit(self, data: Sample[Extra]) -> Summary:
        start = self.start(data)
        if self.fits_alone(data):
            return self.summarise(data, start, self.solve_locally(data, start))
        return attrs.evolve(self.summarise(data, start, None), status=status.NOT_ALONE)

    def fits_alone(self, sample: Sample[Extra]) -> bool:
        """Whether the partition's own fit is worth its time. Rounds start from that of any nuisance parameters."""
        return self.worth_fitting(sample) or bool(HasNuisance.of(self))

    def worth_fitting(self, sample: Sample[Extra]) -> bool:
        """A thin partition's own fit is likely to be separated, and plain requests can do without it."""
        return not (sample.thin and self.capped and self.adds_up)

    def solve_locally(self, sample: Sample[Extra], start: Floats) -> Solution | None:
        newton = Newton(
            tolerance=_tolerance(sample, quadratic=self.converges_quadratically),
            limit=100,
            reported=raw_of(sample),
            capped=self.capped,
            renew=model.nuisance if (model := HasNuisance.of(self)) else lambda sums: {},
            unit=sample.total_weight / sample.n,
            floor=self.least_dispersion,
        )

        def at(theta: Floats, nuisance: Sums) -> Evaluation:
            return self.steered(self.sums_at(sample, theta, nuisance, False))

        # An outlier can make a head start a bad one, and then it must leave no trace.
        ahead = self.head_start(sample, start)
        solution = None if ahead is None else attrs.evolve(newton, limit=_STEPS_FROM_AHEAD).solved([ahead], at)
        if solution is None or not solution.sound:
            solution = newton.solved([start], at)
        if solution is None or solution.at.variability is not None or not self.wants_variability(sample):
            return solution
        return attrs.evolve(solution, at=self.sums_at(sample, solution.theta, solution.nuisance, True))

    @property
    def converges_quadratically(self) -> bool:
        """True only if it is known to: S is the score's own derivative, and there are no nuisance parameters."""
        return False

    def head_start(self, sample: Sample[Extra], start: Floats) -> Floats | None:
        """A point to try before `start`. The model need not be defined there."""
        return None

    def wants_variability(self, sample: Sample[Extra]) -> bool:
        return self.robust or "variability" in sample.wanted

    @np.errstate(over="ignore", invalid="ignore")
    def summarise(
        self, sample: Sample[Extra], start: Floats, solution: Solution | None, dispersion: float | None = None
    ) -> Summary:
        """The summary of a local solution, or of a partition that has none."""
        extent = Extent(basis=sample.basis, absorb=sample.absorb, n=sample.n, units=sample.units)
        return summary_of(extent, self._variance, self.notes_on(sample), start, solution, dispersion)

    @property
    def divisible_by(self) -> tuple[str, ...] | None:
        """A site fits its own terms on all its rows at once."""
        return None if self.specific else ()

    def merged(self, fits: Fits) -> Rounds[Summary]:
        start, notes = first_guess(fits)[-1], merged_notes(fits, self.note_rules)
        units = fits.local_total.units or fits.sizes.sum()
        extent = Extent(basis=fits.basis, absorb=fits.absorb, n=float(fits.sizes.sum()), units=units)
        if self.adds_up:
            return summary_of(extent, self._variance, notes, start, (yield from self.merged_solution(fits)))
        return attrs.evolve(
            summary_of(extent, self._variance, notes, start, approximation(fits)), status=status.INCOMPLETE
        )

    @property
    def adds_up(self) -> bool:
        """Whether plain requests lead to the model's fit. If not, a merged summary is only a start."""
        return True

    @property
    def note_rules(self) -> NoteRules:
        graded = {GRADED: NoteRule(lambda sample: graded_causes(self, sample))} if self.effects else {}
        return {**NOTE_RULES, **graded}

    def merged_solution(self, fits: Fits) -> Rounds[Solution | None]:
        solution = yield from pooled_solution(fits, 1e-6, 100, self.capped, self.least_dispersion)
        if solution is None:
            return None
        request = Request(theta=solution.theta, basis=fits.basis, nuisance=solution.nuisance, variability=True)
        return attrs.evolve(solution, at=(yield from ask(request)))

    @property
    def against_masks(self) -> str:
        """Why totals over sites do not lead to the model's fit; empty if they do."""
        if type(self).fit is not Regression.fit:
            return "it rests on each site's own fit; if it need not, the plugin's author can say so in against_masks"
        return ""

    @property
    def masked_questions(self) -> Sequence[type[Question[Any]]]:
        effects = [TotalEffects.asked_of(self)] if self.effects else []
        return (totalling.SumNotes, totalling.SumAbout, Request, *effects, *self.questions)

    def totalled(self, fits: Fits) -> Rounds[Summary]:
        return totalling.totalled(self, fits, self.sums_at_start)

    def shared_start(self, sample: Sample[Extra], totals: Sums) -> Floats:
        """Under masks, in the place of `start`. The `totals` are those of each `NoteRule.first`."""
        return self.start(sample)

    def sums_at_start(self, fits: Fits, request: Request) -> Rounds[Evaluation]:
        """Under masks, for the summary's `LocalFit`. The `fits` have the basis and the notes of all rows."""
        return ask(request)

    def evaluate(self, data: Sample[Extra], request: Request) -> Evaluation:
        return data.answer(request, lambda theta: self.sums_at(data, theta, request.nuisance, request.variability))

    def row_weights(self, data: Sample[Extra], request: Request) -> RowWeights:
        theta = data.inward(request.basis) @ request.theta
        rows = weighted_rows(data, *self.row_factors(data, theta, request))
        lost = lost_weights(data.design, theta, data.offset, rows) if self.capped else []
        return attrs.evolve(rows, weights=[*rows.weights, *lost])

    def row_factors(self, sample: Sample[Extra], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        """For a site's guard: what multiplies each row in S, and in the score, apart from its own weight."""
        capped = self.capped and len(theta) == sample.design.size
        return [np.exp(sample.linear_predictor(theta))] if capped else [], []

    def pooled_fit(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        estimate = yield from self.allowing_for_partitions(fits, self.solve(fits, tolerance=tolerance, rounds=rounds))
        if by_key(fits) and not (estimate.final and CLUSTERS in estimate.final.sums):
            remedy = "use one cluster column, and partition at random"
            raise OptionError("cluster", f"the solver of {self.kind} needs each cluster within a partition; {remedy}")
        return estimate

    def across_partitions(self, fits: Fits, theta: Floats, at: Evaluation) -> Rounds[Evaluation]:
        """For a solver of the model's own: its final sums, with the V of clusters that span partitions."""
        return with_whole_clusters(fits, at, ask(Request(theta=theta, basis=fits.basis, variability=True)))

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        return pooled_newton(
            fits, tolerance=tolerance or 1e-6, rounds=rounds, capped=self.capped, floor=self.least_dispersion
        )

    @property
    def least_dispersion(self) -> float:
        """The `floor` of a `Solution`."""
        return 0.0

    def rank_of(self, fits: Fits, estimate: Estimate) -> int:
        """The degrees of freedom that the fit has spent."""
        own = int(estimate.details.get("specific_rank", 0))
        return len(estimate.estimate) - len(estimate.details.get("collinear", ())) + own

    def sandwich_rank(self, fits: Fits, estimate: Estimate) -> int:
        """Those that `small_sample` allows for."""
        return self.rank_of(fits, estimate)

    def corrected_estimate(self, fits: Fits, estimate: Estimate) -> Estimate:
        estimate = self._variance.repaired(estimate)
        degrees = self._variance.correction(estimate.final or fits.local_total, self.sandwich_rank(fits, estimate))
        degrees = degrees or Degrees(self._variance.residual_df(fits, estimate, self.rank_of(fits, estimate)))
        # Terms that were combined one by one have each partition's own factor already.
        if estimate.covariance.ndim == 2 and degrees.factor != 1:
            estimate = attrs.evolve(estimate, covariance=estimate.covariance * degrees.factor)
            estimate = estimate.times(degrees.factor) if isinstance(estimate, WithOwnTerms) else estimate
        # A mean over partitions that differ rests on their number, not on that of the rows.
        if degrees.df is None or estimate.df is not None or "tau2" in estimate.columns:
            return estimate
        return attrs.evolve(estimate, df=np.full(len(estimate.estimate), degrees.df, float))

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        terms = self.terms(fits.schema)
        remarks = joined(
            about_options(self, terms, fits),
            about_references(terms, fits, estimate),
            self._variance.remarks(fits, estimate, terms),
        )
        if not isinstance(estimate, WithOwnTerms):
            return remarks
        own = about_own_terms(estimate, self.robust_variance, biased=self.biased_by_own_terms)
        return joined(own, remarks)

    @property
    def heterogeneity_remedy(self) -> str:
        return "List those under specific too." if self.specific else ""


def _whole(weights: Floats) -> bool:
    return bool(np.all(np.abs(weights - np.rint(weights)) <= 1e-9 * weights))


def _tolerance(sample: Sample[Extra], *, quadratic: bool) -> float:
    """In a large partition, a step of 0.2 standard errors hardly alters the sensitivity. Unless the convergence is
    `quadratic`, it takes one of 0.01 to leave as little of the way.

    That is close enough for a reducer that goes on from there, as `exact` does, unless it weights by V.
    """
    refined = "evaluate" in sample.wanted and "variability" not in sample.wanted
    return (0.2 if quadratic else 0.01) if refined and len(sample.y) >= _MANY_ROWS else 1e-5
