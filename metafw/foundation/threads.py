"""Threads for reading. polars and the kernels release the GIL."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

from metafw.foundation.machine import usable_cores

Item = TypeVar("Item")
Output = TypeVar("Output")

# For shorter columns the threads mostly wait for each other, and for the stages before and after.
_LONG = 500_000
_THREADS = 3
# Each holds an item of some tens of megabytes, and one thread must keep them all supplied.
_MOST_MAPPING = 8
# Seconds. A small file is over sooner, and threads would double its time.
_WORTH_A_THREAD = 0.02


def each_column(work: Callable[[Item], Output], columns: Iterable[Item], rows: int) -> list[Output]:
    """The outputs, and any first error, are those of a plain loop."""
    if rows < _LONG:
        return [work(column) for column in columns]
    with ThreadPoolExecutor(_THREADS) as threads:
        return list(threads.map(work, columns))


def prefetched(items: Iterator[Item], ahead: int = 1) -> Generator[Item, None, None]:
    """Make up to `ahead` more items while this one is used."""
    with ThreadPoolExecutor(1) as thread:
        following = deque(thread.submit(next, items, None) for _ in range(ahead))
        while (item := following.popleft().result()) is not None:
            following.append(thread.submit(next, items, None))
            yield item


def _after(leading: deque[Item], items: Iterator[Item]) -> Iterator[Item]:
    """It lets go of each of the `leading` items, which are large."""
    while leading:
        yield leading.popleft()
    yield from items


def mapped(work: Callable[[Item], Output], items: Iterator[Item]) -> Generator[tuple[Item, Output], None, None]:
    """Each item with its output, made on several threads. The order, and any first error, are those of a plain loop."""
    leading = deque(itertools.islice(items, 1))
    try:
        leading.extend(itertools.islice(items, 1))
    except Exception:
        yield from ((item, work(item)) for item in leading)
        raise
    if len(leading) < 2:
        yield from ((item, work(item)) for item in leading)
        return
    count, items = min(usable_cores(), _MOST_MAPPING), _after(leading, items)
    with ThreadPoolExecutor(count) as threads:
        started = ((item, threads.submit(work, item)) for item in items)
        with closing(prefetched(started, ahead=count)) as ahead:
            yield from ((item, output.result()) for item, output in ahead)


@contextmanager
def behind() -> Iterator[Callable[..., None]]:
    """Gives a way to make a call on another thread. Each waits for the one before, and raises that one's error."""
    latest: list[Future[object]] = []
    start = time.perf_counter()

    def later(work: Callable[..., object], *arguments: object) -> None:
        if latest:
            latest.pop().result()
        if time.perf_counter() - start < _WORTH_A_THREAD:
            work(*arguments)
        else:
            latest.append(thread.submit(work, *arguments))

    with ThreadPoolExecutor(1) as thread:
        yield later
        for call in latest:
            call.result()
