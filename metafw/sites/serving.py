"""`metafw site`: answer each request until there is a result. Its log lets it be started again."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import attrs

from metafw.errors import InputError, MetafwError, listed, quoted
from metafw.foundation.files import Json, check_folder
from metafw.sites.box import (
    FINISHED,
    STATUS,
    STUDY,
    Box,
    Interrupted,
    check_names,
    clash_name,
    refusal_name,
    reply_name,
    request_name,
)
from metafw.sites.coordinator import save
from metafw.sites.files import ASKING, REPLYING, SiteFile, digest, document_of, document_with
from metafw.sites.guards import Limits, Objection
from metafw.sites.ledger import Ledger
from metafw.sites.masks.admitting import admit
from metafw.sites.received import outcome_in
from metafw.sites.replaying import responder_for
from metafw.sites.responding import Responder, cause_of
from metafw.sites.sheet import Sheet
from metafw.sites.status import RESTARTING, Status
from metafw.spec.model import Analyses


class _Ended(InputError):
    """The coordinator has ended the study."""


class _Clash(InputError):
    """The folder has a reply in this site's name that its log does not."""


@attrs.define(eq=False, kw_only=True)
class Server:
    """`approve` is shown each reply in plain words, and says whether it may go. The result is written to `out`.

    `approve_plan` is first shown the sheet. After a yes, only a reply that goes beyond the sheet needs another. With
    None it leaves every reply to `approve`.
    """

    box: Box
    name: str
    limits: Limits
    ledger: Ledger
    approve: Callable[[str], bool] | None
    out: Path | None = None
    approve_plan: Callable[[str], bool | None] | None = None
    _sheet: Sheet | None = attrs.field(default=None, init=False)
    _attempt: int = attrs.field(default=1, init=False)
    _said: set[str] = attrs.field(factory=set, init=False)
    _last: str | None = attrs.field(default=None, init=False)

    def run(self) -> None:
        check_names([self.name], "--name")
        admit(self.box.spec)
        if self.out:
            check_folder(self.out)
        study = self._join()
        try:
            self._require_own(reply_name(self.name, "labels"))
            for name in (refusal_name(self.name), clash_name(self.name)):
                self.box.remove(name)
            self._serve(study.following(self.box.spec))
        except (_Ended, Interrupted):
            raise
        except Exception as error:
            # The coordinator would otherwise wait for ever.
            with contextlib.suppress(MetafwError):
                self._withdraw(error)
            raise
        self._keep(self.box.whole(FINISHED, ("finished",)))

    def _join(self) -> SiteFile:
        (study,) = self.box.wait("the study", {"the coordinator": STUDY}, ("study",), lambda: False).values()
        with study.trusting():
            self.box.study, sites = str(study.content["study"]), list(study.content["sites"])
        if self.name not in sites:
            raise InputError(
                f"the study in {self.box.shown()} has the sites {listed(sites)}, not {quoted(self.name)}; check --name"
            )
        status = Status.of(self.box)
        stops = (own for name in (refusal_name(self.name), STATUS) for own in self._logged(name))
        known = any(own.get("attempt", 0) >= status.attempt for own in stops)
        self._attempt = status.attempt + (status.state == "ended" and known)
        return study

    def _serve(self, study: SiteFile) -> None:
        settings = {"limits": self.limits, "ledger": self.ledger, "strict": True, "study": self.box.study}
        # Where the others cannot go on without it, a site that declines everything stops the study.
        needed = not study.content.get("leave_out")
        self._sheet = self._approved_sheet()
        cls = responder_for(self.box.spec)
        with cls.opened(self.box.spec, self.name, agreeing=True, key=self.box.key, **settings) as responder:
            self._answer(responder, responder.beginning, "labels", needed)
            for number in itertools.count():
                what = f"request {number}, or the end," if number else "the first request"
                found = self.box.wait(what, {"the coordinator": request_name(number)}, ASKING, self._over)
                if not found:
                    return
                if asked := responder.asked_in(found["the coordinator"], functools.partial(self._before, number)):
                    self._answer(responder, asked, number, needed)

    def _before(self, number: int, sites: Sequence[str]) -> dict[str, SiteFile]:
        """The replies that led to this request. In a synced folder they may come after it.

        Its own is taken from its log. The folder could show an older one, whose random number would bring old masks.
        """
        names = {site: reply_name(site, number - 1 if number else "labels") for site in sites}
        others = {site: name for site, name in names.items() if site != self.name}
        found = self.box.wait("the last replies", others, REPLYING, self._going_on)
        if own := names.get(self.name):
            found[self.name] = SiteFile(self.box.shown(own), self._logged(own)[-1])
        return found

    def _going_on(self) -> bool:
        """Only an ending stops the wait, by its error."""
        self._over()
        return False

    def _answer(self, responder: Responder, asked: Mapping[str, SiteFile], number: int | str, needed: bool) -> None:
        """No request is answered twice: two summaries of nearly the same rows would give the others away."""
        self._require_own(name := reply_name(self.name, number))
        if earlier := self._logged(name):
            responder.recall(asked, SiteFile(self.ledger.path or name, earlier[-1]).parts(self.box.spec))
            if self.box.whole(name, REPLYING) is None:
                self.box.put(name, earlier[-1])
        elif not self._over():
            parts = responder.reply(asked)
            if needed:
                responder.require_some()
            self._tell(responder)
            head = {"site": self.name, "study": self.box.study}
            document = document_with(self.box.spec, REPLYING, number if isinstance(number, int) else 0, parts, **head)
            self._send(name, self._approved(document, responder))
        elif self.box.spec.consortium:
            raise _Ended(
                f"{self.box.shown(FINISHED)} ends a study in which, by the log {self.ledger.path}, this site did not"
                f" send {name}: it may be a copy of an old one. Give the right --log, or use an empty folder"
            )
        self._tell(responder)

    def _tell(self, responder: Responder) -> None:
        for warning in responder.warnings:
            self._say_once(f"warning: {warning}")

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.box.say(message)

    def _approved_sheet(self) -> Sheet | None:
        if self.approve_plan is None or self._over():
            return None
        sheet = Sheet.rehearsed(self.box.spec, self.name, self.limits, self.ledger.path)
        if (approved := self.approve_plan(str(sheet))) is False:
            raise Objection("its user reviewed the plan and declined it", "the plan was declined, and nothing was sent")
        return sheet if approved else None

    def _approved(self, document: Json, responder: Responder) -> Json:
        if self.approve is None:
            return document
        parts, several = SiteFile("", document).parts(self.box.spec), isinstance(self.box.spec, Analyses)
        told = {name: part.content for name, part in parts.items() if part.kind in ("labels", "summary", "evaluation")}
        if sheet := self._sheet:
            told = {name: part for name, part in told.items() if not sheet.covers(name, responder.sites.get(name))}
        words = "\n".join(f"{name}: " * several + responder.in_words(name, part) for name, part in told.items())
        if words and not self.approve(words):
            raise Objection("its user reviewed a reply and declined to send it", "the reply was declined, and not sent")
        return document

    def _logged(self, name: str) -> list[Json]:
        return self.ledger.sent(study=self.box.study, name=name)

    def _require_own(self, name: str) -> None:
        there = self.box.whole(name, REPLYING)
        if there and digest(there.content) not in [file["checksum"] for file in self._logged(name)]:
            raise _Clash(
                f"{there.path} is not in the log {self.ledger.path}, so nothing is sent. Either another process is"
                f" answering as {self.name}, so check --name; or this site began the study with another log, so give"
                " that one with --log. If it is lost, start a new study in an empty folder"
            )

    def _send(self, name: str, document: Json) -> None:
        """Two processes may write one reply at the same moment. One of them then finds that it was overwritten."""
        for reply in filter(None, (self._last, name)):
            self._require_own(reply)
        self._put(name, document)
        self._last = name

    def _put(self, name: str, document: Json) -> None:
        self.ledger.record(document, study=self.box.study, name=name, to=self.box.shown())
        self.box.put(name, document)
        self.box.say(f"Sent {name}.")

    def _withdraw(self, error: Exception) -> None:
        """After a clash the other process may be the right one, so the study goes on."""
        self.ledger.discard()
        head = {"site": self.name, "study": self.box.study}
        if isinstance(error, _Clash):
            self._put(clash_name(self.name), document_of(self.box.spec, "clash", 0, head))
            return
        attempt = max(self._attempt, Status.of(self.box).attempt)
        refusal = document_of(self.box.spec, "refusal", 0, {**head, "cause": cause_of(error), "attempt": attempt})
        self._put(refusal_name(self.name), refusal)

    def _over(self) -> bool:
        """Whether the study has finished. Any other ending is raised, and logged so that a restart gets past it."""
        if self.box.whole(FINISHED, ("finished",)):
            return True
        status = Status.of(self.box)
        if status.state == "paused":
            self._say_once(f"The coordinator has stopped ({status.cause}). The study goes on once it is started again.")
        if status.state == "ended" and status.attempt >= self._attempt:
            self.ledger.record({"kind": "status", "attempt": status.attempt}, study=self.box.study, name=STATUS)
            if status.file and status.file.content.get("result"):
                self._keep(status.file)
            raise _Ended(f"the coordinator has ended the study: {status.cause}. {RESTARTING}")
        return False

    def _keep(self, ending: SiteFile | None) -> None:
        if self.out is None or ending is None:
            return
        if (outcome := outcome_in(ending, self.box.spec)) is None:
            raise InputError(f"{ending.path} is from an earlier metafw, and has no result; ask the coordinator for it")
        save(outcome, self.out)
        self.box.say(f"Wrote {self.out / 'report.html'} and the tables beside it.")
