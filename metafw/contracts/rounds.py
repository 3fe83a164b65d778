"""Rounds: a small question goes to every partition, and a statistic that merges comes back."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeAlias, TypeVar

from metafw.contracts.exposure import RowWeights
from metafw.errors import Refused
from metafw.foundation.arrays import Floats

Answer = TypeVar("Answer")
T = TypeVar("T")


class Question(ABC, Generic[Answer]):
    """A frozen attrs class, whose answer is a `statistic`. A plugin lists the classes that it asks in its `questions`.

    Both travel as JSON, by their annotations: numbers, text, arrays, such classes, and tuples, mappings and optional
    values of these. The answers are merged as they arrive, unless the class keeps them `apart`. A site that cannot
    answer an `optional` question stays in the study, and `Refused` is raised where it was asked.

    Under masks a round of its own first totals the question's `cells`, unless those are `premerged`: drawn from earlier
    totals, so that each has `Fits.min_rows` rows or none.
    """

    apart: ClassVar[bool] = False
    optional: ClassVar[bool] = False
    premerged: ClassVar[bool] = False

    @abstractmethod
    def answer(self, mapper: Any, data: Any) -> Answer:
        """One partition's answer, from what the mapper prepared. The return annotation names the answer's class."""

    def cells(self, mapper: Any, data: Any) -> Mapping[str, Floats]:
        """The `tally` of each set of groups that the answer tells apart, by a phrase such as "one value of age".

        A site does not send an answer that has a small cell.
        """
        return {}

    def within(self, min_rows: int) -> Self:
        """The question as a site with this limit answers it, if it can hide or merge its small cells itself."""
        return self

    def cells_sent(self, answer: Answer) -> Mapping[str, Floats]:
        """In the place of `cells`, where the answer counts its own: the rows of each that it tells."""
        return {}

    def row_weights(self, mapper: Any, data: Any) -> RowWeights | None:
        """If the question decides how much each row counts. A strict site does not let that single a row out."""
        return None

    def remedy(self, mapper: Any) -> str:
        """What a site's user can do about a small cell."""
        return "Group the values with source.derive"


# Yields one question for all partitions, or one for each, and receives the answers.
Rounds: TypeAlias = Generator[Question[Any] | Sequence[Question[Any]], Iterable[Any], T]


def total(evaluations: Iterable[Answer]) -> Answer:
    """The sum in the order given, holding one at a time."""
    return functools.reduce(operator.add, evaluations)


def ask(question: Question[Answer]) -> Rounds[Answer]:
    """One round: `answer = yield from ask(question)` is the answer of all rows."""
    answers: Iterable[Answer] = yield question
    return total(answers)


def relayed(
    rounds: Generator[Any, Any, T], answers: Callable[[Any], Generator[Any, Any, Any]]
) -> Generator[Any, Any, T]:
    """The same rounds, with each answered by the rounds that `answers` makes of it."""
    try:
        asked = next(rounds)
        while True:
            try:
                asked = rounds.send((yield from answers(asked)))
            except Refused as refusal:
                asked = rounds.throw(refusal)
    except StopIteration as stop:
        outcome: T = stop.value
        return outcome


def answered(rounds: Generator[Any, Iterable[Any], T], answers: Callable[[Any], Iterable[Any]]) -> T:
    """What the rounds come to, when `answers` gives the answers to each question."""
    try:
        asked = next(rounds)
        while True:
            try:
                asked = rounds.send(answers(asked))
            except Refused as refusal:
                # One that the rounds themselves let through comes straight back.
                asked = rounds.throw(refusal)
    except StopIteration as stop:
        outcome: T = stop.value
        return outcome
