"""The `glm_lasso` mapper."""

from collections.abc import Iterator
from types import MappingProxyType
from typing import Literal

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Estimate,
    Fits,
    Floats,
    Indices,
    OptionError,
    Over,
    Partition,
    Remarks,
    Rounds,
    Summary,
    kernels,
)
from metafw.errors import counted, listed
from metafw.regression import Sample, Solution, joined, raw_of
from metafw_plugins.mappers.glm.model import FamilyRegression
from metafw_plugins.mappers.lasso.path import Folds, Problem, cross_validated, largest_penalty, penalties
from metafw_plugins.mappers.lasso.votes import voted


@metafw.plugin
class GLMLasso(FamilyRegression[Indices | None], metafw.HasSelection):
    """A debiased lasso GLM, for many terms; a partition may have more terms than rows."""

    kind = "glm_lasso"
    reveals = MappingProxyType(
        {
            "sparse": Over("rows", "this site's own lasso estimates"),
            "penalty": Over("no row", "the lasso's penalty"),
        }
    )
    default_reducer = "fixed_effects"

    penalty: float | Literal["cv"] = metafw.option("λ on glmnet's scale, or cv.", default="cv", minimum=0)
    folds: int = metafw.option("The number of cross-validation folds.", default=10, minimum=2, maximum=100)
    l1_ratio: float = metafw.option("The lasso's share of an elastic-net penalty.", default=1.0, above=0, maximum=1)
    adaptive: bool = metafw.option("Refit with each penalty divided by the first fit's |estimate|.", default=False)
    ridge: float = metafw.option(
        "Added to the diagonal of the mean information when debiasing.", default=0.0, minimum=0
    )

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if self.penalty != "cv" and self.folds != 10:
            yield OptionError("folds", "it applies only with penalty: cv")

    def arrange(self, partition: Partition, clusters: Indices | None) -> Indices | None:
        """Each row's fold. Dealing rows in the order of their values' hash makes it independent of their order."""
        if self.penalty != "cv":
            return None
        if self.cluster_columns:
            return np.unique(partition.keys(self.cluster_columns[0]), return_inverse=True)[1] % self.folds
        hashes, own = np.zeros(partition.rows, np.uint64), self._own_columns(partition.schema)
        for name in sorted(own.intersection(partition.schema.numeric)):
            hashes = kernels.mix(hashes ^ partition.numbers(name).view(np.uint64), 0)
        for name in sorted(own.intersection(partition.schema.levels)):
            hashes = kernels.mix(hashes ^ partition.codes(name).view(np.uint64), 0)
        return np.argsort(np.argsort(hashes)) % self.folds

    def _own_columns(self, schema: metafw.Schema) -> set[str]:
        """As numbers or as factors. A column that is read only for a question about the fit must not change it."""
        names = [*(use.column for use in self.own_uses()), *(name for parts in schema.predictors for name in parts)]
        columns = {
            own for name in [*names, self.weights, self.parsed.trials] if name for own in self.parsed.inputs(name)
        }
        return columns | {f"factor({name})" for name in columns}

    def fit(self, data: Sample[Indices | None]) -> Summary:
        if self._unbounded(data):
            return super().fit(data)
        start, deviation = self.start(data), _deviations(data)
        factors = np.append(np.zeros(int(self.has_intercept)), np.ones(len(start) - self.has_intercept))
        penalty, theta, converged = self._lasso(data, start, deviation, factors)
        if self.adaptive:
            with np.errstate(divide="ignore", invalid="ignore"):
                factors = np.where(factors > 0, 1 / np.abs(theta * deviation), 0.0)
            penalty, theta, converged = self._lasso(data, start, deviation, factors)
        at = self.equations(data, theta, {}, self.wants_variability(data))
        at = attrs.evolve(at, sensitivity=at.sensitivity + np.diag(self.ridge * data.total_weight * deviation**2))
        if not at.finite:
            return self.summarise(data, start, None)
        solution = Solution(theta=theta, at=at, converged=converged)
        if penalty == 0 and self.capped:
            solution = self.solve_locally(data, start) or solution
        summary = self.summarise(data, start, solution, self._dispersion(at, int(np.count_nonzero(theta))))
        return attrs.evolve(
            summary, notes={**summary.notes, "sparse": raw_of(data) @ theta, "penalty": np.array([penalty])}
        )

    @property
    def divisible_by(self) -> None:
        """The lasso of all a site's rows is not worked out across partitions."""
        return None

    @property
    def against_masks(self) -> str:
        return "each site fits a lasso of its own; run it without masks, or use the glm mapper"

    def _unbounded(self, sample: Sample[Indices | None]) -> bool:
        """With no events, or nothing else, even the intercept is infinite. Newton's method reports that."""
        return self.has_intercept and any(np.all(sample.y == end) for end in self.response_family.ends)

    def _dispersion(self, at: metafw.Evaluation, non_zeros: int) -> float:
        if at.pearson is None:
            return 1.0
        return 2 * at.loss / (at.n - non_zeros) if at.n > non_zeros and at.loss else np.nan

    def _lasso(
        self, sample: Sample[Indices | None], start: Floats, deviation: Floats, factors: Floats
    ) -> tuple[float, Floats, bool]:
        usable = np.isfinite(factors) & ((deviation > 0) | (factors == 0))
        factors = np.where(usable, factors, 0.0)
        l1, l2 = self.l1_ratio * factors * deviation, (1 - self.l1_ratio) * factors * deviation**2
        _, score, information = self.row_terms(sample, start)
        scale = float(np.average(score**2 / information, weights=sample.frequencies)) or 1.0
        rows = sample.design, sample.y, sample.frequencies, sample.offset
        problem = Problem(*rows, self.response_family.kernel, self.link_name, l1, l2, usable, scale)
        whole = Folds(problem, start)
        grid = penalties(largest_penalty(whole), wide=len(sample.y) < len(start))
        if self.penalty != "cv":
            penalty = self.penalty
            for step in grid[grid > penalty][::4]:
                whole.solve(step, precision=1e-2)
        elif sample.extra is not None and len(numbers := np.unique(sample.extra)) > 1:
            held_out = [np.flatnonzero(sample.extra == k) for k in numbers]
            penalty, theta = cross_validated(Folds(problem, whole.theta[0], held_out), grid)
            whole = Folds(problem, theta)
        else:
            penalty = grid[0]
        whole.solve(penalty, precision=1e-13)
        return penalty, whole.theta[0], whole.converged

    def rank_of(self, fits: Fits, estimate: Estimate) -> int:
        """A model variance's dispersion comes from the lasso fits, which spend only their non-zero terms."""
        if self.robust or estimate.final is not None:
            return super().rank_of(fits, estimate)
        return sum(int(np.count_nonzero(local.theta)) for local in fits.locals)

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        """Debiasing leaves no term at zero, so the selection is shown beside it, unless the reducer makes its own."""
        fitted = any("sparse" in summary.notes for summary in fits.summaries)
        if fitted and estimate.final is None and "sparse_estimate" not in estimate.columns:
            columns = voted(fits, len(fits.names) // 2)
            estimate = attrs.evolve(estimate, columns={**estimate.columns, **columns})
            estimate = estimate.adding(notes=[_selection(fits, columns["sparse_estimate"])])
        return super().conclude(fits, estimate)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        chosen = [summary.notes["penalty"][0] if "penalty" in summary.notes else np.nan for summary in fits.summaries]
        unpenalised = "This is the unpenalised fit to all rows: the lasso served only as its starting point."
        warnings = [] if estimate.final is None else [Caution("unpenalised", unpenalised)]
        return joined(super().remarks(fits, estimate), Remarks(warnings=warnings, details={"penalties": chosen}))


def _selection(fits: Fits, sparse: Floats) -> str:
    penalised = [k for k in range(len(sparse)) if k not in fits.layout.unpenalised]
    kept = [fits.layout.terms[k] for k in penalised if sparse[k]]
    who = "The lasso" if len(fits.names) == 1 else f"Most of the {len(fits.names):,} partitions' lassos"
    return (
        f"{who} kept {len(kept):,} of {counted(len(penalised), 'term')}{f': {listed(kept, 10)}' * bool(kept)}."
        " That is the sparse column; the estimates are debiased, so they are not sparse."
    )


def _deviations(sample: Sample[Indices | None]) -> Floats:
    """Each column's standard deviation, dummies too, as glmnet standardises them."""
    mean = sample.design.score(sample.frequencies) / sample.total_weight
    square = np.diag(sample.design.gram(sample.weights)) / sample.total_weight
    return np.sqrt(np.where(square - mean**2 > 1e-12 * square, square - mean**2, 0.0))
