"""`metafw coordinate`: ask, wait, and write the result. All its state is in the folder, so it may be started again."""

import contextlib
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import attrs

from metafw.errors import InputError, MetafwError, listed
from metafw.foundation.cautions import Caution
from metafw.foundation.files import Json, check_folder, plain
from metafw.results.result import Result
from metafw.results.several import Results
from metafw.sites.box import (
    FINISHED,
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
from metafw.sites.files import ASKING, REPLYING, MixUp, SiteFile, as_several, document_of, document_with
from metafw.sites.foresight import check_names_on_spec
from metafw.sites.ledger import now
from metafw.sites.masks.admitting import admit
from metafw.sites.resuming import study_in
from metafw.sites.sealing import OtherConsortium, Seal
from metafw.sites.status import RESTARTING, Status
from metafw.sites.study import Study
from metafw.spec.model import Analysis, block_of


class _Refusal(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. {RESTARTING}")
        self.cause = cause


class _Alone(InputError):
    """No site has the coordinator's `consortium` block."""


@attrs.define(eq=False)
class Coordinator:
    box: Box
    sites: Sequence[str]
    leave_out: bool = False
    _attempt: int = attrs.field(default=1, init=False)
    _strangers: set[str] = attrs.field(factory=set, init=False)

    def run(self, out: Path) -> Result | Results:
        check_names(self.sites, "--sites")
        check_folder(out)
        if self.box.seal:
            self._check_consortium(self.box.seal)
        opening = self._open()
        study = Study(self.box.spec, self.sites, agreeing=True, leave_out=self.leave_out)
        with self._telling_of_failure(study, opening, out):
            if not (finished := self.box.whole(FINISHED, ("finished",))):
                for analysis in as_several(self.box.spec).members.values():
                    check_names_on_spec(analysis)
                self._publish(STUDY, ("study",), opening)
                return self._conclude(study, out)
        self._replaying(finished)
        self._publish(STUDY, ("study",), opening)
        return self._conclude(study, out)

    @contextlib.contextmanager
    def _telling_of_failure(self, study: Study, opening: Json, out: Path) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            with contextlib.suppress(MetafwError):
                self._stop(study, error, out)
                # Sites that wait for the study to begin must hear of its end too.
                self._publish(STUDY, ("study",), opening)
            raise

    def _check_consortium(self, seal: Seal) -> None:
        seal.require_role(None)
        if sorted(self.sites) != sorted(sites := seal.consortium.sites):
            raise InputError(
                f"--sites: the spec's consortium has the sites {listed(sites, 20)}, not {listed(self.sites, 20)}; leave"
                " --sites out"
            )
        admit(self.box.spec, leave_out=self.leave_out)

    def _conclude(self, study: Study, out: Path) -> Result | Results:
        study.take(self._replies(study, "labels", "labels"))
        for number in itertools.takewhile(lambda number: study.asking, itertools.count()):
            request = document_with(self.box.spec, ASKING, number, study.asking, study=self.box.study)
            self._publish(request_name(number), ASKING, request)
            study.take(self._replies(study, f"round {number}" if number else "a summary", number))
        save(outcome := self._outcome(study), out)
        ending = {"time": now(), "result": json.loads(outcome.to_json()), "study": self.box.study}
        self._publish(FINISHED, ("finished",), document_of(self.box.spec, "finished", 0, ending))
        return outcome

    def _outcome(self, study: Study) -> Result | Results:
        if clashes := [site for site in self.sites if self.box.whole(clash_name(site), ("clash",))]:
            for name, result in study.results.items():
                study.results[name] = attrs.evolve(result, warnings=[*result.warnings, *map(_clash, clashes)])
        return study.outcome()

    def _stop(self, study: Study, error: BaseException, out: Path) -> None:
        """Keep what is finished, and tell the sites. A wait that was given up, or a signal, only pauses the study."""
        cause = error.cause if isinstance(error, _Refusal) else str(error)
        if not isinstance(error, Exception):
            return Status(self._attempt, "paused", "it was interrupted").tell(self.box)
        if isinstance(error, _Refusal):
            study.halt(cause)
        status = Status(self._attempt, "paused" if isinstance(error, Interrupted | _Alone) else "ended", cause)
        kept = None
        try:
            if study.results:
                save(kept := self._outcome(study), out)
                self.box.say(f"What was finished is in {out}.")
        finally:
            status.tell(self.box, None if kept is None else json.loads(kept.to_json()))
        return None

    def _open(self) -> Json:
        """The study's first file. Its id tells its files from those of any other with the same model."""
        reducers = {name: block_of(own.reducer) for name, own in as_several(self.box.spec).members.items()}
        reducer = next(iter(reducers.values())) if isinstance(self.box.spec, Analysis) else reducers
        plan = plain({"sites": sorted(self.sites), "reducer": reducer, "leave_out": self.leave_out or None})
        self.box.study = study_in(self.box, plan)
        before = Status.of(self.box)
        self._attempt = before.attempt + (before.state == "ended")
        if before.state != "running":
            Status(self._attempt).tell(self.box)
        return document_of(self.box.spec, "study", 0, {**plan, "study": self.box.study})

    def _replaying(self, finished: SiteFile) -> None:
        self._refused()
        when = f" at {finished.content['time']}" if "time" in finished.content else ""
        self.box.say(
            f"warning: the study in {self.box.shown()} had already finished{when}. No site is asked again, so this is"
            " its old result, of the rows that the sites had then. For their rows of today, use an empty folder."
        )

    def _publish(self, name: str, kinds: tuple[str, ...], document: Json) -> None:
        """A file that is there already stays, since sites may have answered it."""
        if self.box.whole(name, kinds) is None:
            self.box.put(name, document)

    def _replies(self, study: Study, what: str, number: int | str) -> dict[str, SiteFile]:
        files = self.box.wait(what, {site: reply_name(site, number) for site in study.asked}, REPLYING, self._refused)
        for site, file in files.items():
            with file.trusting():
                if file.site != site:
                    raise MixUp(f"{file.path} is from the site {file.site}; remove it")
        return files

    def _refused(self) -> bool:
        if self.box.seal:
            # A site that finds one of these forged has no way to say so.
            self.box.whole(STUDY, ("study",))
            Status.of(self.box)
        strangers: dict[str, OtherConsortium] = {}
        for site in self.sites:
            try:
                self._heed_refusal(site)
            except OtherConsortium as error:
                strangers[site] = error
        self._tell_of(strangers)
        return False

    def _heed_refusal(self, site: str) -> None:
        if file := self.box.whole(refusal_name(site), ("refusal",)):
            with file.trusting():
                current = file.content.get("attempt", self._attempt) >= self._attempt
            if current:
                raise _Refusal(f"site {site} refuses: {file.content.get('cause')}")

    def _tell_of(self, strangers: Mapping[str, OtherConsortium]) -> None:
        """A site with another block may mend its spec and join. If all have another, this spec is the odd one."""
        if len(strangers) == len(self.sites):
            # They have been heard, and must not stop a new start that comes before the sites'.
            for site in strangers:
                self.box.remove(refusal_name(site))
            raise _Alone(f"no site can join: {strangers[self.sites[0]]}")
        for site in strangers.keys() - self._strangers:
            self.box.say(f"warning: site {site} has not joined, and is waited for: {strangers[site]}.")
        self._strangers = set(strangers)


def _clash(site: str) -> str:
    return Caution(
        "name-clash",
        f"A second process was started as site {site}, and stopped when it found the replies of the first. Ask {site}"
        " whether the rows that were used are its own.",
    )
