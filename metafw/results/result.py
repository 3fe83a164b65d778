"""The result of a run."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import attrs

from metafw.foundation.arrays import Floats
from metafw.foundation.files import write_texts
from metafw.results import damage, folders, storage, tables
from metafw.results.contrasts import Contrast
from metafw.results.parts import Term
from metafw.results.record import Record

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

    from metafw.results.sheet import Sheet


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

    def contrast(self, expression: str) -> Term:
        """A function of the terms, such as "-age / (2 * `I(age^2)`)", with its error by the delta method."""
        contrast = Contrast.of(expression, self.names)
        term = contrast.term(self, expression)
        for doubt in contrast.doubts(self, expression):
            warnings.warn(doubt, stacklevel=3)
        return term

    def plot(self, kind: str | None = None, term: str | None = None) -> Figure:
        """A figure of the report, such as estimates, effects, shape, survival or forest.

        The default is the estimates, or the first figure of a result that has none.
        """
        from metafw.results.report.figures import plot

        return plot(self, kind, term)

    def table(self, name: str | None = None, *, labels: Mapping[str, str] | None = None) -> Sheet:
        """A table as the report prints it, with `to_markdown`, `to_latex` and `to_html`. The default is the first.

        `labels` gives other words for its rows and headings.
        """
        from metafw.results.report.listings import for_a_paper

        return for_a_paper(self, name, labels)

    def to_polars(self, table: str = "terms") -> pl.DataFrame:
        """`terms`, `partitions`, `effects`, `tests`, or one of the plugins' `tables`."""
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
    folders.write(folder, {**folders.texts_of(result), "report.html": result.to_html()})
