"""Checks that what a site would send rests on as many rows as its declarations say."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.disclosure import Field, fields_of, numbers_in, sendable
from metafw.contracts.exposure import tally
from metafw.contracts.mapper import Mapper, Partition
from metafw.contracts.pooling import Withholds
from metafw.contracts.reducer import RowQuestion
from metafw.contracts.rounds import Question
from metafw.errors import counted
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.regression import Regression
from metafw.regression.views import Reordered
from metafw.sites.guards import MIN_ROWS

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
    numbers, changed = _by_path(fields), _changes(replies)
    for path, kind in declared.items() if least > 1 else ():
        remedy = 'count its groups in the question\'s `cells`, or declare it over "one row"'
        if column := _holder(replies.partition, numbers[path], least):
            raise AssertionError(f'{path} is declared over "{kind}", but holds one row\'s {column}; {remedy}')
        if kind != "no row" and (rows := _fewest_rows(replies.partition.rows, path, numbers[path], changed, least)):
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


Changed = Callable[[str, Floats, tuple[int, ...]], Floats]


def _changes(replies: Replies) -> Changed:
    """How far a field's numbers move without some rows; or with those twice, if the field would change its shape."""
    every = np.arange(replies.partition.rows)

    @functools.cache
    def numbers(rows: tuple[int, ...], twice: bool) -> dict[str, Floats]:
        return replies.numbers(np.sort(np.append(every, rows)) if twice else np.delete(every, rows))

    def changed(path: str, whole: Floats, rows: tuple[int, ...]) -> Floats:
        for twice in (False, True):
            if len(own := numbers(rows, twice).get(path, whole[:0])) == len(whole):
                return np.asarray(np.abs(own - whole) / np.abs(whole).max(initial=1.0))
        return np.ones(len(whole))

    return changed


def _fewest_rows(count: int, path: str, whole: Floats, changed: Changed, least: float) -> str | None:
    """Rows are left out in blocks, and one by one only for a number that few blocks change."""
    blocks = [tuple(own.tolist()) for own in np.array_split(np.random.default_rng(0).permutation(count), _BLOCKS)]
    moves = np.array([changed(path, whole, block) for block in blocks])
    touching = np.count_nonzero(moves > _ROUNDING, axis=0)
    suspect: Mask = (touching < least) & (moves.max(axis=0, initial=0.0) > _CLEAR)

    def behind(k: int, rows: tuple[int, ...]) -> Iterator[int]:
        if rows and changed(path, whole, rows)[k] > _ROUNDING:
            half = len(rows) // 2
            yield from itertools.chain(behind(k, rows[:half]), behind(k, rows[half:])) if half else rows

    for k in sorted(np.flatnonzero(suspect).tolist(), key=touching.__getitem__)[:_SUSPECTS]:
        found = list(itertools.islice((row for block in blocks for row in behind(k, block)), int(np.ceil(least))))
        if 0 < len(found) < least:
            return counted(len(found), "row")
    return None
