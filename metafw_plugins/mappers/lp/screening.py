"""The rounds that screen predictors once their values are counted."""

from collections.abc import Mapping

import attrs
import numpy as np

from metafw import Floats, Over, Partition, Question, Rounds, Schema, ask, kernels, statistic, summed
from metafw_plugins.mappers.lp.categories import ByLevel, Explained, Levels
from metafw_plugins.mappers.lp.columns import Ranker
from metafw_plugins.mappers.lp.influence import Influence, influences
from metafw_plugins.mappers.lp.pairs import Pair
from metafw_plugins.mappers.lp.questions import cross_tables
from metafw_plugins.mappers.lp.statistics import Ranked
from metafw_plugins.mappers.lp.units import Units


@statistic
class UnitSums:
    influences: tuple[Floats, ...] = summed(Over("cells", "sums of squares behind each predictor's standard error"))
    levels: tuple[Levels, ...] = summed()


@attrs.frozen(eq=False)
class SumByUnit(Question[UnitSums]):
    """Sums over clusters or rows: of ordered predictors' influences, and by the levels of the others."""

    influences: tuple[Influence, ...]
    levels: tuple[ByLevel, ...]

    def answer(self, mapper: Ranker, data: Partition) -> UnitSums:
        units = Units(mapper, data)
        influences = units.in_turn([one.x.column for one in self.influences], lambda k: self.influences[k].sums(units))
        return UnitSums(influences, tuple(one.sums(units) for one in self.levels))

    def cells(self, mapper: Ranker, data: Partition) -> Mapping[str, Floats]:
        columns = [bins.column for one in self.influences for bins in (one.x, one.y)]
        columns += [name for one in self.levels for name in (one.column, one.response.column)]
        return cross_tables(mapper, data, columns)


@attrs.define(eq=False)
class Screened:
    ranked: dict[str, Ranked] = attrs.field(factory=dict)
    explained: dict[str, Explained] = attrs.field(factory=dict)
    levels: dict[str, Levels] = attrs.field(factory=dict)

    def in_order(self, schema: Schema, order: int) -> Ranked:
        """Of the schema's predictors. One that was left out has no rows."""
        nothing = Ranked.of(0.0, np.full((3, order), np.nan), np.full(2, np.nan), None)
        rows = [self.ranked.get(name, nothing).table for (name,) in schema.predictors]
        return Ranked(np.vstack([nothing.table[:0], *rows]), order)

    def screen(self, mapper: Ranker, pairs: Mapping[str, Pair]) -> Rounds[None]:
        """Add these predictors."""
        ranked = {name: pair for name, pair in pairs.items() if name not in mapper.categorical}
        nominal = {name: pair.y for name, pair in pairs.items() if name in mapper.categorical}
        counted = ranked if mapper.robust else {}
        question = SumByUnit(
            tuple((yield from influences(list(counted.values()), mapper.order))),
            tuple(ByLevel(column=name, response=y.bins, scores=y.scores) for name, y in nominal.items()),
        )
        sums = (yield from ask(question)) if counted or nominal else UnitSums((), ())
        by_unit = dict(zip(counted, sums.influences, strict=True))
        self.ranked |= {name: _ranked(pair, mapper.order, by_unit.get(name)) for name, pair in ranked.items()}
        for (name, response), levels in zip(nominal.items(), sums.levels, strict=True):
            self.explained[name], self.levels[name] = Explained.of(mapper, levels, response), levels


def _ranked(pair: Pair, order: int, by_unit: Floats | None) -> Ranked:
    x = pair.x.atoms
    moments = kernels.lp_moments(x.counts, x.sums, order) if pair.varies else np.full((3, order), np.nan)
    return Ranked.of(x.n, moments, pair.y.tails, by_unit)
