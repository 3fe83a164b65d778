"""The pass over the source: fix each column's kind, read every share, and merge what they found."""

import functools
import itertools
import re
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np

from metafw.arrays import Indices
from metafw.contracts.executor import Workers
from metafw.contracts.source import Share, Table
from metafw.data.batch import Unevaluated
from metafw.data.kinds import Census, Mistyped
from metafw.data.labels import Dictionary, Merged
from metafw.data.reading import (
    ShareReader,
    ShareReport,
    census_of,
    check_partition_count,
    deal,
    with_derived_kinds,
    with_guessed_kinds,
)
from metafw.data.recipe import WHERE, Recipe
from metafw.data.spill import Spill
from metafw.data.store import References
from metafw.errors import InputError, OptionError, counted, listed, quoted

T = TypeVar("T")

_MOSTLY_NUMERALS = 0.5
_QUANTITY = re.compile(r"(?:[A-Z]{3} |[A-Z]?[^\w\s] ?)?-?\d[\d.,]*(?: ?(?:%|°?[^\W\d]{1,5}))?")
_MANY_QUANTITIES = 8


@attrs.frozen(eq=False)
class Ingested:
    recipe: Recipe
    references: References
    reports: Sequence[ShareReport]
    read: int
    dropped: Mapping[str, int]
    warnings: Sequence[str]


@attrs.frozen
class _Item:
    position: int
    share: Share
    given: Any = None

    def __str__(self) -> str:
        return f"reading {self.share.name}"


@attrs.define(eq=False)
class Ingest:
    """Shares are read by `workers`, or else here, where up to `room` bytes of rows stay in memory."""

    table: Table
    folder: Callable[[], Path]
    room: int
    workers: Workers | None = None
    advance: Callable[[int], object] = lambda rows: None

    def run(self, recipe: Recipe) -> Ingested:
        return self._with_kinds(recipe, self._read)

    def preview(self, recipe: Recipe) -> Recipe:
        """The recipe with the kinds that the first rows suggest."""
        return self._with_kinds(recipe, lambda recipe: recipe)

    def _with_kinds(self, recipe: Recipe, step: Callable[[Recipe], T]) -> T:
        """Kinds are guessed from the first rows. If a guess fails, a full count replaces it and the step restarts."""
        first = [_Item(0, self.table.shares[0], recipe)]
        (recipe,) = self._each(lambda item: with_guessed_kinds(item.share, item.given), first)
        while True:
            try:
                (recipe,) = self._each(
                    lambda item: with_derived_kinds(item.share, item.given),
                    [_Item(0, first[0].share, recipe)],
                )
                return step(recipe)
            except Mistyped as error:
                recipe = self._settled(recipe, error)

    def _settled(self, recipe: Recipe, error: Mistyped) -> Recipe:
        columns = tuple(name for name in error.columns if name in recipe.typed and name not in recipe.settled)
        if not columns:
            raise (OptionError(error.key, str(error)) if isinstance(error, Unevaluated) else InputError(str(error)))
        counts = self._each(lambda item: census_of(item.share, columns))
        census = {name: sum((count[name] for count in counts), Census()) for name in columns}
        return attrs.evolve(recipe, census={**recipe.census, **census}, settled=recipe.settled | set(columns))

    def _read(self, recipe: Recipe) -> Ingested:
        count = self._count_in_advance(recipe)
        reader, spill_for = (
            ShareReader(recipe, [share.name for share in self.table.shares], count),
            self._spills("rows"),
        )
        advance = (lambda rows: None) if self.workers else self.advance
        reports = self._each(lambda item: reader.read(item.position, item.share, spill_for(item.position), advance))
        read, dropped = (
            sum(report.read for report in reports),
            sum((report.dropped for report in reports), Counter[str]()),
        )
        warnings = [
            *_mostly_numerals(recipe, reports),
            *_with_units(recipe, reports),
            *(warning for report in reports for warning in report.warnings),
        ]
        if read == 0:
            raise InputError(f"{self.table.name} has a header but no rows")
        if read == dropped.total():
            causes = listed(
                f"{rows:,} {'fail where' if cause == 'where' else cause}" for cause, rows in dropped.most_common()
            )
            raise InputError(f"none of the {counted(read, 'row')} of {self.table.name} can be used: {causes}")
        references = self._references(recipe, reports, count, read - dropped["where"])
        return Ingested(
            recipe,
            references,
            [attrs.evolve(report, runs=[]) for report in reports],
            read,
            dict(dropped),
            warnings,
        )

    def _count_in_advance(self, recipe: Recipe) -> int | None:
        if recipe.partitioner is None:
            return None
        rows = None if WHERE in recipe.derived else self.table.rows
        count = recipe.partitioner.count_for(rows, len(recipe.slots))
        check_partition_count(count or 1)
        return count

    def _references(self, recipe: Recipe, reports: list[ShareReport], count: int | None, kept: int) -> References:
        runs = [report.runs for report in reports]
        if recipe.partitioner is None or any(report.partitions for report in reports):
            merged = Merged.of([report.partitions or Dictionary() for report in reports], natural=True)
            check_partition_count(len(merged.labels))
            return References(merged.labels, runs, merged.recodes)
        if count is None:
            check_partition_count(count := recipe.partitioner.count_for(kept, len(recipe.slots)) or 1)
            spill_for, stashed = (
                self._spills("dealt"),
                {run.place for share in runs for run in share if isinstance(run.place, str)},
            )
            items = [_Item(position, share, runs[position]) for position, share in enumerate(self.table.shares)]
            # With one partition the rows are grouped already, and the hashes are a column that nobody reads.
            if (final := count) > 1:
                runs = self._each(lambda item: deal(item.given, final, spill_for(item.position)), items)
                for path in stashed:
                    Path(path).unlink(missing_ok=True)
        numbers: list[Indices] = [np.arange(count)] * len(runs)
        return References([str(k + 1) for k in range(count)], runs, numbers)

    def _spills(self, stem: str) -> Callable[[int], Spill]:
        if self.workers is None:
            shared = Spill(lambda: self.folder() / stem, self.room)
            return lambda position: shared
        return functools.partial(_own_spill, self.folder() / stem)

    def _each(self, task: Callable[[_Item], T], items: Sequence[_Item] | None = None) -> list[T]:
        items = items or [_Item(position, share) for position, share in enumerate(self.table.shares)]
        return (
            [task(item) for item in items]
            if self.workers is None
            else list(self.workers.map(lambda item, _: task(item), items))
        )


def _own_spill(stem: Path, position: int) -> Spill:
    # A task that is run twice, after its worker was given up for lost, must not write over the other's file.
    return Spill(lambda: stem.with_name(f"{stem.name}-{position}-{uuid.uuid4().hex}"), room=0)


def _with_units(recipe: Recipe, reports: Sequence[ShareReport]) -> Iterable[str]:
    """Warn of a column such as 12% or 3,5 kg, which is text although it was surely meant as numbers."""
    for (form, name), use in recipe.slots.items():
        if form != "category" or use.role != "any" or recipe.ids[use.column] in recipe.derived:
            continue
        found = (report.dictionaries[name] for report in reports)
        words = (label for one in found for label, number in zip(one.codes, one.numbers, strict=True) if number is None)
        labels = list(dict.fromkeys(itertools.islice(words, 1_000)))
        quantities = list(filter(_QUANTITY.fullmatch, labels))
        if len(quantities) >= max(_MANY_QUANTITIES, 0.9 * len(labels)):
            yield (
                f"{quoted(use.column)} is treated as categories, because values such as {quoted(min(quantities))} are"
                " not plain numbers. If they are quantities, remove the unit in source.derive, or set source.decimal."
            )


def _mostly_numerals(recipe: Recipe, reports: Sequence[ShareReport]) -> Iterable[str]:
    """Warn of a column taken for text although most of it is numbers; if nearly all may be, have it counted."""
    for (form, name), use in recipe.slots.items():
        if form != "category" or use.role != "any" or (column := recipe.ids[use.column]) in recipe.derived:
            continue
        found = [report.dictionaries[name] for report in reports]
        numerals = sum(one.rows[[number is not None for number in one.numbers]].sum() for one in found if one.numbers)
        words = [label for one in found for label, number in zip(one.codes, one.numbers, strict=True) if number is None]
        if numerals > _MOSTLY_NUMERALS * sum(one.rows.sum() for one in found) and recipe.census[column].numerals + len(
            words
        ):
            if column not in recipe.settled:
                raise Mistyped((column,), "")
            examples = (
                f", such as {listed(map(quoted, dict.fromkeys(words)), 3)}" if words else " in rows that are not used"
            )
            yield (
                f"{quoted(use.column)} is treated as categories, because among its numbers it has text{examples}."
                " If that marks missing values, list it under source.missing."
            )
