"""One analysis whose sites each send their own summary and sums."""

import functools
from collections import Counter
from collections.abc import Iterable
from typing import Any

import attrs

from metafw.contracts.fits import Fits
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import Question, relayed, total
from metafw.contracts.summary import OK, Request, Summary
from metafw.engine.analysis import check_names
from metafw.engine.assemble import Reading
from metafw.engine.codec import Codec
from metafw.engine.likeness import difference
from metafw.engine.rounds import Round, answer_class, reduction
from metafw.errors import InputError, Refused, listed
from metafw.foundation.cautions import Caution
from metafw.foundation.files import Json
from metafw.results.parts import RowCounts
from metafw.results.record import SITES
from metafw.results.result import Result
from metafw.sites.comparing import differences, table_of_sites
from metafw.sites.conversation import Conversation, Replies, Talk
from metafw.sites.files import MixUp, SiteFile, digest
from metafw.sites.foresight import check_names_on_labels
from metafw.sites.levels import agreed_levels
from metafw.sites.profiles import Profiles
from metafw.spec.model import Analysis


@attrs.define(eq=False, kw_only=True)
class Unmasked(Conversation):
    """Unless the sites are `agreeing` on levels, their first reply is the summary.

    With `leave_out`, a fit that a site declines starts again with the sites that remain.
    """

    agreeing: bool
    leave_out: bool
    _left_out: dict[str, str] = attrs.field(factory=dict, init=False)

    def result(self) -> Talk[Result]:
        with self.analysis.blaming("mapper"):
            first = yield from self._begun("labels" if self.agreeing else "summary")
            summaries, levels = {} if self.agreeing else first, None
            while True:
                # A label that only a site which has left had would be an empty level.
                while self.agreeing and levels != (wanted := agreed_levels([first[site] for site in self.sites])):
                    check_names_on_labels(self.analysis, first[self.sites[0]], levels := wanted)
                    summaries = yield from self._willing({"kind": "levels", "levels": levels}, ("summary",))
                try:
                    return (yield from self._fitted({site: summaries[site] for site in self.sites}))
                except Refused as refusal:
                    self._go_on_without(refusal)

    def _go_on_without(self, refusal: Refused) -> None:
        if not (remaining := [site for site in self.sites if site not in self._unwilling]) or not self._unwilling:
            raise refusal
        if not self.leave_out:
            raise InputError(
                f"{refusal}. Or run the study anew with --leave-out, to do without {listed(self._unwilling)}"
            )
        self.sites, self._left_out, self._unwilling = remaining, self._left_out | self._unwilling, {}
        self._halted = None

    def _fitted(self, summaries: Replies) -> Talk[Result]:
        fits = _gathered(self.analysis, summaries)
        answers = functools.partial(self._answers, fits, summaries)
        estimate, rounds = yield from relayed(reduction(self.analysis.reducer, fits), answers)
        result = self._assembled(fits, estimate, rounds, _reading(summaries), summaries[self.sites[0]])
        return _with_sites(result, summaries)

    def _answers(self, fits: Fits, summaries: Replies, current: Round) -> Talk[Iterable[Any]]:
        codec = Codec(fits.whole.layout.terms)
        witnesses = {site: file.content["witness"] for site, file in summaries.items() if "witness" in file.content}
        files = yield from self._evaluated({**_request(fits, current, codec), "witnesses": witnesses})
        asked = zip(fits.names, current.questions, strict=True)
        each = [_answer(files[site], summaries[site], question, codec) for site, question in asked]
        self._require_answers(files)
        return each if current.cls.apart else [total(each)]

    def _remarks(self, first: SiteFile) -> Iterable[str]:
        for site, cause in self._left_out.items():
            yield Caution("site-left-out", f"Site {site} declined this analysis, so its rows are left out: {cause}.")
        yield from super()._remarks(first)


def _with_sites(result: Result, summaries: Replies) -> Result:
    rows, profiles = _rows(summaries), {}
    for site in (site for site in rows if "profiles" in summaries[site].content):
        with summaries[site].trusting():
            profiles[site] = Codec(()).decode(Profiles, summaries[site].content["profiles"])
    return attrs.evolve(
        result,
        tables={**result.tables, SITES: table_of_sites(rows, profiles)},
        warnings=[*differences(rows, profiles), *result.warnings],
    )


def _rows(files: Replies) -> dict[str, RowCounts]:
    return {site: RowCounts(**files[site].content["rows"]) for site in sorted(files)}


def _gathered(analysis: Analysis, files: Replies) -> Fits:
    names = sorted(files)
    first, summaries, seen = files[names[0]], [], dict[str, SiteFile]()
    with first.trusting(), analysis.blaming("mapper"):
        schema = Schema.from_json(first.content["schema"])
        layout = analysis.mapper.layout(schema)
    check_names(analysis, schema, layout)
    for file in (files[name] for name in names):
        with file.trusting():
            if odd := set(file.content["terms"]) ^ set(layout.terms):
                raise InputError(
                    f"{file.path} and {first.path} differ in the terms {listed(sorted(odd))};"
                    " list the predictors in the spec"
                )
            if file.content.get("stored") != first.content.get("stored"):
                raise InputError(f"{file.path} and {first.path} predict from different models; give all sites one copy")
            summaries.append(Codec(layout.terms).decode(Summary, file.content["summary"]))
            twin = seen.setdefault(digest(file.content["summary"]), file)
        if twin is not file and summaries[-1].local and summaries[-1].status == OK:
            raise MixUp(f"{twin.path} and {file.path} summarise the same rows under two names; leave one out")
    return attrs.evolve(Fits.gather(analysis.mapper, schema, layout, names, summaries), at_sites=True)


def _answer(file: SiteFile, summary: SiteFile, asked: Question[Any], codec: Codec) -> Any:
    """None if the site refuses."""
    cls = type(asked)
    with file.trusting():
        if not _same_rows(file.content, summary.content):
            raise MixUp(
                f"{file.path} is from other rows than {summary.path}; the site's data must not change between rounds"
            )
        if file.question != cls.__name__ or not _stands_for(codec.decode(cls, file.content["request"]), asked):
            cause = "it is from another run, or the sites or the reducer have changed"
            raise MixUp(f"{file.path} does not answer the request of round {file.round}: {cause}")
        return None if file.kind == "refusal" else codec.decode(answer_class(cls), file.content["evaluation"])


def _same_rows(reply: Json, summary: Json) -> bool:
    """A release's summary has the exact count of a few dropped rows."""
    if reply.get("few_dropped") and "few_dropped" not in summary:
        return bool(reply["rows"]["used"] == summary["rows"]["used"])
    return bool(reply["rows"] == summary["rows"])


def _stands_for(sent: Question[Any], asked: Question[Any]) -> bool:
    """Another machine's arithmetic may differ in the last digits when the rounds are replayed."""
    if isinstance(sent, Request) and isinstance(asked, Request) and sent.variability:
        asked = attrs.evolve(asked, variability=True)  # An answer with V serves where none is needed.
    return difference(asked, sent, tolerance=1e-9) is None


def _request(fits: Fits, pending: Round, codec: Codec) -> Json:
    distinct = pending.distinct
    positions = {id(question): k for k, question in enumerate(distinct)}
    return {
        "kind": "request",
        "terms": fits.whole.layout.terms,
        "sites": {site: positions[id(asked)] for site, asked in zip(fits.names, pending.questions, strict=True)},
        "question": pending.cls.__name__,
        "requests": [codec.encode(question) for question in distinct],
    }


def _reading(files: Replies) -> Reading:
    rows = _rows(files)
    dropped = sum((Counter(own.dropped) for own in rows.values()), Counter[str]())
    return Reading(
        rows=RowCounts(sum(own.read for own in rows.values()), sum(own.used for own in rows.values()), dict(dropped)),
        simulated=any(file.content["simulated"] for file in files.values()),
        sources=[{"name": site, "rows": own.read} for site, own in rows.items()],
        notes=[f"Each site is one partition: {listed(rows)}.", *_few_dropped(files)],
    )


def _few_dropped(files: Replies) -> list[str]:
    found = [
        f"{low} to {high} at {site} ({cause})" if low < high else f"{low} at {site} ({cause})"
        for site in sorted(files)
        for cause, (low, high) in files[site].content.get("few_dropped", {}).items()
    ]
    return [f"A few more rows were dropped, which count as neither read nor dropped: {listed(found, 12)}."] * bool(
        found
    )
