"""What the sites are asked about cells. A row's part in an answer depends on its time only through its cells."""

from typing import Any, ClassVar

import attrs
import numpy as np

from metafw import Evaluation, Floats, Indices, Over, Question, RowWeights, statistic, summed
from metafw.numerics import Basis
from metafw.regression import Change, Sample, weighted_rows
from metafw_plugins.mappers.cox.masked.cells import Places
from metafw_plugins.mappers.cox.proportional import Trends
from metafw_plugins.mappers.cox.questions import counts_of
from metafw_plugins.mappers.cox.risk_sets import FollowUp

_BY_CELL = Over("cells", "weighted sums of the terms over the rows that end, or enter, in each of some periods")
_PRODUCTS = Over("rows", "for each pair of terms, weighted sums of their products")
# Beyond this a sum of risks would leave the range of the masks, so the model counts as undefined.
_HIGHEST = 110.0
# A row's copies are out of order together, but a row with many has a cell that is nearly its own.
_MOST_COPIES = 4.0


@statistic
class Overlaps:
    rows: Indices = summed(Over("count", "the rows that enter in one period and end in another"))


@attrs.frozen(eq=False, kw_only=True)
class CountOverlaps(Question[Overlaps]):
    """By the cell of the exit, of which there are `exits`, and that of the entry."""

    places: Places
    exits: int
    repeated: bool

    def answer(self, mapper: Any, data: Sample[FollowUp]) -> Overlaps:
        (exits, entries), width = self.places.of_rows(data.extra.spells), self.places.size - self.exits
        assert entries is not None
        pairs = exits * width + entries - self.exits
        rows = np.bincount(pairs, data.weights if self.repeated else None, self.exits * width)
        return Overlaps(rows.astype(np.int64).reshape(self.exits, width))


class _RowsInCells:
    """A site's rows, with their terms in the common basis."""

    def __init__(self, sample: Sample[FollowUp], places: Places, basis: Basis) -> None:
        self.sample, self.change, self._size = sample, Change.of(sample, basis), places.size
        self.exits, entries = places.of_rows(sample.extra.spells)
        self._cells = [self.exits] if entries is None else [self.exits, entries]

    def by_cell(self, values: Floats) -> Floats:
        return np.asarray(sum(np.bincount(own, self.sample.weighted(values), self._size) for own in self._cells))

    def terms_by_cell(self, values: Floats) -> Floats:
        """Σw·value·(1, x)."""
        terms = sum(self.sample.design.scatter(self.sample.weighted(values), own, self._size) for own in self._cells)
        return self.change.sums(np.column_stack([self.by_cell(values), terms]))

    def terms(self, values: Floats) -> Floats:
        """Σw·value·(1, x) over all rows."""
        weighted = self.sample.weighted(values)
        return np.asarray(self.change.sums(np.append(weighted.sum(), self.sample.design.score(weighted))[None])[0])

    def products(self, values: Floats) -> Floats:
        return self.change.gram(self.sample.design, self.sample.weighted(values))

    def about(self, centres: Floats, factors: Floats, values: Floats) -> Floats:
        """Σw·value·factor·(x − centre)(x − centre)ᵀ, with the factor and centre of each of a row's cells."""
        sums = self.terms_by_cell(values) * factors[:, None]
        cross = (sums[:, 1:] - sums[:, :1] * centres / 2).T @ centres
        return np.asarray(self.products(values * self.accrued(factors)) - cross - cross.T)

    def credited(self, credits: Floats) -> Floats:
        """Each row's, from those of censored rows and of events by cell."""
        return np.asarray(credits[self.sample.extra.spells.event.astype(np.int64), self.exits])

    def accrued(self, by_cell: Floats, rows: slice = slice(None)) -> Floats:
        """For each row, the sum of its cells' values."""
        return np.asarray(sum(by_cell[own[rows]] for own in self._cells))


@attrs.frozen(eq=False, kw_only=True)
class AboutCells:
    premerged: ClassVar[bool] = True

    places: Places
    basis: Basis

    def rows(self, sample: Sample[FollowUp]) -> _RowsInCells:
        return _RowsInCells(sample, self.places, self.basis)


@statistic
class PlainSums:
    """Σw·(1, x, offset) by cell, and that over all rows times what each is credited with of an event."""

    cells: Floats = summed(_BY_CELL)
    observed: Floats = summed(Over("rows", "each term's sum over the rows with an event"))


@attrs.frozen(eq=False, kw_only=True)
class SumCells(AboutCells, Question[PlainSums]):
    credits: Floats

    def answer(self, mapper: Any, data: Sample[FollowUp]) -> PlainSums:
        rows, offset = self.rows(data), np.zeros(len(data.y)) if data.offset is None else data.offset
        credited = rows.credited(self.credits)
        return PlainSums(
            np.column_stack([rows.terms_by_cell(np.ones(len(offset))), rows.by_cell(offset)]),
            np.append(rows.terms(credited), data.weighted(credited) @ offset),
        )


@attrs.frozen(eq=False, kw_only=True)
class AtTheta(AboutCells):
    """A row's risk is e^(η − level)."""

    theta: Floats
    level: float

    def risks(self, sample: Sample[FollowUp]) -> Floats:
        eta = Change.of(sample, self.basis).eta(sample, self.theta) - self.level
        return np.asarray(np.exp(np.where(eta < _HIGHEST, eta, np.nan)))

    def row_weights(self, mapper: Any, data: Sample[FollowUp]) -> RowWeights:
        return weighted_rows(data, [self.risks(data)], [])


@statistic
class RiskSums:
    cells: Floats = summed(_BY_CELL)


@attrs.frozen(eq=False, kw_only=True)
class SumCellRisks(AtTheta, Question[RiskSums]):
    """Σw·risk·(1, x) by cell."""

    def answer(self, mapper: Any, data: Sample[FollowUp]) -> RiskSums:
        return RiskSums(self.rows(data).terms_by_cell(self.risks(data)))


@statistic
class Products:
    """`at` has only the counts and V."""

    sums: Floats = summed(_PRODUCTS)
    doubt: Floats = summed(_PRODUCTS)
    at: Evaluation = summed(Over("rows", "the number of rows and events, and sums of products of their scores"))


@attrs.frozen(eq=False, kw_only=True)
class SumProducts(AtTheta, Question[Products]):
    """Σw·risk·factor·xxᵀ, for each row of `factors` by cell. The first is the cumulative hazard.

    The doubt is Σw²·(a + b·risk²)·(x − centre)(x − centre)ᵀ, with a cell's two `doubts` and its row of `centres`.
    For Lin and Wei's score residuals, `means` has by cell the mean x at its events, and that x accrued over the hazard.
    """

    factors: Floats
    doubts: Floats
    centres: Floats
    means: Floats | None

    def answer(self, mapper: Any, data: Sample[FollowUp]) -> Products:
        rows, risks = self.rows(data), self.risks(data)
        at = Evaluation(
            n=data.observations,
            score=np.zeros(0),
            sensitivity=np.zeros((0, 0)),
            variability=None if self.means is None else self._variability(rows, risks, *self.means),
            units=float(data.units),
            sums={"events": np.array([counts_of(data) @ data.y])},
        )
        sums = np.array([rows.products(risks * rows.accrued(own)) for own in self.factors])
        again = np.minimum(data.frequencies, _MOST_COPIES) if data.repeats else data.frequencies
        doubts = [rows.about(self.centres, own, again * risks ** (2 * k)) for k, own in enumerate(self.doubts)]
        return Products(sums, np.sum(doubts, axis=0), at)

    def _variability(self, rows: _RowsInCells, risks: Floats, at_event: Floats, accrued: Floats) -> Floats:
        sample, change = rows.sample, rows.change
        martingale = sample.y - risks * rows.accrued(self.factors[0])

        def scores(part: slice) -> Floats:
            x = sample.design.block(part) @ change.inward + change.shift
            compensator = risks[part, None] * rows.accrued(accrued, part)
            return np.asarray(
                x * martingale[part, None] - sample.y[part, None] * at_event[rows.exits[part]] + compensator
            )

        return sample.variability_of(scores)


@attrs.frozen(eq=False, kw_only=True)
class SumTrends(AtTheta, Question[Trends]):
    """Σw·credit·x for each of the `credits`, and Σw·risk·factor·xxᵀ for each of the `factors`."""

    credits: Floats
    factors: Floats

    def answer(self, mapper: Any, data: Sample[FollowUp]) -> Trends:
        rows, risks = self.rows(data), self.risks(data)
        return Trends(
            np.array([rows.terms(rows.credited(own))[1:] for own in self.credits]),
            np.array([rows.products(risks * rows.accrued(own)) for own in self.factors]),
        )
