"""SPLIT(column): a number in [0, 1) that follows from the value alone, and is the same in every version."""

import numpy as np
import polars as pl

from metafw import kernels
from metafw.contracts.partitioner import MISSING_KEY
from metafw.data.kinds import as_text
from metafw.data.labels import keys_of

SPLIT = "SPLIT"
# Not a seed that anyone would give the random partitioner, whose deal must have nothing to do with this one.
_SEED = 0x53504C4954


def split(values: pl.Series) -> pl.Series:
    keys = keys_of(values)
    if values.dtype in (pl.String, pl.Enum):
        # 007 is the number 7 in a column of numerals and text among other ids, and must get one answer.
        numbers = as_text(values).cast(pl.Float64, strict=False)
        keys = np.where((numbers.abs() < 1e15).fill_null(False).to_numpy(), keys_of(numbers), keys)
    shares = (kernels.mix(keys, _SEED) >> np.uint64(11)) / 2.0**53
    return pl.Series(np.where(keys == MISSING_KEY, np.nan, shares), nan_to_null=True)
