"""What `describe`, `kaplan_meier` and `validate` share: their weights and their groups."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, TypeVar

import attrs
import numpy as np

import metafw
from metafw import (
    Columns,
    Estimate,
    Findings,
    Fits,
    Floats,
    Layout,
    OptionError,
    Over,
    Partition,
    Question,
    Remarks,
    Rounds,
    Schema,
    Shown,
    Summary,
    Use,
)
from metafw.errors import quoted
from metafw.regression import fractional_weights

Data = TypeVar("Data")

_MOST_GROUPS = 200
_FRACTIONAL = "fractional weights"
_WHETHER_WHOLE = Over("no row", "whether the weights are whole numbers")


@metafw.statistic
class Fractions:
    found: bool = metafw.largest(_WHETHER_WHOLE)


@attrs.frozen
class FindFractions(Question[Fractions]):
    def answer(self, mapper: Any, data: Any) -> Fractions:
        return Fractions(_has_fractions(mapper.weights_in(data)))


def _has_fractions(weights: Floats) -> bool:
    return bool(np.any(weights != np.rint(weights)))


@metafw.plugin
class Weighted(metafw.Mapper[Data], metafw.Pools, metafw.AddsUp, metafw.Explains):
    default_reducer = "exact"
    reveals: ClassVar[Mapping[str, Over]] = {_FRACTIONAL: _WHETHER_WHOLE}

    weights: str | None = metafw.option("A column of weights; see weighting.", default=None)
    weighting: Literal["frequency", "precision", "sampling"] | None = metafw.option(
        "What the weights are: repeats of a row, inverse variances, or survey weights. Default: frequency.",
        default=None,
    )
    levels: Mapping[str, Sequence[str]] = metafw.option("A category's values, in order.", default={})

    @property
    def repeats(self) -> bool:
        """Whether a weight is a number of equal rows."""
        return self.weighting in (None, "frequency")

    def problems(self) -> Iterator[OptionError]:
        if self.weighting and not self.weights:
            yield OptionError("weighting", "it says what the weights are; name their column under weights")

    def stated_levels(self, columns: Columns, uses: Sequence[Use]) -> dict[str, Sequence[str]]:
        """The option `levels`, with each column spelt as the use that may be a category has it."""
        stated = {columns.require(name, "levels"): order for name, order in self.levels.items()}
        named = {use.column: columns.require(use.column, use.option) for use in uses}
        if unused := stated.keys() - named.values():
            raise OptionError("levels", f"{quoted(min(unused))} is not used as a category here")
        return {name: stated[column] for name, column in named.items() if column in stated}

    def weights_of(self, partition: Partition) -> Floats:
        return partition.numbers(self.weights) if self.weights else np.ones(partition.rows)

    def weights_in(self, data: Any) -> Floats:
        """The same, from what `prepare` made."""
        return self.weights_of(data)

    def observations(self, weights: Floats) -> Floats:
        """How many each row counts as."""
        return weights if self.repeats else np.ones(len(weights))

    def summary(self, weights: Floats, estimate: Floats, variance: Floats) -> Summary:
        notes = {_FRACTIONAL: np.ones(1)} if self.weights and _has_fractions(weights) else {}
        return Summary(n=float(self.observations(weights).sum()), estimate=estimate, variance=variance, notes=notes)

    @property
    def masked_questions(self) -> Sequence[type[Question[Any]]]:
        return (FindFractions,) if self.weights and not self.weighting else ()

    def totalled(self, fits: Fits) -> Rounds[Summary]:
        fractional = FindFractions in self.masked_questions and (yield from metafw.ask(FindFractions())).found
        unknown, notes = np.full(len(fits.layout.terms), np.nan), {_FRACTIONAL: np.ones(1)} if fractional else {}
        return Summary(n=fits.summaries[0].n, estimate=unknown, variance=unknown, notes=notes)

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        if not self.weights or self.weighting:
            return Remarks()
        if any(_FRACTIONAL in summary.notes for summary in fits.summaries):
            return Remarks(warnings=[fractional_weights(self.weights)])
        taken = f"The weights in {quoted(self.weights)} are taken as counts, {fits.sizes.sum():,.0f} in all."
        return Remarks(notes=[f"{taken} For survey weights, set weighting: sampling."])


@metafw.plugin
class Grouped(Weighted[Partition], metafw.Adapts):
    """Tables of all rows, by group. There are no terms, so a partition has no answer of its own."""

    by: str | None = metafw.option("A column whose values are the groups.", default=None)

    def adapted(self, setting: metafw.Setting) -> metafw.Adapts:
        if not setting.pools:
            problem = f"{self.kind} has tables of all rows, and no terms for {setting.reducer} to combine"
            raise OptionError("reducer.kind", f"{problem}; use exact")
        return self

    def by_uses(self, *, required: bool) -> list[Use]:
        """The column may have another part too, as a number."""
        return [Use(self.by, "by", "category", required, self._alias, spare=not required)] if self.by else []

    @property
    def _alias(self) -> str:
        return f"by({self.by})"

    def group_names(self, schema: Schema) -> list[str]:
        """Such as `sex=F`. Without `by` there are none."""
        return [f"{self.by}={level}" for level in schema.levels[self._alias]] if self.by else []

    def groups_of(self, partition: Partition) -> metafw.Indices:
        """Positions among the `group_names`, or -1 for a row that is in none."""
        return partition.codes(self._alias) if self.by else np.full(partition.rows, -1)

    def layout(self, schema: Schema) -> Layout:
        if (count := len(self.group_names(schema))) > _MOST_GROUPS:
            problem = f"{quoted(self.by)} has {count:,} values, and there may be {_MOST_GROUPS} groups at most"
            raise OptionError("by", f"{problem}; group the values with source.derive")
        return Layout(terms=())

    def prepare(self, partition: Partition) -> Partition:
        return partition

    def fit(self, data: Partition) -> Summary:
        return self.summary(self.weights_of(data), np.zeros(0), np.zeros(0))

    @staticmethod
    def tabled(
        tables: Iterable[tuple[str, Findings]], warnings: Iterable[str], notes: Iterable[str], **others: Any
    ) -> Estimate:
        none = np.zeros(0)
        return Estimate(
            estimate=none, covariance=none, tables=dict(tables), warnings=[*warnings], notes=[*notes], **others
        )


def within(term: str, group: str) -> str:
    return f"{term} | {group}" if group else term


def shown_interval(level: float, style: Literal["count", "number"] = "number") -> list[Shown]:
    return [Shown("ci_low", f"{50 * (1 - level):.3g}%", style), Shown("ci_high", f"{50 * (1 + level):.4g}%", style)]


def sums_by(index: metafw.Indices, values: Floats, size: int = 0) -> Floats:
    return np.asarray(np.bincount(index, values, size), float)


def ratio(numerator: Floats, denominator: Floats, otherwise: float = np.nan) -> Floats:
    shape = np.broadcast_shapes(np.shape(numerator), np.shape(denominator))
    return np.asarray(np.divide(numerator, denominator, out=np.full(shape, otherwise), where=denominator > 0))
