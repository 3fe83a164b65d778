"""The tasks that read a share. With a remote executor they run on its workers."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import polars as pl

from metafw.arrays import Indices, Mask
from metafw.contracts.partitioner import MOST_PARTITIONS, Hashed, Named
from metafw.contracts.source import Scan, Share
from metafw.data.batch import FrameBatch
from metafw.data.encode import Column, Encoder
from metafw.data.kinds import Census
from metafw.data.labels import Dictionary
from metafw.data.recipe import Recipe
from metafw.data.spill import Run, RunWriter, Spill, dealt
from metafw.errors import OptionError
from metafw.threads import prefetched

_SAMPLE_ROWS = 5_000


@attrs.frozen(eq=False)
class ShareReport:
    """What reading one share found. Its runs are grouped by the codes of `partitions`, by number, or not yet at all."""

    read: int
    weight: float
    dropped: Counter[str]
    dictionaries: Mapping[str, Dictionary]
    orders: Mapping[str, list[str]]
    partitions: Dictionary | None
    runs: list[Run]
    detected: Mapping[str, Any]
    warnings: Sequence[str]


def census_of(share: Share, columns: tuple[str, ...]) -> dict[str, Census]:
    totals = dict.fromkeys(columns, Census())
    for frame in share.frames(Scan(columns)):
        totals = {name: totals[name] + Census.of(frame[name], share) for name in columns}
    return totals


def with_guessed_kinds(share: Share, recipe: Recipe) -> Recipe:
    frame = _first_rows(share, recipe)
    return attrs.evolve(recipe, census={name: Census.of(frame[name], share) for name in recipe.typed})


def with_derived_kinds(share: Share, recipe: Recipe) -> Recipe:
    if not recipe.derived:
        return recipe
    batch = FrameBatch(recipe, _first_rows(share, recipe), share)
    return attrs.evolve(recipe, derived_text=frozenset(name for name in recipe.derived if batch.is_text(name)))


def _first_rows(share: Share, recipe: Recipe) -> pl.DataFrame:
    columns = recipe.scan().columns
    empty = pl.DataFrame(schema=dict.fromkeys(columns, pl.String))
    return next(share.frames(Scan(columns, sample=True)), empty).head(_SAMPLE_ROWS)


@attrs.frozen(eq=False)
class ShareReader:
    """`count` is how many partitions hashed rows go to. Without it they are stored with their hashes, for `deal`."""

    recipe: Recipe
    share_names: Sequence[str]
    count: int | None

    def read(self, position: int, share: Share, spill: Spill, advance: Callable[[int], object]) -> ShareReport:
        encoder, writer, partitions = Encoder(self.recipe), RunWriter(spill), Dictionary()
        read = kept = 0
        for frame in prefetched(share.frames(self.recipe.scan())):
            batch = FrameBatch(
                self.recipe,
                frame,
                share,
                offset=read,
                first_row=kept,
                share=position,
                share_names=self.share_names,
            )
            if batch.rows:
                writer.add(*self._grouped(batch, *encoder.encode(batch), partitions))
            read, kept = read + frame.height, kept + batch.rows
            advance(frame.height)
        writer.flush()
        for name, dictionary in [*encoder.dictionaries.items(), ("partition", partitions)]:
            dictionary.close(name, share)
        dropped = +(Counter(where=read - kept) + encoder.dropped)
        named = partitions if partitions.codes else None
        return ShareReport(
            read,
            encoder.weight,
            dropped,
            encoder.dictionaries,
            encoder.orders,
            named,
            writer.runs,
            share.detected(),
            share.warnings(),
        )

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
