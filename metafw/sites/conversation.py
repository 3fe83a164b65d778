"""One analysis at the coordinator, as a generator: it yields its part of each request, and receives the sites'."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import attrs

from metafw.contracts.estimate import Estimate
from metafw.contracts.fits import Fits
from metafw.engine.analysis import without_source
from metafw.engine.assemble import Reading, assemble
from metafw.engine.predicting import Models, taken_as_known
from metafw.errors import Refused
from metafw.foundation.cautions import Caution
from metafw.foundation.files import Json
from metafw.results import storage
from metafw.results.result import Result
from metafw.sites.files import MixUp, SiteFile
from metafw.spec.model import Analysis

T = TypeVar("T")


@attrs.frozen
class Awaiting:
    """In the place of a request: go on once these analyses have their results."""

    names: Sequence[str]


Replies: TypeAlias = Mapping[str, SiteFile]
Talk: TypeAlias = Generator[Json | Awaiting, Replies, T]


@attrs.define(eq=False, kw_only=True)
class Conversation(ABC):
    """Once a site has declined, or the study is halted, every further question is refused where it is asked.

    A fit that can do without the answers is so kept.
    """

    analysis: Analysis
    sites: Sequence[str]
    models: Models
    _halted: str | None = attrs.field(default=None, init=False)
    _awaited: Sequence[str] = attrs.field(default=(), init=False)
    _unwilling: dict[str, str] = attrs.field(factory=dict, init=False)

    @abstractmethod
    def result(self) -> Talk[Result]: ...

    def halt(self, cause: str) -> None:
        self._halted, self._unwilling = cause, {}

    def _begun(self, kind: str) -> Talk[Replies]:
        """The sites' first replies, once any models that they predict from are there."""
        files = yield from self._willing({"kind": "begin"}, (kind, "waiting"))
        if not (waiting := [file for file in files.values() if file.kind == "waiting"]):
            return files
        with waiting[0].trusting():
            self._awaited = [self.models.analyses[name].name or "" for name in waiting[0].content["awaits"]]
        yield Awaiting(self._awaited)
        return (yield from self._willing({"kind": "begin"}, (kind,)))

    def _willing(self, part: Json, kinds: tuple[str, ...]) -> Talk[Replies]:
        files = yield from self._asked({**part, "sites": self.sites}, kinds)
        if self._unwilling:
            self._go_on_without(Refused(self._declining))
        return {site: files[site] for site in self.sites}

    def _asked(self, part: Json, kinds: tuple[str, ...]) -> Talk[Replies]:
        models = {name: storage.document_of(self.models.results[name]) for name in self._awaited}
        files = yield {**part, "models": models} if models else part
        for file in (file for file in files.values() if file.kind not in (*kinds, "declined")):
            raise MixUp(f"{file.path} is a {file.kind} file, where a {kinds[0]} is needed; it is from another run")
        self._unwilling = _causes(files, "declined")
        return files

    @property
    def _declining(self) -> str:
        return "; ".join(f"site {site} declines: {cause}" for site, cause in self._unwilling.items())

    def _go_on_without(self, refusal: Refused) -> None:
        """Without the sites that are unwilling, if that is allowed."""
        raise refusal

    def _evaluated(self, request: Json) -> Talk[Replies]:
        if self._halted:
            raise Refused(self._halted)
        files = yield from self._asked(request, ("evaluation", "refusal"))
        if self._unwilling:
            self._halted = self._declining
            raise Refused(self._halted)
        return files

    def _require_answers(self, files: Replies) -> None:
        self._unwilling = _causes(files, "refusal")
        for site, cause in self._unwilling.items():
            raise Refused(f"site {site} refuses round {files[site].round}: {cause}")

    def _assembled(self, fits: Fits, estimate: Estimate, rounds: int, reading: Reading, first: SiteFile) -> Result:
        """`first` is a site's reply that names any stored models. The coordinator's own `harmonise` met no row."""
        if self._halted and not estimate.converged:
            raise Refused(self._halted)
        remarks = list(self._remarks(first))
        warnings = [remark for remark in remarks if isinstance(remark, Caution)]
        notes = [*reading.notes, *(remark for remark in remarks if remark not in warnings)]
        result = assemble(self.analysis, fits, estimate, rounds, attrs.evolve(reading, warnings=warnings, notes=notes))
        return without_source(result, also=("harmonise", "expect"))

    def _remarks(self, first: SiteFile) -> Iterable[str]:
        for column, text in self.analysis.source.predict.items():
            if text.partition("@")[0] in self._awaited:
                yield from self.models.remarks(self.analysis, column)
            elif column in first.content.get("stored", ()):
                yield taken_as_known(column, text)
        if self._halted:
            yield Caution("cut-short", f"The fit was finished, but not all that was to follow it: {self._halted}.")


def _causes(files: Replies, kind: str) -> dict[str, str]:
    return {site: str(file.content.get("cause")) for site, file in files.items() if file.kind == kind}
