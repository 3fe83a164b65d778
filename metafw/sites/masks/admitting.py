"""What cannot be done from totals is refused before anything is sent."""

from collections.abc import Sequence
from typing import Any

from metafw.contracts.mapper import Mapper
from metafw.contracts.pooling import AddsUp, Pools
from metafw.contracts.rounds import Question
from metafw.engine.rounds import answer_class
from metafw.errors import InputError, OptionError
from metafw.sites.files import AnySpec, as_several
from metafw.sites.masks.forms import faults_of
from metafw.spec.model import Analysis

_OR_UNMASKED = "or do without consortium.masked"


def admit(spec: AnySpec, *, leave_out: bool = False) -> None:
    if not spec.masked:
        return
    if leave_out:
        raise InputError(
            "--leave-out: under masks the set of sites is fixed, since totals with and without a site would give that"
            f" site away; leave the flag out, {_OR_UNMASKED}"
        )
    for analysis in as_several(spec).members.values():
        with analysis.blaming("mapper"):
            _admit(analysis)


def _admit(analysis: Analysis) -> None:
    mapper, reducer = analysis.mapper, analysis.reducer
    cannot = "masks hide each site's own values, and"
    if not reducer.pools:
        problem = f"{cannot} {reducer.kind} combines the sites' own estimates"
        raise OptionError("reducer.kind", f"{problem}; use exact, {_OR_UNMASKED}")
    if (questions := _questions_of(mapper)) is None:
        raise OptionError("kind", f"{cannot} {mapper.kind} needs each site's own fit; use another, {_OR_UNMASKED}")
    for role, kind, asked in (("mapper", mapper.kind, questions), ("reducer", reducer.kind, reducer.questions)):
        for fault in (fault for question in asked for fault in faults_of(answer_class(question))):
            problem = f"{cannot} {kind} needs those: {fault}"
            raise OptionError(f"{role}.kind", f"{problem}; use another {role} or other options, {_OR_UNMASKED}")


def _questions_of(mapper: Mapper[Any]) -> Sequence[type[Question[Any]]] | None:
    if adding := AddsUp.of(mapper):
        return adding.masked_questions
    return mapper.questions if Pools.of(mapper) else None
