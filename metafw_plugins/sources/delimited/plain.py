"""The compiled parser, for chunks that hold nothing but plain numbers, missing markers and labels."""

from collections.abc import Mapping, Sequence

import attrs
import polars as pl

from metafw import kernels
from metafw_plugins.sources.cells.dialect import Dialect
from metafw_plugins.sources.delimited.chunks import Chunk


@attrs.frozen(kw_only=True)
class PlainParser:
    """It has no state, so threads may share it. Without a decimal `mark`, no number may have one."""

    dialect: Dialect = attrs.field(eq=False)
    positions: Mapping[str, int]
    numeric: frozenset[str]
    mark: str
    markers: Sequence[str]

    def parse(self, chunk: Chunk) -> pl.DataFrame | None:
        """None if it is unsure of any cell or record."""
        if not chunk.strict or (chunk.cells != self.dialect.width).any():
            return None
        columns = kernels.parse_cells(
            chunk.text,
            ord(self.dialect.separator),
            self.dialect.width,
            len(chunk.lines),
            [(position, name in self.numeric) for name, position in self.positions.items()],
            mark=self.mark.encode(),
            markers=[marker.encode() for marker in self.markers],
        )
        return (
            None if columns is None else pl.DataFrame(dict(zip(self.positions, map(pl.Series, columns), strict=True)))
        )
