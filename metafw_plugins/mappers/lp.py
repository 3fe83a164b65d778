"""MetaLP: LP statistics, which put numeric, ordered and binary predictors on one scale."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import metafw
from metafw import (
    Columns,
    Estimate,
    Fits,
    Floats,
    Layout,
    Needs,
    OptionError,
    Partition,
    Remarks,
    Schema,
    Summary,
    Use,
)
from metafw.errors import listed, quoted
from metafw.numerics import Response, lp_scores

_PLOTTED_POINTS = 60


@metafw.plugin
class LP(metafw.Mapper[Partition]):
    """Rank predictors of any type by the correlation of their LP scores with the response's rank."""

    kind = "lp"
    default_reducer = "random_effects"

    response: str = metafw.option("The column to explain: any ordered values.")
    predictors: Sequence[str] | None = metafw.option("The columns to rank. Default: all others.", default=None)
    exclude: Sequence[str] = metafw.option("Columns to leave out of the default predictors.", default=())
    order: int = metafw.option("1 finds trends, 2 also U shapes, and so on.", default=1, minimum=1, maximum=50)
    weights: str | None = metafw.option("A column of frequencies: how many times each row counts.", default=None)
    levels: Mapping[str, Sequence[str]] = metafw.option("A column's values, from lowest to highest.", default={})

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
                name,
                "response" if response else "predictors",
                "category" if name in levels else "any",
                response,
            )
            for name, response in [(self.response, True), *((name, False) for name in predictors)]
        ]
        return Needs(uses=tuple(uses), weights=self.weights, predictors=tuple(zip(predictors)), levels=levels)

    def layout(self, schema: Schema) -> Layout:
        return Layout(terms=tuple(f"LP{j}({name})" for (name,) in schema.predictors for j in range(1, self.order + 1)))

    def prepare(self, partition: Partition) -> Partition:
        return partition

    def fit(self, data: Partition) -> Summary:
        weights = self._weights(data)
        response = Response.of(_ordered(data, self.response), weights)
        fitted = [response.statistics(_ordered(data, name), self.order) for (name,) in data.schema.predictors]
        estimate = np.concatenate([statistics for statistics, _ in fitted])
        sizes = np.repeat([n for _, n in fitted], self.order)
        return Summary(
            n=float(data.rows if weights is None else weights.sum()),
            estimate=estimate,
            variance=1 / np.where(np.isnan(estimate), np.nan, sizes),
            status=metafw.OK if np.isfinite(estimate).any() else metafw.UNFIT,
        )

    def describe(self, data: Partition) -> Mapping[str, Any]:
        functions = {}
        for (name,) in data.schema.predictors:
            x = _ordered(data, name)
            if not np.isnan(x).all():
                fitted = lp_scores(x, min(self.order, 4), self._weights(data))
                shown = np.searchsorted(fitted.mid_ranks, np.linspace(0, fitted.mid_ranks[-1], _PLOTTED_POINTS))
                shown = np.unique(shown) if len(fitted.values) > _PLOTTED_POINTS else np.arange(len(fitted.values))
                functions[name] = {
                    "mid_ranks": fitted.mid_ranks[shown].round(4),
                    "scores": fitted.scores[:, shown].round(3),
                }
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
            warnings.append(f"No statistic for {listed(empty, 20)}: it or the response is constant in every partition.")
        return Remarks(notes=notes, warnings=warnings, ranked=True)

    def _weights(self, data: Partition) -> Floats | None:
        return data.numbers(self.weights) if self.weights else None


def _ordered(partition: Partition, column: str) -> Floats:
    if column not in partition.schema.levels:
        return partition.numbers(column)
    codes = partition.codes(column)
    return np.where(codes < 0, np.nan, codes)
