"""Sums of the risks e^η over each slot's rows, and over each row's slots.

Nothing here subtracts. "All who leave later, less all who enter later" cancels to noise when η drifts over time.
A slot's sums are divided by e^level, which changes no ratio and keeps them in range.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from metafw import Floats, Indices, kernels
from metafw.regression import Design
from metafw_plugins.mappers.cox.risk_sets import RiskSets

# Rows whose η lie within this of each other can share a level: e^(2 × 100) is far inside a float's range.
_TIER = 100.0
_BLOCK_CELLS = 2**16


class Risks(ABC):
    """The rows' risks at one θ."""

    sets: RiskSets

    @staticmethod
    def of(sets: RiskSets, eta: Floats) -> "Risks":
        return _FromTheStart(sets, eta) if sets.first is None else _LateEntry(sets, eta, sets.first)

    @abstractmethod
    def by_slot(self, design: Design | None, weights: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Each slot's level, and its Σw·risk·(1, x) over the rows at risk and over the events."""

    @abstractmethod
    def accrued(self, increments: Floats, levels: Floats) -> Callable[[slice], Floats]:
        """Given a row of increments for each slot: some rows' Σ risk·increments, over the slots they are at risk."""

    @abstractmethod
    def at_event(self, levels: Floats) -> Floats:
        """Each row's risk at the slot of its event; zero without one."""


class _FromTheStart(Risks):
    """A stratum's risk sets are nested, so running sums do. Its level is that of its largest η."""

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self.sets, self._starts = sets, sets.timeline.starts
        highest = np.full(len(sets) + 1, -np.inf)
        np.maximum.at(highest, sets.last, eta)
        self._levels = np.repeat(np.maximum.reduceat(highest[:-1], self._starts[:-1]), np.diff(self._starts))
        self._risk = np.exp(eta - np.append(self._levels, np.inf)[sets.last])

    def by_slot(self, design: Design | None, weights: Floats | None) -> tuple[Floats, Floats, Floats]:
        sets = self.sets
        # One pass over the rows serves both sums: a slot has one group for the censored, and one for the events.
        sums = _grouped(design, _times(self._risk, weights), 2 * sets.last + (sets.own >= 0), 2 * len(sets))
        at_risk = sums[::2] + sums[1::2]
        kernels.running_sums(at_risk, self._starts, True)
        return self._levels, at_risk, sums[1::2]

    def accrued(self, increments: Floats, levels: Floats) -> Callable[[slice], Floats]:
        cumulative = with_zero(increments * rescaling(self._levels, levels)[:, None])
        kernels.running_sums(cumulative, self._starts, False)
        return lambda rows: self._risk[rows, None] * cumulative.take(self.sets.last[rows], axis=0)

    def at_event(self, levels: Floats) -> Floats:
        return np.asarray(self._risk * with_zero(rescaling(self._levels, levels))[self.sets.own])


class _LateEntry(Risks):
    """Each row is added to the few nodes that cover its slots. A slot's level is the highest of its rows'."""

    def __init__(self, sets: RiskSets, eta: Floats, first: Indices) -> None:
        self.sets, self._eta, self._first, self._stop = sets, eta, first, sets.last + 1
        self._levels = _TIER * np.rint(eta / _TIER)
        self._risk = np.exp(eta - self._levels)

    def by_slot(self, design: Design | None, weights: Floats | None) -> tuple[Floats, Floats, Floats]:
        weighted, width = _times(self._risk, weights), 1 + (design.size if design else 0)
        tree, step = kernels.TimeTree(len(self.sets), width), _BLOCK_CELLS // width
        for start in range(0, len(weighted), step):
            rows = slice(start, start + step)
            values = weighted[rows, None]
            if design:
                values = np.hstack([values, design.combine(weighted, np.arange(start, start + len(values) + 1))])
            tree.add(np.ascontiguousarray(values), self._levels[rows], self._first[rows], self._stop[rows])
        at_risk, levels = tree.by_time()
        return levels, at_risk, _grouped(design, _times(self.at_event(levels), weights), self.sets.own, len(self.sets))

    def accrued(self, increments: Floats, levels: Floats) -> Callable[[slice], Floats]:
        tree = kernels.TimeTree.of(np.ascontiguousarray(increments), np.where(levels > -np.inf, -levels, -np.inf))

        def of_rows(rows: slice) -> Floats:
            sums, found = tree.by_range(self._first[rows], self._stop[rows])
            return np.asarray(sums * (self._risk[rows] * np.exp(self._levels[rows] + found))[:, None])

        return of_rows

    def at_event(self, levels: Floats) -> Floats:
        return np.asarray(np.exp(self._eta - np.append(levels, np.inf)[self.sets.own]))


def rescaling(levels: Floats, others: Floats) -> Floats:
    """What takes sums at some levels to others. An empty sum has the level −∞."""
    return np.exp(levels - np.where(others > -np.inf, others, np.inf))


def with_zero(by_slot: Floats) -> Floats:
    """With a last entry of zero, for the index -1."""
    return np.concatenate([by_slot, np.zeros((1, *by_slot.shape[1:]))])


def _times(risk: Floats, weights: Floats | None) -> Floats:
    return risk if weights is None else risk * weights


def _grouped(design: Design | None, risk: Floats, groups: Indices, count: int) -> Floats:
    """Σ risk·(1, x) by group. A row in no group has a negative one, of at least -2."""
    totals = np.asarray(np.bincount(groups + 2, risk, count + 2)[2:, None], float)
    return np.hstack([totals, design.scatter(risk, groups, count)]) if design else totals
