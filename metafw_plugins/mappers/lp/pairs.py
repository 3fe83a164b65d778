"""A predictor beside the response: both margins in bins, with each bin's sum of the other column's rank.

An LP statistic depends on nothing else, and those sums merge.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from metafw import Floats, Indices, Rounds, ask, kernels
from metafw_plugins.mappers.lp.atoms import Atoms
from metafw_plugins.mappers.lp.columns import Bins, Ranker
from metafw_plugins.mappers.lp.questions import Margins, SumByBin, Tally


@attrs.frozen(eq=False, slots=False)
class Margin:
    """A column on one predictor's rows. `atoms` are of its bin numbers."""

    bins: Bins
    atoms: Atoms

    @classmethod
    def at_knots(cls, bins: Bins, atoms: Atoms) -> "Margin":
        return cls(bins, Atoms(np.arange(1.0, len(bins), 2), atoms.counts, atoms.sums, atoms.most, atoms.thinned))

    @cached_property
    def ranks(self) -> Floats:
        """T₁ at each atom; zero if the column is constant."""
        known = kernels.lp_polynomials(self.atoms.counts, 1)
        return known[0] if len(known) else 0 * self.atoms.counts

    @cached_property
    def scores(self) -> Floats:
        """T₁ in each bin."""
        every = np.arange(float(len(self.bins)))
        return np.interp(every, self.atoms.values, self.ranks) if len(self.ranks) else 0 * every

    @cached_property
    def tails(self) -> Floats:
        """The means of T₁³ and T₁⁴."""
        return kernels.lp_moments(self.atoms.counts, self.atoms.counts, 1)[1:, 0]

    @cached_property
    def occupied(self) -> Indices:
        return self.atoms.values.astype(np.int64)

    def by_bin(self, by_atom: Floats) -> Floats:
        table = np.zeros((len(self.bins), *by_atom.shape[1:]))
        table[self.occupied] = by_atom
        return table


@attrs.frozen(eq=False)
class Pair:
    """`binned` if either column has more values than bins. Only `y` is complete for a categorical predictor."""

    x: Margin
    y: Margin
    binned: bool

    @property
    def varies(self) -> bool:
        return len(self.x.atoms.counts) > 1 and len(self.y.atoms.counts) > 1

    def binning_error(self, order: int) -> float:
        """What the bins may have cost the statistics up to this order, in standard errors."""
        if not (self.binned and self.varies):
            return 0.0
        of_x = _binning_error(self.x.atoms, kernels.lp_polynomials(self.x.atoms.counts, order)) if order else 0.0
        return math.hypot(of_x, _binning_error(self.y.atoms, self.y.ranks[None]))


def response_of(mapper: Ranker, margins: Margins) -> Margin:
    return Margin.at_knots(Bins(mapper.response, margins.response.values), margins.response)


def paired(mapper: Ranker, names: Sequence[str], margins: Margins, whole: Margin) -> Rounds[dict[str, Pair]]:
    """`whole` is the response on all rows."""
    xs, ys = {}, {}
    for name, x, y in zip(names, margins.predictors, margins.beside, strict=True):
        xs[name] = Margin.at_knots(Bins(name, x.values), x)
        same = y is None or np.array_equal(y.values, whole.bins.knots)
        ys[name] = whole if y is None else Margin.at_knots(whole.bins if same else Bins(mapper.response, y.values), y)
    ranked = [name for name in names if name not in mapper.categorical]
    binned = {name for name in names if ys[name].atoms.thinned} | {name for name in ranked if xs[name].atoms.thinned}
    ys |= yield from _tallied(ys, xs, [name for name in names if ys[name].atoms.thinned])
    ready = {name: margin for name in ranked if (margin := _without_another_round(xs[name], ys[name]))}
    xs |= ready | (yield from _tallied(xs, ys, [name for name in ranked if name not in ready]))
    return {name: Pair(xs[name], ys[name], name in binned) for name in names}


def _tallied(own: dict[str, Margin], other: dict[str, Margin], names: list[str]) -> Rounds[dict[str, Margin]]:
    """The exact counts in the bins of `own`, with sums of the other column's T₁."""
    if not names:
        return {}
    tallies = tuple(Tally(bins=own[name].bins, other=other[name].bins, scores=other[name].scores) for name in names)
    tallied = yield from ask(SumByBin(tallies))
    return {name: Margin(own[name].bins, atoms) for name, atoms in zip(names, tallied.atoms, strict=True)}


def _without_another_round(x: Margin, y: Margin) -> Margin | None:
    """T₁ of a two-valued response is affine in it, so its own sums serve, unless rounding has spoilt them."""
    if x.atoms.thinned or len(y.bins.knots) > 2:
        return None
    if len(y.bins.knots) < 2:
        return x
    low, high = y.bins.knots.tolist()
    if abs(low) > 1e3 * (high - low):
        return None
    (others, events), atoms = y.atoms.counts.tolist(), x.atoms
    mean, deviation = low + (high - low) * events / (others + events), math.sqrt(others * events) / (others + events)
    sums = (atoms.sums - mean * atoms.counts) / ((high - low) * deviation)
    return Margin(x.bins, Atoms(atoms.values, atoms.counts, sums, atoms.most))


def _binning_error(atoms: Atoms, scores: Floats) -> float:
    """The standard deviation, in standard errors, of what is lost by giving all rows of a stretch one score.

    The jumps between neighbouring stretches show how much the other column varies at that scale. Their squares are
    about 1 for independent rows, and more with large weights, repeated rows or a sharp dependence.
    """
    stretches = atoms.values % 2 == 0
    counts, sums = atoms.counts[stretches], atoms.sums[stretches]
    if not len(counts):
        return 0.0
    jumps = np.diff(sums / counts) ** 2 / (1 / counts[1:] + 1 / counts[:-1])
    # An end has no neighbour beyond it to show that its rows differ, so it is given the worst.
    jumps = np.concatenate([6 * jumps[:1], jumps, 6 * jumps[-1:]]) if len(jumps) else np.ones(2)
    slopes = np.diff(scores) / ((atoms.counts[1:] + atoms.counts[:-1]) / (2 * atoms.n))
    slopes = np.pad(slopes, [(0, 0), (0, 1)], "edge")[:, stretches]
    return math.sqrt(np.max(slopes**2 @ ((counts / atoms.n) ** 3 * (jumps[1:] + jumps[:-1]) / 2)) / 12)
