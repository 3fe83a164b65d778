"""The fit with one baseline hazard for all partitions. Each Newton step takes two rounds."""

import attrs
import numpy as np

from metafw import Caution, Estimate, Evaluation, Fits, Floats, OptionError, Request, Rounds, ask
from metafw.numerics import Inverse
from metafw.regression import pooled_newton, theta_reached
from metafw_plugins.mappers.cox.likelihood import Hazard
from metafw_plugins.mappers.cox.questions import CountTimes, SumRisks, SumSpread
from metafw_plugins.mappers.cox.risk_sets import Timeline
from metafw_plugins.mappers.cox.times import TimeCounts, slack_of

# Numbers in one of a message's arrays: up to the first every event time has a slot, and bins stop at the second.
_EXACT_CELLS, _MOST_CELLS = 2**21, 2**24
_FEWEST_EXACT, _MOST_EXACT = 2**14, 2**16
_FINENESS, _REFINEMENT = 256, 4
# The times are counted this much finer than the bins, to tell where their medians lie.
_CENSUS = 8
# In standard errors.
_CLOSE, _PROMISED = 0.005, 0.01
# A summary with this note is from a version that knows a timeline's slack. A study keeps the rule it began with.
TIES_NEAR_TIMES = "ties near times"


@attrs.frozen(eq=False, kw_only=True)
class Slots:
    """A timeline for all partitions. If it has bins, `census` is what they were made from."""

    timeline: Timeline
    census: TimeCounts | None
    fineness: int

    @classmethod
    def agreed(cls, fits: Fits, *, stratified: bool = True, factor: int = 1) -> Rounds["Slots"]:
        resolution = float(np.max(fits.notes("resolution")))
        most = factor * int(np.clip(_EXACT_CELLS // (len(fits.layout.terms) + 1), _FEWEST_EXACT, _MOST_EXACT))
        fineness = factor * _FINENESS
        question = CountTimes(
            resolution=resolution, stratified=stratified, every=False, most=most, fineness=_CENSUS * fineness
        )
        census = yield from ask(question)
        if not len(census.counts):
            raise OptionError("event", "no row that is used has an event")
        slack = None
        if fits.notes(TIES_NEAR_TIMES):
            slack = slack_of(census.ticks, census.counts if census.thinned else None)
        if not census.thinned:
            return cls(timeline=Timeline.exact(census.moments, resolution, slack), census=None, fineness=fineness)
        # Risk sets jump where many rows enter or leave at once, so such a time must not fall inside a bin.
        census = yield from ask(attrs.evolve(question, every=True))
        return cls(timeline=Timeline.binned(census, fineness, resolution, slack), census=census, fineness=fineness)


def strata_with_rows() -> Rounds[Floats]:
    """At so coarse a resolution, a stratum's times are all one."""
    question = CountTimes(resolution=1e300, stratified=True, every=True, most=_MOST_EXACT, fineness=1)
    return (yield from ask(question)).strata


@attrs.define(eq=False, kw_only=True)
class CommonBaseline:
    """It remembers the latest hazard, since the answer is usually at the θ that was asked last."""

    fits: Fits
    slots: Slots
    efron: bool
    _latest: tuple[Floats, Hazard] | None = attrs.field(default=None, init=False)

    def hazard(self, theta: Floats | None, timeline: Timeline | None = None) -> Rounds[Hazard]:
        timeline = timeline or self.slots.timeline
        totals = yield from ask(SumRisks(timeline=timeline, basis=self.fits.basis, theta=theta))
        with np.errstate(all="ignore"):
            return Hazard(totals, timeline, efron=self.efron)

    def null_loss(self) -> Rounds[float]:
        return (yield from self.hazard(None)).loss

    def hazard_near(self, theta: Floats) -> Rounds[tuple[Floats, Hazard]]:
        if self._latest is None or not np.allclose(theta, self._latest[0], rtol=0, atol=1e-6):
            self._latest = theta, (yield from self.hazard(theta))
        return self._latest

    def evaluate(self, request: Request) -> Rounds[Evaluation]:
        hazard = yield from self.hazard(request.theta)
        self._latest = request.theta, hazard
        with np.errstate(all="ignore"):
            increments = hazard.increments(variability=request.variability)
        at = yield from ask(
            SumSpread(timeline=hazard.timeline, basis=request.basis, theta=request.theta, increments=increments)
        )
        with np.errstate(all="ignore"):
            return attrs.evolve(
                at, score=hazard.score, sensitivity=hazard.information(at.sensitivity), loss=hazard.loss
            )

    def solve(self, *, tolerance: float, rounds: int) -> Rounds[Estimate]:
        """Bins are made finer until bins twice as wide would hardly change the answer."""
        starts = None
        while True:
            estimate = yield from pooled_newton(
                self.fits, tolerance=tolerance, rounds=rounds, capped=True, evaluate=self.evaluate, starts=starts
            )
            if self.slots.census is None or estimate.final is None:
                return estimate
            theta, error = self.fits.theta_of(estimate.estimate), (yield from self._bin_error(estimate))
            size = len(self.slots.timeline)
            if not error > _CLOSE or _REFINEMENT * size * (len(theta) + 1) > _MOST_CELLS:
                return _with_bins(estimate, size, error)
            factor = _REFINEMENT * self.slots.fineness // _FINENESS
            self.slots, self._latest, starts = (
                (yield from Slots.agreed(self.fits, factor=factor)),
                None,
                [theta, 0 * theta],
            )

    def _bin_error(self, estimate: Estimate) -> Rounds[float]:
        assert self.slots.census is not None
        assert estimate.final is not None
        theta, hazard = yield from self.hazard_near(theta_reached(self.fits, estimate))
        timeline = hazard.timeline
        wider = Timeline.binned(self.slots.census, self.slots.fineness / 2, timeline.resolution, timeline.slack)
        moved = (yield from self.hazard(theta, wider)).score - hazard.score
        step = self.fits.reported @ Inverse.of(estimate.final.sensitivity).matrix @ moved
        known = estimate.variance > 0
        return float(np.max(np.abs(step[known]) / np.sqrt(estimate.variance[known]), initial=0.0))


def _with_bins(estimate: Estimate, slots: int, error: float) -> Estimate:
    said = f"The many event times share {slots:,} bins, which may move an estimate by {error:.1g} standard errors."
    if error > _PROMISED:
        remedy = "Round the times in source.derive, or use one partition."
        return estimate.adding(warnings=[Caution("coarse-times", f"{said} {remedy}")], time_bins=slots)
    return estimate.adding(notes=[said], time_bins=slots)
