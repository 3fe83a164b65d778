"""The `kaplan_meier` mapper."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

import metafw
from metafw import Estimate, Fits, Rounds
from metafw_plugins.mappers.kaplan_meier.between_sites import Consortium
from metafw_plugins.mappers.kaplan_meier.influence import SumEntries
from metafw_plugins.mappers.kaplan_meier.life_table import CountMoves
from metafw_plugins.mappers.kaplan_meier.log_rank import SumScores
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

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        if not fits.at_sites:
            return self._estimate((yield from pooled(self, fits)), fits.level)
        sites = Consortium(
            self, self.curve_names(fits.schema), dict(zip(fits.names, (yield FollowSite()), strict=True))
        )
        estimate = self._estimate(sites.survival(fits.level), fits.level)
        return estimate.adding(warnings=[*sites.warnings()], notes=[*sites.notes()])

    def _estimate(self, found: Survival, level: float) -> Estimate:
        tables = Tables(self, found, level)
        return Estimate(
            estimate=np.zeros(0),
            covariance=np.zeros(0),
            tables=dict(tables.each()),
            warnings=[*tables.warnings()],
            notes=[*tables.notes()],
            details=tables.details(),
        )

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        from metafw_plugins.mappers.kaplan_meier.figures import curve_sections

        return curve_sections(result)
