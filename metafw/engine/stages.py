"""A run's passes over its partitions, each taken up from the journal where that has it."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import attrs

from metafw.contracts.rounds import Question
from metafw.contracts.summary import Summary
from metafw.engine.codec import Codec
from metafw.engine.journal import Journal
from metafw.engine.rounds import Round, answer_class
from metafw.engine.session import Loaded


@attrs.define(eq=False)
class Stages:
    """An `anticipated` question is answered along with the fits, which spares its round a pass over the rows."""

    loaded: Loaded
    journal: Journal
    codec: Codec
    anticipated: Question[Any] | None
    _answer: Any = None

    def summaries(self) -> Iterator[Summary]:
        return self.journal.stage(0, Summary, self.codec, len(self.loaded.names), self._fits)

    def _fits(self, first: int) -> Iterator[Summary]:
        if first or self.anticipated is None:
            yield from self.loaded.fit(first)
            return
        for summary, answer in self.loaded.fit_and_answer(self.anticipated):
            self._answer = answer if self._answer is None else self._answer + answer
            yield summary

    def answers(self, current: Round) -> Iterable[Any]:
        count, compute = len(self.loaded.names), functools.partial(self.loaded.answers, current)
        if self._answer is not None and current.distinct == [self.anticipated]:
            self.journal.record_total(current.number, self.codec, count, self._answer)
            return [self._answer]
        stage = current.number, answer_class(current.cls), self.codec, count, compute
        return self.journal.stage(*stage) if current.cls.apart else [self.journal.merged(*stage)]
