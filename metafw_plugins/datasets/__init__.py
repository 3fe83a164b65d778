"""Simulated tables, drawn in blocks that any worker can make in any order."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from . import airline, benchmarks, cohort, dlsa, expedia, metalp, modac, panel, rao_cd
from .base import Block, Dataset

__all__ = ["BLOCK_ROWS", "DATASETS", "Block", "Dataset", "draw_block"]

BLOCK_ROWS = 100_000

DATASETS: dict[str, Dataset] = {
    **expedia.DATASETS,
    **airline.DATASETS,
    **benchmarks.DATASETS,
    **panel.DATASETS,
    **cohort.DATASETS,
    **metalp.DATASETS,
    **dlsa.DATASETS,
    **modac.DATASETS,
    **rao_cd.DATASETS,
}


def draw_block(name: str, index: int, *, total: int, seed: int, settings: Mapping[str, float]) -> pl.DataFrame:
    """Block `index` of a table of `total` rows. Raises ValueError for an argument the design cannot take."""
    if name not in DATASETS:
        raise ValueError(f'no dataset "{name}"; choose from {", ".join(DATASETS)}')
    start = index * BLOCK_ROWS
    if not 0 <= start < total:
        raise ValueError(f"a table of {total} rows has no block {index}")
    if seed < 0:
        raise ValueError(f"the seed must be 0 or more, not {seed}")
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, index)))
    rows = min(BLOCK_ROWS, total - start)
    return DATASETS[name].draw(Block(rng, start, rows, total, seed, _with_defaults(name, settings)))


def _with_defaults(name: str, settings: Mapping[str, float]) -> dict[str, float]:
    defaults = DATASETS[name].settings
    for key in settings:
        if key not in defaults:
            raise ValueError(f'dataset {name} has no setting "{key}"; it has {", ".join(defaults) or "none"}')
    return {**defaults, **settings}
