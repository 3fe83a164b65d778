"""Shapes: the mean response along a predictor, with intervals under the variance of the screening."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from metafw import Chart, Findings, Floats, Over, Partition, Question, Rounds, Shown, ask, statistic, summed
from metafw.numerics import distributions
from metafw_plugins.mappers.lp.columns import Ranker
from metafw_plugins.mappers.lp.cuts import Cut
from metafw_plugins.mappers.lp.questions import cross_tables
from metafw_plugins.mappers.lp.response import Response
from metafw_plugins.mappers.lp.units import Units

# With fewer events, a sandwich under the binomial variance is more likely chance than negative dependence.
_ENOUGH_EVENTS = 50
_NUMBERS = ("n", "estimate", "std_error", "ci_low", "ci_high")


@statistic
class CellSums:
    sums: tuple[Floats, ...] = summed(
        Over("cells", "the rows in each range of a predictor, and their sums of the response")
    )


@attrs.frozen(eq=False)
class SumByCell(Question[CellSums]):
    """`kernels.Responses.cell_sums` of the response less `centre`, for each cut."""

    cuts: tuple[Cut, ...]
    centre: float

    def answer(self, mapper: Ranker, data: Partition) -> CellSums:
        units = Units(mapper, data)
        y, columns = units.responses.values - self.centre, [cut.bins.column for cut in self.cuts]
        return CellSums(units.in_turn(columns, lambda k: self.cuts[k].sums(units, y)))

    def cells(self, mapper: Ranker, data: Partition) -> Mapping[str, Floats]:
        return cross_tables(mapper, data, [cut.bins.column for cut in self.cuts])


@attrs.frozen(eq=False, kw_only=True)
class Shape:
    """By cell that has rows. Those that are `ordered` rise along the predictor."""

    labels: list[str]
    ordered: Floats
    n: Floats
    estimate: Floats
    std_error: Floats
    ci_low: Floats
    ci_high: Floats


def shapes_of(
    mapper: Ranker, cuts: Mapping[str, tuple[Cut, list[str], bool]], response: Response, level: float
) -> Rounds[dict[str, Shape]]:
    """`cuts` has each variable's cut, its cells' names, and whether those have an order."""
    centre = 0.0 if response.binary else response.mean
    answer = yield from ask(SumByCell(tuple(cut for cut, _, _ in cuts.values()), centre))
    shapes = {}
    for (name, (_, labels, ordered)), sums in zip(cuts.items(), answer.sums, strict=True):
        used = np.flatnonzero(sums[:, 0])
        mean, error, low, high = _means(mapper, sums[used], level, binary=response.binary)
        shapes[name] = Shape(
            labels=[labels[k] for k in used],
            ordered=((used < len(labels) - 1) & ordered).astype(float),
            n=sums[used, 0],
            estimate=centre + mean,
            std_error=error,
            ci_low=centre + low,
            ci_high=centre + high,
        )
    return shapes


@np.errstate(invalid="ignore", divide="ignore")
def _means(mapper: Ranker, sums: Floats, level: float, *, binary: bool) -> tuple[Floats, Floats, Floats, Floats]:
    """(mean, standard error, low, high). The interval is t's, or Wilson's for a share."""
    rows, weight, total, squares, unit_weights, unit_products, unit_squares = sums.T
    mean, units = total / weight, weight**2 / unit_weights if mapper.robust else rows
    df = np.where(units > 1.5, units - 1, np.nan)
    if mapper.robust:
        variance = np.maximum(unit_squares - 2 * mean * unit_products + mean**2 * unit_weights, 0) / weight**2
        unbiased = variance * units / df
    else:
        variance = unbiased = np.maximum(squares / weight - mean**2, 0) / df
    error, quantile = np.sqrt(np.where(np.isnan(df), np.nan, variance)), distributions.quantile((1 + level) / 2, df)
    if not binary:
        return mean, error, mean - quantile * np.sqrt(unbiased), mean + quantile * np.sqrt(unbiased)
    z, size = float(distributions.quantile((1 + level) / 2)), rows
    if mapper.robust:
        # Korn and Graubard's effective size. Without both outcomes nothing shows the dependence, so the worst is taken.
        size = np.where(unbiased > 0, np.fmax(mean * (1 - mean) / unbiased * (z / quantile) ** 2, 1), units)
        size = np.where(rows * np.minimum(mean, 1 - mean) < _ENOUGH_EVENTS, np.minimum(size, rows), size)
    middle, reach = mean + z**2 / (2 * size), z * np.sqrt(np.abs(mean * (1 - mean)) / size + (z / (2 * size)) ** 2)
    low, high = np.clip((middle + np.multiply.outer([-1, 1], reach)) / (1 + z**2 / size), 0, 1)
    return mean, error, np.minimum(low, mean), np.maximum(high, mean)


def shapes_table(
    shapes: Mapping[str, Shape], response: Response, level: float, drawn: int, remarks: Sequence[str]
) -> Findings:
    cells = [(name, label) for name, shape in shapes.items() for label in shape.labels]
    numbers = {
        key: np.concatenate([getattr(shape, key) for shape in shapes.values()]) for key in (*_NUMBERS, "ordered")
    }
    caption = (
        f"The {response.quantity} along each leading variable, with {100 * level:g}% intervals and no allowance for the"
        " others. The grey line is that of all rows."
    )
    return Findings(
        columns={
            "term": [f"{name}[{label}]" for name, label in cells],
            "variable": [name for name, _ in cells],
            "label": [label for _, label in cells],
            **numbers,
        },
        heading="Shapes",
        caption=" ".join([caption, *remarks]),
        shown=(
            Shown("term", "cell", "text"),
            Shown("n", "rows", "count"),
            Shown("estimate", "mean"),
            Shown("ci_low", "low"),
            Shown("ci_high", "high"),
        ),
        chart=Chart(
            kind="shape",
            value="estimate",
            axis=response.quantity,
            label="label",
            panels="variable",
            marked="ordered",
            most=drawn,
            reference=response.mean,
            percent=response.binary,
        ),
    )
