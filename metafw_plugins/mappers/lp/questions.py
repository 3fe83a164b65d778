"""What pooled LP statistics ask of the partitions: the columns' atoms, and then sums by bin."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

import attrs
import numpy as np

from metafw import Floats, Partition, Question, kernels, statistic, summed, tally
from metafw_plugins.mappers.lp.atoms import Atoms
from metafw_plugins.mappers.lp.columns import Bins, Ranker, Units, flagged, ordered, packed, weights_of


@statistic
class Margins:
    """Each predictor's atoms, with sums of the response; the response's own; and those on each predictor's rows.

    A predictor with no gaps has None in `beside`, since the response's own atoms serve.
    """

    predictors: tuple[Atoms, ...] = summed()
    response: Atoms = summed()
    beside: tuple[Atoms | None, ...] = summed()

    def aligned(self, other: "Margins") -> "Margins":
        beside = (own or (theirs and self.response) for own, theirs in zip(self.beside, other.beside, strict=True))
        return Margins(self.predictors, self.response, tuple(beside))

    def within(self, most: int) -> "Margins":
        return Margins(
            predictors=tuple(atoms.within(most) for atoms in self.predictors),
            response=self.response.within(most),
            beside=tuple(atoms and atoms.within(most) for atoms in self.beside),
        )


def is_binary(response: Atoms) -> bool:
    return not response.thinned and response.values.tolist() == [0, 1]


def _binary_beside(x: Atoms, response: Atoms) -> Atoms | None:
    """Without weights the counts are whole, so they follow exactly from the predictor's sums."""
    n, events = x.n, x.sums.sum()
    if n == response.n:
        return None
    return _of_flag([n - events, events], [0.0, 0.0], response.most)


def _gaps_beside(x: Atoms, response: Atoms) -> Atoms:
    n, events = x.n, x.sums.sum()
    return _of_flag([n, response.n - n], [events, response.counts[1] - events], response.most)


def _of_flag(counts: list[float], sums: list[float], most: int) -> Atoms:
    atoms = np.array([[0.0, 1.0], counts, sums]).compress([count > 0 for count in counts], axis=1)
    return Atoms(values=atoms[0], counts=atoms[1], sums=atoms[2], most=most)


@attrs.frozen(kw_only=True)
class CountValues(Question[Margins]):
    """Asks for at most `most` atoms of each column."""

    predictors: tuple[str, ...]
    most: int

    def answer(self, mapper: Ranker, data: Partition) -> Margins:
        y, weights, zeros = ordered(data, mapper.response), weights_of(mapper, data), np.zeros(data.rows)
        response, predictors, beside = Atoms.of(y, zeros, weights, self.most), [], []
        if weights is None and is_binary(response):
            return self._under_binary(data, y, response)
        for name in self.predictors:
            x = ordered(data, name)
            predictors.append(Atoms.of(x, y, weights, self.most))
            # Zero times a gap is a gap, which leaves its row out.
            beside.append(Atoms.of(y, 0 * x, weights, self.most) if np.isnan(x.min()) else None)
        return Margins(tuple(predictors), response, tuple(beside))

    def _under_binary(self, data: Partition, y: Floats, response: Atoms) -> Margins:
        events, counted = (y == 1).view(np.uint8), dict[str, Atoms]()
        for name in self.predictors:
            if x := counted.get(flagged(data.schema, name) or ""):
                counted[name] = _gaps_beside(x, response)
                continue
            stored = packed(data, name) if response.n == data.rows else None
            quickly = stored and Atoms.of_packed(stored, events, self.most)
            counted[name] = quickly or Atoms.of(ordered(data, name), y, None, self.most)
        predictors = tuple(counted[name] for name in self.predictors)
        return Margins(predictors, response, tuple(_binary_beside(x, response) for x in predictors))

    def cells(self, mapper: Ranker, data: Partition) -> Mapping[str, Floats]:
        return cross_tables(mapper, data, self.predictors)

    def remedy(self, mapper: Ranker) -> str:
        return f"{super().remedy(mapper)}, or have the first summaries combined by random_effects or fixed_effects"


@attrs.frozen(kw_only=True)
class CountIfSafe(CountValues):
    """For columns that the study can do without."""

    optional: ClassVar[bool] = True

    def remedy(self, mapper: Ranker) -> str:
        return "That predictor is left out"


@attrs.frozen(eq=False, kw_only=True)
class Tally:
    """By each of the `bins`: the rows, and the sum of the `scores` that they have in the `other` column's bins."""

    bins: Bins
    other: Bins
    scores: Floats


@statistic
class Tallied:
    """For each tally, the atoms of its bin numbers."""

    atoms: tuple[Atoms, ...] = summed()


@attrs.frozen(eq=False)
class SumByBin(Question[Tallied]):
    tallies: tuple[Tally, ...]

    def answer(self, mapper: Ranker, data: Partition | Units) -> Tallied:
        units, atoms = Units.of(mapper, data), []
        for one in self.tallies:
            own, other = units.binned(one.bins), units.binned(one.other)
            values, counts, sums = kernels.tally_bins(own, len(one.bins), other, one.scores, units.weights)
            atoms.append(Atoms(values, counts, sums, most=len(one.bins)))
        return Tallied(tuple(atoms))

    def cells(self, mapper: Ranker, data: Partition) -> Mapping[str, Floats]:
        return cross_tables(mapper, data, [bins.column for one in self.tallies for bins in (one.bins, one.other)])


def cross_tables(mapper: Ranker, data: Partition, columns: Iterable[str]) -> dict[str, Floats]:
    """Counts and sums together can give away a whole table. A gap is a value too, found by subtraction."""
    y, weights = ordered(data, mapper.response), weights_of(mapper, data) if mapper.repeats else None
    tables = {
        f"the values of {name} by {mapper.response}": tally([ordered(data, name), y], weights)
        for name in dict.fromkeys(columns)
        if name != mapper.response
    }
    return tables or {f"the values of {mapper.response}": tally([y], weights)}
