"""The partial likelihood in three steps: sums by slot, the hazard that they imply, and sums over rows under it.

A partition's own fit takes all three itself. With a common baseline the first is merged over partitions.
"""

import attrs
import numpy as np

from metafw import Evaluation, Floats, Indices, Over, kernels, largest, statistic, summed
from metafw.regression import Sample
from metafw_plugins.mappers.cox.risk_sets import FollowUp, RiskSets, Timeline
from metafw_plugins.mappers.cox.risk_sums import Risks, rescaling, with_zero

# Neighbouring event times, and the stretches between them, from which a stretch's usual tie is judged.
_NEIGHBOURS = 9
_BY_TIME = Over("cells", "for each time, weighted sums of the terms over the rows at risk and those with an event")
_EVENTS = Over("cells", "the events at each time")


@statistic(kw_only=True)
class Totals:
    """By slot, Σw·e^(η − level)·(1, x) over the rows `at_risk` and those `dying`, and the events' weight and rows.

    `observed` is Σw·(η, x) over all events. `uneven` is true if the weights do not stand for repeated rows.
    """

    levels: Floats = largest(_BY_TIME)
    at_risk: Floats = summed(_BY_TIME)
    dying: Floats = summed(_BY_TIME)
    deaths: Floats = summed(_EVENTS)
    rows: Floats = summed(_EVENTS)
    observed: Floats = summed(Over("rows", "each term's sum over the rows with an event"))
    uneven: bool = largest(Over("no row", "whether the weights are whole numbers"))

    def aligned(self, other: "Totals") -> "Totals":
        factor = rescaling(self.levels, np.maximum(self.levels, other.levels))[:, None]
        return attrs.evolve(self, at_risk=self.at_risk * factor, dying=self.dying * factor)

    def reduced(self) -> "Totals":
        """The same sums, with each level the logarithm of its own. Until then a level may be one row's η."""
        total = self.at_risk[:, :1]
        with np.errstate(divide="ignore"):
            levels, unit = self.levels + np.log(total[:, 0]), np.where(total > 0, total, 1.0)
        return attrs.evolve(self, levels=levels, at_risk=self.at_risk / unit, dying=self.dying / unit)

    def steps(self, timeline: Timeline, *, efron: bool) -> Indices:
        """Whole-number frequencies are repeated rows. Other weights follow R's coxph, with one step per row."""
        events = self.rows if self.uneven else self.deaths
        if not efron:
            # The events of a stretch are not all tied, so even Breslow's rule takes a step for each of its times.
            events = np.where(timeline.stretch, events / _usual_tie(events, timeline), 1.0)
        return np.asarray(np.maximum(np.rint(events), 1), np.int64)


def _usual_tie(events: Floats, timeline: Timeline) -> Floats | float:
    known = np.flatnonzero(~timeline.stretch & (events > 0))
    if not (timeline.stretch.any() and len(known)):
        return 1.0
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(events[known], _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS)
    return np.asarray(np.interp(np.arange(len(events)), known, np.median(windows, axis=1)))


@attrs.frozen(eq=False, kw_only=True)
class Increments:
    """What a row needs of the hazard: at each slot the rise for all at risk, and the `relief` of those who die there.

    For the score residuals, `means` has the mean x at an event, then the rise and the relief times the mean x.
    """

    levels: Floats
    rise: Floats
    relief: Floats
    means: Floats | None = None


class Hazard:
    """At a slot with d steps, step k has the risk sum r = Σ risk − f·Σ dying risk, where f = k/d.

    The covariates' mean there is (`at_risk` − f·`dying`)/r, so every sum over steps needs only the sums over k of
    fʲ/r and fʲ/r², which are `first[j]` and `second[j]`, weighted by the deaths.
    """

    def __init__(self, totals: Totals, timeline: Timeline, *, efron: bool) -> None:
        self.totals, self.timeline, used = totals, timeline, totals.deaths > 0
        self._at_risk, self._dying = totals.at_risk[:, 1:], totals.dying[:, 1:]
        risk, steps = np.where(used, totals.at_risk[:, 0], 1.0), totals.steps(timeline, efron=efron)
        logs, *sums = kernels.efron_sums(risk, totals.dying[:, 0].copy(), steps) * totals.deaths
        self.first, self._second, self._tied = sums[:2], sums[2:], bool(np.any(steps > 1))
        self.loss = float(logs.sum() + totals.deaths[used] @ totals.levels[used] - totals.observed[0])

    def expected(self, by: Floats | float = 1.0) -> Floats:
        """The sum over events of the risk sets' mean x, each slot counted `by` some factor."""
        return np.asarray((by * self.first[0]) @ self._at_risk - (by * self.first[1]) @ self._dying)

    @property
    def score(self) -> Floats:
        return self.totals.observed[1:] - self.expected()

    def information(self, spread: Floats, by: Floats | float = 1.0) -> Floats:
        """From `spread`, the sum over events of the risk sets' mean xxᵀ."""
        information = spread - self._mean_step(by * self._second[0], by * self._second[1]).T @ self._at_risk
        if self._tied:
            information += self._mean_step(by * self._second[1], by * self._second[2]).T @ self._dying
        # A column that is constant within every risk set leaves only the rounding error of that difference.
        real = ~(np.abs(np.diag(information)) <= 1e-10 * np.diag(spread))
        return np.asarray((information + information.T) / 2 * np.outer(real, real))

    def increments(self, *, variability: bool = False) -> Increments:
        means = None
        if variability:
            at_event = self._mean_step(*self.first) / np.maximum(self.totals.deaths, 1e-300)[:, None]
            means = np.array([at_event, self._mean_step(*self._second[:2]), self._mean_step(*self._second[1:])])
        return Increments(levels=self.totals.levels, rise=self.first[0], relief=self.first[1], means=means)

    def _mean_step(self, of_at_risk: Floats, of_dying: Floats) -> Floats:
        weighted = of_at_risk[:, None] * self._at_risk
        return weighted - of_dying[:, None] * self._dying if self._tied else weighted


class RowsAtRisk:
    """A partition's rows at one linear predictor, on some timeline."""

    def __init__(self, sample: Sample[FollowUp], sets: RiskSets, eta: Floats) -> None:
        self.sample, self.sets, self._eta, self._risks = sample, sets, eta, Risks.of(sets, eta)

    def totals(self, *, terms: bool = True) -> Totals:
        sample, follow_up = self.sample, self.sample.extra
        levels, at_risk, dying = self._risks.by_slot(sample.design if terms else None, sample.weights)
        rows = self.sets.deaths(None)
        return Totals(
            levels=levels,
            at_risk=at_risk,
            dying=dying,
            deaths=rows if sample.weights is None else self.sets.deaths(sample.weights),
            rows=rows,
            observed=np.append(sample.weighted(sample.y) @ self._eta, follow_up.observed if terms else []),
            uneven=follow_up.uneven,
        )

    def expected(self, increments: Increments, by: Floats | float = 1.0) -> Floats:
        """Each row's expected events."""
        expected = self._risks.accrued((by * increments.rise)[:, None], increments.levels)(slice(None))[:, 0]
        if increments.relief.any():
            expected -= self._risks.at_event(increments.levels) * with_zero(by * increments.relief)[self.sets.own]
        return expected

    def spread(self, expected: Floats) -> Floats:
        return self.sample.design.gram(self.sample.weighted(expected))

    def variability(self, increments: Increments, expected: Floats) -> Floats | None:
        """From Lin and Wei's score residuals."""
        if increments.means is None:
            return None
        sample, (at_event, rise, relief) = self.sample, increments.means
        at_event, relief = with_zero(at_event), with_zero(relief)
        accrued, dying = self._risks.accrued(rise, increments.levels), self._risks.at_event(increments.levels)

        def scores(rows: slice) -> Floats:
            own, martingale = self.sets.own[rows], sample.y[rows] - expected[rows]
            compensator = accrued(rows) - dying[rows, None] * relief[own]
            return np.asarray(sample.design.block(rows) * martingale[:, None] - at_event[own] + compensator)

        return sample.variability_of(scores)


def own_hazard(sample: Sample[FollowUp], theta: Floats, *, efron: bool) -> tuple[RowsAtRisk, Hazard]:
    """With risk sets among the partition's own rows."""
    rows = RowsAtRisk(sample, sample.extra.sets, sample.linear_predictor(theta))
    return rows, Hazard(rows.totals(), rows.sets.timeline, efron=efron)


@np.errstate(all="ignore")
def own_evaluation(sample: Sample[FollowUp], theta: Floats, *, efron: bool, variability: bool) -> Evaluation:
    rows, hazard = own_hazard(sample, theta, efron=efron)
    increments = hazard.increments(variability=variability)
    expected = rows.expected(increments)
    return Evaluation(
        n=sample.n,
        score=hazard.score,
        sensitivity=hazard.information(rows.spread(expected)),
        variability=rows.variability(increments, expected),
        loss=hazard.loss,
        units=sample.units,
        sums={"events": (hazard.totals.deaths if sample.repeats else hazard.totals.rows).sum(keepdims=True)},
    )
