"""The hazard at every event time, from sums by cell, and how much those sums leave unknown."""

import attrs
import numpy as np

from metafw import Floats
from metafw_plugins.mappers.cox.likelihood import Hazard, Totals
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT
from metafw_plugins.mappers.cox.masked.hulls import Hulls

# A risk set that is a smaller share than this of the sums that it is the difference of is their rounding error.
_ROUNDING = 1e-11
# Shares of its hull.
_CANCELLED, _NEARLY_CANCELLED = 0.4, 0.6
# A row whose event is credited with less than this over a censored one's would hardly hide another's.
_SLIGHT = 0.25
# The supposed variance of the weights in a cell with both events and censored rows, over their mean's square.
_UNEVENNESS = 0.5
_EVENTS = np.eye(3)[EVENT][:, None]


@attrs.frozen(eq=False, kw_only=True)
class Events:
    """By slot their weight, and by cell the `contrast`: how much more an event is credited with than a censored row."""

    cells: Cells
    deaths: Floats
    contrast: Floats
    hulls: Hulls
    efron: bool
    uneven: bool

    @classmethod
    def counted(cls, cells: Cells, least: int, *, efron: bool, uneven: bool) -> "Events":
        """In a mixed cell the contrast is that in the martingale residual, since the kinds differ in their times too.

        Beside the cells' sums, the credited sum tells only of the rows of each cell's rarer kind. If those are few
        in all, no cell has a contrast.
        """
        contrast, deaths = cells.mixed.astype(float), cells.census.counts[EVENT]
        hulls = Hulls(cells, np.zeros(len(deaths), bool))
        events = cls(cells=cells, deaths=deaths, hulls=hulls, contrast=contrast, efron=efron, uneven=uneven)
        if not uneven:
            hazards, rows = events.unadjusted.by_point(), np.maximum(cells.by_kind, 1)
            gap = cells.total(hazards * _EVENTS) / rows[EVENT] - cells.total(hazards * (1 - _EVENTS)) / rows[CENSORED]
            contrast = contrast * (1 - gap) * (np.abs(1 - gap) >= _SLIGHT)
        events = attrs.evolve(events, contrast=contrast)
        return events if events.rarer.sum() >= least else events.without_contrast

    @property
    def rarer(self) -> Floats:
        return np.asarray(self.cells.by_kind[[CENSORED, EVENT]].min(axis=0) * (self.contrast != 0))

    @property
    def without_contrast(self) -> "Events":
        return attrs.evolve(self, contrast=0 * self.contrast)

    @property
    def credits(self) -> Floats:
        """How much of an event a censored row counts as, and an event, by cell. They add up to the cell's events."""
        share = self.cells.by_kind[EVENT] / self.cells.rows
        return np.array([share * (1 - self.contrast), share + (1 - share) * self.contrast])

    @property
    def unadjusted(self) -> "CellRisks":
        """As if all rows had the same risk and weight."""
        return CellRisks(self, self.cells.rows[:, None], self.cells.rows)

    def weighed(self, weights: Floats, total: float) -> "Events":
        """An event weighs the mean of its cell. Those in mixed cells make up what is left of the `total`."""
        cells = self.cells
        deaths, mixed = cells.shared_out(weights[:, None])[EVENT, :, 0], cells.mixed[cells.index[EVENT]]
        if mixed.any():
            deaths[mixed] *= (total - deaths[~mixed].sum()) / deaths[mixed].sum()
        return attrs.evolve(self, deaths=deaths)


class CellRisks:
    """From each cell's `sums`, Σw·e^(η − level)·(1, x), and its `weights`, Σw. `observed` is as in `Totals`."""

    def __init__(
        self, events: Events, sums: Floats, weights: Floats, level: float = 0.0, observed: Floats | None = None
    ) -> None:
        self.events, self.sums, self._weights = events, sums, weights
        census, points = events.cells.census, events.cells.shared_out(sums)
        at_risk, dying = census.onward(points[CENSORED] + points[EVENT]), points[EVENT]
        self.hulls = events.hulls
        if census.counts[ENTRY].any():
            at_risk, dying = self._less_entries(at_risk, census.onward(points[ENTRY]), dying)
        totals = Totals(
            levels=np.full(len(at_risk), level),
            at_risk=at_risk,
            dying=dying,
            deaths=events.deaths,
            rows=census.counts[EVENT],
            observed=np.zeros(sums.shape[1]) if observed is None else observed,
            uneven=events.uneven,
        )
        self.hazard = Hazard(totals, census.timeline, efron=events.efron)

    def _less_entries(self, leaving: Floats, entering: Floats, dying: Floats) -> tuple[Floats, Floats]:
        """If one more slot needs its hull, all that nearly do get theirs."""
        at_risk, hull, eventful = leaving - entering, self.hulls.at_risk(self.sums), self.events.deaths > 0
        ratios = np.where(at_risk[:, 0] < 0.99 * dying[:, 0], 0.0, at_risk[:, 0] / np.maximum(hull[:, 0], 1e-300))
        if np.any((ratios < _CANCELLED) & eventful & ~self.hulls.used):
            self.hulls = Hulls(self.hulls.cells, self.hulls.used | (ratios < _NEARLY_CANCELLED) & eventful)
        used = self.hulls.used[:, None]
        at_risk = np.where(used, hull, at_risk)
        at_risk[eventful & (at_risk[:, 0] <= _ROUNDING * leaving[:, 0])] = np.nan
        return at_risk, np.where(used, hull * self.hulls.dying, dying)

    def _by_shares(self, rise: Floats, relief: Floats) -> Floats:
        """By point, what its rows have accrued of some columns. An entry takes back what came before it."""
        so_far = self.events.cells.census.so_far(rise)
        return np.array([so_far, so_far - relief, -so_far])

    def _accrued(self, rise: Floats, relief: Floats) -> Floats:
        shared = ~self.hulls.used[:, None]
        accrued = self._by_shares(rise * shared, relief * shared)
        return accrued if shared.all() else accrued + self.hulls.accrued(rise, relief)[self.events.cells.index]

    def by_point(self, by: Floats | float = 1.0) -> Floats:
        """The cumulative hazard, each slot counted `by` some factor."""
        return self._accrued(*((by * own)[:, None] for own in self.hazard.first))[..., 0]

    def score_means(self) -> Floats:
        """The `means` of `SumProducts`."""
        cells, means = self.events.cells, self.hazard.increments(variability=True).means
        assert means is not None
        accrued = np.moveaxis(self._accrued(means[1], means[2]), -1, 0)
        return np.array([list(map(cells.at_events, means[0].T)), list(map(cells.mean, accrued))]).transpose(0, 2, 1)

    def _unknown_order(self, hazards: Floats) -> Floats:
        """By cell: the variance that its rows' unknown order adds to the score, for each unit of that of w·x."""
        cells = self.events.cells
        residuals = _EVENTS * (1 - self.events.contrast)[cells.index]
        return cells.squares(residuals - (self.sums[:, 0] / self._weights)[cells.index] * hazards)

    @property
    def unknown(self) -> Floats:
        """With what the unknown weights of its events add."""
        hazards = self._by_shares(*(own[:, None] for own in self.hazard.first))[..., 0]
        return self._unknown_order(hazards) + self.events.uneven * _UNEVENNESS * self.events.cells.squares(_EVENTS)

    def pulls(self) -> tuple[Floats, Floats]:
        """By cell: the pull, and the part of it that is there because shares of all its rows stand for some of them."""
        cells, totals, risks = self.events.cells, self.hazard.totals, self.sums[:, 0]
        at_risk = np.where(totals.deaths > 0, totals.at_risk[:, 0], 1.0)
        smoothing = (risks / cells.rows) ** 2 * cells.straddling(totals.deaths * ~self.hulls.used / at_risk**2)
        hazards = self.by_point()
        # With more pull than its rows have hazard the likelihood may have no maximum. So entries have none.
        most = np.clip(risks * cells.mean(hazards), 0.0, self._weights)
        pull = np.minimum(self._weights / cells.rows * self._unknown_order(hazards) + smoothing, most)
        return pull, np.minimum(smoothing, pull)

    def doubts(self) -> tuple[Floats, Floats]:
        """The `doubts` and `centres` of `SumProducts`."""
        cells, totals = self.events.cells, self.hazard.totals
        means = np.nan_to_num(totals.at_risk[:, 1:] / totals.at_risk[:, :1], posinf=0.0, neginf=0.0)
        doubts = self.unknown / cells.rows * (self._weights / self.sums[:, 0]) ** 2
        return doubts, np.column_stack(list(map(cells.mean, means.T)))
