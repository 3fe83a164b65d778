"""The statistics of all rows. Each array has a row for all of them together, and then one for each group."""

from collections.abc import Mapping

import attrs
import numpy as np

from metafw import Floats, Histogram, Mask, Ranges, Rounds, Schema, ask
from metafw_plugins.mappers.describe.questions import CountColumns, SumColumns, SumSquares, Totals
from metafw_plugins.mappers.summaries import Grouped, ratio

QUARTERS = np.array([0.25, 0.5, 0.75])
# The sums that one round's histograms hold, in all.
_MOST_SUMS = 2**20
_CELLS = 256, 8192


@attrs.frozen(eq=False, kw_only=True)
class Counts:
    """By level: the observations `n` and their `weight`. `effective` is Kish's count of all levels together."""

    n: Floats
    weight: Floats
    effective: Floats

    @classmethod
    def of(cls, by_slot: Floats, *, repeats: bool) -> "Counts":
        rows, weight, squares = np.moveaxis(with_overall(by_slot), -1, 0)
        total = weight.sum(axis=1)
        effective = total if repeats else ratio(total**2, squares.sum(axis=1), 0.0)
        return cls(n=weight if repeats else rows, weight=weight, effective=effective)

    def unbiased(self, variance: Floats) -> Floats:
        """As `cov.wt` has it; for frequencies, as the repeated rows would."""
        # A lone weighted row may come to a little over one, by rounding.
        spare = np.where(self.effective > 1 + 1e-12, self.effective - 1, 0.0)
        return variance * ratio(self.effective, spare)[:, None]


@attrs.frozen(eq=False, kw_only=True)
class Bounds:
    """The least and the most that each can be, where sites have hidden cells. `counts` are of levels, or of ones."""

    missing: Floats
    counts: Floats | None = None
    quartiles: Floats | None = None

    @property
    def hidden(self) -> Mask:
        """By group and term: whether its count, or the count of the rows with a value, is not known."""
        return np.asarray(self.hidden_counts | (np.ptp(self.missing, axis=0) > 0)[:, None])

    @property
    def hidden_counts(self) -> Mask:
        return np.zeros(1, bool) if self.counts is None else np.ptp(self.counts, axis=0) > 0


@attrs.frozen(eq=False, kw_only=True)
class Variable:
    """A category has a column of means and variances for each of its `levels`, those of its indicator.

    A number has one such column, and `quartiles`. If it is only ever 0 or 1, `ones` counts those.
    """

    name: str
    counts: Counts
    mean: Floats
    variance: Floats
    levels: tuple[str, ...] = ()
    quartiles: Floats | None = None
    ones: Floats | None = None
    bounds: Bounds | None = None

    @classmethod
    def of_category(cls, name: str, levels: tuple[str, ...], counts: Counts) -> "Variable":
        shares = ratio(counts.weight, counts.weight.sum(axis=1, keepdims=True))
        return cls(
            name=name, counts=counts, mean=shares, variance=counts.unbiased(shares * (1 - shares)), levels=levels
        )

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels] if self.quartiles is None else [self.name]

    def difference(self, first: int, second: int) -> Floats:
        """The standardised one, by level. Groups that are the same constant do not differ."""
        gap = self.mean[second] - self.mean[first]
        spread = np.sqrt((self.variance[first] + self.variance[second]) / 2)
        return np.where(gap == 0, 0.0, ratio(gap, spread))


@attrs.frozen(eq=False, kw_only=True)
class Description:
    """`groups` has their names, after an empty one for all rows. `rows` counts them whatever values they have."""

    groups: list[str]
    rows: Counts
    variables: list[Variable]
    least_weight: Floats
    greatest_weight: Floats

    @property
    def compared(self) -> list[int]:
        """The groups that have rows."""
        return [k for k in range(1, len(self.groups)) if self.rows.n[k, 0] > 0]

    def missing(self, variable: Variable) -> Floats:
        missing = self.rows.n[:, 0] - variable.counts.n.sum(axis=1)
        return np.where(missing > 1e-12 * self.rows.n[:, 0], missing, 0.0)


def pooled(mapper: Grouped, schema: Schema) -> Rounds[Description]:
    totals = yield from ask(SumColumns())
    counts = {name: Counts.of(own, repeats=mapper.repeats) for name, own in totals.counts.items()}
    numbers = (yield from _numbers(totals, counts)) if totals.sums else {}
    return Description(
        groups=["", *mapper.group_names(schema)],
        rows=Counts.of(totals.rows, repeats=mapper.repeats),
        variables=[
            numbers.get(name) or Variable.of_category(name, schema.levels[name], counts[name])
            for (name,) in schema.predictors
        ],
        least_weight=np.append(totals.least_weight.min(), totals.least_weight[1:]),
        greatest_weight=np.append(totals.greatest_weight.max(), totals.greatest_weight[1:]),
    )


def _numbers(totals: Totals, counts: Mapping[str, Counts]) -> Rounds[dict[str, Variable]]:
    weights = {name: totals.counts[name][:, 0, 1] for name in totals.sums}
    centres = {name: ratio(sums, weights[name], 0.0) for name, sums in totals.sums.items()}
    deviations = yield from ask(SumSquares(centres))
    histograms = yield from _histograms({name: counts[name] for name in centres}, len(totals.rows))
    numbers = {}
    for name, histogram in histograms.items():
        mean, variance = moments_of(weights[name], centres[name], deviations.sums[name])
        is_flag = histogram.least.tolist() == histogram.greatest.tolist() == [0, 1]
        numbers[name] = Variable(
            name=name,
            counts=counts[name],
            mean=mean[:, None],
            variance=counts[name].unbiased(variance[:, None]),
            quartiles=quartiles_of(histogram, counts[name])[0],
            ones=with_overall(totals.ones[name]) if is_flag else None,
        )
    return numbers


def moments_of(weights: Floats, centres: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    """From sums by slot. The variance of all rows is that within the slots and that between them."""
    shifts = ratio(deviations[:, 0], weights, 0.0)
    means, squares = centres + shifts, np.maximum(deviations[:, 1] - weights * shifts**2, 0)
    origin = means[weights.argmax()]
    overall = origin + ratio(weights @ (means - origin), weights.sum())
    squares[0] = squares.sum() + weights @ (means - overall) ** 2
    weights = with_overall(weights)
    return np.where(weights > 0, np.append(overall, means[1:]), np.nan), ratio(squares, weights)


def _histograms(counts: Mapping[str, Counts], slots: int) -> Rounds[dict[str, Histogram]]:
    """Fine enough that no quartile rests on a cell of several values."""
    everything = Ranges(int(np.clip(_MOST_SUMS // (len(counts) * slots), *_CELLS)))
    found = dict((yield from ask(CountColumns(dict.fromkeys(counts, everything)))).columns)
    while ranges := {
        name: wanted for name, own in found.items() if (wanted := own.to_split(quartiles_of(own, counts[name])[1]))
    }:
        finer = yield from ask(CountColumns(ranges))
        found |= {name: found[name].refined(own) for name, own in finer.columns.items()}
    return found


def quartiles_of(histogram: Histogram, counts: Counts) -> tuple[Floats, Mask]:
    """Weights are scaled to sum to the observations, so that equal ones give the plain quartiles."""
    by_group = with_overall(histogram.sums[:, :, 0].T) * ratio(counts.n, counts.weight, 0.0)
    quartiles, resting = zip(*(histogram.quantiles(QUARTERS, own) for own in by_group), strict=True)
    return np.array(quartiles), np.any(resting, axis=0)


def with_overall(by_slot: Floats) -> Floats:
    return np.concatenate([by_slot.sum(axis=0, keepdims=True), by_slot[1:]])
