"""The partial likelihood from sums by cell.

Taking a cell's rows as alike pulls the estimates towards zero, as any rule for ties does, and most where few are at
risk. So the likelihood is averaged over the orders that the rows could have. To second order that adds, for each cell,
a `pull` times log mean(e^η) − mean(η). The last cell of a stratum, if all its rows are events, then counts for nothing.
"""

from typing import Any

import attrs
import numpy as np

from metafw import Evaluation, Floats, Rounds, ask
from metafw.numerics import Basis
from metafw_plugins.mappers.cox.masked.events import Events
from metafw_plugins.mappers.cox.masked.hulls import Hulls
from metafw_plugins.mappers.cox.masked.questions import PlainSums, SumCellRisks, SumCells, SumProducts, SumTrends
from metafw_plugins.mappers.cox.masked.risks import CellRisks
from metafw_plugins.mappers.cox.proportional import Trends


@attrs.frozen(eq=False)
class Visit:
    """The sums at some θ, with the variance of the score over the orders that the rows could have."""

    at: Evaluation
    doubt: Floats


@attrs.frozen(eq=False, kw_only=True)
class Averaged:
    """`smoothing` is the part of a cell's pull that is no loss of information."""

    basis: Basis
    events: Events
    plain: PlainSums
    hulls: Hulls
    pull: Floats
    smoothing: Floats

    @classmethod
    def of(cls, events: Events, basis: Basis) -> Rounds["Averaged"]:
        plain = yield from ask(SumCells(places=events.cells.places, basis=basis, credits=events.credits))
        events = events.weighed(plain.cells[:, 0], plain.observed[0]) if events.uneven else events
        null = CellRisks.alike(events, plain.cells[:, 0])
        pull, smoothing = null.pulls()
        return cls(basis=basis, events=events, plain=plain, hulls=null.hulls, pull=pull, smoothing=smoothing)

    def suited_to(self, risks: CellRisks, *, pulling: bool) -> "Averaged":
        pull, smoothing = risks.pulls()
        return attrs.evolve(self, hulls=risks.hulls, pull=pull * pulling, smoothing=smoothing * pulling)

    @property
    def mean_weight(self) -> float:
        return float(self.plain.cells[:, 0].sum() / self.events.cells.rows.sum())

    @property
    def _level(self) -> float:
        """The mean offset. The terms are centred."""
        return float(self.plain.cells[:, -1].sum() / self.plain.cells[:, 0].sum())

    def _at(self, theta: Floats) -> dict[str, Any]:
        return {"places": self.events.cells.places, "basis": self.basis, "theta": theta, "level": self._level}

    def sums(self, theta: Floats) -> Rounds[Floats]:
        if not theta.any() and not self.plain.cells[:, -1].any():
            return self.plain.cells[:, :-1]
        return (yield from ask(SumCellRisks(**self._at(theta)))).cells

    @np.errstate(all="ignore")
    def risks(self, theta: Floats, sums: Floats) -> CellRisks:
        observed = self.plain.observed[1:]
        observed = np.append(observed @ np.append(theta, 1.0), observed[:-1])
        return CellRisks(self.events, self.hulls, sums, self.plain.cells[:, 0], self._level, observed)

    @np.errstate(all="ignore")
    def loss(self, theta: Floats, risks: CellRisks) -> float:
        eta = _means(self.plain.cells) @ np.append(theta, 1.0) - self._level
        return float(risks.hazard.loss - self.pull @ (np.log(risks.sums[:, 0] / self.plain.cells[:, 0]) - eta))

    def tilts(self, risks: CellRisks) -> Floats:
        """By cell, how far weighing its rows by their risks moves their mean x."""
        return _means(risks.sums) - _means(self.plain.cells[:, :-1])

    def visit(self, theta: Floats, risks: CellRisks, *, variability: bool) -> Rounds[Visit]:
        """The sensitivity is the information that the rows' true order would be expected to have."""
        cells, hazard, shares = self.events.cells, risks.hazard, np.array([self.smoothing, self.pull])
        with np.errstate(all="ignore"):
            doubts, centres = risks.unknown / cells.rows, risks.centres
        factors = np.vstack([cells.mean(risks.cumulative()), shares / risks.sums[:, 0]])
        means = risks.score_means() if variability else None
        found = yield from ask(
            SumProducts(**self._at(theta), factors=factors, doubts=doubts, centres=centres, means=means)
        )
        spread, (smoothed, pulled) = found.sums[0], found.sums[1:] - _of_means(risks, shares)
        at = attrs.evolve(
            found.at,
            score=hazard.score + self.pull @ self.tilts(risks),
            sensitivity=hazard.information(spread - smoothed),
            curvature=hazard.information(spread - pulled) if self.pull.any() and not cells.exact else None,
            loss=self.loss(theta, risks),
        )
        # What a cell's rows have in common is the same in any order.
        common = [sums[:, 1:] - sums[:, :1] * centres for sums in (self.plain.cells[:, :-1], risks.sums)]
        return Visit(at, found.doubt - sum(own.T * (doubts[k] / cells.rows) @ own for k, own in enumerate(common)))

    def trends(self, theta: Floats, risks: CellRisks, g: Floats, least: int) -> Rounds[Trends]:
        events, cells = self.events, self.events.cells
        shares, at_events = self.pull * cells.mean(g) ** np.arange(3)[:, None], cells.at_events(g)
        # Between them, the two sums over events can cancel the cells of one time. The others must hide their rows.
        rarer = np.bincount(np.unique(at_events, return_inverse=True)[1], events.rarer)
        hidden = attrs.evolve(events, told=events.told and not 0 < rarer.sum() - rarer.max() < least)
        factors = np.array([cells.mean(risks.cumulative(g**k)) for k in range(3)]) - shares / risks.sums[:, 0]
        credits = np.array([events.credits, at_events * hidden.credits])
        sums = yield from ask(SumTrends(**self._at(theta), credits=credits, factors=factors))
        scores, information = sums.scores + shares[:2] @ self.tilts(risks), sums.information + _of_means(risks, shares)
        return Trends(scores, information).centred(risks.hazard, g)


def _means(sums: Floats) -> Floats:
    return np.asarray(sums[:, 1:] / sums[:, :1])


def _of_means(risks: CellRisks, shares: Floats) -> Floats:
    """For each row of shares, Σ share·x̄x̄ᵀ over the cells."""
    means = _means(risks.sums)
    return np.array([means.T * own @ means for own in shares])
