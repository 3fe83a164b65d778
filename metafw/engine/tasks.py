"""The tasks that workers run on a partition. This module does not import polars."""

import contextlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import attrs
import numpy as np

from metafw.arrays import Keys
from metafw.contracts.executor import Shelf
from metafw.contracts.mapper import Mapper
from metafw.contracts.summary import Evaluation, Request, Summary
from metafw.data.store import Catalogue, Reference, StoredPartition
from metafw.errors import MetafwError, RunError


@attrs.frozen(eq=False)
class Item:
    reference: Reference
    request: Request | None = None

    def __str__(self) -> str:
        return str(self.reference)


@attrs.frozen(eq=False)
class Items(Sequence[Item]):
    """The partitions at these positions, each made when an executor comes to it."""

    references: Sequence[Reference]
    positions: range
    requests: Sequence[Request] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @overload
    def __getitem__(self, k: int) -> Item: ...
    @overload
    def __getitem__(self, k: slice) -> list[Item]: ...
    def __getitem__(self, k: int | slice) -> Item | list[Item]:
        if isinstance(k, slice):
            return list(attrs.evolve(self, positions=self.positions[k]))
        return Item(self.references[self.positions[k]], self.requests[self.positions[k]] if self.requests else None)


@attrs.frozen(eq=False)
class Tasks:
    """`keep` is whether rounds may follow the fit."""

    mapper: Mapper[Any]
    catalogue: Catalogue
    keep: bool

    def fit(self, item: Item, shelf: Shelf) -> Summary:
        with self._naming(item):
            summary, size = self.mapper.fit(self._data(item, shelf)), len(self.catalogue.layout.terms)
            if not np.shape(summary.estimate) == np.shape(summary.variance) == (size,):
                raise ValueError(f"a summary needs an estimate and a variance for each of the {size} terms")
            if summary.local is None and "information" in self.mapper.provides:
                raise ValueError('it provides "information", so every summary needs a LocalFit')
            return summary

    def evaluate(self, item: Item, shelf: Shelf) -> Evaluation:
        assert item.request is not None
        with self._naming(item):
            return self.mapper.evaluate(self._data(item, shelf), item.request)

    def describe(self, item: Item, shelf: Shelf) -> Mapping[str, Any]:
        with self._naming(item):
            return self.mapper.describe(self._data(item, shelf))

    def distinct_keys(self, column: str, item: Item, shelf: Shelf) -> Keys:
        return np.unique(StoredPartition(item.reference, self.catalogue).keys(column))

    def _data(self, item: Item, shelf: Shelf) -> Any:
        if (data := shelf.get(item.reference.name)) is None:
            data = self.mapper.prepare(StoredPartition(item.reference, self.catalogue))
            if self.keep and (size := _array_bytes(data)) is not None:
                shelf.offer(item.reference.name, data, size)
        return data

    @contextlib.contextmanager
    def _naming(self, item: Item) -> Iterator[None]:
        try:
            yield
        except MetafwError:
            raise
        except MemoryError as error:
            raise RunError(f"{item} ran out of memory; use smaller partitions or fewer workers") from error
        except Exception as error:
            raise RunError(
                f"the mapper {self.mapper.kind} failed on {item}: {type(error).__name__}: {error}"
            ) from error


def _array_bytes(data: Any) -> int | None:
    """The size of anything that pickles, found without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    try:
        return len(pickle.dumps(data, 5, buffer_callback=buffers.append)) + sum(memoryview(b).nbytes for b in buffers)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
