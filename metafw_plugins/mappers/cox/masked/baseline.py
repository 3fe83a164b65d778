"""The fit with one baseline hazard under masks. Each Newton step takes two rounds."""

import attrs
import numpy as np

from metafw import Caution, Estimate, Evaluation, Fits, Floats, Request, Rounds
from metafw.errors import counted
from metafw.numerics import Inverse
from metafw.regression import pooled_newton
from metafw_plugins.mappers.cox.likelihood import Hazard
from metafw_plugins.mappers.cox.masked.agreeing import events_in_cells
from metafw_plugins.mappers.cox.masked.averaged import Averaged, Visit
from metafw_plugins.mappers.cox.masked.census import Census, CountSpells, censuses
from metafw_plugins.mappers.cox.masked.risks import CellRisks
from metafw_plugins.mappers.cox.masked.trends import pooled_scale
from metafw_plugins.mappers.cox.proportional import Trends

# In standard errors; and by simulation, the multiple of its own standard deviation that a move seldom exceeds.
_PROMISED, _SELDOM = 0.1, 2.0
# After so many steps the risks are known well enough to work out the pull for good.
_ROUGH_STEPS = 2
# A squared step by the information at the start: how long it is, and how many times longer than it is by now.
_LONG, _FADED = 0.3, 5.0


class _Revised(Exception):
    """The likelihood has changed, so Newton's method begins again from where it is."""

    def __init__(self, theta: Floats) -> None:
        self.theta = theta


@attrs.define(eq=False, kw_only=True)
class MaskedBaseline:
    """It remembers all the sums by cell, and the `_first` sensitivity.

    Once it does without the pull, `_forgone` is that part of the score.
    """

    fits: Fits
    pooled: Census
    likelihood: Averaged
    _sums: list[tuple[Floats, Floats]] = attrs.field(factory=list, init=False)
    _visits: list[Visit] = attrs.field(factory=list, init=False)
    _settled: bool = attrs.field(default=False, init=False)
    _first: Floats | None = attrs.field(default=None, init=False)
    _forgone: Floats | None = attrs.field(default=None, init=False)

    @classmethod
    def agreed(cls, fits: Fits, counting: CountSpells, *, efron: bool) -> Rounds["MaskedBaseline"]:
        census, pooled = yield from censuses(fits, counting)
        events = yield from events_in_cells(fits, census, efron=efron, uneven=not counting.repeated)
        return cls(fits=fits, pooled=pooled, likelihood=(yield from Averaged.of(events, fits.basis)))

    def _risks(self, theta: Floats) -> Rounds[CellRisks]:
        if (sums := next((own for known, own in self._sums if np.array_equal(known, theta)), None)) is None:
            self._sums.append((theta, sums := (yield from self.likelihood.sums(theta))))
        return self.likelihood.risks(theta, sums)

    def _near(self, theta: Floats) -> Floats:
        """The answer is usually within a hair of a θ that has been asked."""
        return next((own for own, _ in reversed(self._sums) if np.allclose(theta, own, rtol=0, atol=1e-6)), theta)

    def hazard_near(self, theta: Floats) -> Rounds[tuple[Floats, Hazard]]:
        theta = self._near(theta)
        return theta, (yield from self._risks(theta)).hazard

    def null_loss(self) -> Rounds[float]:
        theta = np.zeros(len(self.fits.layout.terms))
        return self.likelihood.loss(theta, (yield from self._risks(theta)))

    def trends(self, theta: Floats) -> Rounds[Trends]:
        theta, g = self._near(theta), pooled_scale(self.pooled, self.likelihood.events.cells.census)
        return (yield from self.likelihood.trends(theta, (yield from self._risks(theta)), g, self.fits.min_rows))

    def evaluate(self, request: Request) -> Rounds[Evaluation]:
        theta, likelihood = request.theta, self.likelihood
        risks = yield from self._risks(theta)
        if not np.isfinite(loss := likelihood.loss(theta, risks)):
            return Evaluation.undefined(len(theta))
        lowest = all(loss <= (visit.at.loss or 0.0) for visit in self._visits)
        settling = lowest and len(self._visits) >= _ROUGH_STEPS and not (self._settled or likelihood.events.cells.exact)
        if settling or risks.hulls is not likelihood.hulls:
            self._settled |= settling
            raise self._revised(theta, risks)
        visit = yield from likelihood.visit(theta, risks, variability=request.variability)
        pulled = likelihood.pull @ likelihood.tilts(risks)
        if lowest and self._hides_separation(visit.at.sensitivity, pulled):
            self._forgone = pulled
            raise self._revised(theta, risks)
        self._visits.append(visit)
        return visit.at

    def _hides_separation(self, sensitivity: Floats, pulled: Floats) -> bool:
        """As a term heads for infinity its information fades, until the pull alone decides where it ends."""
        self._first = sensitivity if self._first is None else self._first
        step = Inverse.of(sensitivity).matrix @ pulled
        then, now = float(step @ self._first @ step), float(step @ pulled)
        return then > max(_LONG * self.likelihood.mean_weight, _FADED * now)

    def _revised(self, theta: Floats, risks: CellRisks) -> _Revised:
        self.likelihood, self._visits = self.likelihood.suited_to(risks, pulling=self._forgone is None), []
        return _Revised(theta)

    def solve(self, *, tolerance: float, rounds: int) -> Rounds[Estimate]:
        starts = None
        while True:
            try:
                estimate = yield from pooled_newton(
                    self.fits, tolerance=tolerance, rounds=rounds, capped=True, evaluate=self.evaluate, starts=starts
                )
            except _Revised as revised:
                starts = [revised.theta]
            else:
                cells = self.likelihood.events.cells
                return estimate if cells.exact else _with_cells(estimate, len(cells), _SELDOM * self._error(estimate))

    def _error(self, estimate: Estimate) -> float:
        """In standard errors: how much an estimate varies, at most, over the orders that the rows could have."""
        visit = next(visit for visit in self._visits if visit.at is estimate.final)
        doubt = visit.doubt + (0.0 if self._forgone is None else np.outer(self._forgone, self._forgone))
        steps = self.fits.reported @ Inverse.of(visit.at.sensitivity).matrix
        known = (estimate.variance > 0) & np.isfinite(estimate.estimate)
        return float(
            np.sqrt(np.max(np.sum(steps @ doubt * steps, axis=1)[known] / estimate.variance[known], initial=0))
        )


def _with_cells(estimate: Estimate, cells: int, error: float) -> Estimate:
    said = (
        f"Under masks, rows with neighbouring times are merged into {counted(cells, 'cell')}, which may move an"
        f" estimate by {max(error, 0.001):.2g} standard errors."
    )
    if error > _PROMISED:
        remedy = (
            "That arises where few are at risk: end the follow-up earlier in source.derive, or use fewer strata. With"
            " baseline: partition nothing is merged."
        )
        return estimate.adding(warnings=[Caution("merged-times", f"{said} {remedy}")], time_cells=cells)
    return estimate.adding(notes=[said], time_cells=cells)
