"""An analysis as under masks: of the partitions' answers, the mapper sees only the totals."""

from collections.abc import Iterable
from typing import Any
from unittest import SkipTest

import attrs
import numpy as np

from metafw.contracts.disclosure import fields_of
from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.pooling import AddsUp
from metafw.contracts.rounds import Question, answered
from metafw.contracts.summary import NOT_ALONE, Summary
from metafw.engine.assemble import Reading, assemble
from metafw.engine.likeness import difference
from metafw.engine.rounds import reduction
from metafw.errors import Refused, listed
from metafw.results.parts import RowCounts
from metafw.results.result import Result
from metafw.sites.masks.forms import blank_of, put_together, taken_apart
from metafw.testing.trial import Trial


def from_totals(trial: Trial, n: float) -> Result:
    """The `trial` is masked, and its partitions have `n` rows in all. No cell is too small."""
    mapper, adding, rows = trial.mapper, AddsUp.of(trial.mapper), sum(own.rows for own in trial.partitions)
    assert adding is not None

    def fits_of(schema: Schema, summary: Summary) -> Fits:
        fits = Fits.gather(mapper, schema, mapper.layout(schema), ["all"], [summary])
        return attrs.evolve(fits, at_sites=True, masked=tuple(own.name for own in trial.partitions))

    def answers(question: Question[Any]) -> Iterable[Any]:
        if not isinstance(question, tuple(adding.masked_questions)):
            raise AssertionError(f"{type(question).__name__} is asked under masks; list it in `masked_questions`")
        return [_total(question, trial)]

    schema = attrs.evolve(trial.partitions[0].schema, constants={})
    unknown = np.full(len(mapper.layout(schema).terms), np.nan)
    blank = fits_of(schema, Summary(n=n, estimate=unknown, variance=unknown, status=NOT_ALONE))
    summary = answered(adding.totalled(blank), answers)
    fits = fits_of(adding.settled(schema, summary), summary)
    estimate, rounds = answered(reduction(trial.analysis.reducer, fits), lambda current: answers(current.questions[0]))
    return assemble(trial.analysis, fits, estimate, rounds, Reading(rows=RowCounts(rows, rows, {})))


def _total(question: Question[Any], trial: Trial) -> Any:
    each, name = trial.answers(question), type(question).__name__
    if silent := [field.path for field in fields_of(each[0], trial.mapper) if not field.over]:
        raise SkipTest(f"a site under masks will not send {listed(silent, 5)}; see metafw.Over")
    forms, arrays = zip(*map(taken_apart, each), strict=True)
    for place in filter(None, (difference(forms[0], form, tolerance=0) for form in forms)):
        # A solver takes a refusal for a point where the model is undefined, as it would under masks.
        raise Refused(f"the partitions' answers to {name} differ in the form of {place}")
    with np.errstate(invalid="ignore", over="ignore"):
        totals = [np.sum(own, axis=0) for own in zip(*arrays, strict=True)]
    return put_together(blank_of(type(each[0]), forms[0]), map(np.asarray, totals), len(each))
