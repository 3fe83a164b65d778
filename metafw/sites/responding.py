"""All of a site's analyses: they share a read of its rows, and one that it declines leaves the others."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs

from metafw.contracts.partitioner import Partitioner
from metafw.contracts.source import Table
from metafw.data.ingest import Ingested, NoRows
from metafw.engine.agenda import Agenda
from metafw.engine.loading import first_read, load
from metafw.engine.plan import Plan, make_plan, open_table
from metafw.engine.predicting import Models
from metafw.engine.session import Session
from metafw.errors import InputError, MetafwError, OptionError, listed
from metafw.foundation.files import Json, plain
from metafw.results.result import Result
from metafw.sites.files import AnySpec, MixUp, SiteFile, as_several
from metafw.sites.guards import Limits, Objection
from metafw.sites.keys import PrivateKey
from metafw.sites.lacking import with_present_required
from metafw.sites.ledger import Ledger
from metafw.sites.levels import checked_levels, levels_to_list, outline, own_labels
from metafw.sites.pieces import partitioners_for
from metafw.sites.received import model_in
from metafw.sites.review import in_plain_words
from metafw.sites.site import Site, what_follows
from metafw.sites.witness import changed, gist_of, same_fit
from metafw.spec.model import Analyses, Analysis

Levels = Mapping[str, Sequence[str]]
# Gives these sites' replies of the last round.
Fetch = Callable[[Sequence[str]], Mapping[str, SiteFile]]

_PRIVATE = "its spec or its data must be fixed; the details may name values, so they stay on its own screen"
_FAILED = "its run failed; the details are on its own screen"


def cause_of(error: Exception) -> str:
    """As much as the other parties may be told."""
    if isinstance(error, Objection):
        return error.cause
    if isinstance(error, NoRows):
        return "it has no usable row"
    return str(error) if isinstance(error, MixUp) else _PRIVATE if isinstance(error, InputError) else _FAILED


@attrs.frozen(eq=False)
class _Read:
    """The analyses of one pass have one `session`."""

    plan: Plan
    ingested: Ingested
    session: Session


@attrs.define(eq=False, kw_only=True)
class Responder:
    """An analysis is open among the `sites`, or `declined`, or `waiting` for the results of others, or not yet begun.

    Unless the sites are `agreeing` on levels, the spec must give them. `refused` has what the last reply refused.
    """

    site_class: ClassVar[type[Site]] = Site

    given: AnySpec
    name: str
    session: Session
    table: Table
    limits: Limits
    ledger: Ledger
    strict: bool
    agreeing: bool
    study: str | None = None
    key: PrivateKey | None = None
    spec: Analyses = attrs.field(init=False)
    sites: dict[str, Site] = attrs.field(factory=dict, init=False)
    declined: dict[str, MetafwError] = attrs.field(factory=dict, init=False)
    waiting: dict[str, list[str]] = attrs.field(factory=dict, init=False)
    refused: dict[str, tuple[Objection, str]] = attrs.field(factory=dict, init=False)
    _pieces: Mapping[str, Partitioner | None] = attrs.field(init=False)
    _agenda: Agenda = attrs.field(init=False)
    _reads: dict[str, _Read] = attrs.field(factory=dict, init=False)
    _results: dict[str, Result] = attrs.field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        self.spec = as_several(self.given)
        self._pieces = partitioners_for(self.spec)
        self._agenda = Agenda.of(self.spec, self.table, self._plan)

    @classmethod
    @contextlib.contextmanager
    def opened(cls, spec: AnySpec, name: str, **settings: Any) -> Iterator["Responder"]:
        with Session(first := next(iter(as_several(spec).members.values()))) as session:
            table = open_table(first, None, session.scratch)
            yield cls(given=spec, name=name, session=session, table=table, **settings)

    @property
    def beginning(self) -> dict[str, SiteFile]:
        """What a study's first reply answers."""
        return dict.fromkeys(self.spec.members, SiteFile("the spec", {"kind": "begin", "round": 0}))

    @property
    def warnings(self) -> list[str]:
        """For the site's own user, with what it has declined and refused."""
        found = [(name, warning) for name, site in self.sites.items() for warning in site.warnings]
        found += [(name, f"this site declines it: {error}") for name, error in self.declined.items()]
        found += [(name, f"{objection}. So {following}.") for name, (objection, following) in self.refused.items()]
        return list(dict.fromkeys(f"{name}: {text}" if len(self.spec.members) > 1 else text for name, text in found))

    def rehearse(self) -> None:
        """Open all that can be opened without the other parties, on the site's own labels."""
        self._read(list(self.spec.members))
        for name in list(self._reads):
            with self._declining(name):
                self._labels(name)
        self._open({name: {} for name in self._reads if name not in self.declined})

    def asked_in(self, request: SiteFile, last_replies: Fetch) -> dict[str, SiteFile]:
        """The parts to reply to. Every request of the study passes here, in order."""
        return addressed(request, self.given, self.name)

    def in_words(self, name: str, part: Json) -> str:
        """For the person who must let this part of the latest reply go."""
        return in_plain_words(part, self.sites.get(name))

    def reply(self, asked: Mapping[str, SiteFile]) -> dict[str, Json]:
        """A part for each that is asked. The log holds them, for the file that it records next."""
        self._prepare(asked)
        self.refused, parts = {}, {}
        for name, part in asked.items():
            if name not in self.declined:
                with self._declining(name):
                    parts[name] = plain(self._part(name, part))
            if name in self.declined:
                parts[name] = {"kind": "declined", "cause": cause_of(self.declined[name])}
            self.ledger.hold(parts[name], name, study=self.study, **self._noted(name, parts[name]))
        return parts

    def _noted(self, name: str, part: Json) -> Json:
        """What the log keeps beside this part."""
        site = self.sites.get(name) if name not in self.declined else None
        return {"subject": site.subject, **site.noted} if site else {}

    def recall(self, asked: Mapping[str, SiteFile], sent: Mapping[str, SiteFile]) -> None:
        """Come to where the site was when it sent these parts, which must still hold of its rows."""
        self._recall_declined(sent)
        self._prepare(asked)
        for name, part in sent.items():
            if part.kind in ("labels", "summary") and name in self.declined:
                raise self.declined[name]
            if part.kind == "labels" and self._labels(name)["labels"] != part.content["labels"]:
                raise MixUp(f"the labels of site {self.name} have changed since it sent them; use an empty folder")
            if part.kind == "summary" and "witness" in part.content:
                self.sites[name].confirm(part.content["witness"])
            elif part.kind == "summary" and not same_fit(self.sites[name].summary(), part.content):
                raise MixUp(changed(self.name))

    def _recall_declined(self, sent: Mapping[str, SiteFile]) -> None:
        for name in (name for name in sent if sent[name].kind == "declined"):
            self.declined.setdefault(name, Objection(sent[name].content["cause"]))

    def require_some(self) -> None:
        """A site that can take part in nothing refuses the study, so that the cause can be mended."""
        if self.spec.members.keys() - self.declined.keys() - self.waiting.keys():
            return
        if len(self.declined) == 1:
            raise next(iter(self.declined.values()))
        causes = dict.fromkeys(map(cause_of, self.declined.values()))
        raise Objection("; ".join(causes), "\n".join(f"{name}: {error}" for name, error in self.declined.items()))

    @contextlib.contextmanager
    def _declining(self, name: str) -> Iterator[None]:
        try:
            with self.spec.members[name].blaming("mapper"):
                yield
        except MixUp:
            raise
        except MetafwError as error:
            self.declined[name] = error

    def _prepare(self, asked: Mapping[str, SiteFile]) -> None:
        for part in asked.values():
            with part.trusting():
                for name in part.content.get("models", {}).keys() - self._results.keys():
                    self._results[name] = model_in(part, self.spec.members[name], name, self.name)
        self._read([name for name in asked if name not in self._reads and name not in self.declined])
        ready, levels = (
            [name for name in asked if name in self._reads and name not in self.declined],
            dict[str, Levels](),
        )
        for name in ready:
            with self._declining(name):
                if asked[name].kind == "levels":
                    levels[name] = checked_levels(self._labels(name)["labels"], asked[name])
                elif not self.agreeing and name not in self.sites:
                    levels[name] = self._unagreed(self._reads[name].ingested)
        self._open(levels)

    def _unagreed(self, ingested: Ingested) -> Levels:
        if remedy := levels_to_list(ingested.recipe):
            raise OptionError(
                "levels",
                f"each site sees only its own values, so {remedy}. `metafw site` needs none",
            )
        return {}

    def _plan(self, analysis: Analysis, table: Table, *, models: Models) -> Plan:
        return make_plan(analysis, table, site=True, pieces=self._pieces[analysis.name or ""], models=models)

    def _read(self, names: Sequence[str]) -> None:
        plans = []
        for name in names:
            with self._declining(name):
                plans += [with_present_required(self.session, plan)] if (plan := self._planned(name)) else []
        while plans:
            self._share(sharing := [plan for plan in plans if plan.recipe.deals_like(plans[0].recipe)])
            plans = [plan for plan in plans if not any(plan is other for other in sharing)]

    def _planned(self, name: str) -> Plan | None:
        """None while it is waiting."""
        if name in self._agenda.faults:
            raise self._agenda.faults[name]
        self.waiting.pop(name, None)
        plan, before = self._agenda.plans[name], [other for other in self._agenda.chosen([name]) if other != name]
        if plan.recipe.needs.max_levels:
            remedy = 'list the levels to keep under levels, ending with "(other)"'
            raise OptionError("max_levels", f"sites cannot know which levels are commonest overall; {remedy}")
        if faulty := [other for other in before if other in self._agenda.faults]:
            raise Objection(f"it needs the predictions of {listed(faulty)}, which does not suit its data")
        if any(other not in self._results for other in before):
            self.waiting[name] = before
            return None
        return self._with_models(name, before) if before else plan

    def _with_models(self, name: str, before: Sequence[str]) -> Plan:
        plan = self._plan(self.spec.members[name], self.table, models=Models(self.spec.members, self._results))
        allowed = {column for own in (name, *before) for column in self._agenda.plans[own].recipe.columns}
        if not allowed.issuperset(plan.recipe.columns):
            raise Objection(f"the model that it was sent for {listed(before)} uses columns that its spec does not")
        return plan

    def _share(self, plans: Sequence[Plan]) -> None:
        """A fault that ends the read may concern only some of them, so each half then has a pass of its own."""
        session = self.session.enter_context(self.session.for_a_pass())
        try:
            found = first_read(session, plans)
        except InputError as error:
            session.close()
            if len(plans) == 1:
                self.declined[plans[0].name] = error
            else:
                self._share(plans[: len(plans) // 2])
                self._share(plans[len(plans) // 2 :])
            return
        for plan, ingested in zip(plans, found, strict=True):
            with self._declining(plan.name):
                ingested.require_rows(self.table.name)
                self._reads[plan.name] = _Read(plan, ingested, session)

    def _open(self, levels: Mapping[str, Levels]) -> None:
        for session in dict.fromkeys(self._reads[name].session for name in levels):
            reads = [self._reads[name] for name in levels if self._reads[name].session is session]
            plans, agreed = [own.plan for own in reads], {own.ingested: levels[own.plan.name] for own in reads}
            loaded = load(session, plans, levels=agreed.__getitem__, failed=self.declined.__setitem__, begun=[*agreed])
            for plan, stages in zip([plan for plan in plans if plan.name not in self.declined], loaded, strict=True):
                with self._declining(plan.name):
                    settings = {"limits": self.limits, "ledger": self.ledger, "strict": self.strict}
                    self.sites[plan.name] = self.site_class.of(self.name, plan, stages, **settings)

    def _labels(self, name: str) -> Json:
        labels: Json = plain(own_labels(self.name, self._reads[name].ingested, self.limits))
        return labels

    def _part(self, name: str, asked: SiteFile) -> Json:
        if name in self.waiting:
            return {"kind": "waiting", "awaits": self.waiting[name]}
        if asked.kind == "begin" and self.agreeing:
            return {"kind": "labels", **self._labels(name), "schema": outline(self._reads[name].ingested.recipe)}
        if name not in self.sites:
            raise MixUp(f"{asked.path} comes before the levels were agreed; start again in an empty folder")
        return self._evaluation(name, asked) if asked.kind == "request" else self._summary(name)

    def _summary(self, name: str) -> Json:
        site, content = self.sites[name], self.sites[name].summary()
        witness = {"origin": site.origin, "summary": gist_of(content)}
        return {"kind": "summary", **content, **self._stored(name), "witness": witness}

    def _stored(self, name: str) -> Json:
        """The stored results that it predicts from, of which all sites must have one copy."""
        models = self._agenda.plans[name].recipe.predictions.values()
        stored = {one.column: one.model.name for one in models if one.model.name not in self.spec.members}
        return {"stored": stored} if stored else {}

    def _evaluation(self, name: str, asked: SiteFile) -> Json:
        site = self.sites[name]
        question = site.question_in(asked)
        with asked.trusting():
            witness = dict(asked.content.get("witnesses", {}).get(self.name, {}))
        if witness:
            site.confirm(witness)
        try:
            return {"kind": "evaluation", **site.evaluation(question, asked.round, self.study)}
        except Objection as objection:
            if not objection.step:
                raise
            self.refused[name] = objection, what_follows(question)
            return {"kind": "refusal", **site.about(question), "cause": objection.cause}


def addressed(asked: SiteFile, spec: AnySpec, site: str) -> dict[str, SiteFile]:
    """The parts that are for this site. One that names no sites is for all."""
    with asked.trusting():
        return {name: part for name, part in asked.parts(spec).items() if site in part.content.get("sites", [site])}
