"""What a site measures on each of its partitions before it replies. Workers run these, so no polars here."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.exposure import RowWeights, tally
from metafw.contracts.mapper import Partition
from metafw.contracts.rounds import Question
from metafw.contracts.statistic import merged_by, statistic
from metafw.errors import quoted
from metafw.foundation.arrays import Floats
from metafw.regression import Regression
from metafw.regression.formula.computing import computed

# A smaller change in the rows' weights is lost in the rounding of the sums.
_ROUNDING, _JUST_SHORT = 1e-13, 30
# In the name of an interaction's cells, before the numbers that they are crossed with.
_APART = "\0"
# Before the name of a predictor's cells with the outcome.
_WITH_OUTCOME = "\1"


def _merged_tallies(a: Floats, b: Floats) -> Floats:
    keys, counts = np.hstack([a, b])
    return kernels.atoms(keys, keys, counts)[:2]


@statistic
class Cells:
    """By phrase, the two rows of `tally`. None stands for too many values to have been counted."""

    found: Mapping[str, Floats | None] = merged_by(_merged_tallies)

    @property
    def counted(self) -> dict[str, Floats]:
        return {phrase: own for phrase, own in self.found.items() if own is not None}


def question_cells(question: Question[Any], mapper: Any, data: Any) -> Cells:
    return Cells(question.cells(mapper, data))


@attrs.frozen
class CountColumns(Question[Cells]):
    """The values of each number that has at most `most`, and the cells of each interaction of categories.

    A predictor is also crossed with each of the `outcomes`. The `suppressed` columns are left out.
    """

    most: int
    weights: str | None
    repeats: bool
    outcomes: tuple[str, ...]
    suppressed: tuple[str, ...]

    def frequencies(self, data: Partition) -> Floats | None:
        return data.numbers(self.weights) if self.weights and self.repeats else None

    def numbers_in(self, mapper: Any, data: Partition) -> tuple[Partition, list[str]]:
        """The rows with what a formula computes, and the names of their numeric columns."""
        names = sorted(data.schema.numeric - {self.weights})
        if isinstance(mapper, Regression):
            data = computed(mapper.parsed, data)
            used = [
                *(name for parts in data.schema.predictors for name in parts),
                mapper.outcome,
                *mapper.parsed.survival,
            ]
            names += [name for name in mapper.parsed.variables if name in used and name not in data.schema.levels]
        return data, names

    def answer(self, mapper: Any, data: Partition) -> Cells:
        counts, (data, names) = self.frequencies(data), self.numbers_in(mapper, data)
        found = {name: self._values(data.numbers(name), counts) for name in names}
        terms = {":".join(parts): parts for parts in data.schema.predictors if len(parts) > 1}
        terms |= {
            f"{_WITH_OUTCOME}{quoted(':'.join(parts))} by {quoted(outcome)}": (*parts, outcome)
            for outcome in self.outcomes
            for parts in data.schema.predictors
            if outcome not in parts and (outcome in data.schema.levels or found.get(outcome) is not None)
        }
        counted = {*found, *data.schema.levels}.difference(self.suppressed)
        terms = {term: parts for term, parts in terms.items() if counted.issuperset(parts)}
        found = {name: None if name in self.suppressed else own for name, own in found.items()}
        return Cells({**found, **dict(self._crossed(terms, data, found, counts))})

    def _values(self, numbers: Floats, counts: Floats | None) -> Floats | None:
        if len(np.unique(numbers[:1000])) > self.most + 1:
            return None
        values = kernels.atoms(numbers, numbers, counts)[:2]
        return values if values.shape[1] <= self.most else None

    def _crossed(
        self,
        terms: Mapping[str, Sequence[str]],
        data: Partition,
        found: Mapping[str, Floats | None],
        counts: Floats | None,
    ) -> Iterator[tuple[str, Floats | None]]:
        for term, parts in terms.items():
            factors = [data.codes(name) for name in parts if name in data.schema.levels]
            numbers = [name for name in dict.fromkeys(parts) if name not in data.schema.levels]
            few = [name for name in numbers if found[name] is not None]
            # Whether a number has two values is known only from all partitions, so every choice is counted.
            for chosen in itertools.chain.from_iterable(itertools.combinations(few[:4], k) for k in range(5)):
                if len(factors) + len(chosen) > 1:
                    yield (
                        _APART.join([term, "", *chosen]),
                        tally([*factors, *map(data.numbers, chosen)], counts),
                    )


class Cell(NamedTuple):
    rows: float
    phrase: str


def fewest_rows(cells: Cells, *, with_outcome: bool) -> list[Cell]:
    """The smallest cell of each column and interaction, or else of each predictor with the outcome.

    A column that has one value in all but a few rows singles those out, like a two-valued one.
    """

    def two_valued(name: str) -> bool:
        return (own := cells.found[name]) is not None and own.shape[1] <= 2

    fewest = []
    for key, found in cells.found.items():
        name, *crossed = key.split(_APART)
        wanted = name.startswith(_WITH_OUTCOME) == with_outcome
        if wanted and found is not None and found.size and all(map(two_valued, crossed[1:])):
            rows = float(found[1].min() if crossed else found[1].sum() - found[1].max())
            fewest += [Cell(rows, name[1:] if with_outcome else quoted(name))] * (rows > 0)
    return fewest


@attrs.frozen(eq=False)
class Spread:
    """For each group of rows, by key: their number, the largest weight, and Σ(w/largest) and Σ(w/largest)²."""

    keys: Floats
    rows: Floats
    top: Floats
    first: Floats
    second: Floats

    @classmethod
    def of(cls, weights: Floats, counts: Floats | None, groups: Floats | None = None) -> "Spread":
        counts = np.ones(len(weights)) if counts is None else counts
        return cls._gathered(
            np.zeros(len(weights)) if groups is None else groups, counts, np.abs(weights), counts, counts
        )

    @classmethod
    @np.errstate(all="ignore")
    def _gathered(cls, keys: Floats, rows: Floats, tops: Floats, first: Floats, second: Floats) -> "Spread":
        index, distinct = kernels.factorize(np.ascontiguousarray(keys, float))
        top = np.zeros(len(distinct))
        np.maximum.at(top, index, tops)
        shares = tops / np.where(top > 0, top, 1.0)[index]
        totals = [np.asarray(np.bincount(index, own), float) for own in (rows, first * shares, second * shares**2)]
        return cls(distinct, totals[0], top, totals[1], totals[2])

    def joined(self, other: "Spread") -> "Spread":
        return self._gathered(*map(np.append, attrs.astuple(self), attrs.astuple(other)))

    @property
    def effective(self) -> Floats:
        """(Σw)²/Σw²; no weight at all reveals nothing, and one that is not finite counts as a single row."""
        with np.errstate(all="ignore"):
            return np.where(self.top == 0, np.inf, np.nan_to_num(self.first**2 / self.second, nan=1.0))


@statistic
class Spreads:
    """By what is measured and its position: a weight over all rows or by group, or a change and its fourth root."""

    found: Mapping[tuple[str, int, int, int], Spread] = merged_by(Spread.joined)

    def least(self, kind: str, rows: float = 0) -> float:
        """The fewest effective rows in any group of that many rows or more."""
        chosen = (own.effective[own.rows >= rows] for key, own in self.found.items() if key[0] == kind)
        return min((float(own.min(initial=np.inf)) for own in chosen), default=np.inf)


def spread_of_column(name: str, mapper: Any, data: Partition) -> Spreads:
    return Spreads({("all", 0, 0, 0): Spread.of(data.numbers(name), None)})


@np.errstate(all="ignore")
def spreads_of(question: Question[Any], earlier: Sequence[Question[Any]], mapper: Any, data: Any) -> Spreads:
    if (now := question.row_weights(mapper, data)) is None:
        return Spreads({})
    found = {}
    for k, weights in enumerate(itertools.chain(now.weights, now.supposed())):
        found["all", k, 0, 0] = Spread.of(weights, now.counts)
        # The summary has told the sums that equal weights would give.
        found["odd", k, 0, 0] = Spread.of(_beyond(weights - np.median(weights), 1e3 * _ROUNDING * weights), now.counts)
        found |= {
            ("group", k, g, 0): Spread.of(weights, now.counts, groups)
            for g, groups in enumerate(now.groups)
            if len(groups)
        }
    for k, sides in enumerate(now.sides):
        for g, groups in enumerate([np.zeros(len(sides)), *now.groups]):
            if len(groups):
                found["odd", k, g, 1] = Spread.of(_against_majority(sides, groups), now.counts)
    for e, other in enumerate(earlier):
        for j, k, change in _changes(now, other.row_weights(mapper, data)):
            found["change", e, j, k] = Spread.of(change, now.counts)
            found["changed", e, j, k] = Spread.of(change**0.25, now.counts)
    return Spreads(found)


def _against_majority(sides: Floats, groups: Floats) -> Floats:
    """The summary has told each group's plain sums, so a score tells those of the rows on its other side."""
    index, _ = kernels.factorize(np.ascontiguousarray(groups, float))
    return _beyond(sides - np.where(np.bincount(index, sides) < 0, -1.0, 1.0)[index], _ROUNDING * sides)


def _changes(now: RowWeights, before: RowWeights | None) -> Iterator[tuple[int, int, Floats]]:
    """Each vector against each earlier one of its kind, since a request may put them in another order.

    The spec fixes the order of the supposed ones.
    """
    if before is None:
        return
    kinds = (
        itertools.product(now.weights, before.weights),
        itertools.product(now.scores, before.scores),
        zip(now.supposed(), before.supposed(), strict=False),
    )
    for kind, pairs in enumerate(kinds):
        for k, (a, b) in enumerate(pairs):
            yield kind, 2 * k, _beyond(a - b, _ROUNDING * np.maximum(np.abs(a), np.abs(a).mean()))
            # A baseline or an intercept that is profiled out rescales all rows, which hides nothing.
            if a.min() > 0 and b.min() > 0:
                yield kind, 2 * k + 1, _beyond(a - b * np.median(a / b), 1e3 * _ROUNDING * a)


def _beyond(change: Floats, rounding: Floats) -> Floats:
    """A change in all rows may be so slight that few pass the rounding. If any does, those just short of it count."""
    change, rounding = np.abs(change), np.abs(rounding)
    return np.where(change > rounding / _JUST_SHORT, change, 0.0) * np.any(change > rounding)
