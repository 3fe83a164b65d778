"""Executors: where tasks run."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Protocol, TypeVar

from metafw.contracts.options import Plugin, option, plugin
from metafw.errors import OptionError, quoted

Item = TypeVar("Item")
Output = TypeVar("Output")

_SIZE = re.compile(r"\s*(\d+(?:\.\d*)?)\s*([kmgt])(i?)b?\s*", re.IGNORECASE)


class Shelf:
    """What one worker keeps between rounds.

    Rounds visit the partitions in a cycle, so keeping the first that fit beats any rule of eviction.
    """

    def __init__(self, budget: int) -> None:
        self._budget = self._room = budget
        self._kept: dict[Hashable, Any] = {}
        self._table: Hashable = None

    def turn_to(self, table: Hashable) -> None:
        """What was kept of another stored table is of no more use."""
        if table != self._table:
            self._table, self._kept, self._room = table, {}, self._budget

    def get(self, key: Hashable) -> Any:
        return self._kept.get(key)

    def offer(self, key: Hashable, value: Any, size: int) -> None:
        if size <= self._room and key not in self._kept:
            self._room -= size
            self._kept[key] = value


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many tasks run at once."""

    def map(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item]) -> Iterator[Output]:
        """The outputs in the items' order. `str(item)` names an item in an error.

        An item should go to the worker that had one of that name before, whose shelf may hold it.
        """


class Exchange(Protocol):
    """Values that stay on a cluster's workers, one for each position. The engine makes a lost one again.

    Workers that have one as their `exchange` need no shared folder.
    """

    def hold(self, frame: Any) -> tuple[int, Any]:
        """The number of a distributed data frame's partitions, and those: pandas frames, or lists of Arrow streams."""

    def keep(
        self, task: Callable[[Item, Any], tuple[Output, Any]], items: Sequence[Item], held: Any
    ) -> tuple[list[Output], Any]:
        """The task gets each item with its position's value, if any are `held`. It gives an output and a new value."""

    def regroup(
        self,
        held: Any,
        items: Sequence[Item],
        split: Callable[[Item, Any], list[Any]],
        gather: Callable[[list[Any]], Any],
        count: int,
    ) -> Any:
        """Each value is split into `count` parts, and new value k is gathered from all the k-th parts, in order."""

    def map_beside(
        self, task: Callable[[Item, Shelf, Any], Output], items: Sequence[Item], held: Any, places: Sequence[int]
    ) -> Iterator[Output]:
        """As `Workers.map`, with the value at each item's place; None if none are `held`."""


@plugin
class Executor(Plugin, ABC):
    """A `remote` executor's workers read the source themselves. Without an `Exchange` they share the scratch folder."""

    remote: ClassVar[bool] = False

    memory: str | None = option('The memory for partitions, over all workers, such as "4GB".', default=None)
    scratch: str | None = option(
        "The folder for spilled rows, which a cluster must then share. Default: the temporary folder.", default=None
    )

    def problems(self) -> Iterator[OptionError]:
        if self.memory is not None and not _SIZE.fullmatch(self.memory):
            yield OptionError("memory", f'{quoted(self.memory)} is not a size with a unit, such as "500MB" or "4GB"')

    @property
    def memory_bytes(self) -> int | None:
        if self.memory is None or not (match := _SIZE.fullmatch(self.memory)):
            return None
        number, prefix, binary = match.groups()
        return int(float(number) * (1024 if binary else 1000) ** (1 + "kmgt".index(prefix.lower())))

    @abstractmethod
    def start(self, *, small: bool, keep: int) -> AbstractContextManager[Workers]:
        """Start the workers, each with one BLAS thread.

        `small` says that threads would do, as when all rows are in this process's memory. `keep` is the bytes that
        the workers' shelves may hold between them.
        """
