"""The first totals of a masked analysis: counts alone, by which small cells are judged before any sum is sent."""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.exposure import Over, tally
from metafw.contracts.mapper import Layout, Partition
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import Question, Rounds, ask
from metafw.contracts.statistic import statistic, summed
from metafw.data.encode import causes_of_dropping
from metafw.engine.questions import OfRows
from metafw.errors import InputError, Refused, counted, listed, quoted
from metafw.foundation.arrays import Floats, Indices
from metafw.results.parts import RowCounts
from metafw.sites.guards import FOR_A_RARE_LEVEL, ROWS_A_TERM, Guard, Limits
from metafw.sites.measures import Cells, CountColumns
from metafw.sites.overlap import bits_of

T = TypeVar("T")

_ROWS = Over("count", "how many rows were read, used and left out")
_LEVELS = Over("count", "the rows at each level")
_VALUES = Over("count", "whether a column has one value in nearly all rows")
_CELLS = Over("count", "the rows in each cell of the tables that a model rests on")
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
# A small cell passes unseen only if it shares a bucket with another in every hashing: under 1 time in 30,000.
_HASHINGS, _BUCKETS, _FULLEST = 3, (1 << 10, 1 << 16), 1 / 32


class OfSite(Question[T]):
    """Its `data` is the site's `Guard`, which can measure all its rows."""

    @abstractmethod
    def answer(self, mapper: Any, data: Guard) -> T: ...


@statistic(kw_only=True)
class Census:
    """`n` counts rows by their frequencies. `bits` has, for each number, the rows whose value's hash has each bit set.

    The values of a column have no list that all sites know. But if most rows have one, each bit parts them from at
    most the others.
    """

    n: float = summed(_ROWS)
    read: int = summed(_ROWS)
    dropped: Mapping[str, int] = summed(_ROWS)
    levels: Mapping[str, Floats] = summed(_LEVELS)
    bits: Mapping[str, Floats] = summed(_VALUES)

    @property
    def rows(self) -> RowCounts:
        dropped = {cause: count for cause, count in self.dropped.items() if count}
        return RowCounts(self.read, self.read - sum(dropped.values()), dropped)

    @property
    def two_valued(self) -> frozenset[str]:
        return frozenset(name for name in self.bits if len(self.parted(name)) <= 1)

    def parted(self, name: str) -> Floats:
        """The distinct numbers of rows that the column's bits part from the rest."""
        apart = np.round(np.minimum(self.bits[name], self.n - self.bits[name]), 3)
        return np.unique(apart[apart > 0])


@statistic
class _Bits:
    found: Mapping[str, Floats] = summed()


@attrs.frozen
class CountRows(OfSite[Census]):
    def answer(self, mapper: Any, data: Guard) -> Census:
        ingested = data.stages.ingested
        return Census(
            n=ingested.weight,
            read=ingested.read,
            dropped=dict.fromkeys(causes_of_dropping(ingested.recipe), 0) | dict(ingested.dropped),
            levels={name: np.array(list(own.values())) for name, own in data.levels.items()},
            bits=data.total(OfRows(functools.partial(_count_bits, data.counting))).found,
        )


def _count_bits(counting: CountColumns, mapper: Any, data: Partition) -> _Bits:
    data, names = counting.numbers_in(mapper, data)
    counts, found = counting.frequencies(data), {}
    for name in (name for name in names if name not in counting.suppressed):
        hashes = kernels.mix(bits_of(data.numbers(name)), 0)
        octets = hashes.astype("<u8").view(np.uint8).reshape(-1, 8)
        found[name] = np.concatenate([np.bincount(own, counts, 256) @ _BITS for own in octets.T], dtype=float)
    return _Bits(found)


@statistic
class Buckets:
    """By phrase, hashings by buckets: the rows of the cells whose keys fall in each."""

    found: Mapping[str, Indices] = summed(_CELLS)


@attrs.frozen(eq=False, kw_only=True)
class InBuckets(OfSite[Buckets]):
    """The keys of cells cannot be masked, so their rows are counted in buckets that all sites share."""

    buckets: int = _BUCKETS[0]

    @abstractmethod
    def tallies(self, guard: Guard) -> Mapping[str, Floats]: ...

    def answer(self, mapper: Any, data: Guard) -> Buckets:
        return Buckets({phrase: self._counted(*own) for phrase, own in self.tallies(data).items()})

    def _counted(self, keys: Floats, rows: Floats) -> Indices:
        places = (kernels.mix(keys.astype(np.uint64), seed) % np.uint64(self.buckets) for seed in range(_HASHINGS))
        return np.array([np.bincount(own.astype(int), np.ceil(rows), self.buckets) for own in places], np.int64)

    def small(self, least: int) -> Rounds[list[str]]:
        """The phrases that have a small cell, or too many cells to tell."""
        for size in _BUCKETS:
            found = (yield from ask(attrs.evolve(self, buckets=size))).found
            small = [phrase for phrase, own in found.items() if np.any((own > 0) & (own < least))]
            crowded = [phrase for phrase, own in found.items() if np.mean(own > 0) > _FULLEST]
            if small or not crowded:
                break
        return small or crowded


@attrs.frozen(eq=False, kw_only=True)
class CountCells(InBuckets):
    question: Question[Any]

    def tallies(self, guard: Guard) -> Mapping[str, Floats]:
        return guard.tallies(self.question)


@attrs.frozen(eq=False, kw_only=True)
class CountTables(InBuckets):
    """Of categories and two-valued numbers."""

    tables: Mapping[str, Sequence[str]]

    def tallies(self, guard: Guard) -> Mapping[str, Floats]:
        return guard.total(OfRows(functools.partial(self._cells, guard.counting))).counted

    def _cells(self, counting: CountColumns, mapper: Any, data: Partition) -> Cells:
        data, _ = counting.numbers_in(mapper, data)
        columns = {
            phrase: [data.codes(name) if name in data.schema.levels else data.numbers(name) for name in names]
            for phrase, names in self.tables.items()
        }
        return Cells({phrase: tally(own, counting.frequencies(data)) for phrase, own in columns.items()})


def require_cells(question: Question[Any], mapper: Any, limits: Limits) -> Rounds[None]:
    if limits.min_rows < 2 or question.premerged or not has_cells(question):
        return
    if small := (yield from CountCells(question=question).small(limits.min_rows)):
        problem = f"over all sites, too few rows have {listed(small, 3)}: sums of {limits.flag}"
        raise (Refused if question.optional else InputError)(f"{problem}. {question.remedy(mapper)}")


def has_cells(question: Question[Any]) -> bool:
    return type(question).cells is not Question.cells


def taken(schema: Schema, layout: Layout, outcomes: Sequence[str], limits: Limits) -> Rounds[Census]:
    """The census, once its cells have passed."""
    census = yield from ask(CountRows())
    if limits.min_rows < 2:
        return census
    if fault := next(_faults(census, schema, layout, outcomes, limits), None):
        raise InputError(f"over all sites, {fault}")
    discrete = {*census.levels, *census.two_valued}
    tables = {quoted(":".join(parts)): parts for parts in schema.predictors}
    for outcome in (name for name in outcomes if limits.tight and name in discrete):
        tables |= {f"{quoted(':'.join(parts))} by {quoted(outcome)}": (*parts, outcome) for parts in schema.predictors}
    tables = {phrase: own for phrase, parts in tables.items() if len(own := tuple(sorted(discrete & {*parts}))) > 1}
    if tables and (small := (yield from CountTables(tables=tables).small(limits.min_rows))):
        raise InputError(f"over all sites, {_small_cell(small, limits)}")
    return census


def _faults(census: Census, schema: Schema, layout: Layout, outcomes: Sequence[str], limits: Limits) -> Iterator[str]:
    least = limits.min_rows
    if census.n < least:
        yield f"there are only {counted(census.n, 'usable row')}, and sums of {limits.flag}"
    few = ((name, k) for name, own in census.levels.items() for k in np.flatnonzero((own > 0) & (own < least)))
    if rare := [f"{name} = {quoted(schema.levels[name][k])}" for name, k in few]:
        yield f"too few rows have {listed(rare)}: sums of {limits.flag}. {FOR_A_RARE_LEVEL}"
    if ROWS_A_TERM * len(layout.terms) > census.n:
        yield f"the {counted(len(layout.terms), 'term')} are more than a third of the rows; use fewer terms"
    if small := [name for name in census.bits if 0 < census.parted(name).max(initial=0) < least]:
        for name in (name for name in small if name in outcomes):
            yield f"{quoted(name)} has one outcome in all but a few rows, and sums of {limits.flag}. Use more rows"
        yield _small_cell(list(map(quoted, small)), limits)


def _small_cell(phrases: Sequence[str], limits: Limits) -> str:
    return f"{listed(phrases, 3)} has a small cell, and {limits.flag}. Merge values, or leave that out"
