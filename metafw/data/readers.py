"""Where shares are read and their rows kept: here, on workers with a shared folder, or in the workers' own memory."""

import functools
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs

from metafw.contracts.executor import Exchange, Workers
from metafw.contracts.source import Share
from metafw.data.frames import HeldShare
from metafw.data.kinds import Misfit
from metafw.data.reading import Piece, ShareReader, ShareReport, deal
from metafw.data.shuffle import check_unchanged, described
from metafw.data.spill import Run, Spill

T = TypeVar("T")
_UNLIMITED = 2**62


@attrs.frozen(eq=False)
class Item:
    position: int
    piece: Piece
    runs: Sequence[Run] = ()

    def __str__(self) -> str:
        return f"reading {self.piece.share.name}"


def items_of(pieces: Sequence[Piece]) -> list[Item]:
    return [Item(*pair) for pair in enumerate(pieces)]


@attrs.define(eq=False, kw_only=True)
class Here:
    """Up to `room` bytes of rows stay in memory: all or none, unless it `keeps` the first of too many."""

    folder: Callable[[], Path]
    room: int
    keeps: bool = False
    advance: Callable[[int], object] = lambda rows: None

    def each(self, task: Callable[[Share], T], items: Sequence[Item]) -> list[T]:
        return [task(item.piece.share) for item in items]

    def read(self, reader: ShareReader, items: Sequence[Item]) -> Iterable[ShareReport | Misfit]:
        """One at a time, so that the shares after a misfit need not be read."""
        spill = Spill(lambda: self.folder() / "rows", self.room, self.keeps)
        return (reader.read(item.piece, spill, self.advance) for item in items)

    def deal(self, items: Sequence[Item], count: int) -> list[list[Run]]:
        spill = Spill(lambda: self.folder() / "dealt", self.room, self.keeps)
        return _without_old_files(items, [deal(item.runs, count, spill) for item in items])


@attrs.define(eq=False, kw_only=True)
class InSharedFolder:
    folder: Callable[[], Path]
    workers: Workers

    def each(self, task: Callable[[Share], T], items: Sequence[Item]) -> list[T]:
        return list(self.workers.map(lambda item, _: task(item.piece.share), items))

    def read(self, reader: ShareReader, items: Sequence[Item]) -> Iterable[ShareReport | Misfit]:
        spill = functools.partial(_own_spill, self.folder() / "rows")
        return list(self.workers.map(lambda item, _: reader.read(item.piece, spill(item.position)), items))

    def deal(self, items: Sequence[Item], count: int) -> list[list[Run]]:
        spill = functools.partial(_own_spill, self.folder() / "dealt")
        dealt = self.workers.map(lambda item, _: deal(item.runs, count, spill(item.position)), items)
        return _without_old_files(items, list(dealt))


@attrs.define(eq=False, kw_only=True)
class OnWorkers:
    """`frames` is a data frame's own partitions, if that is the source. `held` is the rows that were read last."""

    exchange: Exchange
    frames: Any = None
    held: Any = None

    def each(self, task: Callable[[Share], T], items: Sequence[Item]) -> list[T]:
        places = [item.position for item in items]
        beside = self.exchange.map_beside(
            lambda item, _, frame: task(_piece(item, frame).share), items, self.frames, places
        )
        return list(beside)

    def read(self, reader: ShareReader, items: Sequence[Item]) -> Iterable[ShareReport | Misfit]:
        def task(item: Item, frame: Any) -> tuple[ShareReport | Misfit, Sequence[Run]]:
            report = reader.read(_piece(item, frame), _in_memory())
            return (
                (report, ())
                if isinstance(report, Misfit)
                else (attrs.evolve(report, runs=described(report.runs)), report.runs)
            )

        reports, self.held = self.exchange.keep(task, items, self.frames)
        return reports

    def deal(self, items: Sequence[Item], count: int) -> list[list[Run]]:
        def task(item: Item, runs: Sequence[Run]) -> tuple[list[Run], Sequence[Run]]:
            check_unchanged(item.piece.share.name, runs, [run.offset for run in item.runs])
            return described(dealt := deal(runs, count, _in_memory())), dealt

        runs, self.held = self.exchange.keep(task, items, self.held)
        return runs


def _piece(item: Item, frame: Any) -> Piece:
    share = item.piece.share
    return attrs.evolve(item.piece, share=share.of(frame)) if isinstance(share, HeldShare) else item.piece


def _in_memory() -> Spill:
    return Spill(Path, _UNLIMITED)


def _own_spill(stem: Path, position: int) -> Spill:
    # A task that is run twice, after its worker was given up for lost, must not write over the other's file.
    return Spill(lambda: stem.with_name(f"{stem.name}-{position}-{uuid.uuid4().hex}"), room=0)


def _without_old_files(items: Sequence[Item], dealt: list[list[Run]]) -> list[list[Run]]:
    for path in {run.place for item in items for run in item.runs if isinstance(run.place, str)}:
        Path(path).unlink(missing_ok=True)
    return dealt
