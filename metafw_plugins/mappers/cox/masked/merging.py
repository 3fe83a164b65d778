"""Neighbouring times are merged until no sum over cells, and no difference of such sums, rests on a few rows."""

import itertools

import attrs
import numpy as np

from metafw import Floats, Indices, Mask
from metafw_plugins.mappers.cox.masked.cells import Cells
from metafw_plugins.mappers.cox.masked.census import CENSORED, ENTRY, EVENT, Census

# The share of those at risk that a cell takes, at the least, once there are too many cells; and how fast it grows.
_FIRST_SHARE, _GROWTH = 2**-14, 1.5


def merged(census: Census, least: int, most: int, *, apart: bool) -> Cells:
    """Cells of at `least` so many rows, and at `most` so many of them, if the strata allow it.

    Events are kept `apart` from censored rows in the strata that have enough of both.
    """
    share = 0.0
    while True:
        needs = np.maximum(least, share * census.at_risk)
        cells = Cells.labelled(census, _labels(census, needs, least, apart=apart))
        if len(cells) <= most or share > 1:
            return cells
        share = max(_FIRST_SHARE, share * max(_GROWTH, len(cells) / most))


def _labels(census: Census, needs: Floats, least: int, *, apart: bool) -> Indices:
    """A cell's label is the position of one of its points."""
    positions = np.arange(census.counts.size).reshape(census.counts.shape)
    labels = positions.ravel().copy()
    for first, stop in itertools.pairwise(census.timeline.starts):
        own, counts = positions[:, first:stop], census.counts[:, first:stop]
        kept_apart = apart and counts[[CENSORED, EVENT]].sum(axis=1).min() >= least
        exits = [own[CENSORED], own[EVENT]] if kept_apart else [own[[EVENT, CENSORED]].T.ravel()]
        for points in (*exits, own[ENTRY]):
            labels[points] = points[_runs(census.counts.flat[points], needs[points % len(needs)], least)]
    return labels.reshape(positions.shape)


def _runs(counts: Floats, needs: Floats, least: int) -> Indices:
    """For each of some points in order, the first of its run. Runs are cut from the end, where a row matters most."""
    passed, stop, firsts = np.append(0.0, np.cumsum(counts)), len(counts), np.zeros(len(counts), np.int64)
    while stop:
        first = int(np.searchsorted(passed, passed[stop] - needs[stop - 1], "right")) - 1
        first = first if first > 0 and passed[first] >= least else 0
        firsts[first:stop], stop = first, first
    return firsts


def without_thin_cuts(cells: Cells, overlaps: Floats, least: int) -> Cells:
    """Some cells of entries less some cells of exits, such as a risk set, may be just a few rows. Then merge more.

    Cells are the nodes of a graph and rows its edges, which `overlaps` counts by exit and entry. Those few rows are a
    cut of it. As in Nagamochi and Ibaraki's method, nodes that no thin cut can part are contracted.
    """
    exits, entries = np.nonzero(overlaps)
    edges = _Edges(exits, entries + cells.exits, overlaps[exits, entries])
    labels, groups, distances = np.arange(len(cells)), np.arange(len(cells)), _Distances(cells)
    while (links := edges.between(groups)).any():
        degrees = links.sum(axis=1)
        thin = np.flatnonzero((degrees > 0) & (degrees < least))
        for group in thin:
            if (inside := groups == group).any() and 0 < edges.leaving(inside) < least:
                one, other = distances.nearest(inside, labels)
                labels[labels == labels[one]], groups[inside] = labels[other], groups[other]
        groups = np.unique(groups if len(thin) else _contracted(links, least)[groups], return_inverse=True)[1]
    return Cells.labelled(cells.census, labels[cells.index])


@attrs.frozen(eq=False)
class _Edges:
    exits: Indices
    entries: Indices
    rows: Floats

    def between(self, groups: Indices) -> Floats:
        links = np.zeros((groups.max() + 1,) * 2)
        np.add.at(links, (groups[self.exits], groups[self.entries]), self.rows)
        np.fill_diagonal(links, 0.0)
        return np.asarray(links + links.T)

    def leaving(self, inside: Mask) -> float:
        return float(self.rows[inside[self.exits] != inside[self.entries]].sum())


def _contracted(links: Floats, least: int) -> Indices:
    """Take next the node with most links to those taken. So many must be cut to part it from the one before."""
    attached, groups, latest = np.zeros(len(links)), np.arange(len(links)), 0
    for _ in groups:
        node = int(np.argmax(attached))
        groups[node] = latest = latest if attached[node] >= least else node
        attached += links[node]
        attached[node] = -np.inf
    return groups


class _Distances:
    """Two cells are near if they differ little in the cumulative hazard. Only those of one `chain` may be merged."""

    def __init__(self, cells: Cells) -> None:
        census = cells.census
        rises = census.counts[EVENT] / np.maximum(census.at_risk, 1)
        self._rows, self._hazards = cells.rows, cells.mean(census.so_far(rises[:, None])[:, 0])
        self._chains = np.rint(2 * cells.mean(census.timeline.strata)) + (cells.by_kind[ENTRY] > 0)

    def nearest(self, inside: Mask, labels: Indices) -> tuple[int, int]:
        """A cell inside and one outside, by Ward's rule."""
        ones, others = np.flatnonzero(inside), np.flatnonzero(~inside)
        rows = np.bincount(labels, self._rows)[labels]
        costs = (self._hazards[ones, None] - self._hazards[others]) ** 2 / (1 / rows[ones, None] + 1 / rows[others])
        costs[self._chains[ones, None] != self._chains[others]] = np.inf
        one, other = divmod(int(np.argmin(costs)), len(others))
        return int(ones[one]), int(others[other])
