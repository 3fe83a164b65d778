"""The `lp` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import Estimate, Fits, Indices, Layout, OptionError, Partition, Remarks, Rounds, Schema, Summary
from metafw_plugins.mappers.lp import remarks
from metafw_plugins.mappers.lp.atoms import Atoms, score_functions
from metafw_plugins.mappers.lp.columns import ordered, weights_of
from metafw_plugins.mappers.lp.conclusions import Conclusions
from metafw_plugins.mappers.lp.options import Options
from metafw_plugins.mappers.lp.pooled import Pooled, PooledEstimate, first_question
from metafw_plugins.mappers.lp.questions import CountIfSafe, CountValues, Margins, SumByBin
from metafw_plugins.mappers.lp.sandwich import correction
from metafw_plugins.mappers.lp.screening import SumByUnit
from metafw_plugins.mappers.lp.shapes import SumByCell
from metafw_plugins.mappers.lp.statistics import Statistics, terms_of
from metafw_plugins.mappers.lp.summaries import (
    REVEALS,
    own_fits,
    summary_of,
    totals_of,
    variables_of,
    without_small_cells,
)
from metafw_plugins.mappers.lp.units import Units

_OF_OWN_FIT = ("categorical", "missingness", "weighting", "variance", "cluster")


@metafw.plugin
class LP(
    Options,
    metafw.Pools,
    metafw.Anticipates,
    metafw.Bundles,
    metafw.Describes,
    metafw.Concludes,
    metafw.Explains,
    metafw.Merges,
    metafw.Withholds,
):
    """Rank predictors of any type by the correlation of their LP scores with the response's rank."""

    kind = "lp"
    questions = (CountValues, CountIfSafe, SumByBin, SumByUnit, SumByCell)
    reveals = REVEALS
    default_reducer = "random_effects"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass with a fit of its own estimates something else than what this `pool` does.
        if vars(cls).keys() & {"layout", "prepare", "fit", "pool"}:
            cls.provides -= frozenset() if "fit_and_answer" in vars(cls) else metafw.Anticipates.provides
        if vars(cls).keys() & {"layout", "prepare", "fit", "fit_and_answer", "pool", "questions"}:
            cls.provides -= frozenset() if "fit_each" in vars(cls) else metafw.Bundles.provides
        if vars(cls).keys() & {"layout", "prepare", "fit"}:
            for method, capability in [("conclude", metafw.Concludes), ("withheld", metafw.Withholds)]:
                cls.provides -= frozenset() if method in vars(cls) else capability.provides
            if "pool" not in vars(cls):
                cls.provides -= metafw.Pools.provides
                cls.questions = vars(cls).get("questions", ())

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        for field in attrs.fields(type(self)) if not metafw.Concludes.of(self) else ():
            if field.name in _OF_OWN_FIT and field.inherited and getattr(self, field.name):
                yield OptionError(field.name, f"{self.kind} has a fit of its own, which would ignore this; use lp")

    def layout(self, schema: Schema) -> Layout:
        orders = zip(schema.predictors, terms_of(schema, self.order).sum(axis=1).tolist(), strict=True)
        return Layout(terms=tuple(f"LP{j + 1}({name})" for (name,), count in orders for j in range(count)))

    def prepare(self, partition: Partition) -> Partition:
        return partition

    def fit(self, data: Partition) -> Summary:
        return own_fits(self, Units(self, data), None)[0][0]

    def first_question(self, schema: Schema, n: float) -> CountValues:
        return first_question(self, variables_of(self, schema), n)

    def fit_and_answer(self, data: Partition, question: CountValues) -> tuple[Summary, Margins]:
        """The partition's own statistics follow from the counts that the question takes."""
        (summary,), margins = own_fits(self, Units(self, data), question)
        return summary, margins

    def fit_each(
        self, data: Partition, sizes: Indices, question: CountValues | None
    ) -> tuple[Sequence[Summary], Margins]:
        return own_fits(self, Units(self, data, sizes), question)

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        terms, found = terms_of(fits.schema, self.order), Pooled()
        if len(fits.names) == 1:
            own = self.corrected_estimate(fits, Estimate(estimate=fits.estimates[0], covariance=fits.variances[0]))
            return PooledEstimate.of(Statistics.within(fits, terms, own), terms, found)
        yield from found.pool(self, fits, variables_of(self, fits.schema))
        estimate = PooledEstimate.of(Statistics.of(self, found.in_order(fits.schema, self.order)), terms, found)
        return remarks.about_bins(attrs.evolve(estimate, description=found.description(self.order)), found)

    def merged(self, fits: Fits) -> Rounds[Summary]:
        found = Pooled()
        yield from found.pool(self, fits, variables_of(self, fits.schema))
        return summary_of(self, fits.schema, float(fits.sizes.sum()), found, totals_of(fits.summaries))

    def withheld(self, summary: Summary, schema: Schema, min_rows: int) -> Summary:
        return without_small_cells(self, summary, schema, min_rows)

    def describe(self, data: Partition) -> Mapping[str, Any]:
        functions = {}
        for (name,) in data.schema.predictors:
            x = ordered(data, name)
            if (atoms := Atoms.of(x, x, weights_of(self, data), most=data.rows)).n:
                functions[name] = score_functions(atoms, self.order)
        return {"score_functions": functions}

    def corrected_estimate(self, fits: Fits, estimate: Estimate) -> Estimate:
        if isinstance(estimate, PooledEstimate) or not (fits.layout.terms and "sandwich" in fits.summaries[0].notes):
            return estimate
        factor, df = correction(fits)
        # A reducer that has a t of its own has taken the variance from the spread between the partitions.
        own = np.full(len(df), np.inf) if estimate.df is None else estimate.df
        return attrs.evolve(
            estimate, covariance=estimate.variance * np.where(np.isinf(own), factor, 1), df=np.minimum(df, own)
        )

    def conclude(self, fits: Fits, estimate: Estimate) -> Rounds[Estimate]:
        unordered = [name for name in self._unordered(fits.schema) if name != self.response]
        return Conclusions(mapper=self, fits=fits, estimate=estimate, unordered=unordered).rounds()

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        notes = [*remarks.column_notes(self, fits, self._unordered(fits.schema))]
        warnings = [*remarks.constant_columns(self, fits, estimate)]
        if metafw.Concludes.of(self):
            notes += remarks.variance_notes(self, fits, weighting=self.weighting)
            warnings += remarks.variance_warnings(self, fits, estimate, weighting=self.weighting)
        return Remarks(notes=notes, warnings=warnings, ranked=True)

    @classmethod
    def sections(cls, result: Any) -> Iterator[metafw.Section]:
        from metafw_plugins.mappers.lp.figures import score_sections

        return score_sections(result)

    def _unordered(self, schema: Schema) -> list[str]:
        stated = {name.casefold() for name in (*self.levels, *self.categorical)}
        return [name for name, levels in schema.levels.items() if len(levels) > 2 and name.casefold() not in stated]
