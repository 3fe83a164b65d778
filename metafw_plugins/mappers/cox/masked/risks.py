"""The hazard at every event time, from sums by cell, and how much those sums leave unknown."""

import numpy as np

from metafw import Floats
from metafw_plugins.mappers.cox.likelihood import Hazard, Totals
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT
from metafw_plugins.mappers.cox.masked.events import Events
from metafw_plugins.mappers.cox.masked.hulls import Hulls

# A risk set that is a smaller share than this of the sums that it is the difference of is their rounding error.
_ROUNDING = 1e-11
# Shares of a risk set's hull.
_CANCELLED, _NEARLY_CANCELLED = 0.4, 0.6
# The supposed variance of the weights in a cell with both events and censored rows, over their mean's square.
_UNEVENNESS = 0.5
# By point, whether its rows have an event.
_EVENTS = np.eye(3)[EVENT][:, None]


class CellRisks:
    """From each cell's `sums`, Σw·e^(η − level)·(1, x), and its `weights`, Σw. `observed` is as in `Totals`.

    Its `hulls` are those given, unless more slots need them.
    """

    def __init__(
        self, events: Events, hulls: Hulls, sums: Floats, weights: Floats, level: float, observed: Floats
    ) -> None:
        self.sums, self.hulls, self._events, self._cells, self._weights = sums, hulls, events, events.cells, weights
        census, points = events.cells.census, events.cells.shared_out(sums)
        at_risk, dying = census.onward(points[CENSORED] + points[EVENT]), points[EVENT]
        if census.counts[ENTRY].any():
            at_risk, dying = self._less_entries(at_risk, census.onward(points[ENTRY]), dying)
        totals = Totals(
            levels=np.full(len(at_risk), level),
            at_risk=at_risk,
            dying=dying,
            deaths=events.deaths,
            rows=census.counts[EVENT],
            observed=observed,
            uneven=events.uneven,
        )
        self.hazard = Hazard(totals, census.timeline, efron=events.efron)

    @classmethod
    def alike(cls, events: Events, weights: Floats) -> "CellRisks":
        """With the same risk for all rows."""
        hulls = Hulls(events.cells, np.zeros(len(events.deaths), bool))
        return cls(events, hulls, weights[:, None], weights, 0.0, np.zeros(1))

    def _less_entries(self, leaving: Floats, entering: Floats, dying: Floats) -> tuple[Floats, Floats]:
        """If one more slot needs its hull, all that nearly do get theirs."""
        at_risk, hull, eventful = leaving - entering, self.hulls.at_risk(self.sums), self._events.deaths > 0
        ratios = np.where(at_risk[:, 0] < 0.99 * dying[:, 0], 0.0, at_risk[:, 0] / np.maximum(hull[:, 0], 1e-300))
        if np.any((ratios < _CANCELLED) & eventful & ~self.hulls.used):
            self.hulls = Hulls(self._cells, self.hulls.used | (ratios < _NEARLY_CANCELLED) & eventful)
        used = self.hulls.used[:, None]
        at_risk = np.where(used, hull, at_risk)
        at_risk[eventful & (at_risk[:, 0] <= _ROUNDING * leaving[:, 0])] = np.nan
        return at_risk, np.where(used, hull * self.hulls.dying, dying)

    def _by_shares(self, rise: Floats, relief: Floats) -> Floats:
        """By point, what its rows have accrued of some columns. An entry takes back what came before it."""
        so_far = self._cells.census.so_far(rise)
        return np.array([so_far, so_far - relief, -so_far])

    def _accrued(self, rise: Floats, relief: Floats) -> Floats:
        shared = ~self.hulls.used[:, None]
        accrued = self._by_shares(rise * shared, relief * shared)
        return accrued if shared.all() else accrued + self.hulls.accrued(rise, relief)[self._cells.index]

    def cumulative(self, by: Floats | float = 1.0) -> Floats:
        """The cumulative hazard by point, each slot counted `by` some factor."""
        return self._accrued(*((by * own)[:, None] for own in self.hazard.first))[..., 0]

    def score_means(self) -> Floats:
        """The `means` of `SumProducts`."""
        cells, means = self._cells, self.hazard.increments(variability=True).means
        assert means is not None
        accrued = np.moveaxis(self._accrued(means[1], means[2]), -1, 0)
        return np.array([list(map(cells.at_events, means[0].T)), list(map(cells.mean, accrued))]).transpose(0, 2, 1)

    def pulls(self) -> tuple[Floats, Floats]:
        """By cell: the pull, and the part of it that is there because shares of all its rows stand for some of them."""
        cells, totals, risks = self._cells, self.hazard.totals, self.sums[:, 0]
        at_risk = np.where(totals.deaths > 0, totals.at_risk[:, 0], 1.0)
        smoothing = (risks / cells.rows) ** 2 * cells.straddling(totals.deaths * ~self.hulls.used / at_risk**2)
        expected = (risks / self._weights)[cells.index] * self.cumulative()
        # The martingale residuals decide which orders are likely, and the part that is not told has an effect.
        ordering = cells.covariance(_EVENTS - expected, _EVENTS * (not self._events.told) - expected)
        # With more pull than its rows have hazard the likelihood may have no maximum. So entries have none.
        most = self._weights * np.clip(cells.mean(expected), 0.0, 1.0)
        return np.clip(self._weights / cells.rows * ordering + smoothing, -most, most), np.minimum(smoothing, most)

    @property
    def unknown(self) -> Floats:
        """By cell, the variances of Σ event·x and Σ hazard·x, for each unit of x's, over the orders of its rows."""
        events, hazards = self._events, self._by_shares(*(own[:, None] for own in self.hazard.first))[..., 0]
        untold = _UNEVENNESS * events.uneven if events.told else 1.0
        return np.array([untold * self._cells.covariance(_EVENTS, _EVENTS), self._cells.covariance(hazards, hazards)])

    @property
    def centres(self) -> Floats:
        """By cell, the mean x of the risk sets at its rows' times."""
        at_risk = self.hazard.totals.at_risk
        means = np.nan_to_num(at_risk[:, 1:] / at_risk[:, :1], posinf=0.0, neginf=0.0)
        return np.column_stack(list(map(self._cells.mean, means.T)))
