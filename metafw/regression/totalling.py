"""The one summary of sites under masks: two rounds for the basis, the notes and a start, and one for the sums there."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from metafw.contracts.exposure import Over
from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import Question, Rounds, ask
from metafw.contracts.summary import NOT_ALONE, Evaluation, LocalFit, Request, Summary, Sums
from metafw.errors import listed, quoted
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse
from metafw.regression.merging import Moments, NoteRule, NoteRules, rough_basis
from metafw.regression.newton import Refusals
from metafw.regression.placing import place_of
from metafw.regression.pooled import undefined_at_start
from metafw.regression.sample import Sample
from metafw.regression.terms import Terms

_BASIS, _START = "basis of the terms", "mean of the starts"
REVEALS = {
    _BASIS: Over("rows", "each term's mean and spread, and so the rows at each level"),
    _START: Over("rows", "a rough fit to start from"),
}
# Starts that differ by less than this share are one.
_SAME = 1e-6

Starting: TypeAlias = Callable[[Fits, Request], Rounds[Evaluation]]


class Noting(Protocol):
    @property
    def note_rules(self) -> NoteRules: ...

    def terms(self, schema: Schema) -> Terms: ...

    def notes_on(self, sample: Sample[Any]) -> Sums: ...

    def shared_start(self, sample: Sample[Any], totals: Sums) -> Floats: ...


def against_rules(rules: NoteRules) -> str:
    """Why some notes cannot be had from totals; empty if all can."""
    odd = [quoted(name) for name, rule in rules.items() if not isinstance(rule, NoteRule)]
    return f"it needs each site's own {listed(odd)}; the plugin's author can give that a NoteRule" if odd else ""


def _rules_of(model: Noting) -> dict[str, NoteRule]:
    basis = Moments(lambda sample: np.array([sample.basis.centre, sample.basis.spread]))
    return {_BASIS: basis, **{name: rule for name, rule in model.note_rules.items() if isinstance(rule, NoteRule)}}


def _noted(model: Noting, sample: Sample[Any]) -> Iterator[tuple[str, NoteRule, Floats | None]]:
    notes, rules = model.notes_on(sample), _rules_of(model)
    for name in sorted({*notes, *rules}):
        rule = rules.get(name, NoteRule())
        yield name, rule, rule.of(sample) if rule.of else notes.get(name)


@attrs.frozen(eq=False)
class SumNotes(Question[Evaluation]):
    """Only its `sums` are filled in, which the mapper declares by name as it does the notes."""

    def answer(self, mapper: Any, data: Sample[Any]) -> Evaluation:
        firsts = {name: rule.first(data, note) for name, rule, note in _noted(mapper, data)}
        sums = {name: np.asarray(own, float) for name, own in firsts.items() if own is not None}
        return Evaluation(n=data.n, score=np.zeros(0), sensitivity=np.zeros((0, 0)), sums=sums)


@attrs.frozen(eq=False)
class SumAbout(Question[Evaluation]):
    """The notes' second sums, given the `totals` of the first.

    Beside them are the normal equations for the θ whose predictions come nearest to those of each partition's start.
    The design's terms begin at the position `offset`.
    """

    totals: Sums
    offset: int

    def answer(self, mapper: Any, data: Sample[Any]) -> Evaluation:
        seconds = {
            name: rule.second(data, note, self.totals[name])
            for name, rule, note in _noted(mapper, data)
            if note is not None and name in self.totals
        }
        basis, start = rough_basis(self.totals[_BASIS]), mapper.shared_start(data, self.totals)
        sums = {name: np.asarray(own, float) for name, own in seconds.items() if own is not None}
        sums[_START] = data.n * data.basis.to(basis, data.absorb) @ start
        squares = _squares(data, slice(self.offset, self.offset + data.design.size))
        at = Evaluation(n=data.n, score=squares @ start, sensitivity=squares, units=float(data.units), sums=sums)
        return at.through(data.inward(basis))


def _squares(sample: Sample[Any], design: slice) -> Floats:
    """XᵀX for the terms of the `design`. Any other, such as a threshold or a scale, counts once in each row."""
    squares = sample.total_weight * np.eye(len(sample.absorb))
    squares[design, design] = sample.design.gram(sample.weights)
    return squares


def totalled(model: Noting, fits: Fits, starting: Starting) -> Rounds[Summary]:
    """`starting` gives the sums at a start."""
    first = yield from ask(SumNotes())
    second = yield from ask(SumAbout(first.sums, place_of(model.terms(fits.schema), fits.layout.terms).start or 0))
    rules = _rules_of(model)
    found = {name: rules.get(name, NoteRule()).totalled(own, second.sums.get(name)) for name, own in first.sums.items()}
    notes = {name: note for name, note in found.items() if note is not None}
    basis, unknown = Basis(*notes.pop(_BASIS)), np.full(len(second.score), np.nan)
    summary = Summary(n=first.n, estimate=unknown, variance=unknown, status=NOT_ALONE, notes=notes)
    fits, refusals = attrs.evolve(fits, summaries=(summary,), basis=basis), Refusals()
    for start in _starts(second, rough_basis(first.sums[_BASIS]).to(basis, fits.absorb)):
        at = yield from refusals.borne(starting(fits, Request(theta=start, basis=basis, variability=fits.robust)))
        if at is not None and at.finite:
            return attrs.evolve(summary, local=LocalFit(theta=start, start=start, basis=basis, at=at))
    raise refusals.seen[-1] if refusals.seen else undefined_at_start(fits)


def _starts(sums: Evaluation, rebasing: Floats) -> list[Floats]:
    """A few rows give wild slopes, yet sane predictions. But the starts' mean is likelier to be defined."""
    nearest = rebasing @ Inverse.of(sums.sensitivity).matrix @ sums.score
    mean = rebasing @ sums.sums[_START] / sums.n
    return [mean] if np.allclose(nearest, mean, rtol=0, atol=_SAME * np.abs(mean).max()) else [nearest, mean]
