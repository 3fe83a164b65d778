"""Tables in memory as a source: polars, pandas, and anything that speaks Arrow."""

import os
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from types import GeneratorType
from typing import Any

import attrs
import polars as pl

from metafw.contracts.needs import Header, positions_of
from metafw.contracts.source import Scan, Share, Table
from metafw.data.kinds import as_text
from metafw.errors import InputError, first_line, quoted
from metafw.text.notation import Notation, without_markers

_CELLS_A_FRAME = 2**25


@attrs.frozen(eq=False)
class FrameShare(Share):
    data: Any
    markers: Sequence[str]
    name: str = "the table"
    _labels: set[str] = attrs.field(factory=set, init=False)

    def frames(self, scan: Scan) -> Iterator[pl.DataFrame]:
        self._labels.update(scan.labels)
        step = 5_000 if scan.sample else max(_CELLS_A_FRAME // len(scan.columns), 1_000)
        for first in range(0, len(self.data), step):
            columns = [self._column(name, slice(first, first + step)) for name in scan.columns]
            yield pl.DataFrame([without_markers(values, self.markers) for values in columns])

    def numbers(self, text: pl.Series) -> pl.Series:
        """As a label, 1,2 is not a number."""
        return Notation("." if text.name in self._labels else None).numbers(text, self.name)

    def _column(self, name: str, rows: slice) -> pl.Series:
        if isinstance(self.data, pl.DataFrame):
            return self.data[name][rows]
        (position, *repeats) = positions_of(name, self._header)
        if repeats:
            raise InputError(f"the table has {len(repeats) + 1} columns named {quoted(name)}; rename one")
        return _from_pandas(self.data.iloc[rows, position]).alias(name)

    @cached_property
    def _header(self) -> Header:
        return Header(map(str, self.data.columns))


def _from_pandas(values: Any) -> pl.Series:
    if str(values.dtype) == "category":
        levels = as_text(_from_pandas(values.cat.categories.to_series()))
        codes = pl.Series(values.cat.codes.to_numpy()).cast(pl.Int64)
        labels = levels.gather(codes.set(codes < 0, None))
        return labels.cast(pl.Enum(levels) if values.cat.ordered else pl.Categorical)
    if str(values.dtype).startswith(("interval", "period")):
        values = values.astype(str).astype(object).where(values.notna(), None)
    elif str(values.dtype) in ("datetime64[s]", "timedelta64[s]"):
        values = values.dt.as_unit("ms")
    elif str(values.dtype).startswith("Sparse"):
        values = values.sparse.to_dense()
    if values.dtype == object:
        items = values.astype(object).where(values.notna(), None).tolist()
        mixed = len({type(item) for item in items} - {type(None)}) > 1
        return pl.Series([item if item is None else str(item) for item in items] if mixed else items)
    return pl.Series(values.to_numpy()) if type(values.dtype).__module__.startswith("numpy") else pl.Series(values)


def _is_pandas(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def _converted(data: Any) -> pl.DataFrame:
    if not (hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__") or isinstance(data, dict)):
        raise InputError(
            f"data must be a path, or a polars, pandas, Arrow, Dask or Spark table, not {type(data).__name__}"
        )
    try:
        return _with_orders(pl.DataFrame(data, strict=False), data)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(f"the data is not a table: {first_line(error)}") from error


def _with_orders(frame: pl.DataFrame, data: Any) -> pl.DataFrame:
    """polars takes an ordered dictionary of pyarrow's for an unordered one."""
    if not (type(data).__module__.startswith("pyarrow") and hasattr(data, "column")):
        return frame
    for name in (field.name for field in data.schema if getattr(field.type, "ordered", False)):
        chunks = getattr(data[name], "chunks", [data[name]])
        levels = [level for chunk in chunks for level in as_text(pl.Series(chunk.dictionary)).drop_nulls()]
        frame = frame.with_columns(as_text(frame[name]).cast(pl.Enum(list(dict.fromkeys(levels)))))
    return frame


def paths_in(data: Any) -> list[str]:
    """Empty if the data is a table."""
    if isinstance(data, str | os.PathLike):
        return [os.fspath(data)]
    if not isinstance(data, list | tuple | set | GeneratorType):
        return []
    if not (items := list(data)):
        raise InputError("data is an empty list; give at least one path")
    if others := [item for item in items if not isinstance(item, str | os.PathLike)]:
        raise InputError(f"a list given as data must hold paths, not {type(others[0]).__name__}; join tables into one")
    paths = [os.fspath(item) for item in items]
    # A set, or what Path.glob yields, comes in no fixed order, and random partitions depend on the order.
    return paths if isinstance(data, list | tuple) else sorted(paths)


def table_of(data: Any, markers: Sequence[str] | None = None) -> Table:
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    elif not isinstance(data, pl.DataFrame) and not _is_pandas(data):
        data = _converted(data)
    share = FrameShare(data, [""] if markers is None else markers)
    return Table(share.name, tuple(str(name) for name in data.columns), (share,), rows=len(data))


@attrs.frozen(eq=False)
class HeldShare(Share):
    """A partition of a Dask or Spark frame. It has rows only beside the value that a worker holds."""

    name: str
    columns: tuple[str, ...]
    markers: Sequence[str]

    def frames(self, scan: Scan) -> Iterator[pl.DataFrame]:
        raise NotImplementedError("only a worker can read it, through `of`")

    def of(self, value: Any) -> FrameShare:
        if isinstance(value, list):
            empty = pl.DataFrame(schema=dict.fromkeys(self.columns, pl.String))
            value = pl.concat([pl.read_ipc_stream(stream) for stream in value]) if value else empty
        return FrameShare(value, self.markers, self.name)


def held_table(columns: Sequence[Any], partitions: int, markers: Sequence[str] | None) -> Table:
    names, markers = tuple(map(str, columns)), [""] if markers is None else markers
    return Table("the table", names, tuple(HeldShare(f"part-{k:08}", names, markers) for k in range(partitions)))
