"""`metafw site`: answer each request until there is a result. Its log lets it be started again."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import attrs

from metafw.data.ingest import Ingested
from metafw.engine.likeness import difference
from metafw.errors import InputError, RunError, listed, quoted
from metafw.foundation.files import Json, plain
from metafw.sites.box import FINISHED, LEVELS, STUDY, Box, check_names, refusal_name, reply_name, request_name
from metafw.sites.files import SiteFile, document_of
from metafw.sites.guards import Limits, Objection
from metafw.sites.ledger import Ledger
from metafw.sites.levels import checked_levels, own_labels
from metafw.sites.review import in_plain_words
from metafw.sites.site import Site, what_follows

_PRIVATE = "its spec or its data must be fixed; the details may name values, so they stay on its own screen"


@attrs.frozen(eq=False, kw_only=True)
class Server:
    """`approve` is shown each reply in plain words, and says whether it may go."""

    box: Box
    name: str
    limits: Limits
    ledger: Ledger
    approve: Callable[[str], bool] | None

    def run(self) -> None:
        check_names([self.name], "--name")
        self.box.remove(refusal_name(self.name))
        try:
            self._join()
            if not self._finished():
                self._serve()
        except InputError as error:
            # The coordinator would otherwise wait for ever.
            with contextlib.suppress(RunError):
                cause = error.cause if isinstance(error, Objection) else _PRIVATE
                self._put(refusal_name(self.name), self._document("refusal", 0, {"cause": cause}), None)
            raise

    def _join(self) -> None:
        study = self._await("the study", STUDY, "study")
        assert study is not None
        with study.trusting():
            self.box.study, sites = str(study.content["study"]), study.content["sites"]
        if self.name not in sites:
            raise InputError(
                f"the study in {self.box.shown()} has the sites {listed(sites)}, not {quoted(self.name)}; check --name"
            )

    def _serve(self) -> None:
        settings = {"limits": self.limits, "ledger": self.ledger, "strict": True}
        with Site.opened(self.box.analysis, self.name, self._agree, **settings) as site:
            for warning in site.warnings:
                self.box.say(f"warning: {warning}")
            self._send_once(0, "summary", site.summary(), site.subject)
            number = 1
            while asked := self._await(f"request {number}, or the end,", request_name(number), "request"):
                self._answer(site, asked, number)
                number += 1

    def _agree(self, ingested: Ingested) -> Mapping[str, Sequence[str]]:
        own = own_labels(self.name, ingested, self.limits)
        self._send_once("labels", "labels", own, None)
        if (agreed := self._await("the levels", LEVELS, "levels")) is None:
            raise InputError(f"the study in {self.box.shown()} has ended without {LEVELS}; use an empty folder")
        return checked_levels(own["labels"], agreed)

    def _answer(self, site: Site, asked: SiteFile, number: int) -> None:
        try:
            question = site.question_in(asked)
        except InputError as error:
            raise Objection(str(error)) from None
        name, about = reply_name(self.name, number), site.about(question)
        for file in self.ledger.sent(study=self.box.study, name=name):
            if (file["question"], file["request"]) == (about["question"], about["request"]):
                return self._restore(name, file)
        try:
            document = self._document("evaluation", number, site.evaluation(question, number, self.box.study))
        except Objection as objection:
            if not objection.step:
                raise
            self.box.say(f"Round {number}: {objection}. So {what_follows(question)}.")
            document = self._document("refusal", number, {**about, "cause": objection.cause})
        return self._put(name, self._approved(document), site.subject)

    def _send_once(self, number: int | str, kind: str, content: Json, subject: str | None) -> None:
        """Two summaries of nearly the same rows would give the others away."""
        name = reply_name(self.name, number)
        if not (earlier := self.ledger.sent(study=self.box.study, name=name)):
            return self._put(name, self._approved(self._document(kind, 0, content)), subject)
        if kind == "summary":
            # The release that sent it may have had fewer notes.
            notes = {key: own for key, own in content[kind]["notes"].items() if key in earlier[0][kind]["notes"]}
            content = {**content, kind: {**content[kind], "notes": notes}}
        if any(difference(plain(own), earlier[0][key], tolerance=1e-9) is not None for key, own in content.items()):
            raise Objection(
                "its rows or the levels have changed since it joined this study; start again in an empty folder"
            )
        return self._restore(name, earlier[0])

    def _restore(self, name: str, document: Json) -> None:
        if self.box.whole(name, (document["kind"],)) is None:
            self.box.put(name, document)

    def _document(self, kind: str, number: int, content: Json) -> Json:
        return document_of(self.box.analysis, kind, number, {"site": self.name, **content, "study": self.box.study})

    def _approved(self, document: Json) -> Json:
        if self.approve and document["kind"] != "refusal" and not self.approve(in_plain_words(document)):
            raise Objection("its user reviewed a reply and declined to send it", "the reply was declined, and not sent")
        return document

    def _put(self, name: str, document: Json, subject: str | None) -> None:
        self.ledger.record(document, study=self.box.study, subject=subject, name=name, to=self.box.shown())
        self.box.put(name, document)
        self.box.say(f"Sent {name}.")

    def _await(self, what: str, name: str, kind: str) -> SiteFile | None:
        """None if the study ends first."""
        return self.box.wait(what, {"the coordinator": name}, (kind,), self._finished).get("the coordinator")

    def _finished(self) -> bool:
        return self.box.study is not None and self.box.whole(FINISHED, ("finished",)) is not None
