"""The base class of regressions: a model adds only its own estimating equations."""

from abc import abstractmethod
from typing import ClassVar, Generic, cast

import attrs
import numpy as np

from metafw.contracts import summary as status
from metafw.contracts.capabilities import HasInformation, HasNuisance, HasVariability
from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.exposure import RowWeights
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Layout, Mapper, Partition
from metafw.contracts.needs import Schema
from metafw.contracts.options import plugin
from metafw.contracts.pooling import Evaluates, Merges
from metafw.contracts.rounds import Rounds
from metafw.contracts.summary import Evaluation, LocalFit, Request, Summary, Sums
from metafw.foundation.arrays import Floats, Indices
from metafw.numerics.basis import Basis
from metafw.regression.degrees import Corrections
from metafw.regression.design import build_design, term_moments
from metafw.regression.exposure import weighted_rows
from metafw.regression.formula.computing import computed
from metafw.regression.leverage import unit_moments
from metafw.regression.merging import approximation, merged_notes, with_variability
from metafw.regression.newton import Newton, Solution
from metafw.regression.pooled import first_guess, pooled_newton, pooled_solution
from metafw.regression.predictions import Predictions
from metafw.regression.remarks import regression_remarks
from metafw.regression.sample import Extra, Sample
from metafw.regression.views import by_cluster
from metafw.regression.weighting import EFFECTIVE, effective_units

_MANY_ROWS = 100_000
_STEPS_FROM_AHEAD = 6


@attrs.frozen(eq=False, kw_only=True)
class _Extent:
    """What a summary needs to know of its rows."""

    basis: Basis
    absorb: Floats
    n: float
    units: float


@plugin
class Regression(
    Predictions, Corrections, HasInformation, HasVariability, Evaluates, Merges, Mapper[Sample[Extra]], Generic[Extra]
):
    """Subclasses define `equations`, and override the rest where their model differs.

    A `capped` model has its linear predictor on the scale of a logit or a log, where long steps are unsafe.
    """

    default_reducer: ClassVar[str] = "exact"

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
    def capped(self) -> bool:
        return False

    @property
    def robust(self) -> bool:
        return self.variance == "robust"

    def layout(self, schema: Schema) -> Layout:
        terms = self.terms(schema)
        return Layout(
            terms=terms.names,
            absorb=terms.absorb(),
            unpenalised=(0,) if self.has_intercept else (),
            standardized=terms.numeric if self.standardize else (),
        )

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return 8 * (2 * columns + 8)

    def prepare(self, partition: Partition) -> Sample[Extra]:
        clusters = None
        if together := self.together[1]:
            partition, clusters = by_cluster(partition, together, self.order_in_cluster(partition))
        source, partition = partition, computed(self.parsed, partition)
        weights = partition.numbers(self.weights_column) if self.weights_column else None
        frequencies = weights if self.weights_repeat else None
        design, basis = build_design(self.terms(partition.schema), partition, frequencies)
        assert partition.layout.absorb is not None
        sample = Sample(
            design=design,
            y=self.response_of(partition),
            weights=weights,
            offset=partition.numbers(self.offset_column) if self.offset_column else None,
            clusters=clusters,
            n=float(partition.rows if frequencies is None else frequencies.sum()),
            basis=self.model_basis(basis, partition.schema),
            absorb=partition.layout.absorb,
            wanted=partition.wanted,
            extra=self.arrange(partition, clusters),
            notes=self._moments(partition, frequencies),
            source=source if self.effects else None,
        )
        return sample if self.weights_repeat else sample.unrepeated()

    def _moments(self, partition: Partition, frequencies: Floats | None) -> Sums:
        """The basis holds a term's standard deviation only if the term is centred."""
        terms = self.terms(partition.schema)
        if not self.standardize or all(terms.centred(block) for block in terms.blocks if block.numeric):
            return {}
        moments = self.model_basis(term_moments(terms, partition, frequencies), partition.schema)
        return {"moments": np.array([moments.centre, moments.spread])}

    def _notes_on(self, sample: Sample[Extra]) -> Sums:
        """What every summary says of its rows, whatever came of the fit."""
        notes = dict(sample.notes)
        if not self.weights_repeat:
            notes["mean weight"] = np.array([sample.total_weight / sample.n])
        if self.weighting is None and self.weights and sample.weights is not None and not _whole(sample.weights):
            notes["fractional weights"] = np.ones(1)
        if self._from_residuals:
            notes |= unit_moments(sample)
        if self.wants_variability(sample):
            notes[EFFECTIVE] = np.array([effective_units(sample, self._rarer_outcome(sample))])
        return notes

    def _rarer_outcome(self, sample: Sample[Extra]) -> Floats | None:
        """Each row's share of an outcome, such as an event, that may be so rare that the scores rest on it."""
        return None

    @property
    def _from_residuals(self) -> bool:
        """Whether the variance is estimated from the units' own scores."""
        return self.robust

    def _sums(self, sample: Sample[Extra], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        """The model's equations, with n counted in rows where weights are no frequencies."""
        at = self.equations(sample, theta, nuisance, variability)
        return at if sample.repeats else attrs.evolve(at, n=sample.observations)

    def fit(self, data: Sample[Extra]) -> Summary:
        start = self.start(data)
        return self.summarise(data, start, self.solve_locally(data, start))

    def solve_locally(self, sample: Sample[Extra], start: Floats) -> Solution | None:
        newton = Newton(
            tolerance=_tolerance(sample),
            limit=100,
            reported=raw_of(sample),
            capped=self.capped,
            renew=model.nuisance if (model := HasNuisance.of(self)) else lambda sums: {},
            unit=sample.total_weight / sample.n,
            floor=self._least_dispersion,
        )

        def at(theta: Floats, nuisance: Sums) -> Evaluation:
            return self._sums(sample, theta, nuisance, False)

        # An outlier can make a head start a bad one, and then it must leave no trace.
        ahead = self._head_start(sample, start)
        solution = None if ahead is None else attrs.evolve(newton, limit=_STEPS_FROM_AHEAD).solved([ahead], at)
        if solution is None or not solution.sound:
            solution = newton.solved([start], at)
        if solution is None or solution.at.variability is not None or not self.wants_variability(sample):
            return solution
        return attrs.evolve(solution, at=self._sums(sample, solution.theta, solution.nuisance, True))

    def _head_start(self, sample: Sample[Extra], start: Floats) -> Floats | None:
        """A point to try before `start`. The model need not be defined there."""
        return None

    def wants_variability(self, sample: Sample[Extra]) -> bool:
        return self.robust or "variability" in sample.wanted

    @np.errstate(over="ignore", invalid="ignore")
    def summarise(
        self, sample: Sample[Extra], start: Floats, solution: Solution | None, dispersion: float | None = None
    ) -> Summary:
        """The summary of a local solution, or of a partition that has none."""
        extent = _Extent(basis=sample.basis, absorb=sample.absorb, n=sample.n, units=sample.units)
        return self._summary(extent, self._notes_on(sample), start, solution, dispersion)

    def merged(self, fits: Fits) -> Rounds[Summary]:
        start, notes = first_guess(fits)[-1], self._merged_notes(fits)
        units = fits.local_total.units or fits.sizes.sum()
        extent = _Extent(basis=fits.basis, absorb=fits.absorb, n=float(fits.sizes.sum()), units=units)
        if self._adds_up:
            return self._summary(extent, notes, start, (yield from self._merged_solution(fits)))
        return attrs.evolve(self._summary(extent, notes, start, approximation(fits)), status=status.INCOMPLETE)

    @property
    def _adds_up(self) -> bool:
        """Whether plain requests lead to the model's fit. If not, a merged summary is only a start."""
        return True

    def _merged_notes(self, fits: Fits) -> dict[str, Floats]:
        return merged_notes(fits)

    def _merged_solution(self, fits: Fits) -> Rounds[Solution | None]:
        solution = yield from pooled_solution(fits, 1e-6, 100, self.capped, self._least_dispersion)
        return solution and (yield from with_variability(fits, solution))

    def _summary(
        self, sample: "_Extent", notes: Sums, start: Floats, solution: Solution | None, dispersion: float | None = None
    ) -> Summary:
        if solution is None:
            return attrs.evolve(_no_fit(sample, start), notes=notes)
        raw, at, inverse = raw_of(sample), solution.at, solution.inverse
        dispersion = solution.dispersion if dispersion is None else dispersion
        covariance = inverse.covariance(dispersion, at.variability if self.robust else None)
        variance = np.sum(raw @ covariance * raw, axis=1)
        # With a single cluster the scores sum to zero, and so does the sandwich.
        unfit = np.isnan(dispersion) or inverse.rank == 0 or (self.robust and sample.units < 2)
        unknown = inverse.involved(raw).any(axis=1) | solution.separated | (not solution.converged)
        if self.robust and at.units is not None:
            unknown |= variance <= 1e-12 * dispersion * inverse.variances(raw)
        notes = dict(notes)
        if solution.separated.any():
            notes["separated"] = solution.separated.astype(float)
        if self.small_sample:
            notes["variance factor"] = np.array([self._small_sample(at, inverse.rank).factor])
            variance = variance * notes["variance factor"]
        local = LocalFit(
            theta=solution.theta,
            start=start,
            basis=sample.basis,
            at=at,
            dispersion=dispersion,
            nuisance=solution.nuisance,
        )
        return Summary(
            n=sample.n,
            estimate=np.where(unknown, np.nan, raw @ solution.estimate),
            variance=np.where(unknown | unfit, np.nan, variance),
            status=_status(solution, unfit=bool(unfit), incomplete=bool(unknown.any())),
            local=local,
            notes=notes,
        )

    def evaluate(self, data: Sample[Extra], request: Request) -> Evaluation:
        inward = request.basis.to(data.basis, data.absorb)
        at = self._sums(data, inward @ request.theta, request.nuisance, request.variability)
        with np.errstate(invalid="ignore", over="ignore"):
            return at.through(inward)

    def row_weights(self, data: Sample[Extra], request: Request) -> RowWeights:
        theta = request.basis.to(data.basis, data.absorb) @ request.theta
        return weighted_rows(data, *self.row_factors(data, theta, request))

    def row_factors(self, sample: Sample[Extra], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        """For a site's guard: what multiplies each row in S, and in the score, apart from its own weight."""
        capped = self.capped and len(theta) == sample.design.size
        return [np.exp(sample.linear_predictor(theta))] if capped else [], []

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        return pooled_newton(
            fits, tolerance=tolerance or 1e-6, rounds=rounds, capped=self.capped, floor=self._least_dispersion
        )

    @property
    def _least_dispersion(self) -> float:
        """The `floor` of a `Solution`."""
        return 0.0

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        return regression_remarks(self, fits, estimate)


def raw_of(sample: "Sample[Extra] | _Extent") -> Floats:
    """The matrix that turns θ in the sample's basis into the data's units."""
    return sample.basis.to(Basis.raw(len(sample.absorb)), sample.absorb)


def _whole(weights: Floats) -> bool:
    return bool(np.all(np.abs(weights - np.rint(weights)) <= 1e-9 * weights))


def _tolerance(sample: Sample[Extra]) -> float:
    """In a large partition, a step of 0.01 standard errors hardly alters the sensitivity.

    That is close enough for a reducer that goes on from there, as `exact` does, unless it weights by V.
    """
    refined = "evaluate" in sample.wanted and "variability" not in sample.wanted
    return 1e-2 if refined and len(sample.y) >= _MANY_ROWS else 1e-5


def _status(solution: Solution, *, unfit: bool, incomplete: bool) -> str:
    if solution.separated.any():
        return status.SEPARATED
    if unfit:
        return status.UNFIT
    if not solution.converged:
        return status.UNCONVERGED
    return status.INCOMPLETE if incomplete else status.OK


def _no_fit(sample: _Extent, start: Floats) -> Summary:
    zeros, unknown = np.zeros_like(sample.absorb), np.full(len(start), np.nan)
    at = Evaluation(n=sample.n, score=np.zeros(len(start)), sensitivity=zeros, variability=zeros, units=sample.units)
    local = LocalFit(theta=start, start=start, basis=sample.basis, at=at, dispersion=np.nan)
    return Summary(n=sample.n, estimate=unknown, variance=unknown, status=status.UNFIT, local=local)
