"""Checks that what a site would send rests on as many rows as its declarations say."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.disclosure import Field, fields_of, numbers_in, sendable
from metafw.contracts.exposure import tally
from metafw.contracts.mapper import Mapper, Partition
from metafw.contracts.pooling import Withholds
from metafw.contracts.reducer import RowQuestion
from metafw.contracts.rounds import Question
from metafw.errors import InputError, counted
from metafw.foundation.arrays import Floats, Indices
from metafw.regression import Regression
from metafw.regression.views import Reordered
from metafw.sites.guards import MIN_ROWS

Rows = tuple[int, ...]

_BLOCKS, _SUSPECTS = 8, 3
# As shares of a field's largest number: a change that is rounding, and one that no solver's tolerance explains.
_ROUNDING, _CLEAR = 1e-9, 1e-4


@attrs.frozen(eq=False, slots=False)
class Replies:
    """What a site would send of one partition: its summary, or its answer to the `question`."""

    mapper: Mapper[Any]
    partition: Partition
    question: Question[Any] | None = None

    def record(self, rows: Partition) -> Any:
        if self.question is not None:
            record = self.question.answer(self.mapper, self._data(rows))
        else:
            record = self.mapper.fit(self._data(rows))
            if withholding := Withholds.of(self.mapper):
                record = withholding.withheld(record, rows.schema, MIN_ROWS)
        return sendable(record, self.mapper, MIN_ROWS)

    def _data(self, rows: Partition) -> Any:
        return rows if isinstance(self.question, RowQuestion) else self.mapper.prepare(rows)

    def numbers(self, rows: Indices) -> dict[str, Floats]:
        return _by_path(list(fields_of(self.record(Reordered(self.partition, rows)), self.mapper)))

    def cells(self, record: Any) -> list[Floats]:
        if self.question is None:
            return []
        tallies = self.question.cells(self.mapper, self._data(self.partition))
        return [*(own[1] for own in tallies.values()), *self.question.cells_sent(record).values()]


def checked_fields(replies: Replies) -> list[Field]:
    """Each number must change with as many rows as a site's guards would take it to, and be no row's own value."""
    record = replies.record(replies.partition)
    fields, cells = list(fields_of(record, replies.mapper)), replies.cells(record)
    if any(field.over and field.over.rows == "one row" for field in fields):
        return []  # No site would send it.
    for field in fields:
        if fault := field.fault(has_cells=bool(cells), tight=False):
            raise AssertionError(fault)
    least = min(own[own > 0].min(initial=MIN_ROWS) for own in (np.zeros(0), *cells, *_guarded_cells(replies)))
    declared = {field.path: field.over.rows for field in fields if field.over}
    numbers, trials = _by_path(fields), _Trials(replies)
    for path, kind in declared.items() if least > 1 else ():
        remedy = 'count its groups in the question\'s `cells`, or declare it over "one row"'
        if column := _holder(replies.partition, numbers[path], least):
            raise AssertionError(f'{path} is declared over "{kind}", but holds one row\'s {column}; {remedy}')
        if kind != "no row" and (few := trials.too_few(path, numbers[path], least)):
            rows = counted(few, "row")
            raise AssertionError(f'{path} is declared over "{kind}", but a number there rests on only {rows}; {remedy}')
    return fields


def _by_path(fields: Sequence[Field]) -> dict[str, Floats]:
    found: dict[str, list[Floats]] = {}
    for field in fields:
        arrays = (np.ravel(own) for own in numbers_in(field.value) if not isinstance(own, str))
        found.setdefault(field.path, [np.zeros(0)]).extend(
            own.astype(float) for own in arrays if own.dtype.kind in "biuf"
        )
    return {path: np.nan_to_num(np.concatenate(own), posinf=0, neginf=0) for path, own in found.items()}


def _guarded_cells(replies: Replies) -> Iterator[Floats]:
    """A site counts its columns' levels for itself. A regression's sums are known to tell those of each pair."""
    rows = replies.partition
    numbers = (rows.numbers(name) for name in rows.schema.numeric)
    few = [
        *(rows.codes(name).astype(float) for name in rows.schema.levels),
        *(own for own in numbers if len(np.unique(own)) <= 2),
    ]
    groups = [
        *itertools.combinations(few, 1),
        *(itertools.combinations(few, 2) if isinstance(replies.mapper, Regression) else ()),
    ]
    return (tally(columns, None)[1] for columns in groups)


def _holder(rows: Partition, numbers: Floats, least: float) -> str | None:
    """A column that has one of the numbers in a few rows. A round number may be there by chance."""
    telling = numbers[np.abs(numbers) != np.round(np.abs(numbers), 4)]
    for name in sorted(rows.schema.numeric):
        values, counts = np.unique(rows.numbers(name), return_counts=True)
        if np.isin(telling, values[counts < least]).any():
            return name
    return None


@attrs.define(eq=False)
class _Trials:
    """The replies with some rows left out, or given `twice`."""

    replies: Replies
    _found: dict[tuple[Rows, bool], dict[str, Floats]] = attrs.field(factory=dict, init=False)

    def moved(self, path: str, whole: Floats, rows: Rows, *, twice: bool = False) -> Floats:
        """How far each of a field's numbers moves. One that changes its shape either way has moved altogether."""
        if (rows, twice) not in self._found:
            every = np.arange(self.replies.partition.rows)
            chosen = np.sort(np.append(every, rows)) if twice else np.delete(every, rows)
            try:
                self._found[rows, twice] = self.replies.numbers(chosen)
            except InputError:  # Such as for a repeated visit. Nothing is then known.
                return np.full(len(whole), np.nan)
        if len(own := self._found[rows, twice].get(path, whole[:0])) == len(whole):
            return np.asarray(np.abs(own - whole) / np.abs(whole).max(initial=1.0))
        return np.ones(len(whole)) if twice else self.moved(path, whole, rows, twice=True)

    def behind(self, path: str, whole: Floats, k: int, rows: Rows) -> Iterator[int]:
        """Those that move one number. Leaving a row out may only shift the edge of a cell, so it is also doubled."""
        if rows and any(self.moved(path, whole, rows, twice=twice)[k] > _ROUNDING for twice in (False, True)):
            half = len(rows) // 2
            for part in (rows[:half], rows[half:]) if half else ():
                yield from self.behind(path, whole, k, part)
            yield from () if half else rows

    def too_few(self, path: str, whole: Floats, least: float) -> int:
        """The rows behind some number, or else 0. They are tried in blocks, and singly only where few blocks count."""
        shuffled = np.random.default_rng(0).permutation(self.replies.partition.rows)
        blocks = [tuple(own.tolist()) for own in np.array_split(shuffled, _BLOCKS) if len(own)]
        moves = np.array([self.moved(path, whole, block) for block in blocks])
        touching = np.count_nonzero(moves > _ROUNDING, axis=0)
        suspects = np.flatnonzero((touching < least) & (moves.max(axis=0, initial=0.0) > _CLEAR)).tolist()
        for k in sorted(suspects, key=lambda k: touching[k])[:_SUSPECTS]:
            rows = (row for block in blocks for row in self.behind(path, whole, k, block))
            if 0 < (found := len(list(itertools.islice(rows, MIN_ROWS)))) < least:
                return found
        return 0
