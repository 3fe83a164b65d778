"""Executors for one machine."""

import contextlib
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Literal, TypeVar

import attrs

import metafw
from metafw import Shelf, Workers
from metafw.foundation.machine import usable_cores

Item = TypeVar("Item")
Output = TypeVar("Output")

# Items for each thread in a trial, and how many times that many make one worth while.
_TRIAL, _TRIALS_WORTH = 8, 16
# Seconds. After a map that was over so soon, the next begins without threads.
_BRIEF = 0.012


@metafw.plugin
class Serial(metafw.Executor):
    """Run every task in this process, one after another."""

    kind = "serial"

    workers: Literal[1] = metafw.option("There is always one.", default=1)

    @contextlib.contextmanager
    def start(self, *, small: bool, keep: int) -> Iterator[Workers]:
        yield _Threads(1, Shelf(keep))


@metafw.plugin
class Process(metafw.Executor):
    """Run tasks in worker processes. A job that fits in memory uses threads, unless an option asks for processes."""

    kind = "process"

    workers: int | None = metafw.option("How many. Default: one per core.", default=None, minimum=1, maximum=1024)
    start_method: Literal["spawn", "fork"] | None = metafw.option("How workers start. Default: spawn.", default=None)

    def problems(self) -> Iterator[metafw.OptionError]:
        yield from super().problems()
        if self.start_method == "fork" and not hasattr(os, "fork"):
            yield metafw.OptionError("start_method", "this system cannot fork; use spawn")

    @contextlib.contextmanager
    def start(self, *, small: bool, keep: int) -> Iterator[Workers]:
        count = self.workers or usable_cores()
        if small and self.workers is None and self.start_method is None:
            yield _Threads(count, Shelf(keep))
            return
        from metafw_plugins.executors.pool import Pool

        with contextlib.closing(Pool(count, keep // count, fork=self.start_method == "fork")) as pool:
            yield pool


@attrs.define
class _Threads:
    """The kernels release the GIL, so threads use the cores without copying any rows.

    Short tasks are mostly Python, and then threads only wait for each other.
    """

    count: int
    shelf: Shelf
    _last_was_brief: bool = False

    def map(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item]) -> Iterator[Output]:
        start, done = time.perf_counter(), 0
        while self._last_was_brief and done < len(items) and time.perf_counter() - start < _BRIEF:
            yield task(items[done], self.shelf)
            done += 1
        for output in self._quickest(task, items, range(done, len(items))):
            self._last_was_brief = time.perf_counter() - start < _BRIEF
            yield output

    def _quickest(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item], at: range) -> Iterator[Output]:
        """Where there are many items, both ways are tried."""
        trial = _TRIAL * self.count
        if len(at) < _TRIALS_WORTH * trial:
            yield from self._together(task, items, at)
            return
        start = time.perf_counter()
        yield from self._together(task, items, at[:trial])
        middle = time.perf_counter()
        yield from self._alone(task, items, at[trial : trial + _TRIAL])
        quicker = self._alone if (time.perf_counter() - middle) * self.count < middle - start else self._together
        yield from quicker(task, items, at[trial + _TRIAL :])

    def _alone(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item], at: range) -> Iterator[Output]:
        return (task(items[k], self.shelf) for k in at)

    def _together(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item], at: range) -> Iterator[Output]:
        if self.count == 1 or len(at) <= 1:
            yield from self._alone(task, items, at)
            return
        threads, pending = ThreadPoolExecutor(self.count), deque[Future[Output]]()
        try:
            for k in at:
                pending.append(threads.submit(task, items[k], self.shelf))
                if len(pending) > 8 * self.count:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
