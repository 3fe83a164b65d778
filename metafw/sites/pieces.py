"""How a site that is larger than its memory divides its own rows."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from metafw import kernels
from metafw.contracts.options import option, plugin
from metafw.contracts.partitioner import Batch, Hashed, Partitioner
from metafw.contracts.pooling import Merges
from metafw.foundation.machine import usable_cores
from metafw.spec.model import Analyses, Analysis

# The division depends on the spec and the rows alone, so that a site that is started again sends the same digits.
_WHOLE_CELLS, _PIECE_CELLS = 20_000_000, 5_000_000
_BYTES_A_CELL, _SPARE_COLUMNS = 64, 4


@plugin
class Pieces(Partitioner):
    kind = "pieces"

    by: Sequence[str] = option("Rows equal in this column stay together.", default=())
    cells: int | None = option("The most cells in a piece.", default=None)

    def columns(self) -> Mapping[str, Sequence[str]]:
        return {"by": self.by}

    def for_clusters(self, cluster: str) -> "Pieces":
        return self.replacing(by=(cluster,))

    def keeps_together(self, column: str) -> bool:
        return tuple(self.by) == (column,)

    def count_for(self, rows: int | None, columns: int) -> int | None:
        if rows is None:
            return None
        cells = rows * (columns + _SPARE_COLUMNS)
        whole = cells <= min(self.cells or _WHOLE_CELLS, _WHOLE_CELLS)
        return 1 if whole else math.ceil(cells / min(self.cells or _PIECE_CELLS, _PIECE_CELLS))

    def assign(self, batch: Batch) -> Hashed:
        first = (batch.share << 40) + batch.first_row
        keys = batch.keys(self.by[0]) if self.by else np.arange(first, first + batch.rows, dtype=np.uint64)
        return Hashed(kernels.mix(keys, 0))


def partitioners_for(spec: Analyses) -> dict[str, Partitioner | None]:
    """If one analysis needs all the rows at once, the others share its pass, unless the memory is limited."""
    own = {name: _partitioner_for(analysis) for name, analysis in spec.members.items()}
    limited = any(analysis.executor.memory_bytes for analysis in spec.members.values())
    return dict.fromkeys(own) if None in own.values() and not limited else own


def _partitioner_for(analysis: Analysis) -> Partitioner | None:
    """None if the mapper needs all of a site's rows at once."""
    if not (mapper := Merges.of(analysis.mapper)) or (by := mapper.divisible_by) is None:
        return None
    memory, workers = analysis.executor.memory_bytes, getattr(analysis.executor, "workers", None) or usable_cores()
    return Pieces(by=by, cells=None if memory is None else max(memory // (2 * workers * _BYTES_A_CELL), 1_000))
