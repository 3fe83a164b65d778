"""A pool of processes that keeps each item with its worker, and replaces a worker that dies.

`multiprocessing.Pool` does neither: it hangs when a worker is killed.
"""

import contextlib
import logging
import multiprocessing
import os
import signal
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import attrs
import cloudpickle

from metafw import RunError, Shelf
from metafw_plugins.executors.worker import ONE_THREAD, serve

Item = TypeVar("Item")
Output = TypeVar("Output")

_ATTEMPTS = 3
# Outputs that wait for an earlier one are held in memory, so workers may run only this far ahead.
_AHEAD = 32

log = logging.getLogger("metafw.pool")


@attrs.define(eq=False)
class _Worker:
    process: Any
    connection: Connection
    task: bytes | None = None
    position: int | None = None


class Pool:
    def __init__(self, count: int, budget: int, *, fork: bool) -> None:
        self.count, self._budget, self._fork = count, budget, fork
        self._workers: dict[int, _Worker] = {}
        self._homes: dict[str, int] = {}
        self._cleanup = contextlib.ExitStack()
        if fork:
            self._cleanup.enter_context(_logs_through_parent())

    def close(self) -> None:
        with self._cleanup:
            for slot in list(self._workers):
                self._retire(slot)

    def map(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item]) -> Iterator[Output]:
        # A map that was abandoned half way may have left a task running.
        for slot in [slot for slot, worker in self._workers.items() if worker.position is not None]:
            self._retire(slot)
        pickled, deaths = cloudpickle.dumps(task), Counter[int]()
        waiting: deque[tuple[int, Item]] = deque()
        outputs: dict[int, Output] = {}
        queued = 0
        for position in range(len(items)):
            while position not in outputs:
                limit = min(position + _AHEAD * self.count, len(items))
                waiting.extend((k, items[k]) for k in range(queued, limit))
                queued = limit
                self._hand_out(pickled, waiting)
                for k in self._collect(outputs, items, deaths):
                    waiting.appendleft((k, items[k]))
            yield outputs.pop(position)

    def _hand_out(self, task: bytes, waiting: deque[tuple[int, Any]]) -> None:
        """An idle worker takes an item that it has had before or that nobody has; failing that, another's last."""
        idle = [slot for slot in range(self.count) if slot not in self._workers or self._workers[slot].position is None]
        # All are started before any is written to, so that they import their modules at the same time.
        for slot in idle[: len(waiting)]:
            self._workers[slot] = self._workers.get(slot) or self._spawn()
        for slot in idle:
            if not waiting or slot not in self._workers:
                continue
            own = (k for k, (_, item) in enumerate(waiting) if self._homes.get(str(item), slot) == slot)
            if (chosen := next(own, None)) is None and len(waiting) < 2 * self.count and slot in self._homes.values():
                continue
            position, item = waiting[-1 if chosen is None else chosen]
            del waiting[-1 if chosen is None else chosen]
            self._homes.setdefault(str(item), slot)
            worker = self._workers[slot]
            message, worker.task, worker.position = (
                (None if worker.task is task else task, item),
                task,
                position,
            )
            with contextlib.suppress(OSError):  # A worker that has died is noticed when its output is awaited.
                worker.connection.send(message)

    def _collect(self, outputs: dict[int, Any], items: Sequence[Any], deaths: Counter[int]) -> Iterator[int]:
        """Wait for some outputs, and yield the positions whose worker died."""
        busy = {slot: worker for slot, worker in self._workers.items() if worker.position is not None}
        ready = wait([worker.connection for worker in busy.values()], timeout=1.0)
        for slot, worker in busy.items():
            if worker.position is None or (worker.connection not in ready and worker.process.is_alive()):
                continue
            try:
                if not worker.connection.poll():
                    raise EOFError
                message = worker.connection.recv()
            except (EOFError, OSError):
                deaths[worker.position] += 1
                self._mourn(self._retire(slot), str(items[worker.position]), deaths[worker.position])
                yield worker.position
                continue
            if isinstance(message, logging.LogRecord):
                if (logger := logging.getLogger(message.name)).isEnabledFor(message.levelno):
                    logger.handle(message)
            elif message[0]:
                outputs[worker.position], worker.position = message[1], None
            else:
                raise message[1]

    def _mourn(self, exit_code: int, item: str, deaths: int) -> None:
        cause = f"signal {-exit_code}" if exit_code < 0 else f"exit status {exit_code}"
        if deaths >= _ATTEMPTS:
            remedy = "if memory ran out, use smaller partitions or fewer workers"
            raise RunError(f"{item} killed its worker {deaths} times ({cause}); {remedy}")
        log.warning("A worker died (%s) on %s; trying again with a new one.", cause, item)

    def _spawn(self) -> _Worker:
        ours, theirs = multiprocessing.Pipe()
        levels = [getattr(logger, "level", 0) for logger in [logging.root, *logging.root.manager.loggerDict.values()]]
        arguments = (
            theirs,
            self._budget,
            os.getpid(),
            None if self._fork else min(filter(None, levels), default=0),
        )
        if self._fork:
            process: Any = multiprocessing.get_context("fork").Process(target=serve, args=arguments, daemon=True)
        else:
            # loky's spawn does not import the main script again, so the script needs no `__main__` guard.
            from loky.backend.context import get_context

            process = get_context("loky").Process(target=serve, args=arguments, daemon=True, env=ONE_THREAD)
        with warnings.catch_warnings():
            # Python and polars warn against forking a process with threads; the workers never touch polars.
            warnings.filterwarnings("ignore", message=".*fork")
            process.start()
        theirs.close()
        return _Worker(process, ours)

    def _retire(self, slot: int) -> int:
        worker = self._workers.pop(slot)
        self._homes = {item: home for item, home in self._homes.items() if home != slot}
        # Forked workers send log records through a queue, which only a clean exit flushes.
        if self._fork and worker.position is None:
            with contextlib.suppress(OSError):
                worker.connection.send(None)
            worker.process.join(2)
        if worker.process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.kill(worker.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        worker.process.join()
        worker.connection.close()
        return int(worker.process.exitcode)


@contextlib.contextmanager
def _logs_through_parent() -> Iterator[None]:
    """Have forked workers' records written by the parent's handlers, rather than by copies of them."""
    from multiprocessing_logging import MultiProcessingHandler

    handlers = logging.root.handlers
    relay = MultiProcessingHandler("metafw-workers", sub_handler=_Relay(handlers))
    logging.root.handlers = [relay]
    try:
        yield
    finally:
        logging.root.handlers = handlers
        relay.close()


class _Relay(logging.Handler):
    """Stands between multiprocessing-logging and the user's handlers, which it would otherwise close."""

    def __init__(self, handlers: list[logging.Handler]) -> None:
        super().__init__()
        self._handlers = handlers or [logging.lastResort or logging.NullHandler()]

    def emit(self, record: logging.LogRecord) -> None:
        for handler in self._handlers:
            if record.levelno >= handler.level:
                handler.handle(record)
