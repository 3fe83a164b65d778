"""What runs inside a worker, whichever executor started it."""

import functools
import logging
import logging.handlers
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from metafw import RunError, Shelf

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)

_shelves: dict[str, Shelf] = {}


@functools.cache
def _limit_threads() -> None:
    """The limit reaches the BLAS libraries that are loaded, and the variables those that load later."""
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)


def run_on_cluster(task: bytes, run: str, budget: int, item: Any) -> tuple[bool, Any]:
    """(succeeded, output or error). A cluster's workers outlive a task, so the shelf is kept by run."""
    _limit_threads()
    return attempt(lambda: pickle.loads(task)(item, _shelves.setdefault(run, Shelf(budget))))


def forget(run: str) -> None:
    _shelves.pop(run, None)


def attempt(call: Callable[[], Any]) -> tuple[bool, Any]:
    try:
        return True, call()
    except Exception as error:
        trace = "In the worker:\n" + traceback.format_exc()
        try:
            sendable = pickle.loads(pickle.dumps(error))
        except Exception:
            sendable = RunError(f"{type(error).__name__}: {error}")
        sendable.add_note(trace)
        return False, sendable


def serve(connection: Connection, budget: int, parent: int, log_level: int | None) -> None:
    """A pool's worker. `log_level` is None after a fork, where the parent's handlers are inherited."""
    # Ctrl-C reaches the whole process group; the parent answers it, and stops the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    _limit_threads()
    outbox: Any = _Outbox(connection)
    shelf, task = Shelf(budget), None
    if log_level is not None:
        logging.basicConfig(
            level=log_level,
            format="%(message)s",
            handlers=[logging.handlers.QueueHandler(outbox)],
            force=True,
        )

    def perform(new_task: bytes | None, item: Any) -> bytes:
        nonlocal task
        task = task if new_task is None else pickle.loads(new_task)
        assert task is not None
        return pickle.dumps((True, task(item, shelf)), pickle.HIGHEST_PROTOCOL)

    while True:
        try:
            message = connection.recv()
        except (EOFError, OSError):
            return
        if message is None:
            return
        succeeded, outcome = attempt(functools.partial(perform, *message))
        sys.stdout.flush()
        outbox.send(outcome if succeeded else pickle.dumps((False, outcome)))


class _Outbox:
    """Outputs and log records share the pipe, so a task's records arrive before its output."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._lock = connection, threading.Lock()

    def send(self, message: bytes) -> None:
        with self._lock:
            self._connection.send_bytes(message)

    def put_nowait(self, record: logging.LogRecord) -> None:
        self.send(pickle.dumps(record))


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
