"""Checks of a plugin's own questions: that they travel as JSON, and that the parts' answers merge into the whole's."""

import json
from collections.abc import Iterable
from typing import Any

import attrs

from metafw.contracts.reducer import Reducer
from metafw.contracts.rounds import Question, answered, total
from metafw.engine.codec import Codec
from metafw.engine.likeness import difference
from metafw.engine.rounds import Round, answer_class, reduction
from metafw.sites.guards import MIN_ROWS
from metafw.testing.trial import Trial

_ROUNDING = 1e-8


def questions_of(reducer: Reducer, trial: Trial, *, at_sites: bool = False) -> list[Question[Any]]:
    """One question from each round that the reducer asks of these partitions, or of sites with their rows."""
    asked = []

    def answers(current: Round) -> Iterable[Any]:
        questions = [own.within(MIN_ROWS) if at_sites else own for own in current.questions]
        asked.append(questions[0])
        each = [own.answer(trial.mapper, data) for own, data in zip(questions, trial.prepared, strict=True)]
        return each if current.cls.apart else [total(each)]

    answered(reduction(reducer, attrs.evolve(trial.fit(), at_sites=at_sites)), answers)
    return asked


def assert_merges(question: Question[Any], whole: Trial, parts: Trial) -> None:
    name, (expected,), each = type(question).__name__, whole.answers(question), parts.answers(question)
    merges = {"in order": total(each), "from the right": each[0] + total(each[1:]), "again": total(each)}
    for how, merged in merges.items():
        if (place := difference(expected, merged, tolerance=_ROUNDING)) is not None:
            raise AssertionError(f"{name}: merged {how}, the parts differ from the whole at answer{place}")


def assert_travels(question: Question[Any], trial: Trial) -> None:
    records = [(type(question), question), (answer_class(type(question)), trial.answers(question)[0])]
    for compact in (False, True):
        codec = Codec(trial.partitions[0].layout.terms, compact)
        for cls, record in records:
            back = codec.decode(cls, json.loads(json.dumps(codec.encode(record), allow_nan=False)))
            if (place := difference(record, back, tolerance=0)) is not None:
                raise AssertionError(f"{cls.__name__}{place} changes on its way through JSON; check its annotation")
