"""What one run holds while it lasts: scratch space and workers."""

import contextlib
import functools
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from metafw.contracts.executor import Exchange, Workers
from metafw.contracts.source import Table
from metafw.data.ingest import Ingest
from metafw.data.readers import Here, InSharedFolder, OnWorkers
from metafw.data.store import References
from metafw.engine.archive import Archive
from metafw.engine.plan import cluster_engine, open_table
from metafw.errors import OptionError
from metafw.foundation.machine import usable_cores, usable_memory
from metafw.spec.model import Analysis

# Up to this many bytes of compact rows, a file's job needs neither the disk nor processes.
_SMALL_JOB = 384 * 2**20
_FEW_CORES = 4
# Those rows and the shelves together leave room under 1 GB for the libraries and the fits in progress.
_USUAL_SHELVES, _ROWS_AND_SHELVES = 512 * 2**20, 576 * 2**20


@functools.lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """The search takes a tenth of a small run, and can find more only once more `modules` have been imported."""
    return ThreadpoolController()


class Session(contextlib.ExitStack):
    """Leaving it, for whatever reason, stops the workers and then removes the scratch folder."""

    def __init__(self, analysis: Analysis, *, progress: bool = False) -> None:
        super().__init__()
        self.analysis, self._progress = analysis, progress
        self._scratch: Path | None = None
        self._cluster: Workers | None = None
        self._frames: Any = None
        self.in_memory = False
        self.callback(self._remove_scratch)
        # With one BLAS thread everywhere, sums are taken in the same order under every executor.
        self.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))

    def _remove_scratch(self) -> None:
        if self._scratch:
            try:
                shutil.rmtree(self._scratch, ignore_errors=True)
            finally:  # Ctrl-C may land in the first attempt.
                shutil.rmtree(self._scratch, ignore_errors=True)

    def scratch(self) -> Path:
        if self._scratch is None:
            parent = self.analysis.executor.scratch
            folder = self.analysis.origin.folder / Path(parent).expanduser() if parent else None
            try:
                if folder:
                    folder.mkdir(parents=True, exist_ok=True)
                self._scratch = Path(tempfile.mkdtemp(prefix="metafw-", dir=folder)).resolve()
            except OSError as error:
                raise OptionError("executor.scratch", f"cannot make a folder in {folder}: {error.strerror}") from error
        return self._scratch

    @functools.cached_property
    def archive(self) -> Archive:
        """One for all analyses, so that they share its room in memory."""
        self.callback((archive := Archive(self.scratch)).close)
        return archive

    def cluster(self) -> Workers | None:
        """A remote executor's workers, which start before the source is read."""
        if self._cluster is None and self.analysis.executor.remote:
            self._cluster = self._start(small=False, keep=_USUAL_SHELVES)
        return self._cluster

    @property
    def _exchange(self) -> Exchange | None:
        """A scratch folder that the spec names is one that the workers share."""
        return None if self.analysis.executor.scratch else getattr(self.cluster(), "exchange", None)

    def open(self, data: Any) -> Table:
        """The spec's source, or the data frame that takes its place."""
        self.in_memory = data is not None and not cluster_engine(data)
        return open_table(self.analysis, data, self.scratch, self._hold(data) if cluster_engine(data) else None)

    def _hold(self, frame: Any) -> int | None:
        """Keep a distributed frame's partitions on the workers, if they can; returns their number."""
        self.cluster()
        if self._exchange is None or cluster_engine(frame) != self.analysis.executor.kind:
            return None
        count, self._frames = self._exchange.hold(frame)
        return count

    def for_a_pass(self) -> "Session":
        """It has this one's cluster, and rows and local workers that go when the pass is over."""
        cluster, own = self.cluster(), Session(self.analysis, progress=self._progress)
        own._cluster, own._frames = cluster, self._frames
        return own

    def _readers(self) -> InSharedFolder | OnWorkers | None:
        if self._exchange:
            return OnWorkers(exchange=self._exchange, frames=self._frames)
        return InSharedFolder(folder=self.scratch, workers=workers) if (workers := self.cluster()) else None

    def _start(self, *, small: bool, keep: int) -> Workers:
        """Of a stated `memory`, half is for kept partitions and half for the fits in progress."""
        executor = self.analysis.executor
        with self.analysis.blaming("executor"):
            stated = executor.memory_bytes
            return self.enter_context(executor.start(small=small, keep=keep if stated is None else stated // 2))

    @contextlib.contextmanager
    def bar(self, label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
        if not self._progress:
            yield lambda done: None
            return
        from tqdm import tqdm

        with tqdm(
            desc=label,
            total=total,
            unit=f" {unit}",
            unit_scale=unit == "rows",
            leave=False,
            delay=0.3,
            file=sys.stderr,
        ) as bar:
            yield bar.update

    @functools.cached_property
    def _room(self) -> int:
        return (self.analysis.executor.memory_bytes or usable_memory().available) // 4

    @contextlib.contextmanager
    def ingest(self, table: Table, *, in_memory: bool, in_kernels: bool = False) -> Iterator[Ingest]:
        workers, room = self.cluster(), self._room if in_memory else min(self._room, _SMALL_JOB)
        with self.bar("reading", table.rows, "rows") as advance:
            # Processes would have to be sent the rows that are in memory, in every round.
            keeps = _suit_threads(in_kernels=in_kernels)
            readers = self._readers() or Here(folder=self.scratch, room=room, keeps=keeps, advance=advance)
            yield Ingest(table, readers, workers.count if workers else 1)

    def workers(self, references: References, *, in_memory: bool, in_kernels: bool) -> Workers:
        """A table that is `in_memory` already may as well stay prepared between rounds."""
        usual = min(_USUAL_SHELVES, _ROWS_AND_SHELVES - references.bytes_held)
        small = references.in_memory or _suit_threads(in_kernels=in_kernels)
        return self.cluster() or self._start(
            small=small, keep=self._room if in_memory and references.in_memory else usual
        )


def _suit_threads(*, in_kernels: bool) -> bool:
    """A few threads run kernels as well as processes do."""
    return in_kernels and usable_cores() <= _FEW_CORES
