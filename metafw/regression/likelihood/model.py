"""The sums of a likelihood's regression. Only η and the extras are differenced; the design's kernels do the rest."""

import functools
from collections.abc import Iterator, Mapping
from types import MappingProxyType

import attrs
import numpy as np

from metafw.contracts.estimate import Estimate, Remarks
from metafw.contracts.exposure import Over
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Layout, Partition
from metafw.contracts.needs import Schema, Use
from metafw.contracts.options import option, plugin
from metafw.contracts.rounds import Rounds, ask
from metafw.contracts.summary import UNCONVERGED, Evaluation, Request, Summary, Sums
from metafw.errors import InputError, OptionError, listed, quoted
from metafw.foundation.arrays import Floats, Indices
from metafw.foundation.cautions import Caution
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse
from metafw.regression.design import Design
from metafw.regression.likelihood import climbing
from metafw.regression.likelihood.diagnosis import with_diagnosis
from metafw.regression.likelihood.measures import likelihoods, null_log_likelihood
from metafw.regression.likelihood.rows import Columns, Observations, Point, RowModel, mean_gradient, means
from metafw.regression.likelihood.starts import check_rows, starting_point
from metafw.regression.mapper import Regression
from metafw.regression.merging import LeftOut, NoteRules
from metafw.regression.newton import Solution
from metafw.regression.pooled import first_guess, pooled_newton
from metafw.regression.remarks import joined
from metafw.regression.sample import Sample

_FEW_ROWS_FOR_EACH_TERM = 10


@plugin
class Likelihood(RowModel, Regression[Columns]):
    """Define `log_likelihood`. The fit, its errors, its measures and every reducer follow from it."""

    reveals = MappingProxyType(
        {
            **climbing.REVEALS,
            "thin": Over("no row", "whether this site has few rows for its terms"),
        }
    )
    offset: str | None = option(
        "A column added to the linear predictor, such as log exposure.", default=None, compared=False
    )

    def problems(self) -> Iterator[OptionError]:
        if not hasattr(self, "kind"):
            yield OptionError("kind", f"{type(self).__name__} has no `kind`, the name by which a spec refers to it")
            return
        yield from super().problems()
        options = attrs.fields_dict(type(self))
        for name, names in (("extras", self.extras), ("columns", self.columns)):
            if isinstance(names, str) or len(set(names)) < len(names):
                yield OptionError("kind", f'{self.kind}.{name} must be a tuple of distinct names, such as ("a",)')
        if odd := [name for name in self.columns if name not in options and not isinstance(self.columns, str)]:
            yield OptionError("kind", f"{self.kind}.columns lists {quoted(odd[0])}, which is not one of its options")
        if self.effects and not self._has_mean:
            yield OptionError("effects", f"they need the mean response, and {self.kind} defines no `mean`")

    @property
    def _has_mean(self) -> bool:
        return type(self).mean is not RowModel.mean

    @property
    def offset_column(self) -> str | None:
        return self.offset or self.parsed.offset

    @property
    def formula_functions(self) -> tuple[str, ...]:
        return ("offset",)

    @property
    def capped(self) -> bool:
        return True

    def own_uses(self) -> Iterator[Use]:
        yield from super().own_uses()
        if self.offset_column:
            yield Use(self.offset_column, "offset", "number")
        yield from self._further_uses()

    def _further_uses(self) -> Iterator[Use]:
        for key in self.columns:
            named = getattr(self, key) or ()
            yield from (Use(name, key, "number") for name in ([named] if isinstance(named, str) else named))

    def layout(self, schema: Schema) -> Layout:
        own, extras = super().layout(schema), len(self.extras)
        if both := [name for name in self.extras if name in own.terms]:
            raise OptionError("predictors", f"{quoted(both[0])} is a parameter of {self.kind} too; rename the column")
        assert own.absorb is not None
        return attrs.evolve(
            own,
            terms=(*own.terms, *self.extras),
            absorb=np.pad(own.absorb, (0, extras)),
            unpenalised=(*own.unpenalised, *range(len(own.terms), len(own.terms) + extras)),
        )

    def model_basis(self, design: Basis, schema: Schema) -> Basis:
        extras = len(self.extras)
        return Basis(np.append(design.centre, np.zeros(extras)), np.append(design.spread, np.ones(extras)))

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + 8 * (len(self.extras) + 3) ** 2

    def arrange(self, partition: Partition, clusters: Indices | None) -> Columns:
        return {use.column: partition.numbers(use.column) for use in self._further_uses()}

    def start(self, sample: Sample[Columns]) -> Floats:
        design, offset = sample.design, np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        inverse = Inverse.of(design.gram()).matrix

        def terms_for(eta: Floats) -> Floats:
            return inverse @ design.score(eta - offset)

        rows = Observations(sample.y, sample.extra)
        point = starting_point(self, rows, offset, lambda eta: design.predict(terms_for(eta)) + offset)
        check_rows(point)
        return np.append(terms_for(point.eta), point.extras)

    def solve_locally(self, sample: Sample[Columns], start: Floats) -> Solution | None:
        """Where the terms can fit every row, nothing is left for an extra, and a scale would shrink without end."""
        design = sample.design
        if self.extras and design.rows <= design.size and design.rows <= Inverse.of(design.gram()).rank:
            return None
        return super().solve_locally(sample, start)

    def notes_on(self, sample: Sample[Columns]) -> Sums:
        """A scale from few rows is too small, so that partitions would seem to disagree."""
        thin = self.extras and sample.n < _FEW_ROWS_FOR_EACH_TERM * len(sample.absorb)
        return {**super().notes_on(sample), **({"thin": np.ones(len(sample.absorb))} if thin else {})}

    @property
    def note_rules(self) -> NoteRules:
        return {**super().note_rules, "thin": LeftOut()}

    def summarise(
        self, sample: Sample[Columns], start: Floats, solution: Solution | None, dispersion: float | None = None
    ) -> Summary:
        """A fit that ran away, as a scale does on a few rows, has information that would swamp all the others'."""
        if solution is None or solution.converged:
            return super().summarise(sample, start, solution, dispersion)
        return attrs.evolve(super().summarise(sample, start, None), status=UNCONVERGED)

    def _point(self, sample: Sample[Columns], theta: Floats) -> Point:
        terms, extras = np.split(theta, [sample.design.size])
        return Point(self, Observations(sample.y, sample.extra), sample.linear_predictor(terms), extras)

    @np.errstate(all="ignore")
    def equations(self, sample: Sample[Columns], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        point, design, w = self._point(sample, theta), sample.design, sample.frequencies
        if not np.isfinite(loss := -float(w @ (values := point.values()))):
            return self._undefined(len(theta), variability=variability)
        found = point.derivatives(values)
        return Evaluation(
            n=sample.n,
            score=np.append(design.score(sample.weighted(found.gradient[0])), found.gradient[1:] @ w),
            sensitivity=-_assembled(design, found.hessian, w),
            variability=_variability(sample, found.gradient) if variability else None,
            loss=loss,
            units=sample.units,
            sums=climbing.sums_of(found, w),
        )

    def _undefined(self, size: int, *, variability: bool) -> Evaluation:
        """In the form of any other answer, so that under masks it does not show which site's it is."""
        at, sums = Evaluation.undefined(size), climbing.unknown_sums(1 + len(self.extras))
        return attrs.evolve(at, variability=at.sensitivity if variability else None, loss=np.nan, units=0.0, sums=sums)

    def steered(self, at: Evaluation) -> Evaluation:
        return climbing.steered(at, np.array([name not in self.specific for name in self.extras], bool))

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        starts = first_guess(fits)

        def evaluate(request: Request) -> Rounds[Evaluation]:
            at = yield from ask(request)
            # Small partitions can agree on a start so poor that the safe one is quicker.
            hopeless = len(starts) > 1 and request.theta is starts[0] and climbing.is_remote(at)
            return Evaluation.undefined(len(at.score)) if hopeless else at

        return pooled_newton(
            fits, tolerance=tolerance or 1e-6, rounds=rounds, capped=True, evaluate=evaluate, starts=starts
        )

    def row_factors(
        self, sample: Sample[Columns], theta: Floats, request: Request
    ) -> tuple[list[Floats], list[Floats]]:
        point = self._point(sample, theta)
        if not np.isfinite(values := point.values()).all():
            return [np.zeros(len(values))], []
        found = point.derivatives(values)
        return [np.abs(found.hessian[0, 0])], list(found.gradient)

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        eta = design.predict(estimate[: design.size]) + offset
        if scale == "link":
            return eta
        if not self._has_mean:
            raise InputError(f'{self.kind} defines no `mean`, so it predicts only on the scale "link"')
        return means(self, eta, estimate[design.size :])

    def summed_predictions(self, design: Design, theta: Floats, offset: Floats, weights: Floats) -> Floats:
        eta, extras = self.predicted(design, theta, offset, "link"), theta[design.size :]
        by_eta, *by_extras = mean_gradient(self, eta, extras) * weights
        return np.hstack([weights @ means(self, eta, extras), design.score(by_eta), *map(np.sum, by_extras)])[None]

    def steepness(self, design: Design, theta: Floats, offset: Floats) -> list[Floats]:
        return [mean_gradient(self, self.predicted(design, theta, offset, "link"), theta[design.size :])[0]]

    def measures(self, fits: Fits, estimate: Estimate) -> Rounds[Mapping[str, float]]:
        at = estimate.final
        if at is None or at.loss is None or not estimate.converged:
            return {}
        steered = functools.partial(climbing.steered, common=np.ones(len(self.extras), bool))
        null = np.nan if self.weighting == "sampling" else (yield from null_log_likelihood(fits, steered))
        rank = self.rank_of(fits, estimate)
        return {**likelihoods(-at.loss, null, parameters=rank, n=at.n), "df_residual": at.n - rank}

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        return super().conclude(fits, with_diagnosis(fits, estimate, self.extras))

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        if self.weighting != "precision" or self.robust or not self.extras:
            return super().remarks(fits, estimate)
        warning = Caution(
            "precision-as-frequency",
            f"Precision weights multiply each row's log-likelihood and leave {listed(self.extras)} the same in all"
            " rows, so the standard errors depend on the weights' scale. Set variance: robust.",
        )
        return joined(super().remarks(fits, estimate), Remarks(warnings=[warning]))


def _assembled(design: Design, matrices: Floats, weights: Floats) -> Floats:
    """The sum of the rows' matrices in η and the extras, as one in the terms and the extras."""
    size = design.size
    total = np.empty((size + len(matrices) - 1,) * 2)
    total[:size, :size], total[size:, size:] = design.gram(weights * matrices[0, 0]), matrices[1:, 1:] @ weights
    for j, mixed in enumerate(matrices[0, 1:], size):
        total[j, :size] = total[:size, j] = design.score(weights * mixed)
    return total


def _variability(sample: Sample[Columns], gradient: Floats) -> Floats:
    if len(gradient) == 1:
        return sample.variability(gradient[0])
    if sample.clusters is None:
        return _assembled(sample.design, gradient[:, None] * gradient, sample.frequencies)
    return sample.variability_of(
        lambda rows: np.hstack([gradient[0, rows, None] * sample.design.block(rows), gradient[1:, rows].T])
    )
