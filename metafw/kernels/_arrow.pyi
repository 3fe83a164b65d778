from typing import Any

import polars as pl
from numpy.typing import NDArray

from metafw.foundation.arrays import Floats, Indices

def as_stored(column: pl.Series) -> NDArray[Any] | None: ...
def doubles(column: pl.Series) -> Floats: ...
def factorize_texts(column: pl.Series) -> tuple[Indices, Indices]: ...
