"""The hazard at every event time, from sums by cell, and how much those sums leave unknown."""

import attrs
import numpy as np

from metafw import Floats
from metafw_plugins.mappers.cox.likelihood import Hazard, Totals
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT

# A risk set that is a smaller share than this of the sums that it is the difference of is their rounding error.
_ROUNDING = 1e-11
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
    efron: bool
    uneven: bool

    @classmethod
    def counted(cls, cells: Cells, least: int, *, efron: bool, uneven: bool) -> "Events":
        """In a mixed cell the contrast is that in the martingale residual, since the kinds differ in their times too.

        Beside the cells' sums, the credited sum tells only of the rows of each cell's rarer kind. If those are few
        in all, no cell has a contrast.
        """
        contrast = cells.mixed.astype(float)
        events = cls(cells=cells, deaths=cells.census.counts[EVENT], contrast=contrast, efron=efron, uneven=uneven)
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
        leaving = census.onward(points[CENSORED] + points[EVENT])
        at_risk = leaving - census.onward(points[ENTRY])
        # A row's share may leave before it has entered. Where that outweighs all the others, only the events are left.
        self._alone = at_risk[:, :1] < points[EVENT, :, :1]
        at_risk = np.where(self._alone, points[EVENT], at_risk)
        at_risk[(events.deaths > 0) & (at_risk[:, 0] <= _ROUNDING * leaving[:, 0] * census.counts[ENTRY].any())] = (
            np.nan
        )
        totals = Totals(
            levels=np.full(len(at_risk), level),
            at_risk=at_risk,
            dying=points[EVENT],
            deaths=events.deaths,
            rows=census.counts[EVENT],
            observed=np.zeros(sums.shape[1]) if observed is None else observed,
            uneven=events.uneven,
        )
        self.hazard = Hazard(totals, census.timeline, efron=events.efron)

    def _accrued(self, rise: Floats, relief: Floats) -> Floats:
        """By point, what its rows have accrued of some columns. An entry takes back what came before it."""
        so_far = self.events.cells.census.so_far(rise * ~self._alone)
        return np.array([so_far, so_far + rise * self._alone - relief, -so_far])

    def by_point(self, by: Floats | float = 1.0) -> Floats:
        """The cumulative hazard, each slot counted `by` some factor."""
        return self._accrued(*((by * own)[:, None] for own in self.hazard.first))[..., 0]

    def score_means(self) -> Floats:
        """The `means` of `SumProducts`."""
        cells, means = self.events.cells, self.hazard.increments(variability=True).means
        assert means is not None
        accrued = np.moveaxis(self._accrued(means[1], means[2]), -1, 0)
        return np.array([list(map(cells.at_events, means[0].T)), list(map(cells.mean, accrued))]).transpose(0, 2, 1)

    @property
    def unknown_order(self) -> Floats:
        """By cell: the variance that its rows' unknown order adds to the score, for each unit of that of w·x."""
        cells = self.events.cells
        residuals = _EVENTS * (1 - self.events.contrast)[cells.index]
        return cells.squares(residuals - (self.sums[:, 0] / self._weights)[cells.index] * self.by_point())

    @property
    def unknown(self) -> Floats:
        """With what the unknown weights of its events add."""
        cells = self.events.cells
        return self.unknown_order + self.events.uneven * _UNEVENNESS * cells.squares(_EVENTS)

    @property
    def smoothing(self) -> Floats:
        """By cell: how much of its covariance the information gains, because shares of rows stand for some of them."""
        cells, totals = self.events.cells, self.hazard.totals
        at_risk = np.where(totals.deaths > 0, totals.at_risk[:, 0], 1.0)
        return np.asarray((self.sums[:, 0] / cells.rows) ** 2 * cells.straddling(totals.deaths / at_risk**2))
