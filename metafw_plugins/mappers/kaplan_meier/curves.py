"""A group's curve: Kaplan and Meier's with Greenwood's variance, or Aalen and Johansen's, as `survfit` has them."""

from collections.abc import Callable

import attrs
import numpy as np

from metafw import Floats, Rounds, ask
from metafw.numerics import distributions
from metafw_plugins.mappers.kaplan_meier.influence import Influence, SumEntries
from metafw_plugins.mappers.kaplan_meier.life_table import LifeTable
from metafw_plugins.mappers.kaplan_meier.options import ENTRY, EVENT, Options
from metafw_plugins.mappers.summaries import ratio

# survfit's own.
_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


@attrs.frozen(eq=False, kw_only=True)
class Curve:
    """Values after each row of the life table. It is `known` in that many, or for ever if it has `ended` in events."""

    estimate: Floats
    std_error: Floats
    rising: bool
    known: int
    ended: bool
    level: float

    def band(self) -> tuple[Floats, Floats]:
        """On the log scale. A survival of zero has none."""
        reach = distributions.quantile((1 + self.level) / 2) * self.std_error
        factor = np.exp(np.minimum(ratio(reach, self.estimate, 0.0 if self.rising else np.nan), 700))
        return self.estimate / factor, np.minimum(self.estimate * factor, 1.0)

    def medians(self, times: Floats) -> list[float]:
        """With the two ends of its interval, given the rows' times."""
        return [float(times[rows].mean()) if rows else np.nan for rows in self.halfway()]

    def halfway(self) -> list[list[int]]:
        """The rows whose mean time is the median, and likewise for the two ends of its interval."""
        low, high = self.band()
        falling = (1 - self.estimate, 1 - high, 1 - low) if self.rising else (self.estimate, low, high)
        return [_halfway(own) for own in falling]


def _halfway(falling: Floats) -> list[int]:
    """A curve that stays at one half for a while has its median in the middle of that stretch."""
    if not len(rows := np.flatnonzero(falling < 0.5 + _TOLERANCE)):
        return []
    lower = rows[falling[rows] < falling[rows[0]]] if falling[rows[0]] > 0.5 - _TOLERANCE else rows[:0]
    return [int(rows[0]), *lower[:1].tolist()]


def survival_and_rises(table: LifeTable) -> tuple[Floats, Floats]:
    """By times and groups: the chance of no event yet, and each step of the incidence."""
    survival = np.asarray(np.cumprod(ratio(table.survivors, table.at_risk, 1.0), axis=0), float)
    before = np.vstack([np.ones_like(survival[:1]), survival[:-1]])
    return survival, before * ratio(table.moves[EVENT], table.at_risk, 0.0)


def curves_of(
    mapper: Options, table: LifeTable, level: float, late: Callable[[Floats], Rounds[Floats]] | None = None
) -> Rounds[list[Curve]]:
    """`late` is another way from the rises to the variances that need the rows' entries."""
    survival, rises = survival_and_rises(table)
    if mapper.cause is None and mapper.repeats:
        errors = survival * np.sqrt(np.cumsum(ratio(table.events, table.at_risk * table.survivors, 0.0), axis=0))
    else:
        variances = late(rises) if late and mapper.entry else _influence_variances(mapper, table, rises)
        errors = np.sqrt((yield from variances))
    if mapper.cause is None:
        errors[survival == 0] = np.nan if mapper.repeats else 0.0
    estimates = survival if mapper.cause is None else np.minimum(np.cumsum(rises, axis=0), 1.0)
    # Before a curve first moves, the influences cancel but for rounding.
    errors[np.cumsum(rises, axis=0) == 0] = 0.0
    return [
        Curve(
            estimate=estimates[:, k],
            std_error=errors[:, k],
            rising=mapper.cause is not None,
            known=int(np.flatnonzero(leaving).max(initial=-1)) + 1,
            ended=bool(survival[-1, k] == 0),
            level=level,
        )
        for k, leaving in enumerate(table.moves[:ENTRY].sum(axis=0).T)
    ]


def _influence_variances(mapper: Options, table: LifeTable, rises: Floats) -> Rounds[Floats]:
    groups, entries = range(rises.shape[1]), None
    if mapper.entry:
        accrued = np.stack([Influence.of(table, k, rises[:, k]).accrued for k in groups])
        entries = (yield from ask(SumEntries(table.start, accrued))).sums
    return np.column_stack(
        [
            Influence.of(table, k, rises[:, k]).variance(
                table.variance_moves[:, :, k], None if entries is None else entries[k]
            )
            for k in groups
        ]
    )
