"""The result of a run."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import attrs

from metafw.errors import InputError
from metafw.foundation.arrays import Floats
from metafw.foundation.files import read_stored, write_texts
from metafw.results import damage, storage, tables
from metafw.results.record import Record

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


@damage.reported
@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class Result(Record):
    """What a run found, with the ways to show, store and use it. `result["age"]` is one `Term`."""

    def predict(
        self,
        data: Any,
        scale: Literal["response", "link"] = "response",
        *,
        times: Sequence[float] | None = None,
        interval: Literal["confidence", "prediction"] | None = None,
    ) -> Floats:
        """A regression's predictions for a table, a path or a list of paths; NaN for a row that lacks a predictor.

        With `times`, a Cox model gives a column of survival probabilities for each. With an `interval`, there is a last
        axis of (prediction, low, high).
        """
        from metafw.results.prediction import predict

        return predict(self, data, scale, times, interval)

    def plot(self, kind: str = "estimates", term: str | None = None) -> Figure:
        """A figure of the report, such as estimates, effects, shape, survival or forest."""
        from metafw.results.report.figures import plot

        return plot(self, kind, term)

    def to_polars(self, table: str = "terms") -> pl.DataFrame:
        """`terms`, `partitions`, or one of the plugins' `tables`."""
        import polars as pl

        return pl.DataFrame(tables.columns_of(self, table), nan_to_null=True)

    def to_pandas(self, table: str = "terms") -> Any:
        import pandas

        return pandas.DataFrame(tables.columns_of(self, table))

    def summary(self, table: str | None = None) -> str:
        """What the terminal shows; or the same with another table in the leading one's place."""
        return tables.summary(self, table)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *tables.warning_lines(self)])

    def _repr_html_(self) -> str:
        from metafw.results.report.page import render_fragment

        return render_fragment(self)

    def to_html(self) -> str:
        from metafw.results.report.page import render_page

        return render_page(self)

    def to_json(self) -> str:
        return storage.json_of(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.json` file; or, to any other path, a folder with the JSON, the tables as CSV and the report."""
        if Path(path).suffix == ".json":
            write_texts({Path(path): self.to_json()})
        else:
            save_folder(self, Path(path))


def save_folder(result: Result, folder: Path) -> None:
    texts = {f"{table}.csv": tables.csv_of(result, table) for table in tables.names_of(result)}
    # The mark makes a spreadsheet read the tables as UTF-8.
    texts = {name: text if text.isascii() else "\ufeff" + text for name, text in texts.items()}
    texts |= {"report.html": result.to_html(), "result.json": result.to_json()}
    stale = [folder / f"{name}.csv" for name in _tables_in(folder) if name not in result.tables]
    write_texts({folder / name: text for name, text in texts.items()})
    for path in stale:
        path.unlink(missing_ok=True)


def _tables_in(folder: Path) -> list[str]:
    """Those of the result that is about to be replaced. Left beside the new one, they would pass for its own."""
    try:
        return [name for name in read_stored(folder / "result.json").get("tables", ()) if name.isidentifier()]
    except (InputError, TypeError, AttributeError):
        return []


def load(path: str | os.PathLike[str]) -> Result:
    """A result that `Result.save` or `--out` wrote, given its file or folder."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    document = read_stored(file)
    return damage.loaded(file, lambda: Result(**storage.fields_of(document)))
