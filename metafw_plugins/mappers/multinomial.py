"""Multinomial logistic regression: log P(y = l)/P(y = first) = xᵀβₗ."""

import itertools

import attrs
import numpy as np

import metafw
from metafw import Estimate, Evaluation, Fits, Floats, Layout, OptionError, Remarks, Rounds, Schema, Summary, Sums
from metafw.errors import quoted
from metafw.numerics import Basis
from metafw.regression import MOST_TERMS, Design, Sample, joined
from metafw_plugins.mappers.outcomes import CategoricalRegression, stacked

_MOST_OUTCOMES = 200


@metafw.plugin
class Multinomial(CategoricalRegression):
    """Logistic regression for a response with unordered outcomes. A term is named like `age@bus`."""

    kind = "multinomial"

    def layout(self, schema: Schema) -> Layout:
        one, (_, *others) = super().layout(schema), self.outcomes(schema)
        found = f"{quoted(self.outcome)} has {len(others) + 1:,} distinct values"
        if not 1 <= len(others) < _MOST_OUTCOMES:
            raise OptionError("response", f"{found}; a multinomial response needs from 2 to {_MOST_OUTCOMES}")
        if len(others) * len(one.terms) > MOST_TERMS:
            remedy = "pool the rare ones with max_levels, or use fewer predictors"
            raise OptionError("response", f"{found}, which takes the model past {MOST_TERMS:,} terms; {remedy}")
        return stacked(one, others)

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + 40 * len({term.rpartition("@")[2] for term in layout.terms})

    def model_basis(self, design: Basis, schema: Schema) -> Basis:
        return design.repeated(len(self.outcomes(schema)) - 1)

    def counts_in(self, sample: Sample[None]) -> Floats:
        outcomes = len(sample.absorb) // sample.design.size + 1
        return np.asarray(np.bincount(sample.y.astype(np.int64), sample.frequencies, outcomes), float)

    def start_from(self, sample: Sample[None], counts: Floats) -> Floats:
        logs = np.log(counts)
        start = np.zeros((len(logs) - 1, sample.design.size))
        start[:, 0] = (logs[1:] - logs[0]) * self.has_intercept
        return start.ravel()

    def fit(self, data: Sample[None]) -> Summary:
        """Rows of one outcome have nothing to compare. Other absent outcomes show as separation."""
        counts = self.counts_in(data)
        summary = super().fit(data) if np.count_nonzero(counts) > 1 else self.summarise(data, self.start(data), None)
        return attrs.evolve(summary, notes={**summary.notes, "grades": counts})

    def rarer_outcome(self, sample: Sample[None]) -> Floats:
        return np.asarray(sample.y == np.argmin(self.counts_in(sample)), float)

    def equations(self, sample: Sample[None], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        design, outcome = sample.design, sample.y.astype(np.int64)
        logs = _log_probabilities(design, theta)
        chances = np.exp(logs[1:])
        residuals = (outcome == np.arange(1, len(logs))[:, None]) - chances
        # Near 1, the complement keeps its digits only when it is taken from the logarithm.
        own = sample.weighted(chances * -np.expm1(logs[1:]))
        outer = None
        if variability and sample.clusters is None:
            outer = _blocks(design, sample.weighted(residuals), residuals)
        elif variability:
            outer = sample.variability_of(
                lambda rows: np.hstack([u[rows, None] * design.block(rows) for u in residuals])
            )
        return Evaluation(
            n=sample.n,
            score=design.scores(sample.weighted(residuals)).ravel(),
            sensitivity=_blocks(design, -sample.weighted(chances), chances, own),
            variability=outer,
            loss=float(-sample.weighted(logs[outcome, np.arange(len(outcome))]).sum()),
            units=sample.units,
        )

    def row_factors(
        self, sample: Sample[None], theta: Floats, request: metafw.Request
    ) -> tuple[list[Floats], list[Floats]]:
        logs = _log_probabilities(sample.design, theta)
        return list(np.exp(logs) * -np.expm1(logs)), list(np.exp(logs[1:]))

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        self.outcome_counts(fits)
        return super().solve(fits, tolerance=tolerance, rounds=rounds)

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        """A column of probabilities for each outcome, or of log odds for each but the first."""
        if scale == "link":
            return design.predictions(estimate.reshape(-1, design.size)).T
        return np.asarray(np.exp(_log_probabilities(design, estimate)).T)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        self.outcome_counts(fits)
        note = f"Each outcome is against {self.outcome} = {quoted(self.outcomes(fits.schema)[0])}."
        return joined(super().remarks(fits, estimate), Remarks(notes=[note], ratio="odds ratio"))


def _log_probabilities(design: Design, theta: Floats) -> Floats:
    """Outcomes by rows."""
    logs = np.vstack([np.zeros(design.rows), design.predictions(theta.reshape(-1, design.size))])
    logs -= logs.max(axis=0)
    return np.asarray(logs - np.log(np.exp(logs).sum(axis=0)))


def _blocks(design: Design, left: Floats, right: Floats, diagonal: Floats | None = None) -> Floats:
    """Block (a, b) is Xᵀ diag(left[a]·right[b]) X, unless the `diagonal` has other weights."""
    count, size = len(left), design.size
    matrix = np.empty((count, size, count, size))
    for a, b in itertools.combinations_with_replacement(range(count), 2):
        weights = diagonal[a] if a == b and diagonal is not None else left[a] * right[b]
        matrix[a, :, b] = matrix[b, :, a] = design.gram(weights)
    return matrix.reshape(count * size, -1)
