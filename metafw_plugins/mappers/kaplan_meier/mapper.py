"""The `kaplan_meier` mapper."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import metafw
from metafw import Estimate, Fits, Rounds
from metafw_plugins.mappers.kaplan_meier.influence import SumEntries
from metafw_plugins.mappers.kaplan_meier.life_table import CountMoves
from metafw_plugins.mappers.kaplan_meier.log_rank import SumScores
from metafw_plugins.mappers.kaplan_meier.options import Options
from metafw_plugins.mappers.kaplan_meier.pooled import pooled
from metafw_plugins.mappers.kaplan_meier.tables import Tables


@metafw.plugin
class KaplanMeier(Options):
    """Survival curves by group, with medians and the log-rank test; or a cause's cumulative incidence."""

    kind = "kaplan_meier"
    questions = (CountMoves, SumEntries, SumScores)
    reveals = "its times"

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        tables = Tables(self, (yield from pooled(self, fits)), fits.level)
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
