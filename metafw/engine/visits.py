"""Analyses are generators of questions. Those that run together share each visit to the partitions."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import attrs

from metafw.contracts.executor import Workers
from metafw.contracts.rounds import Question
from metafw.data.store import References
from metafw.engine.session import Session
from metafw.engine.tasks import Items, View, visit

T = TypeVar("T")
# The partitions' answers from one of them on.
Answering: TypeAlias = Callable[[int], Iterator[Any]]


@attrs.frozen(eq=False, kw_only=True)
class Asking:
    """An analysis's `questions` for the stored partitions at these `positions`.

    `taking` yields once for each partition, from the journal or the workers. Unless the questions keep their answers
    `apart`, the last is the total.
    """

    label: str
    view: View
    positions: Sequence[int]
    questions: Sequence[Question[Any]]
    apart: bool = True
    taking: Callable[[Answering], Iterator[Any]] = lambda answering: answering(0)


Visits: TypeAlias = Generator[Asking, Iterable[Any], T]


@attrs.frozen(eq=False)
class Visitor:
    session: Session
    workers: Workers
    references: References

    def together(self, *analyses: Visits[T]) -> list[T]:
        """What each comes to."""
        outcomes: dict[int, T] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(analyses)))
        while answers:
            asked = {}
            for k in list(answers):
                try:
                    asked[k] = analyses[k].send(answers.pop(k))
                except StopIteration as stop:
                    outcomes[k] = stop.value
            answers = dict(zip(asked, self.answers(*asked.values()), strict=True))
        return [outcomes[k] for k in range(len(analyses))]

    def answers(self, *askings: Asking) -> list[Iterable[Any]]:
        """For each, its total alone or every partition's answer. A lone analysis takes those as they come."""
        if not askings:
            return []
        if len(askings) == 1:
            stream = askings[0].taking(lambda first: (own[0] for own in self._visit(askings, first)))
            return [stream if askings[0].apart else deque(stream, maxlen=1)]
        copies, taken = itertools.tee(self._visit(askings, 0), len(askings)), [list[Any]() for _ in askings]
        streams = [one.taking(functools.partial(_own, copies[k], k)) for k, one in enumerate(askings)]
        # In step, so that the answers that merge are not held.
        for answers in itertools.zip_longest(*streams, fillvalue=self):
            for asking, own, answer in zip(askings, taken, answers, strict=True):
                if answer is not self:
                    own[len(own) if asking.apart else 0 :] = [answer]
        return list(taken)

    def _visit(self, askings: Sequence[Asking], first: int) -> Iterator[dict[int, Any]]:
        asked: dict[int, dict[int, Question[Any] | None]] = {}
        for k, asking in enumerate(askings):
            for position, question in zip(asking.positions[first:], asking.questions[first:], strict=True):
                asked.setdefault(position, {})[k] = None if question is asking.questions[0] else question
        task = functools.partial(visit, [(asking.view, asking.questions[0]) for asking in askings])
        with self.session.bar(askings[0].label, len(asked), "partitions") as advance:
            for answers in self.workers.map(task, Items(self.references, sorted(asked.items()))):
                advance(1)
                yield answers


def _own(visited: Iterator[dict[int, Any]], k: int, first: int) -> Iterator[Any]:
    return itertools.islice((answers[k] for answers in visited if k in answers), first, None)
