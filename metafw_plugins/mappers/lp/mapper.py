"""The `lp` mapper."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

import metafw
from metafw import (
    Caution,
    Columns,
    Estimate,
    Fits,
    Floats,
    Layout,
    Needs,
    OptionError,
    Partition,
    Remarks,
    Rounds,
    Schema,
    Summary,
    Use,
)
from metafw.errors import listed, quoted
from metafw.numerics.lp import Response, statistics_of_atoms
from metafw_plugins.mappers.lp.atoms import Atoms, score_functions
from metafw_plugins.mappers.lp.pooled import BINNING_ERROR, Pooled, first_question, pooled_statistics
from metafw_plugins.mappers.lp.questions import CountValues, Margins, SumByBin, is_binary, ordered, weights_of


@metafw.plugin
class LP(metafw.Mapper[Partition], metafw.Pools, metafw.Anticipates, metafw.Describes, metafw.Explains, metafw.Merges):
    """Rank predictors of any type by the correlation of their LP scores with the response's rank."""

    kind = "lp"
    questions = (CountValues, SumByBin)
    default_reducer = "random_effects"

    response: str = metafw.option("The column to explain: any ordered values.")
    predictors: Sequence[str] | None = metafw.option("The columns to rank. Default: all others.", default=None)
    exclude: Sequence[str] = metafw.option("Columns to leave out of the default predictors.", default=())
    order: int = metafw.option("1 finds trends, 2 also U shapes, and so on.", default=1, minimum=1, maximum=50)
    weights: str | None = metafw.option("A column of frequencies: how many times each row counts.", default=None)
    levels: Mapping[str, Sequence[str]] = metafw.option("A column's values, from lowest to highest.", default={})

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass with a fit of its own estimates something else than what this `pool` does.
        if vars(cls).keys() & {"layout", "prepare", "fit", "pool"} and "fit_and_answer" not in vars(cls):
            cls.provides -= metafw.Anticipates.provides
        if "pool" not in vars(cls) and vars(cls).keys() & {"layout", "prepare", "fit"}:
            cls.provides -= metafw.Pools.provides
            cls.questions = vars(cls).get("questions", ())

    def problems(self) -> Iterator[OptionError]:
        if self.predictors is not None and self.exclude:
            yield OptionError("exclude", "give predictors or exclude, not both")

    def needs(self, columns: Columns) -> Needs:
        taken = [self.response, *([self.weights] if self.weights else [])]
        predictors = columns.others(taken, self.exclude) if self.predictors is None else self.predictors
        if not predictors:
            raise OptionError("predictors", "there is no predictor; name at least one")
        used = {columns.require(self.response, "response"): self.response}
        for name in predictors:
            if (column := columns.require(name, "predictors")) in used:
                raise OptionError("predictors", f"{quoted(name)} is listed twice, or is the response")
            used[column] = name
        for name in self.levels:
            if columns.require(name, "levels") not in used:
                raise OptionError("levels", f"{quoted(name)} is neither the response nor a predictor")
        levels = {used[columns.require(name, "levels")]: order for name, order in self.levels.items()}
        uses = [
            Use(
                column=name,
                option="response" if response else "predictors",
                role="category" if name in levels else "any",
                required=response,
            )
            for name, response in [(self.response, True), *((name, False) for name in predictors)]
        ]
        return Needs(uses=tuple(uses), weights=self.weights, predictors=tuple(zip(predictors)), levels=levels)

    def layout(self, schema: Schema) -> Layout:
        return Layout(terms=tuple(f"LP{j}({name})" for (name,) in schema.predictors for j in range(1, self.order + 1)))

    def prepare(self, partition: Partition) -> Partition:
        return partition

    def fit(self, data: Partition) -> Summary:
        return self._summary(data, {})

    def first_question(self, schema: Schema, n: float) -> CountValues:
        return first_question([name for (name,) in schema.predictors], self.order, n)

    def fit_and_answer(self, data: Partition, question: CountValues) -> tuple[Summary, Margins]:
        """Under a binary response, the partition's own statistics follow from the counts that the question takes."""
        margins = attrs.evolve(question, most=data.rows).answer(self, data)
        pairs = zip(question.predictors, margins.predictors, strict=True) if is_binary(margins.response) else ()
        known = {name: statistics_of_atoms(atoms.counts, atoms.sums, self.order) for name, atoms in pairs}
        return self._summary(data, known), margins.within(question.most)

    def _summary(self, data: Partition, known: Mapping[str, tuple[Floats, float]]) -> Summary:
        weights = weights_of(self, data)
        response = Response.of(ordered(data, self.response), weights)
        fitted = [
            known.get(name) or response.statistics(ordered(data, name), self.order)
            for (name,) in data.schema.predictors
        ]
        estimate = np.concatenate([statistics for statistics, _ in fitted])
        sizes = np.repeat([n for _, n in fitted], self.order)
        return Summary(
            n=float(data.rows if weights is None else weights.sum()),
            estimate=estimate,
            variance=1 / np.where(np.isnan(estimate), np.nan, sizes),
            status=metafw.OK if np.isfinite(estimate).any() else metafw.UNFIT,
            notes={"rows": np.where(np.isnan(estimate), 0.0, sizes)},
        )

    def pool(self, fits: Fits) -> Rounds[Estimate]:
        if len(fits.names) == 1:
            rows = 1 / fits.variances[0]
            return Estimate(estimate=fits.estimates[0], covariance=fits.variances[0], columns={"n": rows.round(6)})
        names = [name for (name,) in fits.schema.predictors]
        found = yield from pooled_statistics(self.response, names, self.order, float(fits.sizes.sum()))
        statistics = np.concatenate([found[name].statistics for name in names])
        rows = np.where(np.isnan(statistics), np.nan, np.repeat([found[name].n for name in names], self.order))
        functions = {name: found[name].score_functions for name in names if found[name].n}
        estimate = Estimate(
            estimate=statistics, covariance=1 / rows, columns={"n": rows}, description={"score_functions": functions}
        )
        return _with_bins(estimate, found)

    def merged(self, fits: Fits) -> Rounds[Summary]:
        pooled = yield from self.pool(fits)
        return Summary(
            n=float(fits.sizes.sum()),
            estimate=pooled.estimate,
            variance=pooled.variance,
            status=metafw.OK if np.isfinite(pooled.estimate).any() else metafw.UNFIT,
            notes={"rows": np.nan_to_num(pooled.columns["n"])},
        )

    def describe(self, data: Partition) -> Mapping[str, Any]:
        functions = {}
        for (name,) in data.schema.predictors:
            x = ordered(data, name)
            if (atoms := Atoms.of(x, x, weights_of(self, data), most=data.rows)).n:
                functions[name] = score_functions(atoms, self.order)
        return {"score_functions": functions}

    def remarks(self, fits: Fits, estimate: Estimate) -> Remarks:
        levels, first_order = fits.schema.levels, estimate.estimate[:: self.order]
        notes, warnings = [], []
        if self.response in levels:
            notes.append(f"{self.response} is ranked in the order {listed(levels[self.response])}.")
        declared = {name.casefold() for name in self.levels}
        if unordered := [name for name in levels if len(levels[name]) > 2 and name.casefold() not in declared]:
            notes.append(f"Text is ranked alphabetically in {listed(unordered)}; `levels` sets another order.")
        if empty := [name for (name,), lp in zip(fits.schema.predictors, first_order, strict=True) if np.isnan(lp)]:
            cause = "in every partition; the exact reducer may have one"
            if estimate.description is not None or len(fits.names) == 1:
                cause = "on the rows that have both"
            warnings.append(
                Caution(
                    "constant-column", f"No statistic for {listed(empty, 20)}: it or the response is constant {cause}."
                )
            )
        return Remarks(notes=notes, warnings=warnings, ranked=True)


def _with_bins(estimate: Estimate, found: Mapping[str, Pooled]) -> Estimate:
    if binned := [name for name, pooled in found.items() if pooled.binned]:
        note = (
            f"Ranks come from fine bins for {listed(binned, 5)}, as there are many distinct values;"
            " that costs under 0.01 standard errors."
        )
        estimate = estimate.adding(binned=binned)
        if (error := max(pooled.error for pooled in found.values())) <= BINNING_ERROR:
            return estimate.adding(notes=[note])
        rough = listed(name for name in binned if found[name].error > BINNING_ERROR)
        warning = Caution(
            "coarse-bins",
            f"Even the finest bins may move the statistics of {rough} by {4 * error:.2g} standard errors;"
            " one partition (partitioner.count: 1) needs no bins.",
        )
        return estimate.adding(warnings=[warning])
    return estimate
