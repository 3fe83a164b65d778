"""What a site checks before it sends anything."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from metafw.contracts.reducer import RowQuestion
from metafw.contracts.rounds import Question, total
from metafw.engine.questions import Measure, OfRows
from metafw.engine.stages import Stages
from metafw.errors import InputError, counted, listed, quoted
from metafw.sites.measures import CountColumns, question_cells, small_columns, spreads_of

T = TypeVar("T")

MIN_ROWS = 5
MAX_ROUNDS = 100
_ROWS_A_TERM = 3
# In effective rows: one row then has 99% of a group's weight, or 95% of the change between two replies.
_ALONE_IN_GROUP, _ALONE_IN_CHANGE = 1.02, 1.1


class Objection(InputError):
    """The message is for the site's own user, and the `cause` is safe to send. The study outlives a refused `step`."""

    def __init__(self, cause: str, message: str = "", *, step: bool = False) -> None:
        super().__init__(message or cause)
        self.cause, self.step = cause, step


@attrs.frozen(kw_only=True)
class Limits:
    min_rows: int = MIN_ROWS
    max_rounds: int = MAX_ROUNDS

    @property
    def _flag(self) -> str:
        return f"fewer than {self.min_rows} rows could identify people; --min-rows sets that limit"

    def require_rows(self, site: str, rows: float) -> None:
        if rows < self.min_rows:
            message = f"site {site} has only {counted(rows, 'usable row')}, and a summary of {self._flag}"
            raise Objection("it has too few usable rows", message)

    def require_levels(self, site: str, counts: dict[str, dict[str, float]]) -> None:
        """`counts` has the rows of each column's labels."""
        rare = [
            (name, label) for name, own in counts.items() for label, rows in own.items() if 0 < rows < self.min_rows
        ]
        if rare:
            found = listed(f"{name} = {quoted(label)}" for name, label in rare)
            remedy = 'Merge the level in source.derive, end its levels with "(other)", or drop its rows'
            raise Objection(
                f"a level of {listed(dict.fromkeys(quoted(name) for name, _ in rare))} has too few rows. {remedy}",
                f"site {site} has too few rows with {found}: a summary of {self._flag}. {remedy}",
            )

    def require_cells(self, site: str, stages: Stages, question: Question[Any]) -> None:
        cells = _total(stages, _beside(question, question_cells)).found
        if small := [
            phrase
            for phrase, own in cells.items()
            if own is not None and np.any((own[1] > 0) & (own[1] < self.min_rows))
        ]:
            cause = (
                f"it would send counts of fewer than {self.min_rows} rows, which could identify people, for"
                f" {listed(small, 3)}. {question.remedy(stages.view.mapper)}"
            )
            reducer = stages.analysis.reducer.kind
            message = f"site {site} cannot answer the {reducer} reducer: {cause}; --min-rows sets that limit"
            raise Objection(cause, message, step=question.optional)

    def about_columns(self, stages: Stages, rows: float) -> Iterator[Objection]:
        """These hold of every reply."""
        if self.min_rows < 2:
            return
        needs, terms = stages.ingested.recipe.needs, len(stages.view.catalogue.layout.terms)
        if _ROWS_A_TERM * terms > rows:
            yield Objection(f"its {counted(terms, 'term')} are more than a third of its rows; use fewer terms")
        cells = _total(stages, OfRows(CountColumns(self.min_rows, needs.weights, needs.repeats).answer))
        if small := small_columns(cells, self.min_rows):
            yield Objection(f"{listed(small)} has a small cell, and {self._flag}. Merge values, or leave that out")

    def about_round(self, number: int) -> Iterator[Objection]:
        if number > self.max_rounds:
            yield Objection(
                f"this is round {number:,}, and it answers {self.max_rounds:,} at most; --max-rounds sets that limit"
            )

    def about_weights(
        self, stages: Stages, question: Question[Any], earlier: Sequence[Question[Any]]
    ) -> Iterator[Objection]:
        if self.min_rows < 2:
            return
        alike = [own for own in earlier if isinstance(own, RowQuestion) == isinstance(question, RowQuestion)]
        spreads = _total(stages, _beside(question, spreads_of, alike))
        if spreads.least("all") < self.min_rows:
            yield Objection(f"the request leaves too few effective rows, and sums of {self._flag}", step=True)
        elif spreads.least("group", self.min_rows) < _ALONE_IN_GROUP:
            yield Objection("the request puts all the weight of a group on one effective row", step=True)
        elif spreads.least("change") < _ALONE_IN_CHANGE or spreads.least("changed") < self.min_rows:
            yield Objection(f"the reply would differ from an earlier one in a few rows, and {self._flag}", step=True)


def _beside(question: Question[Any], measure: Callable[..., T], *arguments: Any) -> Measure[T]:
    """A measure of the question, on the rows in the form that it gets them in."""
    cls = OfRows if isinstance(question, RowQuestion) else Measure
    return cls(functools.partial(measure, question, *arguments))


def _total(stages: Stages, measure: Measure[T]) -> T:
    return total(stages.alone(stages.measured("checking", measure)))
