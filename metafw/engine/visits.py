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
from metafw.engine.tasks import Failed, Items, View, visit

T = TypeVar("T")
# The partitions' answers from one of them on.
Answering: TypeAlias = Callable[[int], Iterator[Any]]


@attrs.frozen(eq=False, kw_only=True)
class Asking:
    """An analysis's `questions` for the stored partitions at these `positions`, or for these bundles of them.

    `taking` yields as the answers come, from the journal or the workers. Unless the questions keep their answers
    `apart`, the last is the total.
    """

    label: str
    view: View
    positions: Sequence[int | range]
    questions: Sequence[Question[Any]]
    apart: bool = True
    taking: Callable[[Answering], Iterator[Any]] = lambda answering: answering(0)

    @property
    def bundled(self) -> bool:
        return isinstance(self.positions[0], range)


Visits: TypeAlias = Generator[Asking, Iterable[Any], T]


@attrs.frozen(eq=False)
class Visitor:
    session: Session
    workers: Workers
    references: References

    def together(self, *analyses: Visits[T]) -> list[T | Exception]:
        """What each comes to, or the error that ended it."""
        outcomes: dict[int, T | Exception] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(analyses)))
        while answers:
            asked = {}
            for k in list(answers):
                try:
                    asked[k] = _resumed(analyses[k], answers.pop(k))
                except StopIteration as stop:
                    outcomes[k] = stop.value
                except Exception as error:
                    outcomes[k] = unless_interrupted(error)
            answers = dict(zip(asked, self._answers(list(asked.values())), strict=True))
        return [outcomes[k] for k in range(len(analyses))]

    def _answers(self, askings: Sequence[Asking]) -> list[Iterable[Any] | Failed]:
        """For each, its total alone or every partition's answer. A lone analysis takes those as they come."""
        if len({one.bundled for one in askings}) > 1:
            # Partitions and bundles take a visit each, and one is over before the other begins.
            kinds = [[one for one in askings if one.bundled == bundled] for bundled in (False, True)]
            found = {one: own for kind in kinds for one, own in zip(kind, self._shared(kind), strict=True)}
            return [found[one] for one in askings]
        if len(askings) != 1:
            return self._shared(askings)
        stream = askings[0].taking(lambda first: (own[0] for own in self._visit(askings, first)))
        return [stream] if askings[0].apart else _in_step(askings, [stream])

    def _shared(self, askings: Sequence[Asking]) -> list[Iterable[Any] | Failed]:
        copies = itertools.tee(_or_failures(self._visit(askings, 0), len(askings)), len(askings))
        streams = [one.taking(functools.partial(_own, copies[k], k)) for k, one in enumerate(askings)]
        # A copy that is no longer read would hold every later answer.
        del copies
        return _in_step(askings, streams)

    def _visit(self, askings: Sequence[Asking], first: int) -> Iterator[dict[int, Any]]:
        asked: dict[range, dict[int, Question[Any] | None]] = {}
        for k, asking in enumerate(askings):
            for position, question in zip(asking.positions[first:], asking.questions[first:], strict=True):
                own = position if isinstance(position, range) else range(position, position + 1)
                asked.setdefault(own, {})[k] = None if question is asking.questions[0] else question
        task = functools.partial(visit, [(asking.view, asking.questions[0]) for asking in askings])
        items = Items(self.references, sorted(asked.items(), key=lambda pair: pair[0].start))
        with self.session.bar(askings[0].label, sum(map(len, asked)), "partitions") as advance:
            for answers, (own, _) in zip(self.workers.map(task, items), items.asked, strict=True):
                advance(len(own))
                yield answers


def unless_interrupted(error: Exception) -> Exception:
    """A library may wrap Ctrl-C in an error of its own, which must end the run and not just one analysis."""
    behind: BaseException | None = error
    while isinstance(behind, Exception):
        behind = behind.__context__
    if behind is not None and not isinstance(behind, GeneratorExit):
        raise error
    return error


def _resumed(analysis: Visits[T], answers: Any) -> Asking:
    return analysis.throw(answers.error) if isinstance(answers, Failed) else analysis.send(answers)


def _in_step(askings: Sequence[Asking], streams: Sequence[Iterator[Any]]) -> list[Iterable[Any] | Failed]:
    """A partition at a time, so that the answers that merge are not held."""
    taken = [deque[Any](maxlen=None if asking.apart else 1) for asking in askings]
    going, failed = dict(enumerate(streams)), {}
    while going:
        for k in list(going):
            try:
                taken[k].append(next(going[k]))
            except StopIteration:
                del going[k]
            except Exception as error:
                failed[k] = Failed(unless_interrupted(error))
                del going[k]
    return [failed.get(k, own) for k, own in enumerate(taken)]


def _or_failures(visited: Iterator[dict[int, Any]], count: int) -> Iterator[dict[int, Any]]:
    """If the workers fail, all must hear of it, and none take the answers so far for all of them."""
    try:
        yield from visited
    except Exception as error:
        yield dict.fromkeys(range(count), Failed(unless_interrupted(error)))


def _own(visited: Iterator[dict[int, Any]], k: int, first: int) -> Iterator[Any]:
    for position, answer in enumerate(answers[k] for answers in visited if k in answers):
        if isinstance(answer, Failed):
            raise answer.error
        if position >= first:
            yield answer
