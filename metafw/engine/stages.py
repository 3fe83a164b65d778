"""An analysis from its stored rows to its estimate, as a generator of questions. Each is taken up from the journal."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from metafw.contracts.bundles import Bundles
from metafw.contracts.capabilities import Describes
from metafw.contracts.pooling import Anticipates, Surveys
from metafw.contracts.rounds import Question, relayed
from metafw.contracts.summary import Summary
from metafw.data.ingest import Ingested
from metafw.engine.codec import Codec
from metafw.engine.journal import Journal
from metafw.engine.questions import FitLocally, Measure, OfRows, count_rows, described, distinct_keys
from metafw.engine.rounds import Round, answer_class
from metafw.engine.tasks import View
from metafw.engine.visits import Answering, Asking, Visitor, Visits
from metafw.errors import InputError, RunError, counted, listed, quoted
from metafw.foundation.arrays import Floats, Indices
from metafw.spec.model import Analysis

T = TypeVar("T")

_MOST_DESCRIBED_ROWS = 500_000
_BYTES = Codec((), compact=True)


@attrs.define(eq=False, kw_only=True)
class Stages:
    """The analysis has `rows` in the stored partitions at these `positions`, and `counts` of each level.

    `spanning` is whether some of its clusters turn out to span partitions.
    """

    analysis: Analysis
    ingested: Ingested
    visitor: Visitor
    view: View
    counts: Mapping[str, Floats]
    rows: Indices
    positions: Sequence[int]
    journal: Journal = attrs.field(factory=lambda: Journal(None, None, None, resume=False))
    spanning: bool = attrs.field(default=False, init=False)
    _numbers: Iterator[int] = attrs.field(factory=itertools.count, init=False)
    _anticipated: Question[Any] | None = attrs.field(default=None, init=False)
    _answer: Any = attrs.field(default=None, init=False)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.ingested.references.names[k] for k in self.positions)

    def alone(self, visits: Visits[T]) -> T:
        if isinstance(outcome := self.visitor.together(visits)[0], Exception):
            raise outcome
        return outcome

    def measured(self, label: str, measure: Measure[T]) -> Visits[Iterable[T]]:
        """What is quick to find again is not journalled."""
        return (yield self._asking(label, [measure] * len(self.positions)))

    def _asking(self, label: str, questions: Sequence[Question[Any]], **how: Any) -> Asking:
        return Asking(label=label, view=self.view, positions=self.positions, questions=questions, **how)

    def _journalled(self, label: str, questions: Sequence[Question[Any]], cls: type[Question[Any]]) -> Asking:
        record = self.journal.stage if cls.apart else self.journal.totals
        taking = functools.partial(record, next(self._numbers), answer_class(cls), _BYTES, len(questions))
        return self._asking(label, questions, apart=cls.apart, taking=taking)

    def prepared(self) -> Visits[None]:
        """Find the analysis's own partitions, check its clusters, and survey what must be known before a fit."""
        if self.view.catalogue.has_own_rows:
            rows = np.array(list((yield from self.measured("counting", OfRows(count_rows)))))
            self.rows, self.positions = rows[rows > 0], np.flatnonzero(rows).tolist()
        cluster = self.ingested.recipe.needs.cluster
        if cluster and len(self.positions) > 1 and not self.analysis.partitioner.keeps_together(cluster):
            yield from self._check_clusters(cluster)
        if mapper := Surveys.of(self.view.mapper):
            constants, catalogue = (yield from relayed(mapper.survey(), self._survey)), self.view.catalogue
            if constants:
                schema = attrs.evolve(catalogue.schema, constants=constants)
                catalogue = attrs.evolve(catalogue, schema=schema, layout=self.view.mapper.layout(schema))
                self.view = attrs.evolve(self.view, catalogue=catalogue)

    def _survey(self, question: Question[Any]) -> Visits[Iterable[Any]]:
        questions = [OfRows(question.answer)] * len(self.positions)
        try:
            asking = self._journalled("surveying", questions, type(question))
        except RunError:  # The releases did not ask that a survey's answers can be stored.
            asking = self._asking("surveying", questions)
        return (yield asking)

    def _check_clusters(self, cluster: str) -> Visits[None]:
        keys = list((yield from self.measured("checking clusters", OfRows(functools.partial(distinct_keys, cluster)))))
        distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
        split, may_span = distinct[counts > 1], self.ingested.recipe.needs.may_span
        self.spanning = bool(len(split))
        if self.spanning and not (may_span and self.analysis.reducer.pools):
            homes = [name for name, own in zip(self.names, keys, strict=True) if split[0] in own]
            partitioner = self.analysis.partitioner
            by = listed(quoted(name) for names in partitioner.columns().values() for name in names)
            problem = (
                f"{counted(len(split), 'cluster')} of {quoted(cluster)} span partitions by {by or partitioner.kind}"
                f" (one is in {listed(homes, 4)}); each must stay whole, so partition at random by {cluster}"
            ) + ", or use the exact reducer" * may_span
            raise InputError(self.analysis.origin.message(("partitioner", "by") if by else ("partitioner",), problem))

    def summaries(
        self, kept: Callable[[Summary], Summary] = lambda summary: summary, *, pooling: bool
    ) -> Visits[Iterable[Summary]]:
        """Each is `kept` as it arrives. If `pooling` follows, its first question is answered along with the fits."""
        count, catalogue, number = len(self.positions), self.view.catalogue, next(self._numbers)
        if pooling and count > 1 and (mapper := Anticipates.of(self.view.mapper)):
            self._anticipated = mapper.first_question(catalogue.schema, self.ingested.weight)

        def taking(answering: Answering) -> Iterator[Summary]:
            return map(
                kept, self.journal.stage(number, Summary, _BYTES, count, functools.partial(self._fits, answering))
            )

        question, bundles = FitLocally(len(catalogue.layout.terms), self._anticipated), self._bundles
        if not bundles:
            return (yield self._asking("fitting", [question] * count, taking=taking))
        questions = [attrs.evolve(question, sizes=sizes) for sizes in bundles.values()]
        return (yield attrs.evolve(self._asking("fitting", questions, taking=taking), positions=list(bundles)))

    @functools.cached_property
    def _bundles(self) -> dict[range, Indices]:
        """The sizes of the analysis's own partitions in each. There are none unless the mapper and the sizes allow."""
        references = self.ingested.references
        if not Bundles.of(self.view.mapper) or len(bundles := references.bundles()) == len(references):
            return {}
        rows = np.zeros(len(references), np.int64)
        rows[self.positions] = self.rows
        return {bundle: own[own > 0] for bundle in bundles if (own := rows[bundle.start : bundle.stop]).any()}

    def _fits(self, answering: Answering, first: int) -> Iterator[Summary]:
        """From the `first` partition on, which may lie inside a bundle."""
        starts = np.cumsum([0, *map(len, self._bundles.values())]) if self._bundles else np.arange(first + 1)
        visit = int(np.searchsorted(starts, first, "right")) - 1
        done = first - int(starts[visit])
        for summaries, answer in answering(visit):
            if not first and self._anticipated:
                self._answer = answer if self._answer is None else operator.add(self._answer, answer)
            yield from summaries[done:]
            done = 0

    def answers(self, current: Round) -> Visits[Iterable[Any]]:
        own = current.cls in self.view.mapper.questions and not current.cls.apart
        bundles = list(self._bundles) if own and len(current.distinct) == 1 else []
        questions = current.questions[: len(bundles) or None]
        if self._answer is not None and current.distinct == [self._anticipated]:
            self.journal.record_total(next(self._numbers), _BYTES, len(questions), self._answer)
            return [self._answer]
        asking = self._journalled(f"round {current.number}", questions, current.cls)
        return (yield attrs.evolve(asking, positions=bundles or self.positions))

    def description(self) -> Visits[Mapping[str, Any]]:
        """The mapper's, of the largest partition that is quick to load again."""
        if not Describes.of(self.view.mapper):
            return {}
        k = int(np.argmax(np.where(self.rows <= _MOST_DESCRIBED_ROWS, self.rows, -self.rows)))
        (own,) = yield attrs.evolve(self._asking("describing", [Measure(described)]), positions=[self.positions[k]])
        return {**own, "described_partition": self.names[k]}
