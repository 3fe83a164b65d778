"""The pass over the source: fix each column's kind, read every share, and merge what they found."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import attrs
import numpy as np

from metafw.contracts.executor import Workers
from metafw.contracts.source import Share, Table
from metafw.data import doubts
from metafw.data.categories import Categories
from metafw.data.kinds import Misfit
from metafw.data.labels import Dictionary, Merged
from metafw.data.pieces import awaited, by_share, kept_rows, numbered, pieces_of, read_alike
from metafw.data.predicted import about_unseen
from metafw.data.readers import Here, InSharedFolder, Item, OnWorkers, items_of
from metafw.data.reading import Piece, ShareReader, ShareReport, check_partition_count
from metafw.data.recipe import WHERE, Recipe
from metafw.data.shuffle import Shuffled
from metafw.data.sniffing import Sniffer
from metafw.data.spill import Run
from metafw.data.store import References
from metafw.errors import InputError, counted, listed
from metafw.foundation.arrays import Indices

T = TypeVar("T")


@attrs.frozen(eq=False)
class Ingested:
    """What one analysis has of the pass. There is a report for each piece that was read.

    `shares` has each share's rows, and its first report. Rows that stay on a cluster are reached through `workers`.
    """

    recipe: Recipe
    references: References
    slots: Mapping[tuple[str, str], int]
    reports: Sequence[ShareReport]
    shares: Sequence[tuple[int, ShareReport]]
    read: int
    dropped: Mapping[str, int]
    weight: float
    gappy: frozenset[str]
    categories: Categories
    warnings: Sequence[str]
    workers: Workers | None

    def require_rows(self, source: str) -> None:
        if self.read == sum(self.dropped.values()):
            raise _no_rows(source, self.read, self.dropped)


@attrs.define(eq=False)
class Ingest:
    """With more than one of the `readers` at work, a large share is read in pieces.

    `bundled` is whether small partitions will be visited together.
    """

    table: Table
    readers: Here | InSharedFolder | OnWorkers
    at_once: int = 1
    bundled: bool = False

    def run(self, recipe: Recipe) -> list[Ingested]:
        """One for each of the recipe's views."""
        wholes = self._wholes()
        if self.at_once > 1 and len(pieces := pieces_of(self.table.shares, self.at_once)) > len(wholes):
            # One reader knows the true place of a fault, and whether it is one.
            with contextlib.suppress(InputError):
                if read_alike(pieces, (ingested := self._run(recipe, pieces))[0].reports):
                    return ingested
        return self._run(recipe, wholes)

    def preview(self, recipe: Recipe) -> Recipe:
        """The recipe with the kinds that the first rows suggest."""
        return attrs.evolve(recipe, types=self._sniffer(recipe, self._wholes()).sniff())

    def _wholes(self) -> list[Piece]:
        return [Piece(share, k) for k, share in enumerate(self.table.shares)]

    def _run(self, recipe: Recipe, pieces: Sequence[Piece]) -> list[Ingested]:
        """Rows are read with the types that the first ones suggest. Each misfit settles a column, so this ends."""
        sniffer = self._sniffer(recipe, pieces)
        types = sniffer.sniff()
        while isinstance(outcome := self._read(attrs.evolve(recipe, types=types), pieces), Misfit):
            types = sniffer.recount(types, outcome)
        return outcome

    def _sniffer(self, recipe: Recipe, pieces: Sequence[Piece]) -> Sniffer:
        def each(task: Callable[[Share], T], *, first: bool = False) -> list[T]:
            return self.readers.each(task, items_of(pieces[:1] if first else pieces))

        return Sniffer(recipe, each)

    def _read(self, recipe: Recipe, pieces: Sequence[Piece]) -> list[Ingested] | Misfit:
        count = self._count_in_advance(recipe)
        if isinstance(reports := self._reports(recipe, pieces, count), Misfit):
            return reports
        tallies = list(zip(*(report.tallies for report in reports), strict=True))
        categories = list(map(Categories.of, recipe.views, tallies))
        doubtful = dict.fromkeys(name for own in categories for name, _ in own.mostly_numerals())
        if unsettled := tuple(name for name in doubtful if name not in recipe.types.settled):
            return Misfit(unsettled, InputError(f"{listed(unsettled)} may be numbers or text"))
        read, kept = sum(one.read for one in reports), sum(one.kept for one in reports)
        dropped = [sum((one.dropped for one in own), Counter(where=read - kept)) for own in tallies]
        if all(read == lost.total() for lost in dropped):
            raise _no_rows(self.table.name, read, dropped[0])
        names, runs, recodes = self._partitions(recipe, pieces, reports, count, kept)
        references, reports = References(names, runs, recodes), [attrs.evolve(report, runs=[]) for report in reports]
        workers = self._shuffled(pieces, runs, recodes, names, references)
        return [
            Ingested(
                recipe=found.recipe,
                references=references,
                slots=slots,
                reports=reports,
                shares=by_share(pieces, reports),
                read=read,
                dropped=dict(lost),
                weight=sum(one.weight for one in own),
                gappy=frozenset(name for one in own for name in one.gappy),
                categories=found,
                warnings=[*found.warnings(), *_alike_partitions(reports, found), *_warnings(reports, found.recipe, k)],
                workers=workers,
            )
            for k, (found, slots, own, lost) in enumerate(zip(categories, recipe.places, tallies, dropped, strict=True))
        ]

    def _reports(self, recipe: Recipe, pieces: Sequence[Piece], count: int | None) -> list[ShareReport] | Misfit:
        items, before = items_of(pieces), awaited(pieces)
        counts = _unless_misfit(self.readers.each(lambda share: kept_rows(share, recipe), [items[k] for k in before]))
        if isinstance(counts, Misfit):
            return counts
        reader = ShareReader(recipe, [share.name for share in self.table.shares], count)
        items = items_of(list(numbered(pieces, dict(zip(before, counts, strict=True)))))
        return _unless_misfit(self.readers.read(reader, items))

    def _count_in_advance(self, recipe: Recipe) -> int | None:
        if recipe.partitioner is None:
            return None
        rows = None if WHERE in recipe.derived else self.table.rows
        count = recipe.partitioner.count_for(rows, recipe.width)
        check_partition_count(count or 1)
        return count

    def _partitions(
        self, recipe: Recipe, pieces: Sequence[Piece], reports: list[ShareReport], count: int | None, kept: int
    ) -> tuple[list[str], list[list[Run]], list[Indices]]:
        """The arguments of `References`."""
        runs = [report.runs for report in reports]
        if recipe.partitioner is None or any(report.partitions for report in reports):
            merged = Merged.of([report.partitions or Dictionary() for report in reports], natural=True)
            check_partition_count(len(merged.labels))
            return merged.labels, runs, merged.recodes
        if count is None:
            check_partition_count(count := recipe.partitioner.count_for(kept, recipe.width) or 1)
            # With one partition the rows are grouped already, and the hashes are a column that nobody reads.
            if count > 1:
                runs = self.readers.deal([Item(k, piece, runs[k]) for k, piece in enumerate(pieces)], count)
        return [str(k + 1) for k in range(count)], runs, [np.arange(count)] * len(runs)

    def _shuffled(
        self,
        pieces: Sequence[Piece],
        runs: list[list[Run]],
        recodes: list[Indices],
        names: list[str],
        references: References,
    ) -> Workers | None:
        if not isinstance(self.readers, OnWorkers):
            return None
        shares = [
            (piece.share.name, own, {group: names[recode[group]] for run in own for group in run.groups.tolist()})
            for piece, own, recode in zip(pieces, runs, recodes, strict=True)
        ]
        bundles = references.bundles() if self.bundled else [[k] for k in range(len(references))]
        together = [[references.names[k] for k in bundle] for bundle in bundles]
        return Shuffled.of(self.readers.exchange, self.at_once, self.readers.held, shares, together)


def _unless_misfit(outcomes: Iterable[T | Misfit]) -> list[T] | Misfit:
    found = []
    for outcome in outcomes:
        if isinstance(outcome, Misfit):
            return outcome
        found.append(outcome)
    return found


class NoRows(InputError):
    """The source has rows, but none that can be used."""

    def __init__(self, message: str, read: int, dropped: Mapping[str, int]) -> None:
        super().__init__(message, read, dropped)
        self.read, self.dropped = read, dropped

    def __str__(self) -> str:
        return str(self.args[0])


def _no_rows(source: str, read: int, dropped: Mapping[str, int]) -> InputError:
    if read == 0:
        return InputError(f"{source} has a header but no rows")
    commonest = Counter(dropped).most_common()
    causes = listed(f"{rows:,} {'fail where' if cause == 'where' else cause}" for cause, rows in commonest)
    return NoRows(f"none of the {counted(read, 'row')} of {source} can be used: {causes}", read, dropped)


def _warnings(reports: Sequence[ShareReport], view: Recipe, position: int) -> Iterator[str]:
    """An analysis is not warned about the columns that only others read."""
    own = {*view.columns, *view.derived}
    for report in reports:
        yield from report.warnings
        yield from (doubt for column, doubt in report.doubts.items() if column in own)
        yield from report.tallies[position].warnings
    yield from about_unseen(level for report in reports for level in report.unseen[position])


def _alike_partitions(reports: Sequence[ShareReport], categories: Categories) -> Iterator[str]:
    recipe = categories.recipe
    named = [report.partitions for report in reports if report.partitions]
    by = [name for name, column in recipe.ids.items() if column in recipe.by and name not in categories.labels]
    if named and by:
        yield from doubts.of_lookalikes(", ".join(by), Merged.of(named))
