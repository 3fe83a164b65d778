"""One analysis at one site: summarise its rows, or answer a request."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import attrs

from metafw.contracts.fits import Fits
from metafw.contracts.pooling import Merges
from metafw.contracts.rounds import Question, answered, total
from metafw.contracts.summary import Summary
from metafw.engine.assemble import Reading, reading_of
from metafw.engine.codec import Codec
from metafw.engine.plan import Plan
from metafw.engine.rounds import Round, declared
from metafw.engine.stages import Stages
from metafw.errors import listed, quoted
from metafw.foundation.files import Json, plain
from metafw.sites.files import MixUp, SiteFile, digest, model_of
from metafw.sites.guards import Guard, Limits, Objection
from metafw.sites.ledger import Ledger
from metafw.sites.overlap import Mark
from metafw.sites.profiles import profiles_of
from metafw.sites.witness import changed, gist_of, origin_of
from metafw.spec.model import Analysis


@attrs.define(eq=False, kw_only=True, slots=False)
class Site:
    """A site with its rows loaded. Unless it is `strict`, what the newer guards object to is only warned of.

    What is `noted` goes into its log with each reply, and is not sent. The rows are the same while their `origin` is.
    """

    name: str
    analysis: Analysis
    stages: Stages
    reading: Reading
    limits: Limits
    ledger: Ledger
    strict: bool
    origin: str | None
    noted: Json = attrs.field(factory=dict)
    warnings: list[str] = attrs.field(factory=list)

    @classmethod
    def of(cls, name: str, plan: Plan, stages: Stages, **settings: Any) -> "Site":
        stages.alone(stages.prepared())
        reading, origin = reading_of(plan, stages.ingested), origin_of(plan)
        site = cls(name=name, analysis=plan.analysis, stages=stages, reading=reading, origin=origin, **settings)
        if harmonise := plan.analysis.source.harmonise:
            site.noted["harmonise"] = dict(harmonise)
        site.warnings += site.reading.warnings
        site.admit()
        return site

    def admit(self) -> None:
        """Object at once to rows that no reply could be made of."""
        self.guard.require_rows()
        self.heed(self.guard.about_columns())

    @functools.cached_property
    def guard(self) -> Guard:
        return Guard(self.name, self.stages, self.limits)

    @property
    def rows(self) -> float:
        return self.stages.ingested.weight

    @property
    def codec(self) -> Codec:
        return Codec(self.stages.view.catalogue.layout.terms)

    @functools.cached_property
    def subject(self) -> str:
        """What the log knows this model of these rows by."""
        head = {"site": self.name, "rows": attrs.asdict(self.reading.rows), "terms": self.codec.terms}
        return digest(plain([model_of(self.analysis), head]))[:16]

    @property
    def _head(self) -> Json:
        return {"site": self.name, **self.guard.row_counts(self.reading.rows), "terms": self.codec.terms}

    def heed(self, objections: Iterable[Objection]) -> None:
        for objection in objections:
            if self.strict:
                raise Objection(objection.cause, f"site {self.name} refuses: {objection}", step=objection.step)
            self.warnings.append(objection.warning("--strict"))

    def summary(self) -> Json:
        self._compare()
        schema, summary = self.stages.view.catalogue.schema, self.guard.summary(self._fit())
        own = {"simulated": self.reading.simulated, "schema": schema.to_json(), "summary": self.codec.encode(summary)}
        profiles = self.guard.declared(profiles_of(self.stages, self.limits.min_rows))
        return {**self._head, **own, "profiles": self.codec.encode(profiles)}

    def _compare(self) -> None:
        """Judge the rows beside those of all replies in the log, which then keeps a mark of these too."""
        self.warnings += self.guard.heed_if_tight(self._cautions())
        self.noted["mark"] = self._mark.to_json()

    @property
    def _mark(self) -> Mark:
        return self.guard.mark

    def _cautions(self) -> Iterable[Objection]:
        return [*self.guard.about_outcomes(), *self.guard.about_overlap(self._mark, self.ledger)]

    def confirm(self, witness: Json) -> None:
        """That these are the rows of the summary which had this witness."""
        untouched = self.origin is not None and witness.get("origin") == self.origin
        if not untouched and witness.get("summary") != self._gist:
            raise MixUp(changed(self.name))

    @functools.cached_property
    def _gist(self) -> str:
        return gist_of(self.summary())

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
                raise MixUp(f"{asked.path} is for the sites {sites}, not {quoted(self.name)}; check --name")
            if (cls := self._declared.get(asked.question)) is None:
                raise MixUp(
                    f"{asked.path} asks for {quoted(asked.question)}, which this spec's mapper and reducer do not"
                    " declare; all must use one spec, and the same versions of metafw and its plugins"
                )
            if asked.content["terms"] != list(self.codec.terms):
                raise MixUp(f"{asked.path} has other terms than this site's data gives; is it the same data as before?")
            return self.codec.decode(cls, asked.content["requests"][asked.content["sites"][self.name]])

    @property
    def _declared(self) -> dict[str, type[Question[Any]]]:
        return declared(self.analysis.mapper, self.analysis.reducer)

    def about(self, question: Question[Any]) -> Json:
        return {**self._head, "question": type(question).__name__, "request": plain(self.codec.encode(question))}

    def evaluation(self, question: Question[Any], number: int, study: str | None) -> Json:
        """A request's own round number can be made up, so the log's count stands beside it."""
        self.noted.pop("mark", None)
        if not any(file["kind"] == "summary" for file in self.ledger.sent(subject=self.subject)):
            self._compare()
        about = self.about(question)
        asked = {
            digest(file["request"]) for file in self.ledger.sent(subject=self.subject, study=study) if "request" in file
        }
        self.heed(self.limits.about_round(max(number, len(asked | {digest(about["request"])}))))
        self.heed(self.guard.about_weights(question, list(self._earlier()), self.limits.min_rows))
        answer = self.guard.answer(question, lambda own: self._answer(own, number))
        return {**about, "evaluation": self.codec.encode(answer)}

    def _earlier(self) -> Iterator[Question[Any]]:
        files = (file for file in self.ledger.sent(subject=self.subject) if file["kind"] == "evaluation")
        for file in {digest(file["request"]): file for file in files}.values():
            if cls := self._declared.get(file["question"]):
                yield self.codec.decode(cls, file["request"])


def what_follows(refused: Question[Any]) -> str:
    return f"the coordinator will {'go on without it' if refused.optional else 'try a shorter step'}"
