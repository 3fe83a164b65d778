"""The LP statistics of the undivided rows.

They depend only on each distinct value's count and its sum of the response's mid-ranks, and those merge. A column
with too many distinct values is put in bins, which are made finer until they cannot matter.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from metafw import Floats, Rounds, ask, kernels
from metafw_plugins.mappers.lp.atoms import Atoms, score_functions
from metafw_plugins.mappers.lp.questions import Bins, CountValues, SumByBin, Tally

FEWEST_ATOMS = 8192
# Of a column, and of all the columns in one message.
_MOST_ATOMS = 2**20
# In standard errors. It is a standard deviation, and four of those reach the 0.01 that is promised.
BINNING_ERROR = 0.0025


@attrs.frozen(eq=False, kw_only=True)
class Pooled:
    """One predictor's statistics. `error` is what bins may have cost, in standard errors."""

    statistics: Floats
    n: float
    score_functions: dict[str, Floats]
    binned: bool
    error: float


@attrs.frozen(eq=False)
class _Margin:
    """A column on one predictor's rows. `atoms` are of its bin numbers."""

    bins: Bins
    atoms: Atoms

    @classmethod
    def at_knots(cls, bins: Bins, atoms: Atoms) -> "_Margin":
        return cls(bins, attrs.evolve(atoms, values=np.arange(1.0, len(bins), 2)))

    @property
    def scores(self) -> Floats:
        """T₁ in each bin; zero if the column is constant."""
        known = kernels.lp_polynomials(self.atoms.counts, 1)
        every = np.arange(float(len(self.bins)))
        return np.interp(every, self.atoms.values, known[0]) if len(known) else 0 * every


def first_question(predictors: Sequence[str], order: int, n: float) -> CountValues:
    # Bins bias a statistic by about slope²/(12·bins²), while its standard error falls as 1/√n.
    most = min(max(FEWEST_ATOMS, math.ceil(_slope(order) * max(500, 13 * n**0.25))), _MOST_ATOMS)
    return CountValues(predictors=tuple(predictors[: _MOST_ATOMS // most]), most=most)


def pooled_statistics(response: str, predictors: Sequence[str], order: int, n: float) -> Rounds[dict[str, Pooled]]:
    found: dict[str, Pooled] = {}
    waiting, most = list(predictors), first_question(predictors, order, n).most
    while waiting:
        most = min(most, _MOST_ATOMS)
        at_once = _MOST_ATOMS // most
        for first in range(0, len(waiting), at_once):
            found |= yield from _some(response, tuple(waiting[first : first + at_once]), order, most)
        waiting = [name for name in waiting if found[name].error > BINNING_ERROR and most < _MOST_ATOMS]
        most *= 4
    return found


def _some(response: str, names: tuple[str, ...], order: int, most: int) -> Rounds[dict[str, Pooled]]:
    margins = yield from ask(CountValues(predictors=names, most=most))
    shared, xs, ys = Bins(response, margins.response.values), {}, {}
    for name, x, y in zip(names, margins.predictors, margins.beside, strict=True):
        xs[name] = _Margin.at_knots(Bins(name, x.values), x)
        ys[name] = _Margin.at_knots(Bins(response, y.values) if y else shared, y or margins.response)
    binned = {name for name in names if xs[name].atoms.thinned or ys[name].atoms.thinned}
    ys |= yield from _tallied(ys, xs, [name for name in names if ys[name].atoms.thinned])
    ready = {name: margin for name in names if (margin := _without_another_round(xs[name], ys[name]))}
    xs |= ready | (yield from _tallied(xs, ys, [name for name in names if name not in ready]))
    return {name: _pooled(xs[name].atoms, ys[name].atoms, order, binned=name in binned) for name in names}


def _tallied(own: dict[str, _Margin], other: dict[str, _Margin], names: list[str]) -> Rounds[dict[str, _Margin]]:
    """The exact counts in the bins of `own`, with sums of the other column's T₁."""
    if not names:
        return {}
    tallies = tuple(Tally(bins=own[name].bins, other=other[name].bins, scores=other[name].scores) for name in names)
    tallied = yield from ask(SumByBin(tallies))
    return {name: _Margin(own[name].bins, atoms) for name, atoms in zip(names, tallied.atoms, strict=True)}


def _without_another_round(x: _Margin, y: _Margin) -> _Margin | None:
    """T₁ of a two-valued response is affine in it, so its own sums serve, unless rounding has spoilt them."""
    if x.atoms.thinned or len(y.bins.knots) > 2:
        return None
    if len(y.bins.knots) < 2:
        return x
    low, high = y.bins.knots
    if abs(low) > 1e3 * (high - low):
        return None
    share = y.atoms.counts[1] / y.atoms.n
    events = (x.atoms.sums - low * x.atoms.counts) / (high - low)
    sums = (events - share * x.atoms.counts) / math.sqrt(share * y.atoms.counts[0] / y.atoms.n)
    return _Margin(x.bins, attrs.evolve(x.atoms, sums=sums))


def _pooled(x: Atoms, y: Atoms, order: int, *, binned: bool) -> Pooled:
    statistics, error = np.full(order, np.nan), 0.0
    if len(x.counts) > 1 and len(y.counts) > 1:
        scores = kernels.lp_polynomials(x.counts, order)
        statistics[: len(scores)] = scores @ x.sums / x.n
        error = math.hypot(_binning_error(x, scores), _binning_error(y, kernels.lp_polynomials(y.counts, 1)))
    functions = score_functions(x, order) if x.n else {}
    return Pooled(statistics=statistics, n=x.n, score_functions=functions, binned=binned, error=error)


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


def _slope(order: int) -> float:
    """The root mean square of a continuous column's dTⱼ/du."""
    return math.sqrt(2 * order * (order + 1) * (2 * order + 1))
