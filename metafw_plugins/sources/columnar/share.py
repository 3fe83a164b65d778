"""The formats that polars scans, and Arrow files."""

import contextlib
import os
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib.util import find_spec
from typing import IO, Any

import polars as pl

from metafw import Caution, InputError, Scan
from metafw.errors import quoted
from metafw_plugins.sources.base import FileShare
from metafw_plugins.sources.cells.totals import LabelledFrame
from metafw_plugins.sources.columnar.messages import check_arrow
from metafw_plugins.sources.storage.expansion import USUALLY_ALLOWED, check_expansion

CELLS_A_FRAME = 2_000_000
_USUAL_TEXT = 256


class ColumnarShare(FileShare):
    """A format that polars scans. `_stored` is its size in bytes, once it has been opened."""

    _stored = 0

    @abstractmethod
    def _opened(self, used: Collection[int] = ()) -> contextlib.AbstractContextManager[pl.LazyFrame]:
        """The columns at the positions that are `used` are checked against the limits on expansion."""

    def _stored_orders(self, columns: Mapping[str, pl.DataType]) -> Mapping[str, list[str]]:
        """The levels of those of the columns that were saved as ordered categories."""
        return {}

    def header(self) -> Sequence[str]:
        with self._opened() as table:
            return without_index(table.collect_schema().names())

    def rows(self) -> int:
        with self._opened() as table:
            return int(table.select(pl.len()).collect().item())

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        with self._opened(set(positions.values())) as table:
            schema = list(table.collect_schema().items())
            # A sample shows only the columns' kinds, for which the order does not matter.
            orders = {} if scan.sample else self._stored_orders(dict(schema[k] for k in positions.values()))
            chosen = table.select(
                in_order(pl.nth(k), orders.get(schema[k][0])).alias(name) for name, k in positions.items()
            )
            if scan.sample:
                yield self._checked(chosen.head(5_000).collect())
            else:
                size = max(CELLS_A_FRAME // len(positions), 10_000)
                yield from map(self._checked, chosen.collect_batches(chunk_size=size))

    def _checked(self, frame: pl.DataFrame) -> LabelledFrame:
        """A long text may be stored once for all rows, but is copied for each when it is worked on."""
        allowed = max(USUALLY_ALLOWED, _USUAL_TEXT * frame.height * frame.width)
        texts = (values for values in frame if values.dtype in (pl.String, pl.Binary))
        size = sum(int(values.cast(pl.Binary).bin.size().cast(pl.UInt64).sum()) for values in texts)
        check_expansion(f"the text in {self.name}", self._stored, size, "leave that column out", allowed)
        return LabelledFrame(frame)


def without_index(names: Sequence[str]) -> list[str]:
    """pandas saves an unnamed index under such a name."""
    return ["" if name.startswith("__index_level_") else name for name in names]


def in_order(column: pl.Expr, levels: list[str] | None) -> pl.Expr:
    return column if levels is None else column.cast(pl.String).cast(pl.Enum(levels))


class SingleFileShare(ColumnarShare):
    @abstractmethod
    def _scan(self, path: str, used: Collection[int]) -> pl.LazyFrame: ...

    @abstractmethod
    def _ordered_batches(self, stream: IO[bytes], names: list[str]) -> Iterator[Any]:
        """pyarrow's batches of those of the columns that are ordered dictionaries."""

    @contextlib.contextmanager
    def _opened(self, used: Collection[int] = ()) -> Iterator[pl.LazyFrame]:
        with self.location.on_disk() as path:
            self._stored = os.path.getsize(path)
            try:
                yield self._scan(path, used)
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
                raise self._damaged(error) from error

    def _damaged(self, error: BaseException) -> InputError:
        cause = str(error).partition("\n")[0]
        return InputError(f"{self.name} is cut short or damaged ({cause}); fetch or export it again")

    def _stored_orders(self, columns: Mapping[str, pl.DataType]) -> Mapping[str, list[str]]:
        # polars keeps the order of its own Enum, but not that of pandas' and R's ordered types.
        if not (names := [name for name, dtype in columns.items() if dtype == pl.Categorical]):
            return {}
        if find_spec("pyarrow") is None:
            self.noticed["orders"] = Caution(
                "order-not-read",
                f"The levels of {quoted(names[0])} are sorted, since an order stored in {self.name} cannot be read"
                " without pyarrow; install the extra metafw[arrow], or give the order under levels.",
            )
            return {}
        orders: dict[str, dict[str, None]] = {}
        with self.location.open() as stream:
            for batch in self._ordered_batches(stream, names):
                for name in batch.schema.names:
                    orders.setdefault(name, {}).update(dict.fromkeys(batch[name].dictionary.drop_null().to_pylist()))
        return {name: list(levels) for name, levels in orders.items()}


def ordered_among(schema: Any, names: list[str]) -> list[str]:
    return [field.name for field in schema if field.name in names and getattr(field.type, "ordered", False)]


class ArrowShare(SingleFileShare):
    format = "Arrow"

    def _scan(self, path: str, used: Collection[int]) -> pl.LazyFrame:
        with open(path, "rb") as file:
            check_arrow(file, self.name)
        return pl.scan_ipc(path, glob=False, hive_partitioning=False)

    def _ordered_batches(self, stream: IO[bytes], names: list[str]) -> Iterator[Any]:
        from pyarrow.ipc import open_file

        file = open_file(stream)
        if ordered := ordered_among(file.schema, names):
            yield from (file.get_batch(batch).select(ordered) for batch in range(file.num_record_batches))


class ArrowStreamShare(SingleFileShare):
    format = "Arrow stream"

    def _scan(self, path: str, used: Collection[int]) -> pl.LazyFrame:
        with open(path, "rb") as file:
            check_arrow(file, self.name)
            self._notice_zeros(file)
        return pl.read_ipc_stream(path).lazy()

    def _ordered_batches(self, stream: IO[bytes], names: list[str]) -> Iterator[Any]:
        from pyarrow.ipc import open_stream

        batches = open_stream(stream)
        if ordered := ordered_among(batches.schema, names):
            yield from (batch.select(ordered) for batch in batches)
