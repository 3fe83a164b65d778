"""The validation of all sites' rows. The losses and the calibration are exact; what rests on ranks is interpolated."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from metafw import Findings, Fits, Floats, Histogram, Ranges, Rounds, answered
from metafw_plugins.mappers.intervals import stand_ins
from metafw_plugins.mappers.validate import curves
from metafw_plugins.mappers.validate.at_site import LONGEST_ODDS, Lines, Performance
from metafw_plugins.mappers.validate.calibration import Line
from metafw_plugins.mappers.validate.discrimination import Area, CountPredictions
from metafw_plugins.mappers.validate.joint_lines import JointLines
from metafw_plugins.mappers.validate.measures import Losses, Measures, Values
from metafw_plugins.mappers.validate.rows import INTERCEPT, SLOPE, Errors, Rows, Scale


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Consortium:
    """The rows are `independent` if they have no clusters, and no weights but frequencies."""

    fits: Fits
    answers: Sequence[Performance]
    robust: bool
    independent: bool

    @cached_property
    def scale(self) -> Scale:
        weights, shifts = np.transpose([one.sums[[0, 3]] for one in self.answers])
        centre = (weights @ [one.centre for one in self.answers] + shifts.sum()) / weights.sum()
        probabilities = all(one.probabilities for one in self.answers)
        return Scale(Scale.of(self.fits.schema.constants).binary, probabilities, float(centre))

    def measured(self) -> Rounds[Measures]:
        scale, found = self.scale, Values()
        histogram = _ordered(self._stand_ins) if scale.binary else None
        if histogram and (area := Area.of(histogram.least, histogram.sums)):
            found["auc"] = self._area(area, histogram)
        if scale.comparable:
            found |= self._losses()
            found |= yield from self._lines()
        totals = self._totals if scale.comparable else None
        return Measures.of(scale, found, units=self._units, totals=totals, histogram=histogram, rough=True)

    def tables(self, found: Measures) -> Iterator[tuple[str, Findings]]:
        if found.histogram and np.isfinite(found.estimate[0]):
            yield "roc", curves.roc(found.histogram.least, found.histogram.sums)
        if found.histogram and self.scale.comparable:
            rows = _joined(self._stand_ins).on(self.scale)
            rounds = curves.calibration(self.scale, found.histogram, self.fits.level)
            yield "calibration", answered(rounds, lambda question: [question.answer(None, rows)])

    def notes(self) -> Iterator[str]:
        if not self.scale.binary:
            yield "Between sites there is no calibration curve for an amount."
            return
        outcomes = zip(*(one.spreads for one in self.answers), strict=True)
        shares = [
            own.weights[own.low < own.high].max(initial=0) / (sum(one.weights.sum() for one in spreads) or 1)
            for spreads in outcomes
            for own in spreads
        ]
        if max(shares):
            yield (
                "The auc and the curves are interpolated within the intervals of predictions that the sites sent; one"
                f" holds at most {max(shares):.1%} of an outcome's rows. The other terms are exact."
            )
        if not self.independent:
            yield "The intervals of the calibration curve take the rows as independent."

    @property
    def _units(self) -> float:
        return sum(one.units for one in self.answers)

    @cached_property
    def _stand_ins(self) -> list[Rows]:
        return [_rows_of(one) for one in self.answers]

    def _area(self, area: Area, histogram: Histogram) -> tuple[float, float]:
        """Each site's own area and variance are exact, and so show what the intervals and the design have changed."""
        value, exact, rough = area.value, 0.0, 0.0
        pairs = histogram.sums[:, :, 0].sum(axis=0).prod()
        for rows, summary in zip(self._stand_ins, self.fits.summaries, strict=True):
            found = _ordered([rows])
            if (own := Area.of(found.least, found.sums)) and np.isfinite(summary.variance[0]):
                value += (summary.estimate[0] - own.value) * found.sums[:, :, 0].sum(axis=0).prod() / pairs
                exact, rough = exact + summary.n**2 * summary.variance[0], rough + summary.n**2 * _variance(own, rows)
        design = exact / rough if rough and not self.independent else 1.0
        return float(np.clip(value, 0, 1)), design * _variance(area, _joined(self._stand_ins))

    @cached_property
    def _centred(self) -> tuple[Floats, Floats]:
        """The sites' sums and products, about the mean response of all."""
        sums, products = np.zeros(5), np.zeros((5, 5))
        for one in self.answers:
            change, shift = np.eye(5), one.centre - self.scale.centre
            change[3, 0], change[4, [0, 3]] = shift, (shift**2, 2 * shift)
            sums, products = sums + change @ one.sums, products + change @ one.products @ change.T
        return sums, products

    @cached_property
    def _totals(self) -> Errors:
        weight, squared_errors, log_losses, *deviations = self._centred[0]
        return Errors(
            weight=weight,
            squared_errors=squared_errors,
            log_losses=log_losses,
            deviations=np.array(deviations),
            certain=sum(one.certain for one in self.answers),
            wrong=sum(one.wrong for one in self.answers),
        )

    def _losses(self) -> Values:
        """A row's influence on each is a combination of the terms that were summed."""
        losses, products, units = Losses.of(self.scale, self._totals), self._centred[1], self._units
        error, variance = losses.squared_error, losses.variance
        influences = {
            "brier": np.array([-error, 1, 0, 0, 0]),
            "log_loss": np.array([-losses.log_loss, 0, 1, 0, 0]),
            "rmse": np.array([-error, 1, 0, 0, 0]) / (2 * error**0.5 or 1.0),
            "r_squared": np.array([0, -1, 0, 0, error / variance]) / variance,
        }
        factor = units / (units - 1) / losses.weight**2 if units > 1 else np.nan
        return {
            term: (value, factor * np.maximum(influences[term] @ products @ influences[term], 0))
            for term, value in losses.values(self.scale).items()
        }

    def _lines(self) -> Rounds[Values]:
        """They start from the mean of the sites' own."""
        if self.scale.binary and not 0 < self.scale.centre < 1:
            return {}
        n, weight, linear = np.sum([one.linear for one in self.answers], axis=0)
        centre, shift = float(linear / weight), self._usual(INTERCEPT, 0.0)
        starts = {INTERCEPT: [shift], SLOPE: [centre + shift, self._usual(SLOPE, 1.0)]}
        lines = JointLines(binary=self.scale.binary, robust=self.robust, n=n, units=self._units)
        return (yield from lines.solved({term: Line(np.array(own), centre) for term, own in starts.items()}, Lines))

    def _usual(self, term: str, otherwise: float) -> float:
        k = self.scale.terms.index(term)
        estimates, variances = self.fits.estimates[:, k], self.fits.variances[:, k]
        known = np.isfinite(estimates) & (variances > 0)
        return float(np.average(estimates[known], weights=1 / variances[known])) if known.any() else otherwise


def _rows_of(answer: Performance) -> Rows:
    outcomes = [stand_ins([spread]) for spread in answer.spreads]
    values, counts, weights = map(np.concatenate, zip(*outcomes, strict=True))
    if answer.probabilities:
        values = np.where(np.abs(values) < -np.log(LONGEST_ODDS) - 1e-6, (1 + np.tanh(values / 2)) / 2, values > 0)
    y = np.repeat([0.0, 1.0], [len(own[0]) for own in outcomes])
    return Rows(scale=Scale(True, False, 0.0), y=y, prediction=values, weights=weights, counts=counts, clusters=None)


def _joined(parts: Sequence[Rows]) -> Rows:
    names = ("y", "prediction", "weights", "counts")
    y, prediction, weights, counts = (np.concatenate([getattr(one, name) for one in parts]) for name in names)
    return attrs.evolve(parts[0], y=y, prediction=prediction, weights=weights, counts=counts)


def _ordered(parts: Sequence[Rows]) -> Histogram:
    rows = _joined(parts)
    return CountPredictions(Ranges(len(rows.y))).answer(None, rows)


def _variance(area: Area, rows: Rows) -> float:
    return float(np.sum(rows.by_unit(area.influence(rows)) ** 2))
