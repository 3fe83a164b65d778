"""Parquet and Arrow files."""

import contextlib
import io
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from metafw import InputError, Scan
from metafw_plugins.sources.base import FileShare

_CELLS_A_FRAME = 4_000_000


class _ColumnarShare(FileShare):
    @abstractmethod
    def _scan(self, source: str | io.BytesIO) -> pl.LazyFrame: ...

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pl.LazyFrame]:
        with self.location.open() as stream:
            plain = isinstance(stream, io.BufferedReader) and not self.location.remote
            try:
                yield self._scan(self.location.address if plain else io.BytesIO(stream.read()))
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
                cause = str(error).partition("\n")[0]
                raise InputError(f"{self.name} is cut short or damaged ({cause}); fetch or export it again") from error

    def header(self) -> Sequence[str]:
        with self._opened() as table:
            # pandas saves an unnamed index under such a name.
            return ["" if name.startswith("__index_level_") else name for name in table.collect_schema().names()]

    def rows(self) -> int:
        with self._opened() as table:
            return int(table.select(pl.len()).collect().item())

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[pl.DataFrame]:
        with self._opened() as table:
            chosen = table.select(pl.nth(position).alias(name) for name, position in positions.items())
            if scan.sample:
                yield chosen.head(5_000).collect()
            else:
                yield from chosen.collect_batches(chunk_size=max(_CELLS_A_FRAME // len(positions), 10_000))


class ParquetShare(_ColumnarShare):
    format = "Parquet"

    def _scan(self, source: str | io.BytesIO) -> pl.LazyFrame:
        return pl.scan_parquet(source, glob=False, hive_partitioning=False)


class ArrowShare(_ColumnarShare):
    format = "Arrow"

    def _scan(self, source: str | io.BytesIO) -> pl.LazyFrame:
        return pl.scan_ipc(source, glob=False, hive_partitioning=False)


class ArrowStreamShare(_ColumnarShare):
    format = "Arrow stream"

    def _scan(self, source: str | io.BytesIO) -> pl.LazyFrame:
        return pl.read_ipc_stream(source).lazy()
