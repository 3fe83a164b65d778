"""A spec matched to its data: everything that is settled before the rows are read."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.contracts.partitioner import Partitioner
from metafw.contracts.source import Table
from metafw.data.frames import held_table, table_of
from metafw.data.predicted import Prediction
from metafw.data.recipe import Names, Recipe
from metafw.engine.predicting import Models
from metafw.errors import InputError
from metafw.spec.loading import load_source
from metafw.spec.model import OWN_WHERE, Analysis

_READING_OPTIONS = ("encoding", "separator", "decimal", "dates", "skip", "sheet")


@attrs.frozen
class Plan:
    """`wanted` are the capabilities whose work will be used. `remarks` are on its predicted columns."""

    analysis: Analysis
    table: Table
    recipe: Recipe
    wanted: frozenset[str]
    remarks: Sequence[str] = ()

    @property
    def name(self) -> str:
        return self.analysis.name or ""

    @property
    def meaning(self) -> dict[str, Any]:
        """What the answer depends on, besides the data. It does not depend on the executor."""
        blocks = {key: block for key, block in self.analysis.to_mapping().items() if key not in ("name", "executor")}
        return {**blocks, "models": [one.model.name for one in self.recipe.predictions.values()]}


def cluster_engine(data: Any) -> str | None:
    """The executor kind that a distributed data frame belongs to."""
    package = type(data).__module__.partition(".")[0]
    return {"pyspark": "spark", "dask": "dask", "dask_expr": "dask"}.get(package)


def open_table(analysis: Analysis, data: Any, scratch: Callable[[], Path], held: int | None = None) -> Table:
    """`held` is the number of the data's partitions, if the workers hold them."""
    with analysis.blaming("source"):
        if data is None:
            return analysis.source.open(analysis.origin.folder)
        if given := [key for key in _READING_OPTIONS if getattr(analysis.source, key, None) is not None]:
            raise InputError(
                analysis.origin.message(("source", given[0]), "it applies to files, and the data is a table")
            )
        markers: Sequence[str] | None = getattr(analysis.source, "missing", None)
        if held is not None:
            return held_table(data.columns, held, markers)
        return _exported(data, scratch() / "table", markers) if cluster_engine(data) else table_of(data, markers)


def _exported(data: Any, folder: Path, markers: Sequence[str] | None) -> Table:
    """The frame's own workers write it out, so no row comes through this process."""
    if cluster_engine(data) == "spark":
        # Hadoop does not decode the escapes of a proper URI.
        data.write.parquet(f"file:///{folder.as_posix().lstrip('/')}")
    else:
        data.to_parquet(folder, write_index=False, name_function=lambda k: f"part-{k:08}.parquet")
    source = load_source({"path": str(folder), "missing": markers}, (), "the table")
    return attrs.evolve(source.open(folder), name="the table", version=None)


def make_plan(
    analysis: Analysis,
    table: Table,
    *,
    site: bool = False,
    pieces: Partitioner | None = None,
    models: Models | None = None,
) -> Plan:
    """A site's rows form one partition, unless it divides them into `pieces` of its own."""
    models = models or Models()
    with analysis.blaming("source"):
        names = Names.of(analysis.source, table, models=models.of(analysis))
        names = names if analysis.where is None else names.with_condition(OWN_WHERE, analysis.where)
    partitioner = analysis.partitioner
    columns = names.columns(name for names in partitioner.columns().values() for name in names)
    columns = attrs.evolve(columns, derived=_derived(names))
    with analysis.blaming("reducer"):
        beside = tuple(analysis.reducer.uses(attrs.evolve(columns, at_site=site)))
        reserved = (*columns.reserved, *(columns.require(use.column, use.option) for use in beside))
    columns = attrs.evolve(columns, reserved=reserved, uneven=table.padded and (site or len(table.shares) > 1))
    with analysis.blaming("mapper"):
        # Sites may hold their columns in different orders, and default predictors must not depend on it.
        columns = attrs.evolve(columns, names=tuple(sorted(columns.names)), at_site=True) if site else columns
        masked = site and analysis.masked
        needs = analysis.mapper.needs(attrs.evolve(columns, masked=masked))
        needs = attrs.evolve(needs, uses=(*needs.uses, *beside))
        names = attrs.evolve(names, ids={**names.ids, **{name: name for name in needs.may_lack if name not in columns}})
        if needs.cluster:
            columns.require(needs.cluster, "cluster")
            partitioner, pieces = partitioner.for_clusters(needs.cluster), pieces and pieces.for_clusters(needs.cluster)
        recipe = Recipe.of(names, needs, pieces if site else partitioner)
    # A site always includes V, so that the coordinator is free to choose the reducer.
    wanted = analysis.mapper.provides if site else analysis.reducer.needs_of(analysis.mapper)
    predicted = dict.fromkeys(
        one.column for one in recipe.predictions.values() if one.column in analysis.source.predict
    )
    remarks = [remark for column in predicted for remark in models.remarks(analysis, column)]
    return Plan(attrs.evolve(analysis, partitioner=pieces or partitioner), table, recipe, wanted, remarks)


def _derived(names: Names) -> dict[str, list[str]]:
    """A column that a derived one has replaced has no name left. Predicted and harmonised ones count as given."""
    named = {column: name for name, column in names.ids.items()}
    return {
        named[column]: [named[one] for one in expression.inputs.values() if one in named]
        for column, expression in names.derived.items()
        if column in named and not isinstance(expression, Prediction) and column not in names.given.values()
    }
