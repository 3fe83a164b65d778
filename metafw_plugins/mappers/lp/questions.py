"""What pooled LP statistics ask of the partitions: the columns' atoms, and then sums by bin."""

from collections.abc import Mapping
from typing import Protocol

import attrs
import numpy as np

from metafw import Floats, Indices, Partition, Question, kernels, tally
from metafw_plugins.mappers.lp.atoms import Atoms


class Ranker(Protocol):
    """What the questions need of the mapper."""

    @property
    def response(self) -> str: ...

    @property
    def weights(self) -> str | None: ...


def weights_of(mapper: Ranker, partition: Partition) -> Floats | None:
    return partition.numbers(mapper.weights) if mapper.weights else None


def ordered(partition: Partition, column: str) -> Floats:
    """Numbers in the column's order, with NaN for a gap."""
    if column not in partition.schema.levels:
        return partition.numbers(column)
    codes = partition.codes(column)
    return np.where(codes < 0, np.nan, codes)


@attrs.frozen(eq=False)
class Margins:
    """Each predictor's atoms, with sums of the response; the response's own; and those on each predictor's rows.

    A predictor with no gaps has None in `beside`, since the response's own atoms serve.
    """

    predictors: tuple[Atoms, ...]
    response: Atoms
    beside: tuple[Atoms | None, ...]

    def __add__(self, other: "Margins") -> "Margins":
        return Margins(
            predictors=tuple(a + b for a, b in zip(self.predictors, other.predictors, strict=True)),
            response=self.response + other.response,
            beside=tuple(
                (a or self.response) + (b or other.response) if a or b else None
                for a, b in zip(self.beside, other.beside, strict=True)
            ),
        )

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
    atoms = np.array([atom for atom in [(0.0, n - events, 0.0), (1.0, events, 0.0)] if atom[1]]).reshape(-1, 3).T.copy()
    return Atoms(values=atoms[0], counts=atoms[1], sums=atoms[2], most=response.most)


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
        flags, predictors = (y == 1).view(np.uint8), []
        packed = getattr(data, "packed", None) if response.n == data.rows else None
        for name in self.predictors:
            stored = packed(name) if packed and name not in data.schema.levels else None
            quickly = stored and Atoms.of_packed(stored, flags, self.most)
            predictors.append(quickly or Atoms.of(ordered(data, name), y, None, self.most))
        return Margins(tuple(predictors), response, tuple(_binary_beside(x, response) for x in predictors))

    def cells(self, mapper: Ranker, data: Partition) -> Mapping[str, Floats]:
        return _cross_tables(mapper, data, self.predictors)

    def remedy(self, mapper: Ranker) -> str:
        return f"{super().remedy(mapper)}, or have the first summaries combined by random_effects or fixed_effects"


@attrs.frozen(eq=False)
class Bins:
    """Each of a column's `knots` is a bin, and so is each stretch between or beyond them."""

    column: str
    knots: Floats

    def __len__(self) -> int:
        return 2 * len(self.knots) + 1

    def of(self, data: Partition) -> Indices:
        """Each row's bin, which is odd at a knot; a gap gets the number of bins."""
        return kernels.bins_of(ordered(data, self.column), self.knots)


@attrs.frozen(eq=False, kw_only=True)
class Tally:
    """By each of the `bins`: the rows, and the sum of the `scores` that they have in the `other` column's bins."""

    bins: Bins
    other: Bins
    scores: Floats


@attrs.frozen(eq=False)
class Tallied:
    """For each tally, the atoms of its bin numbers."""

    atoms: tuple[Atoms, ...]

    def __add__(self, other: "Tallied") -> "Tallied":
        return Tallied(tuple(a + b for a, b in zip(self.atoms, other.atoms, strict=True)))


@attrs.frozen(eq=False)
class SumByBin(Question[Tallied]):
    tallies: tuple[Tally, ...]

    def answer(self, mapper: Ranker, data: Partition) -> Tallied:
        weights, latest = weights_of(mapper, data), dict[int, Indices]()
        atoms = []
        for one in self.tallies:
            # Tallies in a row mostly share the response's bins.
            latest = {id(b): latest[id(b)] if id(b) in latest else b.of(data) for b in (one.bins, one.other)}
            own, other = latest.values()
            values, counts, sums = kernels.tally_bins(own, len(one.bins), other, one.scores, weights)
            atoms.append(Atoms(values, counts, sums, most=len(one.bins)))
        return Tallied(tuple(atoms))

    def cells(self, mapper: Ranker, data: Partition) -> Mapping[str, Floats]:
        columns = dict.fromkeys(bins.column for one in self.tallies for bins in (one.bins, one.other))
        return _cross_tables(mapper, data, tuple(name for name in columns if name != mapper.response))


def _cross_tables(mapper: Ranker, data: Partition, predictors: tuple[str, ...]) -> dict[str, Floats]:
    """Counts and sums together can give away a whole table. A gap is a value too, found by subtraction."""
    y, weights = ordered(data, mapper.response), weights_of(mapper, data)
    return {
        f"the values of {name} by {mapper.response}": tally([ordered(data, name), y], weights) for name in predictors
    }
