"""The round that sums the effects over a partition's rows."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from metafw.contracts.exposure import RowWeights
from metafw.contracts.rounds import Question
from metafw.contracts.statistic import statistic, summed
from metafw.contracts.summary import Request
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.regression.effects.causes import Cause, Predictive
from metafw.regression.effects.scenarios import Scenario, Scenarios
from metafw.regression.sample import Sample


@statistic
class EffectSums:
    """A row for each effect: its sum over rows, and then that of its gradient.

    Whether a number is only 0 or 1 is not known in a partition. So `sums` has its derivative, and `changes` the change
    from 0 to 1; `graded` counts the partitions where it has other values. An earlier release sends neither.
    """

    sums: Floats = summed()
    weight: float = summed()
    changes: Floats | None = summed(default=None)
    graded: Floats | None = summed(default=None)


@attrs.frozen(eq=False, kw_only=True)
class SumEffects(Question[EffectSums]):
    theta: Floats
    basis: Basis

    @np.errstate(all="ignore")
    def answer(self, mapper: Predictive, data: Sample[object]) -> EffectSums:
        weights = np.ones(len(data.y)) if mapper.weighting == "precision" else data.frequencies

        def total_of(scenario: Scenario) -> Floats:
            sums = mapper.summed_predictions(scenario.design, self.theta, scenario.offset, weights * scenario.factor)
            return sums if scenario.defined else sums * np.nan

        sums, changes, graded = list[Floats](), list[Floats](), list[Floats]()
        for scenarios in self._scenarios(mapper, data):
            if levels := scenarios.cause.levels:
                reference, *others = (total_of(scenarios.at(level)) for level in levels)
                own = np.vstack([other - reference for other in others])
            else:
                own = np.add(*map(total_of, scenarios.steps()))
            binary = scenarios.binary
            sums.append(own)
            changes.append(total_of(scenarios.at("1")) - total_of(scenarios.at("0")) if binary else np.zeros_like(own))
            graded.append(np.full(len(own), float(not binary)))
        return EffectSums(np.vstack(sums), float(weights.sum()), np.vstack(changes), np.concatenate(graded))

    def row_weights(self, mapper: Any, data: Sample[object]) -> RowWeights | None:
        """Terms that are zero in every row of a site, as for a level that it lacks, are not so in the scenarios."""
        request = Request(theta=self.theta, basis=self.basis)

        def supposed() -> Iterator[Floats]:
            for scenario in (one for scenarios in self._scenarios(mapper, data) for one in scenarios):
                for own in mapper.steepness(scenario.design, self.theta, scenario.offset):
                    own = own if data.repeats or mapper.weighting == "precision" else data.weighted(own)
                    # The sums of an undefined scenario are all NaN, which tells nothing.
                    yield own * (scenario.factor != 0) if scenario.defined else np.zeros(len(own))

        actual = request.row_weights(mapper, data)
        return actual and attrs.evolve(actual, supposed=supposed)

    def _scenarios(self, mapper: Predictive, data: Sample[object]) -> Iterator[Scenarios]:
        if (rows := data.source) is None:
            raise OptionError("effects", "the request asks for effects, and this spec names none")
        for column in mapper.effects:
            yield Scenarios(mapper, rows, Cause.of(mapper, rows.schema, column), self.basis)
