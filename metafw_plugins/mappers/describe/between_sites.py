"""The description of all sites' rows, from what each could send."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np

from metafw import Caution, Floats, Histogram, Ranges, Schema, total
from metafw.errors import listed
from metafw_plugins.mappers.describe.at_site import Described, Part
from metafw_plugins.mappers.describe.pooled import (
    Bounds,
    Counts,
    Description,
    Variable,
    moments_of,
    quartiles_of,
    with_overall,
)
from metafw_plugins.mappers.describe.suppression import Table
from metafw_plugins.mappers.intervals import Spread, stand_ins
from metafw_plugins.mappers.summaries import Grouped, ratio

_OTHER = "(other)"
# Of a group's rows, for a count; and of the standard deviation, for a quartile.
_WIDE_COUNT, _WIDE_QUARTILE = 0.1, 1.0


@attrs.frozen(eq=False)
class Consortium:
    hiding: ClassVar[str] = "Some sites hid small counts of {}."
    intervals: ClassVar[str] = "the intervals that the sites sent"

    mapper: Grouped
    schema: Schema
    answers: Mapping[str, Described]

    def description(self) -> Description:
        rows = Counts.of(total(one.rows for one in self.answers.values()), repeats=self.mapper.repeats)
        unknown = np.full(len(rows.n), np.nan)
        return Description(
            groups=["", *self.mapper.group_names(self.schema)],
            rows=rows,
            variables=[
                self._category(name) if name in self.schema.levels else self._number(name)
                for (name,) in self.schema.predictors
            ],
            least_weight=unknown,
            greatest_weight=unknown,
        )

    def _category(self, name: str) -> Variable:
        tables, levels = [one.tables[name] for one in self.answers.values()], self.schema.levels[name]
        sums, bounds = np.sum([one.sums for one in tables], axis=0), np.sum([one.bounds for one in tables], axis=0)
        # A site sends this label for its rare ones, which the other sites may all have named.
        kept = [k for k, level in enumerate(levels) if level != _OTHER or bounds[1, 0, k]]
        counts = Counts.of(sums[:, kept], repeats=self.mapper.repeats)
        variable = Variable.of_category(name, tuple(levels[k] for k in kept), counts)
        return attrs.evolve(variable, bounds=Bounds(missing=bounds[..., -1], counts=bounds[..., kept]))

    def _number(self, name: str) -> Variable:
        tables = [one.tables[name] for one in self.answers.values() if name in one.tables]
        numbers = [one.numbers[name] for one in self.answers.values() if name in one.numbers]
        slots = list(zip(*numbers, *map(_parts_of, tables), strict=True))
        sums = np.array([sum(part.sums for part in parts) for parts in slots])
        counts = Counts.of(sums[:, None], repeats=self.mapper.repeats)
        mean, variance = moments_of(sums[:, 1], *_deviations(slots))
        missing = [with_overall(np.array([part.missing for part in parts])).T for parts in numbers]
        quartiles = self.quartiles(name, [[part.spread for part in parts] for parts in slots], counts, mean, variance)
        is_flag = not numbers and all(sum(table.bounds[1, 0, k] for table in tables) for k in (0, 1))
        return Variable(
            name=name,
            counts=counts,
            mean=mean[:, None],
            variance=counts.unbiased(variance[:, None]),
            quartiles=quartiles[0],
            ones=with_overall(total(table.sums[:, 1, 0] for table in tables)) if is_flag else None,
            bounds=Bounds(
                missing=np.sum([*missing, *(table.bounds[..., -1] for table in tables)], axis=0),
                counts=np.sum([table.bounds[..., 1:2] for table in tables], axis=0) if tables else None,
                quartiles=quartiles[1:],
            ),
        )

    def quartiles(
        self, name: str, slots: Sequence[Sequence[Spread]], counts: Counts, mean: Floats, variance: Floats
    ) -> Floats:
        """As `quartiles_within` gives them."""
        return np.asarray(np.clip(quartiles_within(slots, counts), *quartile_limits(mean, variance)))

    def warnings(self, found: Description) -> Iterator[str]:
        trimmed = [
            f"{name} at {site}"
            for site, answer in self.answers.items()
            for name, parts in answer.numbers.items()
            if any(part.trimmed for part in parts)
        ]
        if trimmed:
            yield Caution(
                "values-left-out",
                f"A few values of {listed(trimmed, 5)} are left out, since a mean would have given them away. If such"
                " a column has only a few distinct values, list it under categorical.",
            )
        if wide := [variable.name for variable in found.variables if self.is_coarse(variable, found)]:
            yield Caution(
                "coarse-table",
                f"The sites have so few rows in some groups that {listed(wide, 5)} could be told only roughly; the"
                " table descriptives has the bounds. Merge rare levels, or use fewer groups.",
            )

    def is_coarse(self, variable: Variable, found: Description) -> bool:
        if (bounds := variable.bounds) and bounds.counts is not None:
            return bool(np.any(np.ptp(bounds.counts, axis=0) > np.maximum(_WIDE_COUNT * found.rows.n, 10)))
        return bool(_widest(variable) > _WIDE_QUARTILE * np.sqrt(variable.variance[0, 0]))

    def notes(self, found: Description) -> Iterator[str]:
        if hidden := [one.name for one in found.variables if one.bounds and one.bounds.hidden.any()]:
            yield (
                f"{self.hiding.format(listed(hidden, 5))} The counts that these touch are given as ranges,"
                " and shares, means and SMDs beside them take the middle."
            )
        widths = {one.name: _widest(one) for one in found.variables if one.ones is None and not one.levels}
        if inexact := [f"{name} {width:.2g}" for name, width in widths.items() if width > 0]:
            yield (f"Quartiles are interpolated within {self.intervals}. At worst one is off by: {listed(inexact, 8)}.")


def _parts_of(table: Table) -> list[Part]:
    """Of a column that is 0 or 1. Its missing values are bounded by the table itself."""
    values, parts = np.array([0.0, 1.0]), []
    for sums in table.sums[:, :2]:
        mean = float(ratio(sums[1, 1], sums[:, 1].sum(), 0.0))
        spread = Spread(
            mean=mean,
            variance=mean * (1 - mean),
            low=values,
            high=values,
            counts=sums[:, 0],
            weights=sums[:, 1],
            whole=True,
        )
        parts.append(Part(spread=spread, sums=sums.sum(axis=0), missing=np.zeros(2), trimmed=False))
    return parts


def _deviations(slots: Sequence[Sequence[Part]]) -> tuple[Floats, Floats]:
    """Each slot's centre, and its (Σwd, Σwd²) about that."""
    fields = [[(part.sums[1], part.spread.mean, part.spread.variance) for part in parts] for parts in slots]
    weights, means, variances = np.transpose(fields)
    centres = means[weights.argmax(axis=0), np.arange(len(slots))]
    shifts = np.where(weights > 0, means - centres, 0.0)
    return centres, np.sum(weights * np.array([shifts, variances + shifts**2]), axis=1).T


def quartiles_within(slots: Sequence[Sequence[Spread]], counts: Counts) -> Floats:
    """Groups by quartiles: interpolated; then with every row at the low end of its interval, and at the high end."""
    values, _, weights = zip(*map(stand_ins, slots), strict=True)
    interpolated = _of_values(values, weights, counts)
    weights = tuple(np.concatenate([one.weights for one in spreads]) for spreads in slots)
    ends = zip(*(np.hstack([_ends(one) for one in spreads]) for spreads in slots), strict=True)
    return np.array([interpolated, *(_of_values(own, weights, counts) for own in ends)])


def quartile_limits(mean: Floats, variance: Floats) -> Floats:
    """By Cantelli's inequality, no quartile is further from the mean."""
    return np.asarray(mean + np.outer([-1, 1], np.sqrt(3 * variance)))[..., None]


def _ends(spread: Spread) -> Floats:
    """No row of an open interval is further out than its variance allows, if its weight is usual."""
    reach = np.sqrt(spread.variance * spread.counts.sum())
    low, high = spread.low, spread.high
    return np.array(
        [np.where(np.isinf(low), spread.mean - reach, low), np.where(np.isinf(high), spread.mean + reach, high)]
    )


def _of_values(values: Sequence[Floats], weights: Sequence[Floats], counts: Counts) -> Floats:
    slots = np.repeat(np.arange(len(values)), list(map(len, values)))
    histogram = Histogram.of(np.concatenate(values), Ranges(len(slots)), [np.concatenate(weights)], slots, len(values))
    return quartiles_of(histogram, counts)[0]


def _widest(variable: Variable) -> float:
    if variable.bounds is None or variable.bounds.quartiles is None or variable.quartiles is None:
        return 0.0
    return float(np.nan_to_num(np.abs(variable.bounds.quartiles - variable.quartiles)).max())
