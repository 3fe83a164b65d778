"""A site's part: summarise its own rows, or answer a request."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.contracts.fits import Fits
from metafw.contracts.pooling import Merges, Withholds
from metafw.contracts.rounds import Question, answered, total
from metafw.contracts.summary import Summary
from metafw.data.ingest import Ingested
from metafw.engine.assemble import Reading, reading_of
from metafw.engine.codec import Codec
from metafw.engine.loading import Agreement, load
from metafw.engine.plan import make_plan, open_table
from metafw.engine.rounds import Round, declared
from metafw.engine.session import Session
from metafw.engine.stages import Stages
from metafw.errors import InputError, OptionError, listed, quoted
from metafw.foundation.cautions import Caution
from metafw.foundation.files import Json, check_folder, plain
from metafw.sites.files import SiteFile, digest, document_of, model_of, write_document
from metafw.sites.guards import MAX_ROUNDS, MIN_ROWS, Limits, Objection
from metafw.sites.lacking import with_present_required
from metafw.sites.ledger import Ledger, usual_path
from metafw.sites.levels import undeclared
from metafw.sites.pieces import partitioner_for
from metafw.spec.model import Analysis


@attrs.define(eq=False, kw_only=True, slots=False)
class Site:
    """A site with its rows loaded. Unless it is `strict`, what the newer guards object to is only warned of."""

    name: str
    analysis: Analysis
    stages: Stages
    reading: Reading
    limits: Limits
    ledger: Ledger
    strict: bool
    warnings: list[str] = attrs.field(factory=list)

    @classmethod
    @contextlib.contextmanager
    def opened(cls, analysis: Analysis, name: str, agree: Agreement, **settings: Any) -> Iterator["Site"]:
        """`agree` gives the levels that the spec does not."""
        limits: Limits = settings["limits"]

        def checked(ingested: Ingested) -> Mapping[str, Sequence[str]]:
            if ingested.recipe.needs.max_levels:
                remedy = 'list the levels to keep under levels, ending with "(other)"'
                raise OptionError("max_levels", f"sites cannot know which levels are commonest overall; {remedy}")
            return agree(ingested)

        with Session(analysis) as session, analysis.blaming("mapper"):
            table = open_table(analysis, None, session.scratch)
            plan = make_plan(analysis, table, site=True, pieces=partitioner_for(analysis))
            (stages,) = load(session, [with_present_required(session, plan)], levels=checked)
            stages.alone(stages.prepared())
            site = cls(
                name=name, analysis=analysis, stages=stages, reading=reading_of(plan, stages.ingested), **settings
            )
            levels, counts = stages.view.catalogue.schema.levels, stages.counts
            limits.require_rows(name, site.rows)
            limits.require_levels(name, {key: dict(zip(levels[key], own, strict=True)) for key, own in counts.items()})
            site.warnings += site.reading.warnings
            site.heed(limits.about_columns(stages, site.rows))
            yield site

    @property
    def rows(self) -> float:
        return self.stages.ingested.weight

    @property
    def codec(self) -> Codec:
        return Codec(self.stages.view.catalogue.layout.terms)

    @functools.cached_property
    def subject(self) -> str:
        """What the log knows this model of these rows by."""
        return digest(plain([model_of(self.analysis), self._head]))[:16]

    @property
    def _head(self) -> Json:
        return {"site": self.name, "rows": attrs.asdict(self.reading.rows), "terms": self.codec.terms}

    def heed(self, objections: Iterable[Objection]) -> None:
        for objection in objections:
            if self.strict:
                raise Objection(objection.cause, f"site {self.name} refuses: {objection}", step=objection.step)
            self.warnings.append(Caution("disclosure", f"With --strict this would be refused: {objection}."))

    def summary(self) -> Json:
        schema, summary = self.stages.view.catalogue.schema, self._fit()
        if mapper := Withholds.of(self.analysis.mapper):
            summary = mapper.withheld(summary, schema, self.limits.min_rows)
        own = {"simulated": self.reading.simulated, "schema": schema.to_json(), "summary": self.codec.encode(summary)}
        return {**self._head, **own}

    def _fit(self) -> Summary:
        fitted = self.stages.alone(self.stages.summaries(pooling=False))
        summaries, catalogue, mapper = list(fitted), self.stages.view.catalogue, self.analysis.mapper
        if len(summaries) == 1 or not (merging := Merges.of(mapper)):
            return summaries[0]
        fits = Fits.gather(mapper, catalogue.schema, catalogue.layout, self.stages.names, summaries)
        return answered(merging.merged(fits), lambda question: [self._answer(question, 0)])

    def _answer(self, question: Question[Any], number: int) -> Any:
        return total(self.stages.alone(self.stages.answers(Round(number, [question] * len(self.stages.positions)))))

    def question_in(self, asked: SiteFile) -> Question[Any]:
        with asked.trusting():
            if self.name not in asked.content["sites"]:
                sites = listed(asked.content["sites"])
                raise InputError(f"{asked.path} is for the sites {sites}, not {quoted(self.name)}; check --name")
            if (cls := self._declared.get(asked.question)) is None:
                raise InputError(
                    f"{asked.path} asks for {quoted(asked.question)}, which this spec's mapper and reducer do not"
                    " declare; all must use one spec, and the same versions of metafw and its plugins"
                )
            if asked.content["terms"] != list(self.codec.terms):
                raise InputError(
                    f"{asked.path} has other terms than this site's data gives; is it the same data as before?"
                )
            return self.codec.decode(cls, asked.content["requests"][asked.content["sites"][self.name]])

    @property
    def _declared(self) -> dict[str, type[Question[Any]]]:
        return declared(self.analysis.mapper, self.analysis.reducer)

    def about(self, question: Question[Any]) -> Json:
        return {**self._head, "question": type(question).__name__, "request": plain(self.codec.encode(question))}

    def evaluation(self, question: Question[Any], number: int, study: str | None) -> Json:
        """A request's own round number can be made up, so the log's count stands beside it."""
        about = self.about(question)
        self.limits.require_cells(self.name, self.stages, question)
        asked = {
            digest(file["request"]) for file in self.ledger.sent(subject=self.subject, study=study) if "request" in file
        }
        self.heed(self.limits.about_round(max(number, len(asked | {digest(about["request"])}))))
        self.heed(self.limits.about_weights(self.stages, question, list(self._earlier())))
        return {**about, "evaluation": self.codec.encode(self._answer(question, number))}

    def _earlier(self) -> Iterator[Question[Any]]:
        files = (file for file in self.ledger.sent(subject=self.subject) if file["kind"] == "evaluation")
        for file in {digest(file["request"]): file for file in files}.values():
            if cls := self._declared.get(file["question"]):
                yield self.codec.decode(cls, file["request"])


def map_site(
    analysis: Analysis,
    site: str,
    out: Path,
    request: Path | None = None,
    min_rows: int = MIN_ROWS,
    *,
    strict: bool = False,
    max_rounds: int = MAX_ROUNDS,
    log: Path | None = None,
) -> list[str]:
    """Write the site's file, and return the warnings about its data, which stay at the site."""
    _check_arguments(site, out)
    asked = SiteFile.read(request, analysis, ("request",)) if request else None
    limits, ledger = (
        Limits(min_rows=min_rows, max_rounds=max_rounds),
        Ledger(log or (usual_path(site) if strict else None)),
    )
    with Site.opened(analysis, site, _none_to_agree, limits=limits, ledger=ledger, strict=strict) as own:

        def send(path: Path, kind: str, content: Json) -> None:
            document = document_of(analysis, kind, asked.round if asked else 0, content)
            ledger.record(document, subject=own.subject, study=None)
            write_document(path, document)

        if asked is None:
            send(out, "summary", own.summary())
            return own.warnings
        question, refusal = own.question_in(asked), out.with_stem(f"{out.stem}-refusal")
        try:
            send(out, "evaluation", own.evaluation(question, asked.round, None))
        except Objection as objection:
            if not objection.step:
                raise
            send(refusal, "refusal", {**own.about(question), "cause": objection.cause})
            raise InputError(f"{objection}. Send {refusal} instead, and {what_follows(question)}") from None
        return own.warnings


def what_follows(refused: Question[Any]) -> str:
    return f"the coordinator will {'go on without it' if refused.optional else 'try a shorter step'}"


def _check_arguments(site: str, out: Path) -> None:
    if not site.strip():
        raise InputError("--name is empty; give the site a name")
    check_folder(out.parent)
    if out.is_file():
        with out.open("rb") as file:
            if file.read(1) not in (b"", b"{"):
                raise InputError(f"{out} exists and is not a site's file, so it is not overwritten; name another")


def _none_to_agree(ingested: Ingested) -> Mapping[str, Sequence[str]]:
    if lacking := list(dict.fromkeys(undeclared(ingested.recipe).values())):
        raise OptionError(
            "levels",
            f"each site sees only its own values, so the spec must give the levels of {listed(map(quoted, lacking))},"
            f" as in levels: {{{lacking[0]}: [a, b, c]}}; a site may lack some of them. `metafw site` needs none",
        )
    return {}
