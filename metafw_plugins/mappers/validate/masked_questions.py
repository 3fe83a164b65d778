"""What `validate` asks under masks. No site knows the scale from its own rows, so the questions carry it.

Intervals of the predictions are given by their upper `edges`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Mask, Over, RowWeights, largest, statistic, summed
from metafw_plugins.mappers.grid import Column, CountCells, cell_of
from metafw_plugins.mappers.summaries import sums_by
from metafw_plugins.mappers.validate.at_site import Lines, Steps
from metafw_plugins.mappers.validate.curves import SumByTenth, TenthSums
from metafw_plugins.mappers.validate.discrimination import Area
from metafw_plugins.mappers.validate.measures import Losses
from metafw_plugins.mappers.validate.rows import Errors, Extent, Rows, Scale

_WEIGHTS = Over("cells", "the weights of each outcome, by interval of the predictions")


@attrs.frozen
class FindScale(metafw.Question[Extent]):
    def answer(self, mapper: Any, data: Rows) -> Extent:
        return Extent.of(data.y, data.prediction, data.weights)


@attrs.frozen(eq=False, kw_only=True)
class PlacePredictions(CountCells):
    """Its cells may be small, so the response has no part in it."""

    def columns(self, mapper: Any, data: Rows) -> Mapping[str, Column]:
        return {
            "prediction": Column(data.prediction, repeats=data.counts if mapper.weights and mapper.repeats else None)
        }


@statistic(kw_only=True)
class Outcomes:
    """`counts` is intervals by outcomes. `depths` has the sums of d and d², where d is from 0 to 1 down each cell.

    `linear` is the weighted sum of the predictions on the scale of calibration.
    """

    counts: Floats = summed(Over("count", "the rows with each outcome, by interval of the predictions"))
    depths: Floats = summed(Over("cells", "whether the predictions between two round numbers are all equal"))
    units: float = summed(Over("rows", "the number of rows or clusters"))
    errors: Errors | None = summed()
    linear: float = summed(Over("rows", "the mean prediction"))
    uncertain: Mask = largest(Over("no row", "whether an outcome has predictions other than 0 and 1"))


@attrs.frozen(eq=False, kw_only=True)
class CountOutcomes(metafw.Question[Outcomes]):
    """The cells (`low`, `high`] may each hold one value that is no round number."""

    premerged: ClassVar[bool] = True

    scale: Scale
    edges: Floats
    low: Floats
    high: Floats

    def answer(self, mapper: Any, data: Rows) -> Outcomes:
        rows = data.on(self.scale)
        return Outcomes(
            counts=_by_outcome(self.edges, rows, rows.counts),
            depths=self._depths(rows),
            units=rows.units,
            errors=Errors.of(rows) if self.scale.comparable else None,
            linear=float(rows.linear_weights @ rows.linear) if self.scale.comparable else 0.0,
            uncertain=np.isin([0, 1], rows.outcome[~rows.certain]),
        )

    def _depths(self, rows: Rows) -> Floats:
        cells = cell_of(self.high, rows.prediction)
        held = cell_of(self.low, rows.prediction) > cells
        cells, counts = cells[held], rows.counts[held]
        depths = (self.high[cells] - rows.prediction[held]) / (self.high - self.low)[cells]
        return np.array([sums_by(cells, counts * depths**power, len(self.high)) for power in (1, 2)])


@statistic
class WeightSums:
    """Intervals by outcomes."""

    weights: Floats = summed(_WEIGHTS)
    squares: Floats = summed(_WEIGHTS)


@attrs.frozen(eq=False, kw_only=True)
class WeighOutcomes(metafw.Question[WeightSums]):
    premerged: ClassVar[bool] = True

    scale: Scale
    edges: Floats

    def answer(self, mapper: Any, data: Rows) -> WeightSums:
        rows = data.on(self.scale)
        return WeightSums(*(_by_outcome(self.edges, rows, rows.weights**power) for power in (1, 2)))


def _by_outcome(edges: Floats, rows: Rows, values: Floats) -> Floats:
    return sums_by(2 * cell_of(edges, rows.prediction) + rows.outcome, values, 2 * len(edges)).reshape(-1, 2)


@attrs.frozen(eq=False)
class LinesOnScale(Lines):
    scale: Scale

    def answer(self, mapper: Any, data: Rows) -> Steps:
        return super().answer(mapper, data.on(self.scale))

    def row_weights(self, mapper: Any, data: Rows) -> RowWeights:
        return super().row_weights(mapper, data.on(self.scale))


@attrs.frozen(eq=False)
class _OnGrid(SumByTenth):
    def tenths_of(self, predictions: Floats) -> Indices:
        return cell_of(self.edges, predictions)


@statistic(kw_only=True)
class Influences:
    """By term, the `squares` of the units' influences. Their plain sum on the auc is its `shift`."""

    squares: Mapping[str, float] = summed(Over("rows", "the errors of the auc and of the losses"))
    shift: float = summed(Over("rows", "the weighted auc"))
    tenths: TenthSums | None = summed()


@attrs.frozen(eq=False, kw_only=True)
class FindInfluences(metafw.Question[Influences]):
    """The `area` has a cell for each of the `edges`. `tenths` are some of those."""

    premerged: ClassVar[bool] = True

    scale: Scale
    edges: Floats
    area: Area | None
    losses: Losses | None
    tenths: Floats

    def answer(self, mapper: Any, data: Rows) -> Influences:
        rows, shift = data.on(self.scale), 0.0
        influences = dict(self.losses.influences(rows)) if self.losses else {}
        if self.area:
            cells = cell_of(self.edges, rows.prediction)
            influences["auc"] = self.area.influence(rows, cells)
            shift = float(rows.weights @ self.area.influences[rows.outcome, cells])
        return Influences(
            squares={term: float(np.sum(rows.by_unit(own) ** 2)) for term, own in influences.items()},
            shift=shift,
            tenths=_OnGrid(self.tenths).answer(mapper, rows) if self.scale.comparable else None,
        )


QUESTIONS = (FindScale, PlacePredictions, CountOutcomes, WeighOutcomes, LinesOnScale, FindInfluences)
