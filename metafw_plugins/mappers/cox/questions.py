"""What a common baseline asks of the partitions. Sums that leave a partition are in the common basis."""

from collections.abc import Mapping
from typing import Protocol

import attrs
import numpy as np

from metafw import Evaluation, Floats, Question, RowWeights, tally
from metafw.numerics import Basis
from metafw.regression import Change, Sample, weighted_rows
from metafw_plugins.mappers.cox.likelihood import Increments, RowsAtRisk, Totals
from metafw_plugins.mappers.cox.risk_sets import FollowUp, Timeline
from metafw_plugins.mappers.cox.times import TimeCounts


class Timed(Protocol):
    """What the questions need of the mapper."""

    @property
    def efron(self) -> bool: ...

    @property
    def time_columns(self) -> tuple[str, ...]: ...


def counts_of(sample: Sample[FollowUp]) -> Floats:
    return sample.frequencies if sample.repeats else np.ones(len(sample.y))


def time_cells(sample: Sample[FollowUp]) -> dict[str, Floats]:
    """Two risk sets differ by the rows that left or entered between them. A request may put them anywhere."""
    spells, counts, cells = sample.extra.spells, counts_of(sample), {}
    kinds = {
        "events": (spells.exits, sample.y),
        "censored rows": (spells.exits, 1 - sample.y),
        "entries": (spells.entries, np.ones(len(counts))),
    }
    for name, (marks, chosen) in kinds.items():
        if marks:
            cells[f"the {name} at one time"] = tally(
                [marks.moments.real, marks.moments.imag], marks.totals(counts * chosen)
            )
    return cells


def risk_weights(sample: Sample[FollowUp], eta: Floats) -> RowWeights:
    """Each time's sums are sent, so its rows are a group."""
    weights, spells = weighted_rows(sample, [np.exp(eta)], []), sample.extra.spells
    moments = spells.exits.moments[spells.exits.index]
    return attrs.evolve(weights, groups=[*weights.groups, (2 * moments.imag + sample.y) * np.pi + moments.real])


class AboutTimes:
    def cells(self, mapper: Timed, data: Sample[FollowUp]) -> Mapping[str, Floats]:
        return time_cells(data)

    def remedy(self, mapper: Timed) -> str:
        example = ", ".join(f'{name}: "ceil({name} / 365.0)"' for name in mapper.time_columns)
        return f"Make the times coarser at every site, as in source.derive: {{{example}}}"


def _own_means(increments: Increments, change: Change) -> Increments:
    if increments.means is None:
        return increments
    factors = np.array([np.ones(len(increments.rise)), increments.rise, increments.relief])
    means = (increments.means - factors[:, :, None] * change.shift) @ np.linalg.inv(change.inward)
    return attrs.evolve(increments, means=means)


@attrs.frozen(eq=False, kw_only=True)
class CountTimes(AboutTimes, Question[TimeCounts]):
    """Asks for the times of events, or with `every` for those of all entries and exits."""

    resolution: float
    stratified: bool
    every: bool
    most: int
    fineness: int

    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> TimeCounts:
        counts = np.maximum(counts_of(data), 1.0)
        spells = data.extra.spells
        chosen = [spells.exits, spells.entries] if self.every and spells.entries else [spells.exits]
        moments = np.concatenate([marks.ticks(self.resolution, stratified=self.stratified) for marks in chosen])
        totals = np.concatenate([marks.totals(counts if self.every else counts * data.y) for marks in chosen])
        return TimeCounts.of(moments, totals, self.most, self.fineness)


@attrs.frozen(eq=False, kw_only=True)
class AtTheta(AboutTimes):
    """What the questions about one θ share. Without a θ they are about the null model."""

    timeline: Timeline
    basis: Basis
    theta: Floats | None

    def rows(self, sample: Sample[FollowUp]) -> tuple[RowsAtRisk, Change]:
        change = Change.of(sample, self.basis)
        if self.theta is not None:
            eta = change.eta(sample, self.theta)
        else:
            eta = np.zeros(len(sample.y)) if sample.offset is None else sample.offset
        return RowsAtRisk(sample, sample.extra.spells.on(self.timeline), eta), change

    def row_weights(self, mapper: Timed, data: Sample[FollowUp]) -> RowWeights | None:
        return None if self.theta is None else risk_weights(data, Change.of(data, self.basis).eta(data, self.theta))


@attrs.frozen(eq=False, kw_only=True)
class SumRisks(AtTheta, Question[Totals]):
    @np.errstate(all="ignore")
    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Totals:
        rows, change = self.rows(data)
        totals = rows.totals(terms=self.theta is not None).reduced()
        if self.theta is None:
            return totals
        observed = totals.observed[1:] @ change.inward + totals.deaths.sum() * change.shift
        return attrs.evolve(
            totals,
            at_risk=change.sums(totals.at_risk),
            dying=change.sums(totals.dying),
            observed=np.append(totals.observed[0], observed),
        )


@attrs.frozen(eq=False, kw_only=True)
class SumSpread(AtTheta, Question[Evaluation]):
    """The answer's `sensitivity` is still to be centred on the risk sets' means, and it has no score."""

    increments: Increments

    @np.errstate(all="ignore")
    def answer(self, mapper: Timed, data: Sample[FollowUp]) -> Evaluation:
        rows, change = self.rows(data)
        expected = rows.expected(self.increments)
        variability = rows.variability(_own_means(self.increments, change), expected)
        return Evaluation(
            n=data.observations,
            score=np.zeros(data.design.size),
            sensitivity=change.gram(data.design, data.weighted(expected)),
            variability=None if variability is None else change.inward.T @ variability @ change.inward,
            units=data.units,
            sums={"events": np.array([counts_of(data) @ data.y])},
        )
