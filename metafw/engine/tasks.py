"""The tasks that workers run on a partition. This module does not import polars."""

import contextlib
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast, overload

import attrs
import numpy as np

from metafw.contracts.capabilities import Describes, HasInformation
from metafw.contracts.executor import Shelf
from metafw.contracts.mapper import Mapper
from metafw.contracts.pooling import Anticipates
from metafw.contracts.rounds import Question
from metafw.contracts.summary import Summary
from metafw.data.store import Catalogue, Reference, StoredPartition
from metafw.errors import MetafwError, RunError
from metafw.foundation.arrays import Keys


@attrs.frozen(eq=False)
class Item:
    reference: Reference
    question: Question[Any] | None = None

    def __str__(self) -> str:
        return str(self.reference)


@attrs.frozen(eq=False)
class Items(Sequence[Item]):
    """The partitions at these positions, each made when an executor comes to it."""

    references: Sequence[Reference]
    positions: range
    questions: Sequence[Question[Any]] | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @overload
    def __getitem__(self, k: int) -> Item: ...
    @overload
    def __getitem__(self, k: slice) -> list[Item]: ...
    def __getitem__(self, k: int | slice) -> Item | list[Item]:
        if isinstance(k, slice):
            return list(attrs.evolve(self, positions=self.positions[k]))
        return Item(self.references[self.positions[k]], self.questions[self.positions[k]] if self.questions else None)


@attrs.frozen(eq=False)
class Tasks:
    """`keep` is whether rounds may follow the fit."""

    mapper: Mapper[Any]
    catalogue: Catalogue
    keep: bool

    def fit(self, item: Item, shelf: Shelf) -> Summary:
        with self._naming(item):
            return self._checked(self.mapper.fit(self._data(item, shelf)))

    def fit_and_answer(self, question: Question[Any], item: Item, shelf: Shelf) -> tuple[Summary, Any]:
        with self._naming(item):
            summary, answer = cast(Anticipates, self.mapper).fit_and_answer(self._data(item, shelf), question)
            return self._checked(summary), answer

    def _checked(self, summary: Summary) -> Summary:
        if not np.shape(summary.estimate) == np.shape(summary.variance) == (size := len(self.catalogue.layout.terms),):
            raise ValueError(f"a summary needs an estimate and a variance for each of the {size} terms")
        if summary.local is None and HasInformation.of(self.mapper):
            raise ValueError('it provides "information", so every summary needs a LocalFit')
        return summary

    def answer(self, shared: Question[Any], item: Item, shelf: Shelf) -> Any:
        """The answer to the item's own question, or else to the one that all share."""
        with self._naming(item):
            return (item.question or shared).answer(self.mapper, self._data(item, shelf))

    def survey(self, question: Question[Any], item: Item, shelf: Shelf) -> Any:
        with self._naming(item):
            return question.answer(self.mapper, StoredPartition(item.reference, self.catalogue))

    def inspect(self, measure: Callable[[Any, Any], Any], item: Item, shelf: Shelf) -> Any:
        with self._naming(item):
            return measure(self.mapper, self._data(item, shelf))

    def describe(self, item: Item, shelf: Shelf) -> Mapping[str, Any]:
        with self._naming(item):
            model = Describes.of(self.mapper)
            return model.describe(self._data(item, shelf)) if model else {}

    def distinct_keys(self, column: str, item: Item, shelf: Shelf) -> Keys:
        return np.unique(StoredPartition(item.reference, self.catalogue).keys(column))

    def _data(self, item: Item, shelf: Shelf) -> Any:
        if (data := shelf.get(item.reference.name)) is None:
            partition = StoredPartition(item.reference, self.catalogue)
            data = self.mapper.prepare(partition)
            # The stored rows themselves are as quick to load again as to keep.
            if self.keep and data is not partition and (size := _array_bytes(data)) is not None:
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
