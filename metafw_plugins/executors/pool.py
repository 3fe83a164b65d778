"""A pool of processes that keeps each item with its worker, and replaces a worker that dies.

`multiprocessing.Pool` does neither: it hangs when a worker is killed.
"""

import contextlib
import itertools
import logging
import multiprocessing
import os
import signal
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import attrs
import cloudpickle

from metafw import RunError, Shelf
from metafw_plugins.executors.blas import ONE_THREAD
from metafw_plugins.executors.worker import serve, shielded_from_ctrl_c

Item = TypeVar("Item")
Output = TypeVar("Output")

_ATTEMPTS = 3
# Outputs that wait for an earlier one are held in memory, so workers may run only this far ahead.
_AHEAD = 32
# Seconds that an idle worker leaves an item to the busy worker that has it prepared.
_PATIENCE = 0.2
# Quick items go to a worker in batches of about this many seconds, so that it does not wait for each.
_BATCH_SECONDS, _LARGEST_BATCH = 0.05, _AHEAD // 2

log = logging.getLogger("metafw.pool")


@attrs.define(eq=False)
class _Worker:
    """It answers for its `positions` in order. `since` is when it last finished an item of its own."""

    process: Any
    connection: Connection
    task: bytes | None = None
    positions: deque[int] = attrs.field(factory=deque)
    since: float = 0.0
    helping: bool = False


@attrs.define(eq=False)
class _Job:
    """One map. `waiting` and `outputs` are by position."""

    task: bytes
    items: Sequence[Any]
    began: float = attrs.field(factory=time.monotonic)
    waiting: dict[int, Any] = attrs.field(factory=dict)
    outputs: dict[int, Any] = attrs.field(factory=dict)
    deaths: Counter[int] = attrs.field(factory=Counter)
    finished: int = 0

    def batch_size(self, workers: int) -> int:
        """By the pace so far. Towards the end batches shrink, so that the workers finish together."""
        quick = _BATCH_SECONDS * self.finished / workers / max(time.monotonic() - self.began, 1e-6)
        return max(min(int(quick), _LARGEST_BATCH, (len(self.items) - self.finished) // (2 * workers)), 1)


class Pool:
    def __init__(self, count: int, budget: int, *, fork: bool) -> None:
        self.count, self._budget = count, budget
        self._workers: list[_Worker] = []
        self._homes: dict[str, _Worker] = {}
        self._relay: logging.Handler | None = None
        if fork:
            from multiprocessing_logging import MultiProcessingHandler

            self._relay = MultiProcessingHandler("metafw-workers", sub_handler=_ToLoggers())

    def close(self) -> None:
        with contextlib.ExitStack() as stack:
            if self._relay:
                stack.callback(self._relay.close)
            for worker in self._workers:
                stack.callback(self._retire, worker)

    def map(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item]) -> Iterator[Output]:
        # A map that was abandoned half way may have left a task running, and a worker may have died while idle.
        for worker in [w for w in self._workers if w.positions or not w.process.is_alive()]:
            self._retire(worker)
        job, queued = _Job(cloudpickle.dumps(task), items), 0
        for position in range(len(items)):
            limit = min(position + _AHEAD * self.count, len(items))
            job.waiting.update((k, items[k]) for k in range(queued, limit))
            queued = limit
            # Workers get their next items before an output is passed on, since using it may take a while.
            self._hand_out(job)
            while position not in job.outputs:
                self._collect(job)
                self._hand_out(job)
            yield job.outputs.pop(position)

    def _hand_out(self, job: _Job) -> None:
        """Every waiting item has no home or a living one, so some worker is always busy afterwards."""
        # All are started before any is written to, so that they import their modules at the same time.
        for _ in range(min(self.count - len(self._workers), len(job.waiting) - len(self._idle()))):
            self._spawn()
        for worker in self._idle():
            own = (k for k, item in job.waiting.items() if self._homes.get(str(item), worker) is worker)
            if positions := list(itertools.islice(own, job.batch_size(self.count))):
                self._send(job, positions, worker, helping=False)
        for worker in self._idle():
            if job.waiting and time.monotonic() - max(worker.since, job.began) > _PATIENCE:
                self._send(job, [max(job.waiting)], worker, helping=True)

    def _idle(self) -> list[_Worker]:
        return [worker for worker in self._workers if not worker.positions]

    def _send(self, job: _Job, positions: list[int], worker: _Worker, *, helping: bool) -> None:
        items = [job.waiting.pop(position) for position in positions]
        message = None if worker.task is job.task else job.task, [cloudpickle.dumps(item) for item in items]
        self._homes.update((str(item), worker) for item in items)
        worker.task, worker.positions, worker.helping = job.task, deque(positions), helping
        with contextlib.suppress(OSError):  # A worker that has died is noticed when its output is awaited.
            worker.connection.send(message)

    def _collect(self, job: _Job) -> None:
        busy = [worker for worker in self._workers if worker.positions]
        ready = wait([worker.connection for worker in busy], timeout=0.05)
        for worker in busy:
            # The pipe of a dead worker stays open if it had started a process of its own.
            if worker.connection in ready or not worker.process.is_alive():
                self._receive(job, worker)

    def _receive(self, job: _Job, worker: _Worker) -> None:
        try:
            message = worker.connection.recv() if worker.connection.poll() else None
        except (EOFError, OSError):
            message = None
        if message is None:
            self._retry(job, worker.positions, self._retire(worker))
        elif isinstance(message, logging.LogRecord):
            _ToLoggers().emit(message)
        else:
            (succeeded, outcome), position = message, worker.positions.popleft()
            if not succeeded:
                raise outcome
            job.outputs[position], worker.since = outcome, worker.since if worker.helping else time.monotonic()
            job.finished += 1

    def _retry(self, job: _Job, positions: Sequence[int], exit_code: int) -> None:
        """It was on the first of them."""
        item, cause = job.items[positions[0]], f"signal {-exit_code}" if exit_code < 0 else f"exit status {exit_code}"
        job.deaths[positions[0]] += 1
        if job.deaths[positions[0]] >= _ATTEMPTS:
            remedy = "if memory ran out, use smaller partitions or fewer workers"
            raise RunError(f"{item} killed its worker {_ATTEMPTS} times ({cause}); {remedy}")
        log.warning("A worker died (%s) on %s; trying again with a new one.", cause, str(item))
        job.waiting = {position: job.items[position] for position in positions} | job.waiting

    def _spawn(self) -> None:
        ours, theirs = multiprocessing.Pipe()
        arguments = theirs, self._budget, os.getpid(), _lowest_log_level(), self._relay
        if self._relay:
            process: Any = multiprocessing.get_context("fork").Process(target=serve, args=arguments, daemon=True)
        else:
            # loky's spawn does not import the main script again, so the script needs no `__main__` guard.
            from loky.backend import context, resource_tracker

            resource_tracker.ensure_running()
            process = context.get_context("loky").Process(target=serve, args=arguments, daemon=True, env=ONE_THREAD)
        with theirs, shielded_from_ctrl_c(), warnings.catch_warnings():
            # Python and polars warn against forking a process with threads; the workers never touch polars.
            warnings.filterwarnings("ignore", message=".*fork")
            process.start()
            self._workers.append(_Worker(process, ours))

    def _retire(self, worker: _Worker) -> int:
        # Forked workers send log records through a queue, which only a clean exit flushes.
        if self._relay and not worker.positions:
            with contextlib.suppress(OSError):
                worker.connection.send(None)
            worker.process.join(2)
        if worker.process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.kill(worker.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        worker.process.join()
        worker.connection.close()
        self._workers.remove(worker)
        self._homes = {item: home for item, home in self._homes.items() if home is not worker}
        return int(worker.process.exitcode)


def _lowest_log_level() -> int:
    levels = [getattr(logger, "level", 0) for logger in logging.root.manager.loggerDict.values()]
    return min([logging.root.level, *filter(None, levels)])


class _ToLoggers(logging.Handler):
    """Treats a worker's record as if it had been logged here."""

    def emit(self, record: logging.LogRecord) -> None:
        if (logger := logging.getLogger(record.name)).isEnabledFor(record.levelno):
            logger.handle(record)
