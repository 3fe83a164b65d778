"""What runs inside a worker, whichever executor started it."""

import contextlib
import functools
import logging
import logging.handlers
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
from threadpoolctl import threadpool_limits

from metafw import RunError, Shelf
from metafw.foundation.allocator import collect_garbage_seldom, reuse_freed_memory
from metafw.text import without_credentials
from metafw_plugins.executors.blas import ONE_THREAD, one_thread

_shelves: dict[str, Shelf] = {}


def run_on_cluster(task: bytes, run: str, budget: int, item: Any, *beside: Any) -> tuple[bool, Any]:
    """(succeeded, output or error). A cluster's workers outlive a task, so the shelf is kept by run."""
    with one_thread():
        return attempt(lambda: pickle.loads(task)(item, _shelves.setdefault(run, Shelf(budget)), *beside))


def forget(run: str) -> None:
    _shelves.pop(run, None)


def attempt(call: Callable[[], Any]) -> tuple[bool, Any]:
    try:
        return True, call()
    except Exception as error:
        trace = without_credentials("In the worker:\n" + traceback.format_exc())
        try:
            sendable = pickle.loads(pickle.dumps(error))
        except Exception:
            sendable = RunError(f"{type(error).__name__}: {error}")
        sendable.add_note(trace)
        return False, sendable


def serve(connection: Connection, budget: int, parent: int, log_level: int, relay: logging.Handler | None) -> None:
    """A pool's worker. A forked one logs through `relay`, and a spawned one through its connection."""
    _leave_signals_to_parent()
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)
    reuse_freed_memory()
    collect_garbage_seldom()
    outbox: Any = _Outbox(connection)
    _log_only_to(relay or logging.handlers.QueueHandler(outbox), log_level)
    shelf, load = Shelf(budget), functools.lru_cache(1)(pickle.loads)

    def perform(task: bytes, item: bytes) -> bytes:
        return bytes(cloudpickle.dumps((True, load(task)(pickle.loads(item), shelf))))

    task = b""
    with contextlib.suppress(EOFError, OSError):
        while message := connection.recv():
            task = message[0] or task
            for item in message[1]:
                succeeded, outcome = attempt(functools.partial(perform, task, item))
                # The worker will be killed rather than exit, so what a mapper printed is written now.
                print(end="", flush=True)
                outbox.send(outcome if succeeded else pickle.dumps((False, outcome)))


@contextlib.contextmanager
def shielded_from_ctrl_c() -> Iterator[None]:
    """Threads and processes that start here do not get SIGINT, even while they import their modules."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    # Starting the tracker would lift the block.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _leave_signals_to_parent() -> None:
    """Ctrl-C and a hang-up reach the whole process group; the parent answers them, and stops the workers."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for name in ("SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)


def _log_only_to(handler: logging.Handler, level: int) -> None:
    """A forked worker has copies of the parent's handlers, which would write each record a second time."""
    for logger in logging.root.manager.loggerDict.values():
        if isinstance(logger, logging.Logger) and not all(type(h) is logging.NullHandler for h in logger.handlers):
            logger.handlers, logger.propagate = [], True
    logging.root.handlers = [handler]
    logging.root.setLevel(level)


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
