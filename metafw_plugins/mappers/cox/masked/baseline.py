"""The fit with one baseline hazard, from sums by cell. Each Newton step takes two rounds.

Taking a cell's rows as alike pulls the estimates towards zero, as any rule for ties does, and most where few are at
risk. So the likelihood is averaged over the orders that the rows could have. To second order that adds, for each cell,
a `pull` times log mean(e^η) − mean(η). The last cell of a stratum, if all its rows are events, then counts for nothing.
"""

import functools
from typing import Any

import attrs
import numpy as np

from metafw import Caution, Estimate, Evaluation, Fits, Floats, OptionError, Request, Rounds, ask
from metafw.errors import counted
from metafw.numerics import Inverse
from metafw.regression import pooled_newton
from metafw_plugins.mappers.cox.likelihood import Hazard
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT, Census, CountSpells, censuses
from metafw_plugins.mappers.cox.masked.merging import merged, without_thin_cuts
from metafw_plugins.mappers.cox.masked.questions import (
    CountOverlaps,
    PlainSums,
    SumCellRisks,
    SumCells,
    SumProducts,
    SumTrends,
)
from metafw_plugins.mappers.cox.masked.risks import CellRisks, Events
from metafw_plugins.mappers.cox.masked.trends import transform_of
from metafw_plugins.mappers.cox.proportional import Trends

# Every site reads every reply. The cells of exits by those of entries are counted too.
_MOST_SUMS, _FEWEST_CELLS, _MOST_WITH_ENTRY = 50_000, 300, 1_200
# In standard errors; and by simulation, the multiple of its own standard deviation that a move seldom exceeds.
_PROMISED, _SELDOM = 0.1, 2.0
_ROUGH_STEPS = 2


def _events_in_cells(fits: Fits, census: Census, *, efron: bool, uneven: bool) -> Rounds[Events]:
    """Events share their cells with censored rows, unless it loses less to keep them apart."""
    least, most = max(fits.min_rows, 1), max(_MOST_SUMS // (len(fits.layout.terms) + 1), _FEWEST_CELLS)
    rows = np.add.reduceat(census.counts[CENSORED] + census.counts[EVENT], census.timeline.starts[:-1])
    if few := int(np.sum(rows < least)):
        problem = f"over all sites, {few:,} of them {'has' if few == 1 else 'have'} fewer than {least} rows"
        raise OptionError(
            "strata", f"{problem}, whose sums could identify people; merge them, or set baseline: partition"
        )
    cut = least > 1 and bool(census.counts[ENTRY].any())
    most = min(most, _MOST_WITH_ENTRY) if cut else most

    def events_in(cells: Cells) -> Events:
        return Events.counted(cells, least, efron=efron, uneven=uneven)

    choices = (events_in(merged(census, least, most, apart=apart)) for apart in (True, False))
    events = min(choices, key=lambda own: round(float(own.unadjusted.unknown.sum()), 9))
    if not cut:
        return events
    overlaps = yield from ask(CountOverlaps(places=events.cells.places, exits=events.cells.exits, repeated=not uneven))
    return events_in(without_thin_cuts(events.cells, np.asarray(overlaps.rows, float), least))


class _Revised(Exception):
    """The likelihood has changed, so Newton's method begins again from where it is."""

    def __init__(self, theta: Floats) -> None:
        self.theta = theta


@attrs.frozen(eq=False)
class _Visit:
    """With the variance of the score over the orders that the rows could have."""

    theta: Floats
    at: Evaluation
    doubt: Floats


@attrs.define(eq=False, kw_only=True)
class MaskedBaseline:
    """By cell, `pull` is as above, and `smoothing` the part of it that is no loss of information."""

    fits: Fits
    pooled: Census
    events: Events
    plain: PlainSums
    pull: Floats
    smoothing: Floats
    _risks: list[tuple[Floats, Floats]] = attrs.field(factory=list, init=False)
    _visits: list[_Visit] = attrs.field(factory=list, init=False)
    _revised: bool = attrs.field(default=False, init=False)

    @classmethod
    def agreed(cls, fits: Fits, counting: CountSpells, *, efron: bool) -> Rounds["MaskedBaseline"]:
        census, pooled = yield from censuses(fits, counting)
        if not census.counts[EVENT].any():
            raise OptionError("event", "no row that is used has an event")
        events = yield from _events_in_cells(fits, census, efron=efron, uneven=not counting.repeated)
        plain = yield from ask(SumCells(places=events.cells.places, basis=fits.basis, credits=events.credits))
        weights = plain.cells[:, 0]
        events = events.weighed(weights, plain.observed[0]) if events.uneven else events
        pull, smoothing = CellRisks(events, weights[:, None], weights).pulls()
        return cls(fits=fits, pooled=pooled, events=events, plain=plain, pull=pull, smoothing=smoothing)

    @property
    def _level(self) -> float:
        """The mean offset. The terms are centred."""
        return float(self.plain.cells[:, -1].sum() / self.plain.cells[:, 0].sum())

    def _at(self, theta: Floats) -> dict[str, Any]:
        return {"places": self.events.cells.places, "basis": self.fits.basis, "theta": theta, "level": self._level}

    def _sums(self, theta: Floats) -> Rounds[Floats]:
        if not theta.any() and not self.plain.cells[:, -1].any():
            return self.plain.cells[:, :-1]
        for known, sums in self._risks:
            if np.array_equal(known, theta):
                return sums
        self._risks.append((theta, (yield from ask(SumCellRisks(**self._at(theta)))).cells))
        return self._risks[-1][1]

    def _risks_at(self, theta: Floats) -> Rounds[CellRisks]:
        sums, observed = (yield from self._sums(theta)), self.plain.observed[1:]
        observed = np.append(observed @ np.append(theta, 1.0), observed[:-1])
        with np.errstate(all="ignore"):
            return CellRisks(self.events, sums, self.plain.cells[:, 0], self._level, observed)

    def _near(self, theta: Floats) -> Floats:
        """The answer is usually within a hair of the θ that was asked last."""
        return next((own for own, _ in self._risks[-1:] if np.allclose(theta, own, rtol=0, atol=1e-6)), theta)

    def hazard_near(self, theta: Floats) -> Rounds[tuple[Floats, Hazard]]:
        theta = self._near(theta)
        return theta, (yield from self._risks_at(theta)).hazard

    def null_loss(self) -> Rounds[float]:
        theta = np.zeros(len(self.fits.layout.terms))
        return self._loss(theta, (yield from self._risks_at(theta)))

    def _loss(self, theta: Floats, risks: CellRisks) -> float:
        weights = self.plain.cells[:, 0]
        eta = self.plain.cells[:, 1:] @ np.append(theta, 1.0) / weights
        return float(risks.hazard.loss - self.pull @ (np.log(risks.sums[:, 0] / weights) + self._level - eta))

    def _tilts(self, risks: CellRisks) -> Floats:
        """By cell, how far weighing its rows by their risks moves their mean x."""
        return _means(risks.sums) - _means(self.plain.cells[:, :-1])

    def evaluate(self, request: Request) -> Rounds[Evaluation]:
        risks, cells = (yield from self._risks_at(request.theta)), self.events.cells
        with np.errstate(all="ignore"):
            loss, hazard = self._loss(request.theta, risks), risks.hazard
            shares = np.array([self.smoothing, self.pull])
            factors = np.vstack([cells.mean(risks.by_point()), shares / risks.sums[:, 0]])
            means, (doubts, centres) = risks.score_means() if request.variability else None, risks.doubts()
        if not (np.isfinite(loss) and np.isfinite(factors).all()):
            return Evaluation.undefined(len(request.theta))
        self._revise(request.theta, risks, loss)
        question = SumProducts(**self._at(request.theta), factors=factors, means=means, doubts=doubts, centres=centres)
        products = yield from ask(question)
        spread, (smoothed, pulled) = products.sums[0], products.sums[1:] - _of_means(risks, shares)
        at = attrs.evolve(
            products.at,
            score=hazard.score + self.pull @ self._tilts(risks),
            sensitivity=hazard.information(spread - smoothed),
            curvature=None if cells.exact else hazard.information(spread - pulled),
            loss=loss,
        )
        influences = risks.sums[:, 1:] - risks.sums[:, :1] * centres
        self._visits.append(
            _Visit(request.theta, at, products.doubt - influences.T * (doubts / cells.rows) @ influences)
        )
        return at

    def solve(self, *, tolerance: float, rounds: int) -> Rounds[Estimate]:
        newton = functools.partial(pooled_newton, self.fits, tolerance=tolerance, capped=True, evaluate=self.evaluate)
        starts = None
        while True:
            try:
                estimate = yield from newton(rounds=rounds, starts=starts)
            except _Revised as revised:
                starts = [revised.theta]
                continue
            if self.events.cells.exact:
                return estimate
            return _with_cells(estimate, len(self.events.cells), _SELDOM * self._error(estimate))

    def _revise(self, theta: Floats, risks: CellRisks, loss: float) -> None:
        """The pull depends on the risks. It is worked out anew once they are roughly known, or with new hulls."""
        descended = len(self._visits) >= _ROUGH_STEPS and all(loss <= (own.at.loss or 0.0) for own in self._visits)
        if risks.hulls is not self.events.hulls or (descended and not (self._revised or self.events.cells.exact)):
            self.events, self._revised = attrs.evolve(self.events, hulls=risks.hulls), self._revised or descended
            (self.pull, self.smoothing), self._visits = risks.pulls(), []
            raise _Revised(theta)

    def _visit(self, estimate: Estimate) -> _Visit:
        return next(visit for visit in self._visits if visit.at is estimate.final)

    def _error(self, estimate: Estimate) -> float:
        """In standard errors: how much an estimate varies, at most, over the orders that the rows could have."""
        visit = self._visit(estimate)
        steps = self.fits.reported @ Inverse.of(visit.at.sensitivity).matrix
        known = (estimate.variance > 0) & np.isfinite(estimate.estimate)
        variances = np.sum(steps @ visit.doubt * steps, axis=1)
        return float(np.sqrt(np.max(variances[known] / estimate.variance[known], initial=0.0)))

    def trends(self, theta: Floats) -> Rounds[Trends]:
        theta, cells = self._near(theta), self.events.cells
        risks, g = (yield from self._risks_at(theta)), transform_of(self.pooled).on(cells.census.timeline)
        shares, at_events = self.pull * cells.mean(g) ** np.arange(3)[:, None], cells.at_events(g)
        # Between them, two credited sums can cancel the cells of one time. The other cells must still hide their rows.
        rarer = np.bincount(np.unique(at_events, return_inverse=True)[1], self.events.rarer)
        events = self.events.without_contrast if 0 < rarer.sum() - rarer.max() < self.fits.min_rows else self.events
        factors = np.array([cells.mean(risks.by_point(g**k)) for k in range(3)]) - shares / risks.sums[:, 0]
        credits = np.array([self.events.credits, at_events * events.credits])
        sums = yield from ask(SumTrends(**self._at(theta), credits=credits, factors=factors))
        scores, information = sums.scores + shares[:2] @ self._tilts(risks), sums.information + _of_means(risks, shares)
        return Trends(scores, information).centred(risks.hazard, g)


def _means(sums: Floats) -> Floats:
    return np.asarray(sums[:, 1:] / sums[:, :1])


def _of_means(risks: CellRisks, shares: Floats) -> Floats:
    """For each row of shares, Σ share·x̄x̄ᵀ over the cells."""
    means = _means(risks.sums)
    return np.array([means.T * own @ means for own in shares])


def _with_cells(estimate: Estimate, cells: int, error: float) -> Estimate:
    said = (
        f"Under masks, neighbouring times are merged into {counted(cells, 'cell')} of rows, which may move an estimate"
        f" by {max(error, 0.001):.2g} standard errors."
    )
    if error > _PROMISED:
        remedy = (
            "It matters most where few are at risk: end the follow-up earlier in source.derive, or use fewer strata."
            " With baseline: partition nothing is merged."
        )
        return estimate.adding(warnings=[Caution("merged-times", f"{said} {remedy}")], time_cells=cells)
    return estimate.adding(notes=[said], time_cells=cells)
