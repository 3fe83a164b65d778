"""Cumulative-link models: P(y ≤ l) = F(cₗ − xᵀβ)."""

import itertools
from typing import Literal

import attrs
import numpy as np

import metafw
from metafw import (
    Estimate,
    Evaluation,
    Fits,
    Floats,
    Indices,
    Layout,
    OptionError,
    Remarks,
    Rounds,
    Schema,
    Summary,
    Sums,
)
from metafw.errors import listed, quoted
from metafw.numerics import Basis, distributions
from metafw.regression import Design, Sample, joined
from metafw_plugins.mappers.outcomes import CategoricalRegression

_MOST_GRADES = 200
# A threshold this far beyond the others leaves no probability on its far side.
_FAR = {"probit": 8.0, "logit": 35.0}


@metafw.plugin
class Ordinal(CategoricalRegression):
    """Ordered probit or logit regression, for a response with ordered grades."""

    kind = "ordinal"
    shift_free = True

    link: Literal["probit", "logit"] = metafw.option("The distribution function F.", default="probit")

    def layout(self, schema: Schema) -> Layout:
        grades, terms = self.outcomes(schema), self.terms(schema)
        if not 2 <= len(grades) <= _MOST_GRADES:
            found = f"{quoted(self.outcome)} has {len(grades):,} distinct values"
            raise OptionError("response", f"{found}; an ordinal response needs from 2 to {_MOST_GRADES} grades")
        cuts = len(grades) - 1
        absorb = np.pad(terms.absorb(), (cuts, 0))
        absorb[:cuts, [cuts + block.start for block in terms.blocks if not block.factors]] = -1.0
        return Layout(
            terms=tuple(f"{low}|{high}" for low, high in itertools.pairwise(grades)) + terms.names,
            absorb=absorb,
            unpenalised=tuple(range(cuts)),
            standardized=tuple(cuts + term for term in terms.numeric if self.standardize),
        )

    def model_basis(self, design: Basis, schema: Schema) -> Basis:
        cuts = (len(self.outcomes(schema)) - 1, 0)
        return Basis(np.pad(design.centre, cuts), np.pad(design.spread, cuts, constant_values=1.0))

    def intercepts(self, layout: Layout) -> metafw.Mask:
        return np.isin(np.arange(len(layout.terms)), layout.unpenalised)

    def own_directions(self, sample: Sample[None]) -> Floats:
        """The thresholds on both sides of a grade that the partition lacks are one, or they would cross."""
        directions, present = super().own_directions(sample), self.counts_in(sample) > 0
        cuts = len(present) - 1
        if sample.specific is None or not sample.specific[:cuts].all():
            return directions
        below = np.cumsum(present)[:-1]
        return np.hstack([directions[:, :cuts] @ np.equal.outer(below, np.unique(below)), directions[:, cuts:]])

    def counts_in(self, sample: Sample[None]) -> Floats:
        grades = len(sample.absorb) - sample.design.size + 1
        return np.bincount(sample.y.astype(np.int64), sample.frequencies, grades).astype(float)

    def start_from(self, sample: Sample[None], counts: Floats) -> Floats:
        shares = np.cumsum(counts)
        shares = shares[:-1] / shares[-1]
        cuts = distributions.quantile(shares) if self.link == "probit" else np.log(shares / (1 - shares))
        return np.append(cuts, np.zeros(sample.design.size))

    def fit(self, data: Sample[None]) -> Summary:
        counts = self.counts_in(data)
        summary = super().fit(data) if counts.all() else self._fit_present_grades(data, counts > 0)
        return attrs.evolve(summary, notes={**summary.notes, "grades": counts})

    def _fit_present_grades(self, sample: Sample[None], present: metafw.Mask) -> Summary:
        """Fit the grades that occur, then put each missing threshold where it gives its grade no probability."""
        start, cuts, grades = self.start(sample), len(present) - 1, np.flatnonzero(present)
        kept = np.append(grades[:-1], cuts + np.arange(sample.design.size))
        reduced = attrs.evolve(
            sample,
            y=np.searchsorted(grades, sample.y).astype(float),
            basis=Basis(sample.basis.centre[kept], sample.basis.spread[kept]),
            absorb=sample.absorb[np.ix_(kept, kept)],
        )
        fitted = super().fit(reduced) if len(grades) > 1 else None
        if fitted is None or fitted.local is None:
            return self.summarise(sample, start, None)
        own, slopes = np.split(fitted.local.theta, [len(grades) - 1])
        far = _FAR[self.link] + np.abs(sample.design.predict(slopes)).max()
        theta = np.append(np.concatenate([[own[0] - far], own, [own[-1] + far]])[np.cumsum(present)[:-1]], slopes)
        at = self.equations(sample, theta, {}, self.wants_variability(sample))
        estimate, variance = np.full((2, len(theta)), np.nan)
        estimate[kept], variance[kept] = fitted.estimate, fitted.variance
        beside_absent = np.flatnonzero(~(present[:-1] & present[1:]))
        estimate[beside_absent] = variance[beside_absent] = np.nan
        return Summary(
            n=sample.n,
            estimate=estimate,
            variance=variance,
            status=metafw.INCOMPLETE if fitted.status == metafw.OK else fitted.status,
            local=metafw.LocalFit(theta=theta, start=start, basis=sample.basis, at=at),
            notes={name: values for name, values in fitted.notes.items() if name != "separated"},
        )

    def equations(self, sample: Sample[None], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        cuts, design, w = len(theta) - sample.design.size, sample.design, sample.frequencies
        grade, eta = sample.y.astype(np.int64), design.predict(theta[cuts:])
        bounds = np.concatenate([[-1e4], theta[:cuts], [1e4]])
        with np.errstate(all="ignore"):
            rows = _RowTerms.of(self.link, bounds[grade] - eta, bounds[grade + 1] - eta)
            cross = -rows.low * rows.high
            by_low, by_high = (
                rows.low**2 + rows.low * rows.low_bend,
                rows.high**2 - rows.high * rows.high_bend,
            )
            # As a matrix in (lower bound, upper bound): [[by_low, cross], [cross, by_high]].
            sensitivity = _assemble(sample, grade, w * by_low, w * by_high, w * cross)
            score = np.append(
                _by_threshold(grade, -w * rows.low, w * rows.high, cuts),
                design.score(w * (rows.low - rows.high)),
            )
            return Evaluation(
                n=sample.n,
                score=score,
                sensitivity=sensitivity,
                variability=_variability(sample, grade, rows) if variability else None,
                loss=float(-w @ np.log(rows.probability)),
                units=sample.units,
            )

    def row_factors(
        self, sample: Sample[None], theta: Floats, request: metafw.Request
    ) -> tuple[list[Floats], list[Floats]]:
        cuts, grade = len(theta) - sample.design.size, sample.y.astype(np.int64)
        bounds, eta = np.concatenate([[-1e4], theta[:cuts], [1e4]]), sample.design.predict(theta[cuts:])
        rows = _RowTerms.of(self.link, bounds[grade] - eta, bounds[grade + 1] - eta)
        score = rows.low - rows.high
        return [score**2 + rows.low * rows.low_bend - rows.high * rows.high_bend], [score]

    def solve(self, fits: Fits, *, tolerance: float | None, rounds: int) -> Rounds[Estimate]:
        self.outcome_counts(fits)
        return super().solve(fits, tolerance=tolerance, rounds=rounds)

    def predicted(self, design: Design, estimate: Floats, offset: Floats, scale: str) -> Floats:
        """On the response scale, a column of probabilities for each grade."""
        cuts, slopes = np.split(estimate, [len(estimate) - design.size])
        eta = design.predict(slopes)
        if scale == "link":
            return eta
        return np.diff(_cdf(self.link, cuts - eta[:, None]), prepend=0.0, append=1.0, axis=1)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        self.outcome_counts(fits)
        order = f"{self.outcome} rises in the order {listed(self.outcomes(fits.schema), 12)}."
        ratio = "odds ratio" if self.link == "logit" else None
        return joined(super().remarks(fits, estimate), Remarks(notes=[order], ratio=ratio))


@attrs.frozen(eq=False)
class _RowTerms:
    """With p = F(b) − F(a): `low` is f(a)/p, `high` is f(b)/p, and each `bend` is f′/f there."""

    probability: Floats
    low: Floats
    high: Floats
    low_bend: Floats
    high_bend: Floats

    @classmethod
    def of(cls, link: str, a: Floats, b: Floats) -> "_RowTerms":
        # F is symmetric, and a difference in the lower tail keeps its digits.
        side = np.where(a + b > 0, -1.0, 1.0)
        at_a, at_b = _cdf(link, side * a), _cdf(link, side * b)
        p = side * (at_b - at_a)
        if link == "probit":
            return cls(
                probability=p,
                low=distributions.density(a) / p,
                high=distributions.density(b) / p,
                low_bend=-a,
                high_bend=-b,
            )
        return cls(
            probability=p,
            low=at_a * (1 - at_a) / p,
            high=at_b * (1 - at_b) / p,
            low_bend=side * (1 - 2 * at_a),
            high_bend=side * (1 - 2 * at_b),
        )


def _cdf(link: str, x: Floats) -> Floats:
    from scipy.special import expit, ndtr

    return np.asarray(ndtr(x) if link == "probit" else expit(x))


def _by_threshold(grade: Indices, as_lower: Floats, as_upper: Floats, cuts: int) -> Floats:
    """Threshold l is the upper bound of grade l and the lower bound of grade l + 1."""
    return np.asarray(np.bincount(grade, as_lower, cuts + 1)[1:] + np.bincount(grade, as_upper, cuts + 1)[:-1], float)


def _assemble(sample: Sample[None], grade: Indices, low: Floats, high: Floats, cross: Floats) -> Floats:
    """Sum the rows' 2 × 2 matrices in their bounds c − xᵀβ into one matrix in (c, β)."""
    design, cuts = sample.design, len(sample.absorb) - sample.design.size
    neighbours = np.diag(np.bincount(grade, cross, cuts + 1)[1:-1], 1)
    thresholds = np.diag(_by_threshold(grade, low, high, cuts)) + neighbours + neighbours.T
    mixed = -design.scatter(low + cross, grade, cuts + 1)[1:] - design.scatter(high + cross, grade, cuts + 1)[:-1]
    return np.block([[thresholds, mixed], [mixed.T, design.gram(low + high + 2 * cross)]])


def _variability(sample: Sample[None], grade: Indices, terms: _RowTerms) -> Floats:
    w, cuts = sample.frequencies, len(sample.absorb) - sample.design.size
    if sample.clusters is None:
        return _assemble(sample, grade, w * terms.low**2, w * terms.high**2, -w * terms.low * terms.high)

    def scores(rows: slice) -> Floats:
        low, high, position = (
            terms.low[rows, None],
            terms.high[rows, None],
            np.arange(cuts) - grade[rows, None],
        )
        return np.hstack([high * (position == 0) - low * (position == -1), (low - high) * sample.design.block(rows)])

    return sample.variability_of(scores)
