"""The infinitesimal jackknife of a curve, at every time at once.

With n at risk, r of whom survive, hazards h of any cause and h₁ of the curve's, and R the rise that is still to come,
a row's influence on the incidence at t is

    Σₛ≤ₜ S(s−)(dN₁ − Yh₁)/n − (R(s) − R(t))(dN − Yh)/r  =  P − R(t)Q.

The pair (P, Q) accrues while the row is at risk, jumps at its event, and then stays. So its squares add up by time.
"""

import attrs
import numpy as np

import metafw
from metafw import Floats, Histogram, Over, Partition
from metafw_plugins.mappers.kaplan_meier.life_table import LifeTable, from_each_on, remaining
from metafw_plugins.mappers.kaplan_meier.options import ENTRY, EVENT, FollowUp, Options
from metafw_plugins.mappers.summaries import ratio


@attrs.frozen(eq=False, kw_only=True)
class Influence:
    """Pairs by times: `accrued` from the start, the `final` ones for each ending, and the `factors` (1, −R)."""

    accrued: Floats
    final: Floats
    factors: Floats

    @classmethod
    def of(cls, table: LifeTable, group: int, rises: Floats) -> "Influence":
        at_risk, to_come = table.at_risk[:, group], from_each_on(rises)[1:]
        any_cause = np.array([to_come, np.ones(len(rises))]) * ratio(np.array(-1.0), table.survivors[:, group], 0.0)
        this_cause = np.array([ratio(rises, table.moves[EVENT][:, group], 0.0), np.zeros(len(rises))])
        expected = any_cause * table.events[:, group] + this_cause * table.moves[EVENT][:, group]
        accrued = -np.cumsum(ratio(expected, at_risk, 0.0), axis=1)
        final = np.array([accrued, accrued + any_cause + this_cause, accrued + any_cause])
        return cls(accrued=accrued, final=final, factors=np.array([np.ones(len(rises)), -to_come]))

    def on(self, row: int) -> Floats:
        """By moves and times: what a unit of weight that so moves adds to the incidence after this row."""
        ending = np.einsum("i,eit->et", self.factors[:, row], self.final)
        staying = self.factors[:, row] @ self.accrued
        effects = np.vstack([ending, -staying])
        effects[:, row + 1 :] = np.where(np.arange(len(effects)) == ENTRY, -staying[row], staying[row])[:, None]
        return effects

    def variance(self, moves: Floats, entries: Floats | None) -> Floats:
        """`moves` has the variance weights. A late row lacks what had accrued at its entry, summed in `entries`."""
        present = (self.factors * self.accrued).sum(axis=0)
        settled = np.einsum("et,eit,ejt->ijt", moves[:ENTRY], self.final, self.final)
        variance = remaining(moves)[1:] * present**2
        if entries is not None:
            settled += moves[ENTRY] * self.accrued * self.accrued[:, None]
            settled -= 2 * np.einsum("eit,ejt->ijt", self.final, entries)
            lacking = np.cumsum(moves[ENTRY] * self.accrued - entries.sum(axis=0), axis=1)
            variance -= 2 * present * (self.factors * lacking).sum(axis=0)
        variance += np.einsum("it,ijt,jt->t", self.factors, np.cumsum(settled, axis=2), self.factors)
        return np.asarray(np.maximum(variance, 0.0))


@metafw.statistic
class Entries:
    """Groups by endings by pairs by the times at which the rows end."""

    sums: Floats = metafw.summed(Over("one row", "sums by the time at which a row ends"))


@attrs.frozen(eq=False)
class SumEntries(metafw.Question[Entries]):
    """Of what had `accrued` when each row entered; that is groups by pairs by times."""

    starts: Floats
    accrued: Floats

    def answer(self, mapper: Options, data: Partition) -> Entries:
        return self.of(mapper.follow_up(data))

    def of(self, rows: FollowUp) -> Entries:
        groups, _, times = self.accrued.shape
        assert rows.entry is not None
        lacking = self.accrued[rows.group, :, Histogram.cells_of(rows.entry, self.starts)].T * rows.variance_weights
        cells = (rows.group * ENTRY + rows.ending) * times + Histogram.cells_of(rows.time, self.starts)
        sums = [np.bincount(cells, own, groups * ENTRY * times).reshape(groups, ENTRY, times) for own in lacking]
        return Entries(np.stack(sums, axis=2))
