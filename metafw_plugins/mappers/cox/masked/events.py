"""What may be known of the events in cells that also have censored rows."""

import attrs
import numpy as np

from metafw import Floats
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import CENSORED, EVENT


@attrs.frozen(eq=False, kw_only=True)
class Events:
    """`deaths` is their weight by slot. Unless they are `told` apart, a cell's rows share its events equally."""

    cells: Cells
    deaths: Floats
    told: bool
    efron: bool
    uneven: bool

    @classmethod
    def counted(cls, cells: Cells, least: int, *, efron: bool, uneven: bool) -> "Events":
        """Beside the sums by cell, a sum over all events tells of each cell's rarer kind. Those rows must be enough."""
        events = cls(cells=cells, deaths=cells.census.counts[EVENT], told=True, efron=efron, uneven=uneven)
        return attrs.evolve(events, told=bool(events.rarer.sum() >= least))

    @property
    def rarer(self) -> Floats:
        return np.asarray(self.cells.by_kind[[CENSORED, EVENT]].min(axis=0))

    @property
    def credits(self) -> Floats:
        """By cell, how much of an event a censored row counts as, and an event."""
        shares = self.cells.by_kind[EVENT] / self.cells.rows
        return np.array([0 * shares, np.ones(len(shares))] if self.told else [shares, shares])

    def weighed(self, weights: Floats, total: float) -> "Events":
        """An event weighs the mean of its cell. Those in mixed cells make up what is left of the `total`."""
        cells = self.cells
        deaths, mixed = cells.shared_out(weights[:, None])[EVENT, :, 0], self.rarer[cells.index[EVENT]] > 0
        if mixed.any():
            deaths[mixed] *= (total - deaths[~mixed].sum()) / deaths[mixed].sum()
        return attrs.evolve(self, deaths=deaths)
