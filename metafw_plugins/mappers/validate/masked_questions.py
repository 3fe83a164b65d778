"""What `validate` asks under masks. No site knows the scale from its own rows, so the questions carry it.

Intervals of the predictions are given by their upper `edges`.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

import metafw
from metafw import Floats, Indices, Mask, Over, RowWeights, kernels, largest, statistic, summed
from metafw_plugins.mappers.grid import Column, CountCells, cell_of
from metafw_plugins.mappers.summaries import sums_by
from metafw_plugins.mappers.validate.at_site import Lines, Steps
from metafw_plugins.mappers.validate.curves import SumByTenth, TenthSums
from metafw_plugins.mappers.validate.discrimination import Area
from metafw_plugins.mappers.validate.measures import Losses
from metafw_plugins.mappers.validate.rows import Errors, Extent, Rows, Scale

_LAST_BITS, _ALL_BUT_ONE = 256, 1 - 2e-13
_AREA = Over("rows", "the auc and its error")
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
    """`counts` is intervals by outcomes. `marks` has each cell's sums of its predictions' hashes, and of their squares.

    `linear` is the weighted sum of the predictions on the scale of calibration. The `saturated` ones are so near 1
    that the grid takes them for it.
    """

    counts: Floats = summed(Over("count", "the rows with each outcome, by interval of the predictions"))
    saturated: float = summed(Over("count", "how many predictions are all but 1"))
    marks: Floats = summed(Over("cells", "whether the predictions between two round numbers are all equal"))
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
            saturated=float(rows.counts @ ((rows.prediction < 1) & (rows.prediction > _ALL_BUT_ONE))),
            marks=self._marks(rows),
            units=rows.units,
            errors=Errors.of(rows) if self.scale.comparable else None,
            linear=float(rows.linear_weights @ rows.linear) if self.scale.comparable else 0.0,
            uncertain=np.isin([0, 1], rows.outcome[~rows.certain]),
        )

    def _marks(self, rows: Rows) -> Floats:
        """Of hashes, since sums of the predictions could be subtracted from those by tenth to leave a few rows."""
        cells = cell_of(self.high, rows.prediction)
        held = cell_of(self.low, rows.prediction) > cells
        # Two machines may compute one prediction with other last bits.
        rounded = ((rows.prediction[held] + 0.0).view(np.uint64) + np.uint64(_LAST_BITS // 2)) // np.uint64(_LAST_BITS)
        marks = kernels.mix(rounded, 0) / 2.0**64
        return np.array([sums_by(cells[held], rows.counts[held] * marks**power, len(self.high)) for power in (1, 2)])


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


@statistic
class Placements:
    """The rows' influences on an area that took their weights as even within each block.

    Each outcome's `shifts` it by their sum. `products` are the units', of the influence and of each outcome's weight.
    """

    shifts: Floats = summed(_AREA)
    products: Floats = summed(_AREA)

    @classmethod
    def of(cls, area: Area, rows: Rows, cells: Indices) -> "Placements":
        by_outcome = area.factors(rows)[:, None] * np.eye(2)[:, rows.outcome]
        influences = area.influences[rows.outcome, cells]
        by_unit = np.array([rows.by_unit(own) for own in (influences * by_outcome.sum(axis=0), *by_outcome)])
        return cls(sums_by(rows.outcome, rows.weights * influences, 2), by_unit @ by_unit.T)

    def square(self, weights: Floats) -> float:
        """Of the influences about their means, given each outcome's weight."""
        centring = np.append(1.0, -self.shifts / weights)
        return max(float(centring @ self.products @ centring), 0.0)


@statistic(kw_only=True)
class Influences:
    """The `squares` of the units' influences are by loss."""

    squares: Mapping[str, float] = summed(Over("rows", "the errors of the losses"))
    placements: Placements | None = summed()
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
        rows = data.on(self.scale)
        influences = self.losses.influences(rows) if self.losses else ()
        return Influences(
            squares={term: float(np.sum(rows.by_unit(own) ** 2)) for term, own in influences},
            placements=Placements.of(self.area, rows, cell_of(self.edges, rows.prediction)) if self.area else None,
            tenths=_OnGrid(self.tenths).answer(mapper, rows) if self.scale.comparable else None,
        )


QUESTIONS = (FindScale, PlacePredictions, CountOutcomes, WeighOutcomes, LinesOnScale, FindInfluences)
