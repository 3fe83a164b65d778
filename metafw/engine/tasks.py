"""The one task that workers run: answering questions about a partition. This module does not import polars."""

import contextlib
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import attrs

from metafw.contracts.executor import Shelf
from metafw.contracts.mapper import Mapper
from metafw.contracts.reducer import RowQuestion
from metafw.contracts.rounds import Question
from metafw.data.store import Catalogue, Reference, References, StoredPartition
from metafw.errors import MetafwError, RunError


@attrs.frozen(eq=False)
class View:
    """One analysis's way into the stored `table`. `keep` is whether rounds may follow the fit."""

    table: str
    number: int
    mapper: Mapper[Any]
    catalogue: Catalogue
    keep: bool

    def answer(self, question: Question[Any], reference: Reference, shelf: Shelf) -> Any:
        with self._naming(reference):
            raw = isinstance(question, RowQuestion)
            return question.answer(
                self.mapper, StoredPartition(reference, self.catalogue) if raw else self._data(reference, shelf)
            )

    def _data(self, reference: Reference, shelf: Shelf) -> Any:
        shelf.turn_to(self.table)
        if (data := shelf.get(name := f"{self.table} {self.number} {reference.name}")) is None:
            partition = StoredPartition(reference, self.catalogue)
            data = self.mapper.prepare(partition)
            # The stored rows themselves are as quick to load again as to keep.
            if (
                self.keep
                and data is not partition
                and (size := _array_bytes(data, self.catalogue.layout.absorb)) is not None
            ):
                shelf.offer(name, data, size)
        return data

    @contextlib.contextmanager
    def _naming(self, reference: Reference) -> Iterator[None]:
        try:
            yield
        except MetafwError:
            raise
        except MemoryError as error:
            raise RunError(f"{reference} ran out of memory; use smaller partitions or fewer workers") from error
        except Exception as error:
            raise RunError(
                f"the mapper {self.mapper.kind} failed on {reference}: {type(error).__name__}: {error}"
            ) from error


@attrs.frozen(eq=False)
class Item:
    """A partition, with its question for each analysis that asks it one. None stands for the one that all share."""

    reference: Reference
    questions: Mapping[int, Question[Any] | None]

    def __str__(self) -> str:
        return str(self.reference)


@attrs.frozen(eq=False)
class Failed:
    """In the place of one analysis's answer, so that the others get theirs."""

    error: Exception


def visit(asking: Sequence[tuple[View, Question[Any]]], item: Item, shelf: Shelf) -> dict[int, Any]:
    """A task is sent once to each worker and an item once for each partition, so shared questions go in the task."""
    # The analyses share its bytes, which must go after the visit even if an executor keeps the item.
    reference, answers = attrs.evolve(item.reference), {}
    for k, own in item.questions.items():
        view, shared = asking[k]
        try:
            answers[k] = view.answer(own or shared, reference, shelf)
        except MetafwError as error:
            if len(asking) == 1:
                raise
            answers[k] = Failed(error)
    return answers


@attrs.frozen(eq=False)
class Items(Sequence[Item]):
    """The partitions in these ranges of positions. Each reference is made when an executor comes to it."""

    references: References
    asked: Sequence[tuple[range, Mapping[int, Question[Any] | None]]]

    def __len__(self) -> int:
        return len(self.asked)

    @overload
    def __getitem__(self, k: int) -> Item: ...
    @overload
    def __getitem__(self, k: slice) -> list[Item]: ...
    def __getitem__(self, k: int | slice) -> Item | list[Item]:
        if isinstance(k, slice):
            return list(Items(self.references, self.asked[k]))
        positions, questions = self.asked[k]
        return Item(self.references.bundle(positions), questions)


def _array_bytes(data: Any, shared: Any) -> int | None:
    """The size of anything that pickles, found without copying its arrays. All partitions have one `shared` array."""
    buffers: list[pickle.PickleBuffer] = []
    try:
        size = len(pickle.dumps(data, 5, buffer_callback=buffers.append))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return size + sum(memoryview(own).nbytes for own in buffers if memoryview(own).obj is not shared)
