"""The terms of `validate`. A last round finds their errors from each row's influence on them."""

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Floats, Histogram, Over, Rounds, ask, statistic, summed
from metafw_plugins.mappers.validate.calibration import Calibration, calibrations, obstacle
from metafw_plugins.mappers.validate.discrimination import Area, ordered
from metafw_plugins.mappers.validate.rows import Errors, Rows, Scale, SumRows

# By term, an estimate and its variance.
Values = dict[str, tuple[float, float]]


@attrs.frozen(kw_only=True)
class Losses:
    """Means over rows, whose `weight` it is. The response has that `mean` and `variance`."""

    weight: float
    squared_error: float
    log_loss: float
    mean: float
    variance: float

    @classmethod
    def of(cls, scale: Scale, totals: Errors) -> "Losses":
        shift, square = totals.deviations / totals.weight
        return cls(
            weight=totals.weight,
            squared_error=totals.squared_errors / totals.weight,
            log_loss=np.nan if totals.wrong else totals.log_losses / totals.weight,
            mean=scale.centre + shift,
            variance=square - shift**2 if square - shift**2 > 1e-12 * square else np.nan,
        )

    def values(self, scale: Scale) -> dict[str, float]:
        if scale.binary:
            return {"brier": self.squared_error, "log_loss": self.log_loss}
        return {"rmse": self.squared_error**0.5, "r_squared": 1 - self.squared_error / self.variance}

    def influences(self, rows: Rows) -> Iterator[tuple[str, Floats]]:
        errors = rows.squared_errors
        if rows.scale.binary:
            yield "brier", (errors - self.squared_error) / self.weight
            yield "log_loss", (rows.log_losses - self.log_loss) / self.weight
        else:
            yield "rmse", (errors - self.squared_error) / (2 * self.squared_error**0.5 or 1.0) / self.weight
            explained = self.squared_error / self.variance * (rows.y - self.mean) ** 2
            yield "r_squared", (explained - errors) / self.variance / self.weight


@statistic
class Squares:
    """By term, over so many clusters or observations."""

    sums: Mapping[str, float] = summed(Over("one row", "sums of scores that the request sets for each prediction"))
    units: float = summed(Over("rows", "the number of rows or clusters"))


@attrs.frozen(eq=False, kw_only=True)
class SumInfluences(metafw.Question[Squares]):
    area: Area | None
    losses: Losses | None
    lines: Mapping[str, Calibration]

    def answer(self, mapper: Any, data: Rows) -> Squares:
        return Squares({term: float(np.sum(data.by_unit(own) ** 2)) for term, own in self._each(data)}, data.units)

    def _each(self, rows: Rows) -> Iterator[tuple[str, Floats]]:
        if self.area:
            yield "auc", self.area.influence(rows)
        if self.losses:
            yield from self.losses.influences(rows)
        yield from ((term, line.influence(rows)) for term, line in self.lines.items())


@attrs.frozen(eq=False, kw_only=True)
class Measures:
    """By term, with NaN for one that does not exist; and what was found on the way.

    The `obstacle` is why a calibration term is missing, if that is known. Between sites, the counts of certain
    predictions are `rough`.
    """

    estimate: Floats
    variance: Floats
    units: float
    totals: Errors | None
    histogram: Histogram | None
    obstacle: str = ""
    rough: bool = False

    @classmethod
    def of(cls, scale: Scale, values: Values, **found: Any) -> "Measures":
        estimate, variance = np.transpose([values.get(term, (np.nan, np.nan)) for term in scale.terms])
        return cls(estimate=estimate, variance=variance, **found)


def variances_of(squares: Mapping[str, float], units: float, *, clustered: bool) -> dict[str, float]:
    """From the squares of the units' influences. A mean's error is that of sd/√n."""
    correction = units / (units - 1) if units > 1 else np.nan
    return {term: own * (correction if clustered or term != "auc" else 1) for term, own in squares.items()}


def measured(scale: Scale, *, clustered: bool, robust: bool) -> Rounds[Measures]:
    """Unless they are `robust`, the calibration's errors are its models' own."""
    histogram = (yield from ordered()) if scale.binary else None
    area = Area.of(histogram.least, histogram.sums) if histogram else None
    totals = (yield from ask(SumRows())) if scale.comparable else None
    losses = Losses.of(scale, totals) if totals else None
    lines = (yield from calibrations(scale, totals)) if totals else {}
    squares = yield from ask(SumInfluences(area=area, losses=losses, lines=lines if robust else {}))

    values = {"auc": area.value if area else np.nan, **(losses.values(scale) if losses else {})}
    values |= {term: line.value for term, line in lines.items()}
    variances = variances_of(squares.sums, squares.units, clustered=clustered)
    # A sandwich is left as it is, like a regression's.
    for term, line in lines.items():
        sandwich = squares.sums[term] if robust and squares.units > len(line.bread) else np.nan
        variances[term] = sandwich if robust else line.variance
    found = {term: (value, variances.get(term, np.nan)) for term, value in values.items()}
    cause = obstacle(scale, totals.weights > 0, totals.least, totals.greatest)[1] if totals else ""
    return Measures.of(scale, found, units=squares.units, totals=totals, histogram=histogram, obstacle=cause)
