"""The rows as a mapper would get them, without fitting anything."""

import tempfile
from pathlib import Path

import attrs
import numpy as np

import metafw
from metafw.data.ingest import Ingest
from metafw.data.readers import Here
from metafw.data.recipe import Names, Recipe
from metafw.data.store import StoredPartition
from metafw.engine.catalogue import catalogue_of
from metafw.engine.plan import open_table
from metafw.spec.loading import load_spec


@attrs.frozen
class Read:
    """`columns` has the used rows of all partitions, end to end, with None for a missing value."""

    columns: dict
    partitions: dict
    levels: dict
    rows: int
    dropped: dict
    warnings: list
    detected: dict

    def __getitem__(self, name):
        return self.columns[name]


def read(data, *names, role="any", partitioner="files", room=2**30, levels=None, **source):
    """Read these columns of a path or a table. A row is used if it has any of them."""
    is_path = isinstance(data, str | Path | list)
    source = {"path": data, **source} if is_path else source
    analysis = load_spec({"source": source, "mapper": {"kind": "lp", "response": "y"}, "partitioner": partitioner})
    needs = metafw.Needs(
        uses=tuple(metafw.Use(name, "predictors", role, required=False) for name in names), levels=levels or {}
    )
    with tempfile.TemporaryDirectory() as folder:
        table = open_table(analysis, None if is_path else data, lambda: Path(folder))
        recipe = Recipe.of(Names.of(analysis.source, table), needs, analysis.partitioner)
        (ingested,) = Ingest(table, Here(folder=lambda: Path(folder), room=room)).run(recipe)
        catalogue = catalogue_of(attrs.evolve(analysis, mapper=_NoTerms()), ingested, frozenset(), {}).catalogue
        stored = [StoredPartition(reference, catalogue) for reference in ingested.references]
    partitions = {one.name: {name: _values(one, form, name) for form, name in catalogue.slots} for one in stored}
    columns = {name: [value for one in partitions.values() for value in one[name]] for name in names}
    assert ingested.read == len(columns[names[0]]) + sum(ingested.dropped.values())
    detected = dict(ingested.reports[0].detected)
    return Read(
        columns, partitions, catalogue.schema.levels, ingested.read, ingested.dropped, ingested.warnings, detected
    )


def written(folder, content, name="data.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


class _NoTerms:
    terms = ()

    def layout(self, schema):
        return self


def _values(partition, form, name):
    if form == "category":
        return [partition.schema.levels[name][code] if code >= 0 else None for code in partition.codes(name)]
    if form == "key":
        return partition.keys(name).tolist()
    return [None if np.isnan(value) else value for value in partition.numbers(name).tolist()]
