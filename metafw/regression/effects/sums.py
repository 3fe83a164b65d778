"""The round that sums the effects over a partition's rows."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from metafw.contracts.exposure import Over, RowWeights
from metafw.contracts.mapper import Partition
from metafw.contracts.rounds import Question
from metafw.contracts.statistic import statistic, summed
from metafw.contracts.summary import Request
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats
from metafw.numerics.basis import Basis
from metafw.regression.effects.causes import Cause, Predictive, wanted_effects
from metafw.regression.effects.scenarios import Scenario, Scenarios
from metafw.regression.effects.subgroups import codes_of, labels_of, subgroup_cells, subgroups_in
from metafw.regression.exposure import lost_weights
from metafw.regression.sample import Sample

# The key of the note that has the `graded_causes`.
GRADED = "graded causes"
_PREDICTED = Over("rows", "sums of the model's predictions, with a predictor changed in every row")


@statistic
class EffectSums:
    """A row for each effect: its sum over rows, and then that of its gradient.

    Whether a number is only 0 or 1 is not known in a partition. So `sums` has its derivative, and `changes` the change
    from 0 to 1; `graded` counts the partitions where it has other values. An earlier release sends neither.
    With subgroups, those two have all the rows again for each, and `weights` has the weight of each.
    """

    sums: Floats = summed(_PREDICTED)
    weight: float = summed(Over("rows", "the number of rows"))
    changes: Floats | None = summed(_PREDICTED, default=None)
    graded: Floats | None = summed(Over("no row", "whether a number is only ever 0 or 1"), default=None)
    weights: Floats | None = summed(Over("cells", "the rows in each subgroup"), default=None)


@attrs.frozen(eq=False, kw_only=True)
class SumEffects(Question[EffectSums]):
    optional: ClassVar[bool] = True

    theta: Floats
    basis: Basis

    def answer(self, mapper: Predictive, data: Sample[object]) -> EffectSums:
        rows, weights = _source(data), np.ones(len(data.y)) if mapper.weighting == "precision" else data.frequencies
        if not mapper.effects_by:
            return self._sums(mapper, rows, weights)
        count, size = len(labels_of(mapper.effects_by, rows.schema)), len(wanted_effects(mapper, rows.schema))
        (sums, changes), totals = np.zeros((2, count, size, 1 + len(self.theta))), np.zeros(count)
        graded = np.zeros(size)
        for subgroup in subgroups_in(mapper.effects_by, rows):
            own, k = self._sums(mapper, subgroup, weights[subgroup.order]), subgroup.position
            assert own.graded is not None
            sums[k], changes[k], totals[k], graded = own.sums, own.changes, own.weight, graded + own.graded
        return EffectSums(np.vstack(list(sums)), float(weights.sum()), np.vstack(list(changes)), graded, totals)

    @np.errstate(all="ignore")
    def _sums(self, mapper: Predictive, rows: Partition, weights: Floats) -> EffectSums:
        def total_of(scenario: Scenario) -> Floats:
            sums = mapper.summed_predictions(scenario.design, self.theta, scenario.offset, weights * scenario.factor)
            return sums if scenario.defined else sums * np.nan

        sums, changes, graded = list[Floats](), list[Floats](), list[Floats]()
        for scenarios in self._scenarios(mapper, rows):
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

    def cells(self, mapper: Predictive, data: Sample[object]) -> Mapping[str, Floats]:
        return _cells(mapper, data, None)

    def remedy(self, mapper: Any) -> str:
        return "Merge values or fill gaps with source.derive, or leave effects_by out"

    def row_weights(self, mapper: Any, data: Sample[object]) -> RowWeights | None:
        """Terms that are zero in every row of a site, as for a level that it lacks, are not so in the scenarios."""
        request = Request(theta=self.theta, basis=self.basis)

        def supposed() -> Iterator[Floats]:
            for scenario in (one for scenarios in self._scenarios(mapper, _source(data)) for one in scenarios):
                steepness = mapper.steepness(scenario.design, self.theta, scenario.offset)
                if mapper.capped and scenario.defined:
                    rows = RowWeights(counts=None, weights=steepness, groups=groups)
                    yield from lost_weights(scenario.design, self.theta, scenario.offset, rows)
                for own in steepness:
                    own = own if data.repeats or mapper.weighting == "precision" else data.weighted(own)
                    # The sums of an undefined scenario are all NaN, which tells nothing.
                    yield own * (scenario.factor != 0) if scenario.defined else np.zeros(len(own))

        actual = request.row_weights(mapper, data)
        subgroups = [codes_of(mapper.effects_by, _source(data)).astype(float)] if mapper.effects_by else []
        groups = [*(actual.groups if actual else ()), *subgroups]
        return actual and attrs.evolve(actual, supposed=supposed, groups=groups)

    def _scenarios(self, mapper: Predictive, rows: Partition) -> Iterator[Scenarios]:
        for column in mapper.effects:
            yield Scenarios(mapper, rows, Cause.of(mapper, rows.schema, column), self.basis)


@attrs.frozen(eq=False, kw_only=True)
class TotalEffects(SumEffects):
    """Under masks, what a site would judge by its own rows is given from the totals.

    Otherwise the change from 0 to 1 in a `graded` column would be a total of the few sites that have no other value.
    """

    premerged: ClassVar[bool] = True

    graded: tuple[str, ...]
    two_valued: tuple[str, ...]

    @classmethod
    def asked_of(cls, mapper: Predictive) -> type["TotalEffects"]:
        return TotalBySubgroup if mapper.effects_by else cls

    def cells(self, mapper: Predictive, data: Sample[object]) -> Mapping[str, Floats]:
        return _cells(mapper, data, self.two_valued)

    def _scenarios(self, mapper: Predictive, rows: Partition) -> Iterator[Scenarios]:
        return (attrs.evolve(own, graded=own.cause.column in self.graded) for own in super()._scenarios(mapper, rows))


class TotalBySubgroup(TotalEffects):
    """Only subgroups have cells, which take a round to count."""

    premerged: ClassVar[bool] = False


def graded_causes(mapper: Predictive, data: Sample[object]) -> Floats:
    """For each of the `effects`, whether it has any value but 0 and 1."""
    rows = _source(data)
    return np.array([not Cause.of(mapper, rows.schema, name).is_binary(rows) for name in mapper.effects], float)


def _cells(mapper: Predictive, data: Sample[object], two_valued: Collection[str] | None) -> Mapping[str, Floats]:
    if not mapper.effects_by:
        return {}
    counts = data.weights if data.repeats else None
    return subgroup_cells(mapper.effects_by, mapper.parsed, _source(data), counts, two_valued)


def _source(data: Sample[object]) -> Partition:
    if data.source is None:
        raise OptionError("effects", "the request asks for effects, and this spec names none")
    return data.source
