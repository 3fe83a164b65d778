"""A reducer's rounds, numbered and checked, for workers or sites to answer."""

import itertools
import typing
from collections.abc import Generator, Iterable, Sequence
from typing import Any

import attrs

from metafw.contracts.capabilities import HasVariability
from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.contracts.mapper import Mapper
from metafw.contracts.pooling import AddsUp, Concludes, Explains
from metafw.contracts.reducer import Reducer
from metafw.contracts.rounds import Question, Rounds, relayed
from metafw.contracts.summary import Request
from metafw.errors import RunError
from metafw.regression.questions import SHARED_QUESTIONS


@attrs.frozen(eq=False)
class Round:
    """`number` counts from 1. There is a question for each partition, and all are of one class."""

    number: int
    questions: Sequence[Question[Any]]

    @property
    def cls(self) -> type[Question[Any]]:
        return type(self.questions[0])

    @property
    def distinct(self) -> list[Question[Any]]:
        return list({id(question): question for question in self.questions}.values())


def declared(mapper: Mapper[Any], reducer: Reducer) -> dict[str, type[Question[Any]]]:
    """The questions that may be asked, by the name that they have in a site's files."""
    classes: list[type[Question[Any]]] = [Request, *SHARED_QUESTIONS, *mapper.questions, *reducer.questions]
    return {cls.__name__: cls for cls in classes}


def answer_class(question: type[Question[Any]]) -> type[Any]:
    cls = typing.get_type_hints(question.answer).get("return")
    if not (isinstance(cls, type) and attrs.has(cls) and hasattr(cls, "__add__")):
        raise RunError(
            f"{question.__name__}.answer must be annotated as returning a statistic, or a record with __add__"
        )
    return cls


def reduction(reducer: Reducer, fits: Fits) -> Generator[Round, Iterable[Any], tuple[Estimate, int]]:
    """(the estimate, the rounds it took). It receives the merged answer alone, or each one if they stay apart."""
    numbers = itertools.count(1)

    def numbered(asked: Question[Any] | Sequence[Question[Any]]) -> Generator[Round, Iterable[Any], Iterable[Any]]:
        current = Round(next(numbers), [asked] * len(fits.names) if isinstance(asked, Question) else asked)
        _check(current, reducer, fits)
        return (yield current)

    estimate = yield from relayed(_concluded(reducer, attrs.evolve(fits, level=reducer.level)), numbered)
    return estimate, next(numbers) - 1


def _concluded(reducer: Reducer, fits: Fits) -> Rounds[Estimate]:
    outcome = reducer.reduce(fits)
    estimate = outcome if isinstance(outcome, Estimate) else (yield from outcome)
    estimate = attrs.evolve(estimate, robust=HasVariability.provides <= reducer.needs)
    if model := Explains.of(fits.mapper):
        estimate = model.corrected_estimate(fits, estimate)
    if concluding := Concludes.of(fits.mapper):
        estimate = yield from concluding.conclude(fits, estimate)
    return estimate


def _check(current: Round, reducer: Reducer, fits: Fits) -> None:
    if len(current.questions) != len(fits.names):
        raise RunError(
            f"the reducer {reducer.kind} made {len(current.questions)} requests for {len(fits.names)} partitions"
        )
    if any(type(question) is not current.cls for question in current.questions):
        raise RunError(f"the reducer {reducer.kind} asked questions of several classes in one round")
    # These stay out of `declared`, since they trust their fields, and an unmasked site would answer them too.
    masked = adding.masked_questions if fits.masked and (adding := AddsUp.of(fits.mapper)) else ()
    if not issubclass(current.cls, Request) and current.cls not in (*declared(fits.mapper, reducer).values(), *masked):
        raise RunError(
            f"{current.cls.__name__} is not among the `questions` of the mapper {fits.mapper.kind} or the reducer"
            f" {reducer.kind}; list it there, or sites cannot answer it"
        )
