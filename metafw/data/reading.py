"""The tasks that read a share. With a remote executor they run on its workers."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import attrs
import numpy as np
import polars as pl

from metafw.contracts.partitioner import MOST_PARTITIONS, Hashed, Named
from metafw.contracts.rounds import total
from metafw.contracts.source import Share
from metafw.data.batch import FrameBatch, in_slices, value_labels
from metafw.data.encode import Column, Encoder, Tally
from metafw.data.kinds import Census, ColumnTypes, Misfit, Mistyped
from metafw.data.labels import Dictionary
from metafw.data.predicted import Unseen
from metafw.data.recipe import Recipe
from metafw.data.spill import Run, RunWriter, Spill, dealt
from metafw.data.value_labels import ValueLabels
from metafw.errors import OptionError
from metafw.foundation.arrays import Indices, Mask
from metafw.foundation.threads import behind, prefetched

_SAMPLE_ROWS = 5_000


@attrs.frozen(eq=False)
class ShareReport:
    """What reading one share found. Its runs are grouped by the codes of `partitions`, by number, or not yet at all.

    `where` has `kept` some rows, and each analysis has one of the `tallies` and of the `unseen`. `doubts` are
    warnings by column. It is `doubtful` if the share gave warnings while it was read.
    """

    read: int
    kept: int
    tallies: Sequence[Tally]
    partitions: Dictionary | None
    runs: list[Run]
    detected: Mapping[str, Any]
    warnings: Sequence[str]
    doubts: Mapping[str, str]
    unseen: Sequence[Set[Unseen]]
    doubtful: bool = False


@attrs.frozen(eq=False)
class Piece:
    """`whole` is the position of its share in the source, and `first_row` how many of that one's rows come before."""

    share: Share
    whole: int
    first_row: int = 0


def census_of(share: Share, recipe: Recipe, columns: tuple[str, ...]) -> dict[str, Census]:
    """The other columns are read too, since doubtful cells follow them."""
    totals, scan = dict.fromkeys(columns, Census()), recipe.scan()
    for frame in share.frames(attrs.evolve(scan, numeric=scan.numeric.difference(columns))):
        totals = {name: total([totals[name], Census.of(frame[name], share)]) for name in columns}
    return totals


def guessed_types(share: Share, recipe: Recipe) -> ColumnTypes:
    frame = _first_rows(share, recipe)
    return ColumnTypes({name: Census.of(frame[name], share) for name in recipe.typed})


def with_guessed_kinds(share: Share, recipe: Recipe) -> Recipe:
    return attrs.evolve(recipe, types=guessed_types(share, recipe))


def derived_text(share: Share, recipe: Recipe) -> frozenset[str] | Misfit:
    """The derived columns that come out as text in the first rows."""
    try:
        batch = FrameBatch(recipe, next(in_slices(recipe, [_first_rows(share, recipe)])), share)
    except Mistyped as error:
        return error.misfit()
    return frozenset(name for name in recipe.derived if batch.is_text(name))


def _first_rows(share: Share, recipe: Recipe) -> pl.DataFrame:
    scan = attrs.evolve(recipe.scan(), numeric=frozenset(), sample=True)
    empty = pl.DataFrame(schema=dict.fromkeys(scan.columns, pl.String))
    return next(share.frames(scan), empty).head(_SAMPLE_ROWS)


@attrs.frozen(eq=False)
class ShareReader:
    """`count` is how many partitions hashed rows go to. Without it they are stored with their hashes, for `deal`."""

    recipe: Recipe
    share_names: Sequence[str]
    count: int | None

    def read(
        self, piece: Piece, spill: Spill, advance: Callable[[int], object] = lambda rows: None
    ) -> ShareReport | Misfit:
        try:
            return self._report(piece, spill, advance)
        except Mistyped as error:
            return error.misfit()

    def _report(self, piece: Piece, spill: Spill, advance: Callable[[int], object]) -> ShareReport:
        share, writer, partitions = piece.share, RunWriter(spill), Dictionary()
        encoders = [Encoder(view) for view in self.recipe.views]
        labelled, known = value_labels(self.recipe, share), len(share.warnings())
        read = kept = 0
        doubts, unseen = dict[str, str](), [set[Unseen]() for _ in encoders]
        with behind() as later:
            for batch in self._batches(piece, labelled):
                if batch.rows:
                    later(writer.add, *self._grouped(batch, *self._encoded(batch, encoders), partitions))
                for view, own in zip(self.recipe.views, unseen, strict=True):
                    own.update(batch.seen_by(view).unseen())
                read, kept = read + batch.read, kept + batch.rows
                doubts = batch.doubts | doubts
                advance(batch.read)
        writer.flush()
        partitions.close(next(iter(self.recipe.by), "partition"), share)
        return ShareReport(
            read=read,
            kept=kept,
            tallies=[encoder.closed(share, labelled) for encoder in encoders],
            partitions=partitions if partitions.codes else None,
            runs=writer.runs,
            detected=share.detected(),
            warnings=list(share.warnings()),
            doubts=doubts,
            unseen=unseen,
            doubtful=len(share.warnings()) > known,
        )

    def _encoded(self, batch: FrameBatch, encoders: Sequence[Encoder]) -> tuple[list[Column], Mask]:
        """The columns to store, and the rows that any analysis uses."""
        stored: dict[int, Column] = {}
        wanted = np.zeros(batch.rows, bool)
        for encoder, places in zip(encoders, self.recipe.places, strict=True):
            columns, used = encoder.encode(batch.seen_by(encoder.recipe))
            stored |= zip(places.values(), [*columns, used.view(np.int8)], strict=False)
            wanted |= used
        return list(stored.values()), wanted

    def _batches(self, piece: Piece, labelled: Mapping[str, ValueLabels]) -> Iterator[FrameBatch]:
        read = kept = 0
        for frame in in_slices(self.recipe, prefetched(piece.share.frames(self.recipe.scan()))):
            batch = FrameBatch(
                self.recipe,
                frame,
                piece.share,
                offset=read,
                first_row=piece.first_row + kept,
                labelled=labelled,
                share=piece.whole,
                share_names=self.share_names,
            )
            read, kept = read + batch.read, kept + batch.rows
            yield batch

    def _grouped(
        self, batch: FrameBatch, columns: list[Column], used: Mask, partitions: Dictionary
    ) -> tuple[list[Column], Indices, int]:
        partitioner = self.recipe.partitioner
        assigned: Named | Hashed = (
            partitioner.assign(batch) if partitioner else Named(np.zeros(batch.rows, np.int64), ["all"])
        )
        if isinstance(assigned, Named):
            groups = partitions.encode(np.where(used, assigned.index, -1), assigned.names)
            check_partition_count(len(partitions.codes))
            return columns, groups, len(assigned.names)
        if self.count is None:
            return [*columns, assigned.hashes], np.where(used, 0, -1), 1
        return columns, np.where(used, dealt(assigned.hashes, self.count), -1), self.count


def deal(runs: Sequence[Run], count: int, spill: Spill) -> list[Run]:
    """Group rows that were stored with their hashes, now that the number of partitions is known."""
    writer = RunWriter(spill)
    for run in runs:
        *columns, hashes = run.columns()
        writer.add(columns, dealt(hashes.view(np.uint64), count), count)
    writer.flush()
    return writer.runs


def check_partition_count(count: int) -> None:
    if count > MOST_PARTITIONS:
        remedy = "make them larger; to keep the rows of an id together, use kind: random with by"
        raise OptionError("partitioner.kind", f"it gives more than {MOST_PARTITIONS:,} partitions; {remedy}")
