"""One masked analysis at one site. Its cells are judged on the totals, and the weights of a request here."""

import functools
import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from metafw.contracts.pooling import AddsUp
from metafw.contracts.rounds import Question
from metafw.contracts.summary import Evaluation
from metafw.engine.questions import OfRows
from metafw.foundation.files import Json
from metafw.sites.guards import Objection
from metafw.sites.masks.census import Census, CountRows, OfSite, has_cells
from metafw.sites.masks.forms import faults_of, taken_apart
from metafw.sites.overlap import Mark, fingerprint_of
from metafw.sites.site import Site

# A site asks for one effective row in so many of its own, up to its limit. Honest weights often look steep in few rows,
# though the other sites' rows outweigh them.
_ROWS_FOR_EACH = 50


@attrs.define(eq=False, kw_only=True, slots=False)
class MaskedSite(Site):
    """It has `answered` so many questions. From the census on, its rows are known to be `among` so many."""

    answered: int = 0
    among: float | None = None

    def admit(self) -> None:
        mapper = self.analysis.mapper
        settles = getattr(type(mapper), "settled", AddsUp.settled) is not AddsUp.settled
        if self.stages.view.catalogue.schema.constants and not settles:
            raise Objection(f"{mapper.kind} surveys each site's own rows, so the sites' sums would not add up")
        self.heed(self.guard.about_predicted_weights(self._effective))

    def _cautions(self) -> Iterable[Objection]:
        return self.guard.about_overlap(self._mark, self.ledger)

    @property
    def _mark(self) -> Mark:
        return attrs.evolve(self.guard.mark, among=self.among)

    @property
    def _effective(self) -> float:
        return min(self.limits.min_rows, self.rows // _ROWS_FOR_EACH)

    def opening(self, consortium: Sequence[str]) -> Json:
        """It says nothing of the rows. Its random number makes the masks new, even if an old study is replayed."""
        self.warnings += self.guard.heed_if_tight(self._about_company(consortium))
        self.noted |= {"consortium": list(consortium), "terms": self.codec.terms}
        return {
            "schema": attrs.evolve(self.stages.view.catalogue.schema, constants={}).to_json(),
            "census": taken_apart(self.census)[0],
            "outcomes": self.guard.counting.outcomes,
            "simulated": self.reading.simulated,
            "min_rows": self.limits.min_rows,
            "tight": self.limits.tight,
            "nonce": secrets.token_hex(16),
        }

    @functools.cached_property
    def census(self) -> Census:
        return CountRows().answer(self.stages.view.mapper, self.guard)

    @functools.cached_property
    def stamp(self) -> Json:
        """It changes with any row, and no other party knows it."""
        return {"rows": self.guard.total(OfRows(fingerprint_of)).total % 2**64}

    def _about_company(self, consortium: Sequence[str]) -> Iterator[Objection]:
        apart = [set(entry["consortium"]) ^ set(consortium) for entry in self.ledger.entries if "consortium" in entry]
        for odd in sorted({sites.pop() for sites in apart if len(sites) == 1}):
            yield Objection(
                f"its log has a masked study of the same sites but for {odd}, so the difference of their totals could"
                f" give that site's sums away. Ask {odd} first"
            )

    def answer(self, question: Question[Any]) -> Any:
        """As it may be masked."""
        self.noted = {}
        if self.answered == 1:
            self._compare()
        self.heed(self.limits.about_round(self.answered + 1))
        answer: Any
        if isinstance(question, CountRows):
            answer = self.census  # The opening has counted it already.
        elif isinstance(question, OfSite):
            answer = question.answer(self.stages.view.mapper, self.guard)
        else:
            # Replies are not compared with earlier ones: no request can be crafted, and honest ones differ in a few of
            # a site's rows whenever a level that is rare there heads for separation.
            self.heed(self.guard.about_weights(question, (), self._effective))
            answer = self._answer(question, self.answered)
        if isinstance(answer, Evaluation) and not answer.finite:
            # Its counts may be left at zero, and then their totals would tell this site's.
            answer = attrs.evolve(answer, n=np.nan, units=None if answer.units is None else np.nan)
        if fault := next(faults_of(type(answer)), None):
            raise Objection(f"it cannot be masked: {fault}", step=question.optional)
        cells = question.premerged or has_cells(question)
        answer = self.guard.maskable(answer, has_cells=cells, optional=question.optional)
        self.answered += 1
        return answer
