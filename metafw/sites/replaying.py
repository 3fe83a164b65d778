"""A site under masks follows the whole study itself. So it knows each request beforehand, and refuses any other."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, cast

import attrs
import numpy as np

from metafw.data.ingest import Ingested, NoRows
from metafw.engine.likeness import difference
from metafw.errors import counted
from metafw.foundation.files import Json, plain
from metafw.sites.files import ASKING, AnySpec, MixUp, SiteFile, digest, document_with
from metafw.sites.guards import Objection
from metafw.sites.levels import levels_to_list
from metafw.sites.masks.conversation import Masked
from metafw.sites.masks.empty import Consent, EmptySite, gives_away
from metafw.sites.masks.pairs import Masker
from metafw.sites.masks.site import MaskedSite
from metafw.sites.responding import Fetch, Levels, Responder, addressed
from metafw.sites.review import told_by
from metafw.sites.site import Site, what_follows
from metafw.sites.study import Study
from metafw.sites.witness import changed

# Another machine's arithmetic differs in the last digits. A site answers its own version, so this gives no leeway.
_ROUNDING = 1e-7


@attrs.define(eq=False, kw_only=True)
class MaskedResponder(Responder):
    """One with no `key` rehearses: it is the only site, and its cells are not judged."""

    site_class: ClassVar[type[Site]] = MaskedSite

    _replay: Study = attrs.field(init=False)
    _masker: Masker = attrs.field(init=False)
    _empty: dict[str, EmptySite] = attrs.field(factory=dict, init=False)
    _consented: set[str] = attrs.field(factory=set, init=False)
    _occasions: dict[str, Json] = attrs.field(factory=dict, init=False)
    _rounds: Iterator[int] = attrs.field(factory=itertools.count, init=False)
    _answers: dict[str, Any] = attrs.field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        assert self.spec.consortium is not None
        keys, self.agreeing = self.spec.consortium.sites, False
        self._masker = Masker(site=self.name, key=self.key, keys=keys)
        self._replay = Study(self.given, list(keys) if self.key else [self.name], agreeing=True, leave_out=False)

    @property
    def warnings(self) -> list[str]:
        return [*super().warnings, *(f"no row here can be used for {name or 'it'}" for name in sorted(self._empty))]

    def asked_in(self, request: SiteFile, last_replies: Fetch) -> dict[str, SiteFile]:
        """The site's own version of the request."""
        self._replay.take(last_replies(self._replay.asked))
        theirs, ours = request.parts(self.given), plain(self._replay.asking)
        for name in {**ours, **theirs}:
            if (place := _difference(ours.get(name), theirs[name].content if name in theirs else None)) is not None:
                raise MixUp(
                    f"{request.path} is not the request that follows from the sites' totals, so it is not answered: it"
                    f" differs in {f'{name} {place}'.strip() or 'what it asks'}. All must use one spec, and the same"
                    " versions of metafw and its plugins"
                )
        # The request's own round number can be made up, and one that came twice would bring the same masks.
        head = {"study": self.study, "round": next(self._rounds)}
        self._occasions = {name: {**head, "analysis": name, "asked": digest(theirs[name].content)} for name in ours}
        own = SiteFile(request.path, document_with(self.given, ASKING, request.round, ours))
        return addressed(own, self.given, self.name)

    def recall(self, asked: Mapping[str, SiteFile], sent: Mapping[str, SiteFile]) -> None:
        self._recall_declined(sent)
        self._prepare(asked)
        for name, part in sent.items():
            if part.kind == "labels" and name in self.declined:
                raise self.declined[name]
            if part.kind == "labels":
                self._confirm_rows(name)
                self._confirm_limits(part)
            elif part.kind == "evaluation" and name in self.sites:
                self._site(name).answered += 1
            elif part.kind == "evaluation" and isinstance(self._talk(name).pending, Consent):
                self._consented.add(name)

    def _confirm_rows(self, name: str) -> None:
        """That they are those of the opening. Masks must never be used again on other rows."""
        logged = (
            own for own in self.ledger.entries if own.get("study") == self.study and own.get("analysis", name) == name
        )
        if any(entry["stamp"] != self._stamp(name) for entry in logged if "stamp" in entry):
            raise MixUp(changed(self.name))

    def _confirm_limits(self, opening: SiteFile) -> None:
        """The totals are judged by the limits that the sites gave at the start."""
        least, tight = opening.content.get("min_rows", self.limits.min_rows), opening.content.get("tight", True)
        if self.limits.min_rows > least or self.limits.tight > tight:
            raise Objection(
                f"it began with --min-rows {least}{'' if tight else ' and without --tight'}; stricter limits take a new"
                " study, in an empty folder"
            )

    def _stamp(self, name: str) -> Json:
        return (self._empty.get(name) or self._site(name)).stamp

    def _noted(self, name: str, part: Json) -> Json:
        """With the site's own numbers, so that its log stays readable."""
        noted = super()._noted(name, part)
        if part["kind"] == "labels":
            return {**noted, "stamp": self._stamp(name)}
        return {**noted, "unmasked": plain(attrs.asdict(self._answers[name]))} if "masked" in part else noted

    def in_words(self, name: str, part: Json) -> str:
        return "\n".join(self._words(name, part))

    def _words(self, name: str, part: Json) -> Iterator[str]:
        if part["kind"] == "labels":
            having = "that no row here can be used" if name in self._empty else "the columns that are used"
            yield f"This reply tells {having}, and this site's limits. It has no sum."
        else:
            others = counted(len(self._talk(name).asked) - 1, "other site")
            yield f"This reply answers {part['question']} under masks. Only in a total with {others} does it tell:"
            yield from told_by(self.spec.members[name].mapper, self._answers[name])

    def _site(self, name: str) -> MaskedSite:
        return cast(MaskedSite, self.sites[name])

    def _talk(self, name: str) -> Masked:
        return cast(Masked, self._replay.conversations[name])

    def _prepare(self, asked: Mapping[str, SiteFile]) -> None:
        super()._prepare({name: part for name, part in asked.items() if name not in self._empty})
        for name in [name for name, error in self.declined.items() if isinstance(error, NoRows)]:
            self._empty[name] = EmptySite(cast(NoRows, self.declined.pop(name)))

    def _unagreed(self, ingested: Ingested) -> Levels:
        if remedy := levels_to_list(ingested.recipe):
            raise Objection(
                f"labels cannot be masked, so {remedy}. Or, if it is meant as numbers, use source.harmonise"
            )
        return {}

    def _part(self, name: str, asked: SiteFile) -> Json:
        if name in self.waiting:
            return super()._part(name, asked)
        if asked.kind == "request":
            return self._evaluation(name, asked)
        if name in self._empty:
            return {"kind": "labels", **self._empty[name].opening()}
        opening = self._site(name).opening(sorted(self._masker.keys))
        return {"kind": "labels", **opening, **self._stored(name), **({} if self.key else {"min_rows": 0})}

    def _evaluation(self, name: str, asked: SiteFile) -> Json:
        talk = self._talk(name)
        head = {"question": type(talk.pending).__name__}
        try:
            self._answers[name] = self._answer(name, talk)
        except Objection as objection:
            if not objection.step:
                raise
            self.refused[name] = objection, what_follows(talk.pending)
            return {"kind": "refusal", **head, "cause": objection.cause}
        occasion = {**self._occasions[name], "nonces": [talk.openings[site].content["nonce"] for site in talk.asked]}
        masked = self._masker.masked(self._answers[name], talk.asked, occasion, digest(self._stamp(name)).encode())
        return {"kind": "evaluation", **head, **masked}

    def _answer(self, name: str, talk: Masked) -> Any:
        if name not in self._empty:
            self._site(name).among = talk.counts.n if talk.counts else None
            self._require_company([name], self._consented)
            return self._site(name).answer(talk.pending)
        if not isinstance(talk.pending, Consent):
            return self._empty[name].census(talk.first.content["census"])
        self._require_company(self.sites.keys() - self.declined.keys(), [name])
        self._consented.add(name)
        return talk.pending.answer(None, None)

    def _require_company(self, having: Iterable[str], lacking: Iterable[str]) -> None:
        """No analysis that has this site's rows may differ by just those from one that lacks them."""
        for whole, part in itertools.product(sorted(having), sorted(lacking)):
            among, without, least = self._talk(whole).counts, self._talk(part).counts, self.limits.min_rows
            if among and without and gives_away(self._site(whole).census, among=among, without=without, least=least):
                raise Objection(
                    f"{part} has the rows of {whole} less this site's, so the difference of their totals would be this"
                    " site's sums. Leave out a column that it lacks, or give both the same rows with source.where"
                )


def _difference(ours: Json | None, theirs: Json | None) -> str | None:
    """A site predicts from its own copy of a model, so the coordinator's plays no part."""
    if ours is None or theirs is None:
        return ""
    keys = ("kind", "sites", "question", "request")
    own, other = ({key: part.get(key) for key in keys} for part in (ours, theirs))
    return None if own == other else difference(_with_arrays(own), _with_arrays(other), tolerance=_ROUNDING)


def _with_arrays(value: Any) -> Any:
    """Rounding is measured against the largest number of an array."""
    if isinstance(value, dict):
        return {key: _with_arrays(own) for key, own in value.items()}
    if isinstance(value, list) and all(own is None or isinstance(own, int | float) for own in value):
        return np.array(value, float)
    return list(map(_with_arrays, value)) if isinstance(value, list) else value


def responder_for(spec: AnySpec) -> type[Responder]:
    return MaskedResponder if spec.masked else Responder
