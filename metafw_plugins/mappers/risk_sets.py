"""Who is at risk at each event time, and sums over those rows in linear time."""

import attrs
import numpy as np

from metafw import Floats, Indices, Mask, kernels
from metafw.regression import Design


@attrs.frozen(eq=False)
class RiskSets:
    """Event times are numbered by stratum, then time. Row i is at risk at those after `before[i]`, up to `last[i]`.

    `own` is the time at which a row has its event. In all three, -1 means none. `deaths` is each time's weight of
    events, and `steps` the number of steps that Efron's rule takes there.
    """

    last: Indices
    before: Indices | None
    own: Indices
    strata: Indices | None
    starts: Indices
    deaths: Floats
    steps: Indices

    @classmethod
    def of(
        cls,
        time: Floats,
        entry: Floats | None,
        event: Mask,
        strata: Indices | None,
        weights: Floats | None,
        efron: bool,
    ) -> "RiskSets":
        # Times that differ only by rounding error, such as stop − start, are tied.
        resolution = 10.0 ** (np.floor(np.log10(np.abs(time).max() or 1.0)) - 12)
        distinct, ranks = _event_ranks(np.rint(time / resolution), event)
        base = np.zeros(len(time), np.int64) if strata is None else strata * (len(distinct) + 1)
        numbered = np.arange(1, len(distinct) + 1) if strata is None else np.unique((base + ranks)[event])

        def latest(ranks: Indices) -> Indices:
            if strata is None:
                return ranks - 1
            found = np.searchsorted(numbered, base + ranks, "right") - 1
            return np.where(np.append(numbered, -1)[found] > base, found, -1)

        last, before = latest(ranks), None
        if entry is not None:
            before = latest(np.searchsorted(distinct, np.rint(entry / resolution), "right"))
            before = np.where(event & (before == last), latest(ranks - 1), before)
            last, before = np.where(last == before, -1, last), np.where(last == before, -1, before)
        own = np.where(event, last, -1)
        deaths = np.bincount(own + 1, weights, len(numbered) + 1)[1:].astype(float)
        # Whole-number weights are repeated rows. Other weights follow R's coxph, with one step per row.
        repeats = weights is None or np.all(weights == np.rint(weights))
        steps = deaths if repeats else np.bincount(own + 1, minlength=len(numbered) + 1)[1:]
        starts = np.flatnonzero(np.diff(numbered // (len(distinct) + 1), prepend=-1, append=-2))
        return cls(
            last,
            before,
            own,
            strata,
            starts,
            deaths,
            (steps if efron else np.ones(len(steps))).astype(np.int64),
        )

    @property
    def times(self) -> int:
        return len(self.deaths)

    def levelled(self, eta: Floats) -> Floats:
        """η less its stratum's largest, which changes no ratio and cannot overflow."""
        if self.strata is None:
            return np.asarray(eta - eta.max())
        largest = np.full(self.strata.max() + 1, -np.inf)
        np.maximum.at(largest, self.strata, eta)
        return np.asarray(eta - largest[self.strata])

    def at_risk(self, design: Design, risk: Floats) -> tuple[Floats, Floats]:
        """Σ risk and Σ risk·x over each time's risk set."""
        total, weighted = self._sums(design, risk, self.last)
        if self.before is not None:
            not_yet = self._sums(design, risk, self.before)
            total, weighted = total - not_yet[0], weighted - not_yet[1]
        kernels.running_sums(total[:, None], self.starts, True)
        kernels.running_sums(weighted, self.starts, True)
        return total, weighted

    def dying(self, design: Design, risk: Floats) -> tuple[Floats, Floats]:
        """The same sums over each time's events."""
        return self._sums(design, risk, self.own)

    def _sums(self, design: Design, risk: Floats, times: Indices) -> tuple[Floats, Floats]:
        total = np.asarray(np.bincount(times + 1, risk, self.times + 1)[1:], float)
        return total, design.scatter(risk, times, self.times)

    def cumulative(self, increments: Floats) -> Floats:
        """Running sums over each stratum's times, with a last entry of zero for the index -1."""
        padded = with_zero(increments)
        kernels.running_sums(padded.reshape(len(padded), -1), self.starts, False)
        return padded

    def while_at_risk(self, cumulative: Floats, rows: slice = slice(None)) -> Floats:
        """Each row's sum of the increments over the times when it is at risk."""
        return (
            cumulative[self.last[rows]]
            if self.before is None
            else cumulative[self.last[rows]] - cumulative[self.before[rows]]
        )


def with_zero(by_time: Floats) -> Floats:
    return np.concatenate([by_time, np.zeros((1, *by_time.shape[1:]))])


def _event_ranks(time: Floats, event: Mask) -> tuple[Floats, Indices]:
    """The distinct event times, and how many of them each row's time has reached. Only distinct times are sorted."""
    codes, values = kernels.factorize(time)
    order = np.argsort(values)
    has_event = np.bincount(codes, event, len(values))[order] > 0
    reached = np.empty(len(values), np.int64)
    reached[order] = np.cumsum(has_event)
    return values[order][has_event], reached[codes]
