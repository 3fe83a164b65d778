"""The validation of all sites' rows from their totals alone. What rests on ranks has them in intervals."""

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from metafw import Caution, Findings, Fits, Rounds, answered, ask
from metafw.errors import counted
from metafw_plugins.mappers.validate import curves
from metafw_plugins.mappers.validate.calibration import Line, calibrations, obstacle
from metafw_plugins.mappers.validate.discrimination import Area
from metafw_plugins.mappers.validate.joint_lines import JointLines
from metafw_plugins.mappers.validate.masked_questions import FindInfluences, LinesOnScale, WeighOutcomes
from metafw_plugins.mappers.validate.masked_ranks import Placed, Ranks
from metafw_plugins.mappers.validate.measures import Losses, Measures, variances_of
from metafw_plugins.mappers.validate.rows import INTERCEPT, SLOPE, Scale, SumRows

_REFUSED = "a site refused a step of the fit, whose weights fell on too few of its rows for its --min-rows"


@attrs.frozen(eq=False, slots=False)
class Masked:
    fits: Fits
    scale: Scale
    ranks: Ranks

    @classmethod
    def ranked(cls, fits: Fits, *, weighted: bool) -> Rounds["Masked"]:
        """The rows are `weighted` if they have weights that are not frequencies."""
        scale, placed = Scale.of(fits.schema.constants), (yield from Placed.found(fits.min_rows))
        ranks = Ranks(placed, (yield from ask(placed.question(scale))))
        if weighted and scale.binary:
            ranks = attrs.evolve(ranks, weighed=(yield from ask(WeighOutcomes(scale=scale, edges=ranks.blocks))))
        return cls(fits, scale, ranks)

    def measured(self, *, clustered: bool, robust: bool) -> Rounds[tuple[Measures, dict[str, Findings]]]:
        """With the tables."""
        scale, ranks, totals, units = self.scale, self.ranks, self.ranks.outcomes.errors, self.ranks.outcomes.units
        lines = JointLines(
            binary=scale.binary, robust=robust, n=ranks.counts.sum(), units=units, close=1e-10, rounds=16
        )
        found = yield from lines.solved(self._starts(), lambda own: LinesOnScale(own, scale))
        sums = np.stack([ranks.weights, ranks.counts], axis=-1)
        area = Area.of(ranks.placed.intervals.low, sums) if scale.binary else None
        losses = Losses.of(scale, totals) if totals else None
        last = yield from ask(
            FindInfluences(scale=scale, edges=ranks.edges, area=area, losses=losses, tenths=ranks.tenths)
        )
        values, squares, tables = losses.values(scale) if losses else {}, dict(last.squares), {}
        if area and last.placements:
            values["auc"] = float(np.clip(area.value + last.placements.shifts.sum(), 0, 1))
            squares["auc"] = last.placements.square(ranks.weights.sum(axis=0))
            tables["roc"] = curves.roc(ranks.thresholds, ranks.by_block(sums))
        if last.tenths:
            tables["calibration"] = curves.by_tenth(scale, ranks.tenths, last.tenths, self.fits.level)
        variances = variances_of(squares, units, clustered=clustered)
        found |= {term: (value, variances[term]) for term, value in values.items()}
        cause = self._obstacle[1] or _REFUSED * lines.refused
        return Measures.of(scale, found, units=units, totals=totals, histogram=None, obstacle=cause), tables

    def warnings(self, found: Measures) -> Iterator[str]:
        if self._doubt > np.sqrt(found.variance[0]) / 2:
            remedy = "Validate on more rows, or have every site lower --min-rows"
            if self.ranks.outcomes.saturated >= max(self.fits.min_rows, 2):
                remedy = "Some are too near 1 to be told apart; for the auc, give their logits"
            yield Caution(
                "coarse-auc",
                f"The auc may be off by as much as {self._doubt:.2g}, which is over half its standard error: under"
                f" masks, the predictions within an interval count as tied. {remedy}.",
            )

    def notes(self) -> Iterator[str]:
        ranks, least = self.ranks, self.fits.min_rows
        if self._doubt:
            yield (
                f"The auc is from {counted(len(ranks.edges), 'interval')} of the predictions, which may move it by up"
                f" to about {self._doubt:.1g}.{' The other terms are exact.' * self.scale.comparable}"
            )
        if self.scale.comparable and ranks.merged_tenths:
            enough = f"{least} rows of each outcome, or none" if self.scale.binary else f"{least} rows"
            yield f"Tenths of the calibration curve were merged until each had {enough}."

    @cached_property
    def _doubt(self) -> float:
        """An amount has only one outcome, like a response with no auc."""
        return self.ranks.doubt() if self.ranks.counts.any(axis=0).all() else 0.0

    @cached_property
    def _obstacle(self) -> tuple[tuple[str, ...], str]:
        """No extreme is known, but bounds on them can show that the predictions separate the outcomes."""
        return obstacle(self.scale, self.ranks.outcomes.uncertain, *self.ranks.bounds(self.scale))

    def _starts(self) -> dict[str, Line]:
        """Of the lines that exist. Those of the stand-ins save rounds."""
        outcomes, (impossible, _) = self.ranks.outcomes, self._obstacle
        if outcomes.errors is None or INTERCEPT in impossible:
            return {}
        centre = outcomes.linear / outcomes.errors.weight
        starts = {INTERCEPT: Line(np.zeros(1), centre), SLOPE: Line(np.array([centre, 1.0]), centre)}
        if self.scale.binary:
            rows = self.ranks.stand_ins(self.scale)
            rounds = calibrations(self.scale, SumRows().answer(None, rows))
            near = answered(rounds, lambda question: [question.answer(None, rows)])
            starts |= {term: own.line for term, own in near.items()}
        return {term: line for term, line in starts.items() if term not in impossible}
