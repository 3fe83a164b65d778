"""What pooled LP statistics ask of the partitions: the columns' atoms, and then sums by bin."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from metafw import Floats, Indices, Partition, Question, kernels, statistic, summed, tally
from metafw_plugins.mappers.lp.atoms import Atoms
from metafw_plugins.mappers.lp.columns import Bins, Ranker, ordered, weights_of
from metafw_plugins.mappers.lp.units import Units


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


def counted(
    units: Units, names: Sequence[str], most: int, order: int = 0, *, robust: bool = False
) -> tuple[Margins, Floats]:
    """The margins, and each predictor's rows of `kernels.Responses.screen`, which come from the same counts."""
    responses, zeros = units.responses, np.zeros(len(units.responses.values))

    def of_response(counts: Floats) -> Atoms:
        used = slice(None) if counts.all() else counts != 0
        return Atoms(responses.values[used], counts[used], zeros[used], most).reduced()

    def count(k: int) -> tuple[Atoms, Atoms | None, Floats]:
        column, y = units.beside(names[k])
        screened, atoms, beside = y.screen(column, order, robust)
        x = Atoms(atoms[0], atoms[1], atoms[2], most).reduced()
        return x, of_response(beside) if column.present < column.rows else None, screened

    found = units.in_turn(names, count)
    margins = Margins(tuple(own[0] for own in found), of_response(responses.counts), tuple(own[1] for own in found))
    return margins, np.array([own[2] for own in found])


@attrs.frozen(kw_only=True)
class CountValues(Question[Margins]):
    """Asks for at most `most` atoms of each column."""

    predictors: tuple[str, ...]
    most: int

    def answer(self, mapper: Ranker, data: Partition) -> Margins:
        return counted(Units(mapper, data), self.predictors, self.most)[0]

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

    def answer(self, mapper: Ranker, data: Partition) -> Tallied:
        units, atoms = Units(mapper, data), []

        # The response's bins serve one predictor after another, and a predictor's serve each of its orders.
        @functools.lru_cache(3)
        def binned(bins: Bins, rows: kernels.Coded | kernels.Responses) -> Indices:
            found = bins.of(rows.values)
            return rows.spread(found, len(bins)) if isinstance(rows, kernels.Coded) else found[rows.codes]

        for one in self.tallies:
            x, y = units.beside(one.other.column if one.bins.column == mapper.response else one.bins.column)
            own, other = (binned(bins, y if bins.column == mapper.response else x) for bins in (one.bins, one.other))
            values, counts, sums = kernels.tally_bins(own, len(one.bins), other, one.scores, y.weights)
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
