"""The `kaplan_meier` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import metafw
from metafw import Estimate, Fits, Rounds
from metafw_plugins.mappers.kaplan_meier.between_sites import Consortium
from metafw_plugins.mappers.kaplan_meier.influence import SumEntries
from metafw_plugins.mappers.kaplan_meier.life_table import CountMoves
from metafw_plugins.mappers.kaplan_meier.log_rank import SumScores
from metafw_plugins.mappers.kaplan_meier.masked.doubts import Doubts
from metafw_plugins.mappers.kaplan_meier.masked.rounds import masked, questions_for
from metafw_plugins.mappers.kaplan_meier.options import Options
from metafw_plugins.mappers.kaplan_meier.periods import FollowSite
from metafw_plugins.mappers.kaplan_meier.pooled import Survival, pooled
from metafw_plugins.mappers.kaplan_meier.tables import Tables


@metafw.plugin
class KaplanMeier(Options):
    """Survival curves by group, with medians and the log-rank test; or a cause's cumulative incidence."""

    kind = "kaplan_meier"
    questions = (CountMoves, SumEntries, SumScores, FollowSite)
    reveals: ClassVar[Mapping[str, metafw.Over]] = {}

    @property
    def masked_questions(self) -> Sequence[type[metafw.Question[Any]]]:
        return (*super().masked_questions, *questions_for(self))

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        if not fits.at_sites:
            return self._estimate((yield from pooled(self, fits)), fits.level)
        sites: Consortium | Doubts
        if fits.masked:
            found, sites = yield from masked(self, fits)
        else:
            answers = dict(zip(fits.names, (yield FollowSite()), strict=True))
            sites = Consortium(self, self.curve_names(fits.schema), answers)
            found = sites.survival(fits.level)
        return self._estimate(found, fits.level).adding(warnings=[*sites.warnings()], notes=[*sites.notes()])

    def _estimate(self, found: Survival, level: float) -> Estimate:
        tables = Tables(self, found, level)
        return self.tabled(tables.each(), tables.warnings(), tables.notes(), details=tables.details())

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        from metafw_plugins.mappers.kaplan_meier.figures import curve_sections

        return curve_sections(result)
