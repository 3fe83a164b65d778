"""What one run holds while it lasts: scratch space, workers, and the partitions they work on."""

import contextlib
import functools
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
from threadpoolctl import threadpool_limits

from metafw.contracts.capabilities import Describes
from metafw.contracts.executor import Exchange, Workers
from metafw.contracts.pooling import Evaluates, Surveys
from metafw.contracts.rounds import Question, answered
from metafw.contracts.summary import Summary
from metafw.data.ingest import Ingest, Ingested
from metafw.data.readers import Here, InSharedFolder, OnWorkers
from metafw.data.what_ifs import await_levels, with_what_ifs
from metafw.engine.catalogue import Catalogued, catalogue_of
from metafw.engine.plan import Plan, cluster_engine
from metafw.engine.rounds import Round
from metafw.engine.tasks import Items, Tasks
from metafw.errors import InputError, OptionError, counted, listed, quoted
from metafw.foundation.machine import usable_memory
from metafw.spec.model import Analysis

T = TypeVar("T")

# Up to this many bytes of compact rows, a file's job needs neither the disk nor processes.
_SMALL_JOB = 192 * 2**20
_USUAL_SHELVES = 512 * 2**20
_MOST_DESCRIBED_ROWS = 500_000


class Session(contextlib.ExitStack):
    """Leaving it, for whatever reason, stops the workers and then removes the scratch folder."""

    def __init__(self, analysis: Analysis, *, progress: bool = False) -> None:
        super().__init__()
        self.analysis, self._progress = analysis, progress
        self._scratch: Path | None = None
        self._cluster: Workers | None = None
        self._frames: Any = None
        self.callback(self._remove_scratch)
        # With one BLAS thread everywhere, sums are taken in the same order under every executor.
        self.enter_context(threadpool_limits(1))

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

    def cluster(self) -> Workers | None:
        """A remote executor's workers, which start before the source is read."""
        if self._cluster is None and self.analysis.executor.remote:
            self._cluster = self._start(small=False, keep=_USUAL_SHELVES)
        return self._cluster

    @property
    def _exchange(self) -> Exchange | None:
        """A scratch folder that the spec names is one that the workers share."""
        return None if self.analysis.executor.scratch else getattr(self.cluster(), "exchange", None)

    def hold(self, frame: Any) -> int | None:
        """Keep a distributed frame's partitions on the workers, if they can; returns their number."""
        if self._exchange is None or cluster_engine(frame) != self.analysis.executor.kind:
            return None
        count, self._frames = self._exchange.hold(frame)
        return count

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

    def load(
        self,
        plan: Plan,
        wanted: frozenset[str],
        *,
        in_memory: bool = False,
        levels: Callable[[Ingested], Mapping[str, Sequence[str]]] = lambda ingested: {},
    ) -> "Loaded":
        """Read the source into partitions, and start the workers.

        An `in_memory` table stays there if it fits. `levels` gives any that were agreed with other sites.
        """
        workers = self.cluster()
        room = (self.analysis.executor.memory_bytes or usable_memory().available) // 4
        with self.analysis.blaming("mapper"), self.bar("reading", plan.table.rows, "rows") as advance:
            readers = self._readers() or Here(
                folder=self.scratch, room=room if in_memory else min(room, _SMALL_JOB), advance=advance
            )
            ingest = Ingest(plan.table, readers, workers.count if workers else 1)
            ingested = ingest.run(with_what_ifs(plan.recipe, {}))
            catalogued = catalogue_of(self.analysis, ingested, wanted, agreed := levels(ingested))
            if await_levels(plan.recipe, found := catalogued.catalogue.schema.levels):
                ingested = ingest.run(with_what_ifs(plan.recipe, found))
                catalogued = catalogue_of(self.analysis, ingested, wanted, agreed)
        if (workers := ingested.workers or workers) is None:
            # Rows that are in memory already may as well stay prepared between rounds.
            small = ingested.references.in_memory
            workers = self._start(small=small, keep=room if in_memory and small else _USUAL_SHELVES)
        mapper = self.analysis.mapper
        asked_again = bool(Evaluates.of(mapper) or mapper.questions or self.analysis.reducer.questions)
        tasks = Tasks(mapper, catalogued.catalogue, asked_again)
        loaded = Loaded(session=self, ingested=ingested, catalogued=catalogued, workers=workers, tasks=tasks)
        with self.analysis.blaming("partitioner"):
            loaded.check_memory()
            cluster = ingested.recipe.needs.cluster
            if cluster and len(loaded.names) > 1 and not plan.analysis.partitioner.keeps_together(cluster):
                loaded.check_clusters(cluster)
        with self.analysis.blaming("mapper"):
            return loaded.surveyed()


@attrs.frozen(eq=False)
class Loaded:
    session: Session
    ingested: Ingested
    catalogued: Catalogued
    workers: Workers
    tasks: Tasks

    @property
    def names(self) -> tuple[str, ...]:
        return self.ingested.references.names

    def surveyed(self) -> "Loaded":
        """With the constants that the mapper needs before it can prepare a partition."""
        if not (mapper := Surveys.of(self.tasks.mapper)):
            return self

        catalogue = self.tasks.catalogue
        schema = attrs.evolve(catalogue.schema, constants=answered(mapper.survey(), self.survey))
        return attrs.evolve(self, tasks=attrs.evolve(self.tasks, catalogue=attrs.evolve(catalogue, schema=schema)))

    def survey(self, question: Question[Any]) -> Iterator[Any]:
        """Answers from the partitions as they are stored."""
        return self._map("surveying", functools.partial(self.tasks.survey, question), range(len(self.names)))

    def fit(self, first: int = 0) -> Iterator[Summary]:
        return self._map("fitting", self.tasks.fit, range(first, len(self.names)))

    def fit_and_answer(self, question: Question[Any]) -> Iterator[tuple[Summary, Any]]:
        return self._map("fitting", functools.partial(self.tasks.fit_and_answer, question), range(len(self.names)))

    def answers(self, current: Round, first: int = 0) -> Iterator[Any]:
        # A task is sent once to each worker and an item once for each partition, so a shared question goes in the task.
        task, own = functools.partial(self.tasks.answer, current.questions[0]), len(current.distinct) > 1
        positions = range(first, len(self.names))
        return self._map(f"round {current.number}", task, positions, current.questions if own else None)

    def inspect(self, measure: Callable[[Any, Any], T]) -> Iterator[T]:
        """What `measure` makes of the mapper and each prepared partition."""
        return self._map("checking", functools.partial(self.tasks.inspect, measure), range(len(self.names)))

    def describe(self) -> Mapping[str, Any]:
        """The mapper's description of the largest partition that is quick to load again."""
        if not Describes.of(self.tasks.mapper):
            return {}
        rows = self.ingested.references.rows
        k = int(np.argmax(np.where(rows <= _MOST_DESCRIBED_ROWS, rows, -rows)))
        (described,) = self._map("describing", self.tasks.describe, range(k, k + 1))
        return {**described, "described_partition": self.names[k]}

    def _map(
        self,
        label: str,
        task: Callable[..., Any],
        positions: range,
        questions: Sequence[Question[Any]] | None = None,
    ) -> Iterator[Any]:
        with self.session.bar(label, len(positions), "partitions") as advance:
            for output in self.workers.map(task, Items(self.ingested.references, positions, questions)):
                advance(1)
                yield output

    def check_memory(self) -> None:
        executor, references, catalogue = (
            self.session.analysis.executor,
            self.ingested.references,
            self.tasks.catalogue,
        )
        budget = executor.memory_bytes or (None if executor.remote else usable_memory().total)
        row_bytes = references.row_bytes + self.tasks.mapper.working_bytes(catalogue.layout, len(catalogue.slots))
        at_once = np.sort(references.rows)[-self.workers.count :]
        if budget is not None and int(at_once.sum()) * row_bytes > budget:
            largest = int(references.rows.argmax())
            alone = _size(at_once[-1] * row_bytes)
            found = f"partition {self.names[largest]} has {counted(at_once[-1], 'row')} and needs about {alone}"
            together = (
                f", or {_size(at_once.sum() * row_bytes)} with {len(at_once)} fitted at once"
                if len(at_once) > 1
                else ""
            )
            remedy = "use more partitions (partitioner.count or size), fewer workers, or more executor.memory"
            raise OptionError("executor.memory", f"{found}{together}, but there is {_size(budget)}; {remedy}")

    def check_clusters(self, cluster: str) -> None:
        keys = list(
            self._map(
                "checking clusters",
                functools.partial(self.tasks.distinct_keys, cluster),
                range(len(self.names)),
            )
        )
        distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
        if len(split := distinct[counts > 1]):
            homes = [name for name, own in zip(self.names, keys, strict=True) if split[0] in own]
            analysis = self.session.analysis
            by = listed(quoted(name) for names in analysis.partitioner.columns().values() for name in names)
            problem = (
                f"{counted(len(split), 'cluster')} of {quoted(cluster)} span partitions"
                f" by {by or analysis.partitioner.kind}"
                f" (one is in {listed(homes, 4)}); each must stay whole, so partition at random by {cluster}"
            )
            raise InputError(analysis.origin.message(("partitioner", "by") if by else ("partitioner",), problem))


def _size(size: float) -> str:
    return next(
        f"{size / scale:,.1f} {unit}"
        for unit, scale in [("GB", 1e9), ("MB", 1e6), ("kB", 1e3)]
        if size >= scale or unit == "kB"
    )
