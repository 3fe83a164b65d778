"""The validation of all sites' rows. The losses and the calibration are exact; what rests on ranks is interpolated."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from metafw import Findings, Fits, Floats, Histogram, Ranges, Rounds, answered, ask
from metafw.errors import Refused
from metafw.numerics import Inverse
from metafw_plugins.mappers.intervals import stand_ins
from metafw_plugins.mappers.validate import curves
from metafw_plugins.mappers.validate.at_site import LONGEST_ODDS, Lines, Performance, Step
from metafw_plugins.mappers.validate.calibration import Line
from metafw_plugins.mappers.validate.discrimination import Area, CountPredictions
from metafw_plugins.mappers.validate.measures import Losses, Measures
from metafw_plugins.mappers.validate.rows import INTERCEPT, SLOPE, Rows, Scale, Totals

_MOST_ROUNDS = 12
# The square of a step, in standard errors. It is then taken, which leaves an error of about that size.
_CLOSE = 1e-6

Values = dict[str, tuple[float, float]]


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
        if histogram and (area := Area.of(histogram)):
            found["auc"] = self._area(area, histogram)
        if scale.comparable:
            found |= self._losses()
            found |= yield from self._lines()
        estimate, variance = np.transpose([found.get(term, (np.nan, np.nan)) for term in scale.terms])
        totals = self._totals if scale.comparable else None
        return Measures(
            estimate=estimate, variance=variance, units=self._units, totals=totals, histogram=histogram, rough=True
        )

    def tables(self, found: Measures) -> Iterator[tuple[str, Findings]]:
        if found.histogram and np.isfinite(found.estimate[0]):
            yield "roc", curves.roc(found.histogram)
        if found.histogram and self.scale.comparable:
            rows = attrs.evolve(_joined(self._stand_ins), scale=self.scale)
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
            if (own := Area.of(found := _ordered([rows]))) and np.isfinite(summary.variance[0]):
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
    def _totals(self) -> Totals:
        """No site sends its extremes, so nothing is known to separate the outcomes."""
        (weight, squared_errors, log_losses, *deviations), unknown = self._centred[0], np.full(2, np.nan)
        return Totals(
            weight=weight,
            squared_errors=squared_errors,
            log_losses=log_losses,
            deviations=np.array(deviations),
            certain=sum(one.certain for one in self.answers),
            wrong=sum(one.wrong for one in self.answers),
            counts=unknown,
            weights=weight * np.array([1 - self.scale.centre, self.scale.centre]),
            predictions=unknown,
            linear=unknown,
            least=unknown,
            greatest=unknown,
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
        """Both take their steps together, from the mean of the sites' own."""
        if self.scale.binary and not 0 < self.scale.centre < 1:
            return {}
        n, weight, linear = np.sum([one.linear for one in self.answers], axis=0)
        centre, shift = float(linear / weight), self._usual(INTERCEPT, 0.0)
        starts = {INTERCEPT: [shift], SLOPE: [centre + shift, self._usual(SLOPE, 1.0)]}
        climbs = {term: _Climb(Line(np.array(theta), centre)) for term, theta in starts.items()}
        found = Values()
        for _ in range(_MOST_ROUNDS):
            try:
                steps = (yield from ask(Lines(tuple(climb.ahead for climb in climbs.values())))).lines
            except Refused:
                break
            for (term, climb), at in zip(list(climbs.items()), steps, strict=True):
                if not (inverse := Inverse.of(at.information)).kept.all():
                    del climbs[term]
                elif (step := inverse.matrix @ at.score) @ at.score <= _CLOSE * at.deviance / n:
                    found[term] = (climbs.pop(term).ahead.theta + step)[-1], self._line_variance(at, inverse, n)
                else:
                    climb.advance(at, step)
            if not climbs:
                break
        return found

    def _usual(self, term: str, otherwise: float) -> float:
        k = self.scale.terms.index(term)
        estimates, variances = self.fits.estimates[:, k], self.fits.variances[:, k]
        known = np.isfinite(estimates) & (variances > 0)
        return float(np.average(estimates[known], weights=1 / variances[known])) if known.any() else otherwise

    def _line_variance(self, at: Step, inverse: Inverse, n: float) -> float:
        bread, size = inverse.matrix[-1], len(at.score)
        if self.robust:
            return float(bread @ at.variability @ bread) if self._units > size else np.nan
        return float(bread[-1] * (1.0 if self.scale.binary else at.deviance / (n - size)))


@attrs.define(eq=False)
class _Climb:
    """Newton's method, shortening a step that does not help."""

    ahead: Line
    _best: Floats | None = None
    _deviance: float = np.inf

    def advance(self, at: Step, step: Floats) -> None:
        theta = self.ahead.theta
        if self._best is None or at.deviance <= self._deviance * (1 + 1e-12):
            self._best, self._deviance, theta = theta, at.deviance, theta + step
        else:
            theta = self._best + (theta - self._best) / 4
        self.ahead = attrs.evolve(self.ahead, theta=theta)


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
