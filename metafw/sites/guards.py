"""What a site checks before it sends anything."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from metafw.contracts.disclosure import Field, fields_of, sendable
from metafw.contracts.pooling import Withholds
from metafw.contracts.reducer import RowQuestion
from metafw.contracts.rounds import Question, total
from metafw.contracts.summary import Summary
from metafw.engine.questions import Measure, OfRows
from metafw.engine.stages import Stages
from metafw.errors import InputError, counted, listed, quoted
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.foundation.files import Json
from metafw.regression import Regression
from metafw.results.parts import RowCounts
from metafw.sites.ledger import Ledger
from metafw.sites.measures import (
    Cell,
    Cells,
    CountColumns,
    fewest_rows,
    question_cells,
    spread_of_column,
    spreads_of,
)
from metafw.sites.overlap import Mark, Marking, marks_in

T = TypeVar("T")

MIN_ROWS = 5
MAX_ROUNDS = 100
ROWS_A_TERM = 3
FOR_A_RARE_LEVEL = 'Merge the level in source.derive, end its levels with "(other)", or drop its rows'
_OUTCOME_OPTIONS = ("response", "event")
# In effective rows: one row then has 99% of a group's weight, or 95% of the change between two replies.
_ALONE_IN_GROUP, _ALONE_IN_CHANGE = 1.02, 1.1


class Objection(InputError):
    """The message is for the site's own user, and the `cause` is safe to send. The study outlives a refused `step`."""

    def __init__(self, cause: str, message: str = "", *, step: bool = False) -> None:
        super().__init__(message or cause)
        self.cause, self.step = cause, step

    def warning(self, flag: str) -> Caution:
        """For the user of a site that answers all the same, since it was started without that flag."""
        return Caution("disclosure", f"With {flag} this would be refused: {self}.")


@attrs.frozen(kw_only=True)
class Limits:
    min_rows: int = MIN_ROWS
    max_rounds: int = MAX_ROUNDS
    tight: bool = False

    @property
    def flag(self) -> str:
        return f"fewer than {self.min_rows} rows could identify people; --min-rows sets that limit"

    def require_rows(self, site: str, rows: float) -> None:
        if rows < self.min_rows:
            message = f"site {site} has only {counted(rows, 'usable row')}, and a summary of {self.flag}"
            raise Objection("it has too few usable rows", message)

    def require_levels(self, site: str, counts: dict[str, dict[str, float]]) -> None:
        """`counts` has the rows of each column's labels."""
        rare = [
            (name, label) for name, own in counts.items() for label, rows in own.items() if 0 < rows < self.min_rows
        ]
        if rare:
            found = listed(f"{name} = {quoted(label)}" for name, label in rare)
            remedy = FOR_A_RARE_LEVEL
            raise Objection(
                f"a level of {listed(dict.fromkeys(quoted(name) for name, _ in rare))} has too few rows. {remedy}",
                f"site {site} has too few rows with {found}: a summary of {self.flag}. {remedy}",
            )

    def about_round(self, number: int) -> Iterator[Objection]:
        if number > self.max_rounds:
            yield Objection(
                f"this is round {number:,}, and it answers {self.max_rounds:,} at most; --max-rounds sets that limit"
            )


class Told(NamedTuple):
    """In an officer's words; or the name of something in the `released` style, whose rows are unknown."""

    what: str
    released: bool


@attrs.define(eq=False, slots=False)
class Guard:
    """Every summary and answer of one analysis passes through it. It keeps a list of what they have `told`."""

    site: str
    stages: Stages
    limits: Limits
    told: list[Told] = attrs.field(factory=list, init=False)
    _passed: list[Cell] = attrs.field(factory=list, init=False)

    @property
    def smallest(self) -> Cell:
        """Of the groups that are counted: the smallest that anything so far has told apart."""
        levels = (
            Cell(float(rows), f"{name} = {quoted(label)}")
            for name, own in self.levels.items()
            for label, rows in own.items()
            if rows > 0
        )
        columns = (cell for crossed in (False, True) for cell in fewest_rows(self._columns, with_outcome=crossed))
        every = Cell(self.stages.ingested.weight, "all rows")
        return min([every, *levels, *columns, *self._passed], key=lambda own: own.rows)

    @functools.cached_property
    def mark(self) -> Mark:
        needs = self.stages.ingested.recipe.needs
        return self.total(OfRows(Marking(needs.weights if needs.repeats else None)))

    def require_rows(self) -> None:
        self.limits.require_rows(self.site, self.stages.ingested.weight)
        self.limits.require_levels(self.site, self.levels)

    def about_columns(self) -> Iterator[Objection]:
        """These hold of every reply."""
        if self.limits.min_rows < 2:
            return
        terms = len(self.stages.view.catalogue.layout.terms)
        if ROWS_A_TERM * terms > self.stages.ingested.weight:
            yield Objection(f"its {counted(terms, 'term')} are more than a third of its rows; use fewer terms")
        if small := self._small(fewest_rows(self._columns, with_outcome=False)):
            yield Objection(
                f"{listed(small)} has a small cell, and {self.limits.flag}. Merge values, or leave that out"
            )
        yield from self.about_predicted_weights(self.limits.min_rows)

    def about_predicted_weights(self, least: float) -> Iterator[Objection]:
        """The coordinator gives the coefficients of a prediction, and so may choose what a weight is made of."""
        weights = self.stages.ingested.recipe.needs.weights
        if weights and self.stages.analysis.source.predict:
            spreads = self.total(OfRows(functools.partial(spread_of_column, weights)))
            if spreads.least("all") < least:
                yield Objection(f"its weights leave too few effective rows, and sums of {self.limits.flag}")

    def about_outcomes(self) -> Iterator[Objection]:
        if self.limits.min_rows > 1 and (small := self._small(fewest_rows(self._columns, with_outcome=True))):
            remedy = "Merge values, or leave that predictor out"
            yield Objection(f"the table of {listed(small, 3)} has a small cell, and {self.limits.flag}. {remedy}")

    def about_overlap(self, mark: Mark, ledger: Ledger) -> Iterator[Objection]:
        least = self.limits.min_rows
        if least > 1 and any(mark.differs_by_few(own, least) for own in marks_in(ledger)):
            yield Objection(
                "its rows differ by only a few from those of another analysis that it has answered, so the difference"
                " of their sums would describe those people. Give both the same rows with source.where"
            )

    def heed_if_tight(self, objections: Iterable[Objection]) -> list[Caution]:
        """A tight site refuses; any other gets warnings for its own user."""
        found = list(objections)
        if found and self.limits.tight:
            raise Objection(found[0].cause, f"site {self.site} refuses under --tight: {found[0]}")
        return [objection.warning("--tight") for objection in found]

    def about_weights(
        self, question: Question[Any], earlier: Sequence[Question[Any]], least: float
    ) -> Iterator[Objection]:
        """They must leave at `least` so many effective rows."""
        if least < 2:
            return
        alike = [own for own in earlier if isinstance(own, RowQuestion) == isinstance(question, RowQuestion)]
        spreads, flag = self.total(_beside(question, spreads_of, alike)), self.limits.flag
        if spreads.least("all") < least:
            yield Objection(f"the request leaves too few effective rows, and sums of {flag}", step=True)
        elif spreads.least("group", self.limits.min_rows) < _ALONE_IN_GROUP:
            yield Objection("the request puts all the weight of a group on one effective row", step=True)
        elif spreads.least("change") < _ALONE_IN_CHANGE or spreads.least("changed") < least:
            yield Objection(f"the reply would differ from an earlier one in a few rows, and {flag}", step=True)
        elif spreads.least("odd") < _ALONE_IN_CHANGE:
            yield Objection("the request sets one row apart from all the rest", step=True)

    def row_counts(self, rows: RowCounts) -> Json:
        """A few dropped rows go as a range, and count as never read, or a subtraction would give their number."""
        least = self.limits.min_rows
        few = {cause: [1, least - 1] for cause, count in rows.dropped.items() if 0 < count < least}
        dropped = {cause: count for cause, count in rows.dropped.items() if cause not in few}
        counts = attrs.asdict(RowCounts(rows.used + sum(dropped.values()), rows.used, dropped))
        return {"rows": counts, "few_dropped": few} if few else {"rows": counts}

    def summary(self, summary: Summary) -> Summary:
        """As it may be sent."""
        if mapper := Withholds.of(self.stages.analysis.mapper):
            summary = mapper.withheld(summary, self.stages.view.catalogue.schema, self.limits.min_rows)
        return self.declared(summary)

    def answer(self, question: Question[T], answering: Callable[[Question[T]], T]) -> T:
        """As it may be sent."""
        question = question.within(self.limits.min_rows)
        tallies = self.tallies(question)
        cells = self._require_cells(question, {phrase: own[1] for phrase, own in tallies.items()})
        answer = answering(question)
        cells += self._require_cells(question, sent := question.cells_sent(answer))
        answer = self.declared(answer, has_cells=bool(tallies or sent), optional=question.optional)
        self._passed = sorted([*self._passed, *cells])[:1]
        return answer

    def tallies(self, question: Question[Any]) -> dict[str, Floats]:
        return self.total(_beside(question, question_cells)).counted

    def _require_cells(self, question: Question[Any], counts: Mapping[str, Floats]) -> list[Cell]:
        cells = [Cell(float(own[own > 0].min()), phrase) for phrase, own in counts.items() if np.any(own > 0)]
        if small := self._small(cells):
            cause = (
                f"it would send counts of fewer than {self.limits.min_rows} rows, which could identify people, for"
                f" {listed(small, 3)}. {question.remedy(self.stages.view.mapper)}"
            )
            reducer = self.stages.analysis.reducer.kind
            message = f"site {self.site} cannot answer the {reducer} reducer: {cause}; --min-rows sets that limit"
            raise Objection(cause, message, step=question.optional)
        return cells

    def declared(self, record: T, *, has_cells: bool = False, optional: bool = False) -> T:
        """A statistic as it may be sent. `has_cells` says that its cells have been counted, and have passed."""
        mapper, guarded = self.stages.analysis.mapper, self.limits.min_rows > 1
        record = sendable(record, mapper, self.limits.min_rows) if guarded else record
        tight = self.limits.tight
        return self._checked(
            record, lambda field: field.fault(has_cells=has_cells, tight=tight) if guarded else None, optional
        )

    def maskable(self, record: T, *, has_cells: bool, optional: bool) -> T:
        """A statistic as it may go into a total. Its small counts stay, since the total may be large."""
        record = sendable(record, self.stages.analysis.mapper, 0)
        return self._checked(record, lambda field: field.masked_fault(has_cells=has_cells), optional)

    def _checked(self, record: T, fault: Callable[[Field], str | None], optional: bool) -> T:
        fields = list(fields_of(record, self.stages.analysis.mapper))
        for field in fields:
            if cause := fault(field):
                raise Objection(cause, f"site {self.site} refuses: {cause}", step=optional)
        told = (Told(field.over.tells, False) if field.over else Told(field.path, True) for field in fields)
        self.told = list(dict.fromkeys([*self.told, *told]))
        return record

    def _small(self, cells: Iterable[Cell]) -> list[str]:
        return list(dict.fromkeys(cell.phrase for cell in cells if cell.rows < self.limits.min_rows))

    @property
    def levels(self) -> dict[str, dict[str, float]]:
        levels, hidden = self.stages.view.catalogue.schema.levels, self.stages.ingested.recipe.needs.suppressed
        counts = {name: own for name, own in self.stages.counts.items() if name not in hidden}
        return {name: dict(zip(levels[name], own, strict=True)) for name, own in counts.items()}

    @functools.cached_property
    def _columns(self) -> Cells:
        return self.total(OfRows(self.counting.answer))

    @property
    def counting(self) -> CountColumns:
        needs, mapper = self.stages.ingested.recipe.needs, self.stages.view.mapper
        outcomes = [use.name for use in needs.uses if use.option in _OUTCOME_OPTIONS]
        outcomes += [mapper.outcome or "", *mapper.parsed.survival[-1:]] if isinstance(mapper, Regression) else []
        names = tuple(dict.fromkeys(filter(None, outcomes)))
        return CountColumns(max(self.limits.min_rows, 2), needs.weights, needs.repeats, names, needs.suppressed)

    def total(self, measure: Measure[T]) -> T:
        return total(self.stages.alone(self.stages.measured("checking", measure)))


def _beside(question: Question[Any], measure: Callable[..., T], *arguments: Any) -> Measure[T]:
    """A measure of the question, on the rows in the form that it gets them in."""
    cls = OfRows if isinstance(question, RowQuestion) else Measure
    return cls(functools.partial(measure, question, *arguments))
