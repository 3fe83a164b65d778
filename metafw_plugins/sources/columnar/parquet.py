"""Parquet files."""

import contextlib
import copy
import io
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from importlib.util import find_spec
from typing import IO, Any

import polars as pl

from metafw import Scan, Share
from metafw_plugins.sources.cells.totals import LabelledFrame
from metafw_plugins.sources.columnar.footer import check_parquet
from metafw_plugins.sources.columnar.share import CELLS_A_FRAME, SingleFileShare, in_order, ordered_among, without_index


class ParquetShare(SingleFileShare):
    """With pyarrow, a remote file is fetched a row group at a time, and any file can be split by them."""

    format = "Parquet"

    _groups: range | None = None
    _within_limits: frozenset[str] = frozenset()

    def _scan(self, path: str, used: Collection[int]) -> pl.LazyFrame:
        # polars hides Parquet's dictionary codes, but coding the labels again is quicker than loading pyarrow.
        table = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        if used:
            names = table.collect_schema().names()
            with open(path, "rb") as file:
                self._check(file, {names[k] for k in used})
        return table if self._groups is None else table.slice(sum(self._sizes[: self._groups.start]), self.rows())

    def _check(self, file: IO[bytes], columns: set[str]) -> None:
        if not columns <= self._within_limits:
            check_parquet(file, self.name, columns)
            self._within_limits, self._stored = frozenset(columns), file.seek(0, io.SEEK_END)

    @cached_property
    def _seekable(self) -> bool:
        return find_spec("pyarrow") is not None and self.location.size() is not None

    @property
    def _by_group(self) -> bool:
        return self.location.remote and self._seekable

    @contextlib.contextmanager
    def _file(self) -> Iterator[Any]:
        from pyarrow import ArrowException
        from pyarrow.parquet import ParquetFile

        with self.location.open() as stream:
            try:
                yield ParquetFile(stream)
            except ArrowException as error:
                raise self._damaged(error) from error

    @cached_property
    def _sizes(self) -> list[int]:
        with self._file() as file:
            return [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]

    @cached_property
    def _names(self) -> list[str]:
        with self._file() as file:
            return list(file.schema_arrow.names)

    def header(self) -> Sequence[str]:
        return without_index(self._names) if self._by_group else super().header()

    def rows(self) -> int:
        if self._groups is None and not self._by_group:
            return super().rows()
        return sum(self._sizes[k] for k in self._groups or range(len(self._sizes)))

    def split(self, readers: int) -> Sequence[Share]:
        if not self._seekable or (count := min(self._piece_count(readers), len(self._sizes))) < 2:
            return [self]
        pieces = [copy.deepcopy(self) for _ in range(count)]
        for k, piece in enumerate(pieces):
            piece._groups = range(len(self._sizes) * k // count, len(self._sizes) * (k + 1) // count)
        return pieces

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        if not self._by_group:
            yield from super().read(positions, scan)
            return
        stored = {name: self._names[k] for name, k in positions.items()}
        with self.location.open() as stream:
            self._check(stream, set(stored.values()))
        with self._file() as file:
            ordered = dict.fromkeys(ordered_among(file.schema_arrow, list(stored.values())), pl.Categorical())
            orders = {} if scan.sample else self._stored_orders(ordered)
            size = 5_000 if scan.sample else max(CELLS_A_FRAME // len(stored), 10_000)
            for batch in file.iter_batches(size, self._groups, list(dict.fromkeys(stored.values())), use_threads=False):
                frame = pl.DataFrame(batch)
                yield self._checked(
                    frame.select(
                        in_order(pl.lit(frame[own]), orders.get(own)).alias(name) for name, own in stored.items()
                    )
                )

    def _ordered_batches(self, stream: IO[bytes], names: list[str]) -> Iterator[Any]:
        from pyarrow.parquet import ParquetFile

        file = ParquetFile(stream)
        if ordered := ordered_among(file.schema_arrow, names):
            for group in self._groups or range(file.num_row_groups):
                yield from file.read_row_group(group, ordered, use_threads=False).to_batches()
