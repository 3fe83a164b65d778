"""The rounds of counts, which end in cells that are safe to sum covariates in."""

import numpy as np

from metafw import Fits, OptionError, Rounds, ask
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT, Census
from metafw_plugins.mappers.cox.masked.events import Events
from metafw_plugins.mappers.cox.masked.merging import merged, without_thin_cuts
from metafw_plugins.mappers.cox.masked.questions import CountOverlaps
from metafw_plugins.mappers.cox.masked.risks import CellRisks

# Every site reads every reply. The cells of exits by those of entries are counted too.
_MOST_CELLS, _MOST_WITH_ENTRY, _MOST_UNGUARDED_SUMS = 2_000, 1_200, 50_000


def events_in_cells(fits: Fits, census: Census, *, efron: bool, uneven: bool) -> Rounds[Events]:
    """Events are kept apart from censored rows, unless it leaves less unknown to let them share cells.

    Under the guards, neither the terms nor the rule for ties alters the cells: two models' would differ by a few rows.
    """
    least = max(fits.min_rows, 1)
    _require_rows(census, least)
    overlapping = least > 1 and bool(census.counts[ENTRY].any())
    most = _MOST_WITH_ENTRY if overlapping else _MOST_CELLS
    if least == 1:
        most = max(most, _MOST_UNGUARDED_SUMS // (len(fits.layout.terms) + 1))

    def unknown(cells: Cells) -> float:
        events = Events.counted(cells, least, efron=True, uneven=uneven)
        return round(float(CellRisks.alike(events, cells.rows).unknown.sum()), 9)

    cells = min((merged(census, least, most, apart=apart) for apart in (True, False)), key=unknown)
    if overlapping:
        overlaps = yield from ask(CountOverlaps(places=cells.places, exits=cells.exits, repeated=not uneven))
        cells = without_thin_cuts(cells, np.asarray(overlaps.rows, float), least)
    return Events.counted(cells, least, efron=efron, uneven=uneven)


def _require_rows(census: Census, least: int) -> None:
    if not census.counts[EVENT].any():
        raise OptionError("event", "no row that is used has an event")
    rows = np.add.reduceat(census.counts[CENSORED] + census.counts[EVENT], census.timeline.starts[:-1])
    if few := int(np.sum(rows < least)):
        problem = f"over all sites, {few:,} of them {'has' if few == 1 else 'have'} fewer than {least} rows"
        remedy = "merge them in source.derive, or set baseline: partition"
        raise OptionError("strata", f"{problem}, whose sums could identify people; {remedy}")
