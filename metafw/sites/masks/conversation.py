"""One masked analysis. The sites count as one partition, and the coordinator and every site each run this."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.pooling import AddsUp
from metafw.contracts.rounds import Question, relayed
from metafw.contracts.summary import NOT_ALONE, Summary
from metafw.engine.assemble import Reading
from metafw.engine.likeness import difference
from metafw.engine.rounds import answer_class, reduction
from metafw.errors import InputError, OptionError, counted, listed, quoted
from metafw.foundation.arrays import Floats
from metafw.foundation.files import plain
from metafw.results.record import MASKED_SITES
from metafw.results.result import Result
from metafw.sites.conversation import Conversation, Replies, Talk
from metafw.sites.files import SiteFile
from metafw.sites.foresight import check_names_on_labels
from metafw.sites.guards import Limits
from metafw.sites.masks import census
from metafw.sites.masks.empty import Consent
from metafw.sites.masks.pairs import total_of
from metafw.spec.consortium import FEWEST_MASKED

_ALL = "all sites"
_SHARED = {
    "schema": "differ in their columns; list the predictors in the spec, and mark stray text as source.missing",
    "stored": "predict from different models; give all sites one copy",
}


class _NoNotes(dict[str, Floats]):
    def __missing__(self, name: str) -> Floats:
        problem = f"masks hide each site's own values, and this mapper needs their {quoted(name)}"
        raise OptionError("kind", f"{problem}; do without consortium.masked, or have its author give it `AddsUp`")


@attrs.define(eq=False, kw_only=True)
class Masked(Conversation):
    """The question that is `pending` goes to the sites that are `asked`.

    The `openings` are the sites' first replies, and the `first` of a site that has rows speaks for all.
    """

    pending: Question[Any] = attrs.field(init=False)
    asked: Sequence[str] = attrs.field(init=False)
    first: SiteFile = attrs.field(init=False)
    openings: Replies = attrs.field(init=False)
    counts: census.Census | None = attrs.field(default=None, init=False)
    _limits: Limits = attrs.field(init=False)
    _rounds: int = attrs.field(default=0, init=False)
    _latest: tuple[Question[Any], Any] | None = attrs.field(default=None, init=False)

    def result(self) -> Talk[Result]:
        with self.analysis.blaming("mapper"):
            self.openings = yield from self._begun("labels")
            first = self.first = self._agreed()
            with first.trusting():
                schema, outcomes = Schema.from_json(first.content["schema"]), first.content["outcomes"]
            check_names_on_labels(self.analysis, first, {})
            layout = self.analysis.mapper.layout(schema)
            counts = yield from relayed(census.taken(schema, layout, outcomes, self._limits), self._total)
            if len(self.sites) < len(self.openings):
                yield from self._total(Consent())
            unknown = np.full(len(layout.terms), np.nan)
            bare = Summary(n=counts.n, estimate=unknown, variance=unknown, status=NOT_ALONE, notes=_NoNotes())
            fits = self._fits(schema, bare, counts)
            if mapper := AddsUp.of(self.analysis.mapper):
                summary = yield from relayed(mapper.totalled(fits), self._judged)
                fits = self._fits(mapper.settled(schema, summary), summary, counts)
            estimate, _ = yield from relayed(
                reduction(self.analysis.reducer, fits), lambda current: self._judged(current.questions[0])
            )
            return self._assembled(fits, estimate, self._rounds, self._reading(counts), first)

    def _agreed(self) -> SiteFile:
        """Fix the sites and their strictest limits, before the first sum."""
        files = [file for file in self.openings.values() if not file.content.get("empty")]
        if len(files) < min(FEWEST_MASKED, len(self.sites)):
            having = listed(file.site for file in files) or "none"
            raise InputError(f"masks need usable rows at {FEWEST_MASKED} sites, and only these have any: {having}")
        for file, (key, problem) in ((file, pair) for file in files for pair in _SHARED.items()):
            if file.content.get(key) != files[0].content.get(key):
                raise InputError(f"the sites {files[0].site} and {file.site} {problem}")
        self.sites, self._limits = [file.site for file in files], Limits(min_rows=0)
        for file in files:
            with file.trusting():
                least, tight = max(self._limits.min_rows, file.content["min_rows"]), bool(file.content["tight"])
            self._limits = Limits(min_rows=least, tight=self._limits.tight or tight)
        return files[0]

    def _fits(self, schema: Schema, summary: Summary, counts: census.Census) -> Fits:
        mapper = self.analysis.mapper
        fits = Fits.gather(mapper, schema, mapper.layout(schema), [_ALL], [summary])
        return attrs.evolve(
            fits, at_sites=True, masked=tuple(self.sites), min_rows=self._limits.min_rows, two_valued=counts.two_valued
        )

    def _judged(self, asked: Any) -> Talk[Iterable[Any]]:
        """The total, once the question's cells have passed. One that was just answered costs no round."""
        (question,) = [asked] if isinstance(asked, Question) else asked
        if not (self._latest and _same(question, self._latest[0])):
            yield from relayed(census.require_cells(question, self.analysis.mapper, self._limits), self._total)
            self._latest = question, (yield from self._total(question))
        return self._latest[1]

    def _total(self, question: Any) -> Talk[Iterable[Any]]:
        self.pending, self._rounds = question, self._rounds + 1
        self.asked = list(self.openings) if isinstance(question, census.CountRows | Consent) else self.sites
        request = {"question": type(question).__name__, "request": plain(attrs.asdict(question))}
        files = yield from self._evaluated({"kind": "request", "sites": self.asked, **request})
        self._require_answers(files)
        total = total_of(answer_class(type(question)), files)
        self.counts = total if isinstance(total, census.Census) else self.counts
        return [total]

    def _reading(self, counts: census.Census) -> Reading:
        return Reading(
            rows=counts.rows,
            simulated=any(file.content.get("simulated") for file in self.openings.values()),
            notes=list(self._notes()),
            details={MASKED_SITES: self.sites},
        )

    def _notes(self) -> Iterator[str]:
        yield (
            f"Under masks, only totals over the {counted(len(self.sites), 'site')} are known: {listed(self.sites)}. So"
            " there is no I² and no table of sites, and no check that site confounds a term or that the sites' units"
            " agree; source.expect checks units at each site."
        )
        if empty := [site for site in self.openings if site not in self.sites]:
            yield f"No row can be used at {listed(empty)}."


def _same(ours: Question[Any], theirs: Question[Any]) -> bool:
    return type(ours) is type(theirs) and difference(ours, theirs, tolerance=1e-14) is None
