"""Drawing a table once and fitting it by several methods."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import polars as pl

import metafw
from metafw import Floats
from metafw_plugins.datasets import BLOCK_ROWS, DATASETS, draw_block

Block: TypeAlias = Mapping[str, Any]

BY_SITE: Block = {"kind": "column", "by": "site"}
UNDIVIDED: Block = {"kind": "random", "count": 1}
EXACT: Block = {"kind": "exact"}


def draw(dataset: str, rows: int, seed: int, **settings: float) -> pl.DataFrame:
    blocks = range(-(-rows // BLOCK_ROWS))
    return pl.concat(draw_block(dataset, index, total=rows, seed=seed, settings=settings) for index in blocks)


def with_sites(data: pl.DataFrame, count: int) -> pl.DataFrame:
    """Equal consecutive shares. The rows are exchangeable, so this is a random deal with exact sizes."""
    return data.with_columns(site=pl.int_range(data.height) * count // data.height)


def predictors(count: int) -> list[str]:
    return [f"x{j}" for j in range(1, count + 1)]


def one_round(kind: str, **options: str) -> Block:
    """The published estimator, without the extra round that measures its distance from the pooled fit."""
    return {"kind": kind, "check": False, **options}


def fit(data: pl.DataFrame, mapper: object, reducer: object, partitioner: Block = BY_SITE) -> metafw.Result:
    spec = {"partitioner": partitioner, "mapper": mapper, "reducer": reducer, "executor": {"kind": "serial"}}
    return metafw.run(spec, data)


def against_truth(dataset: str, terms: list[str], results: Mapping[str, metafw.Result]) -> dict[str, Floats]:
    """Each method's errors, standard errors and whether its intervals cover, for these terms."""
    truth = np.array([DATASETS[dataset].truth[term] for term in terms])
    record = {}
    for method, result in results.items():
        positions = [result.names.index(term) for term in terms]
        low, high = result.intervals()[positions].T
        record[f"{method} error"] = result.estimate[positions] - truth
        record[f"{method} std_error"] = result.std_error[positions]
        record[f"{method} covers"] = ((low <= truth) & (truth <= high)).astype(float)
    return record
