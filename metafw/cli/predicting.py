"""`metafw predict`: a stored result's predictions for a file of any size."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import attrs
import polars as pl

from metafw.cli.exporting import check_table_name, write_table
from metafw.contracts.needs import Columns
from metafw.errors import InputError, OptionError, quoted
from metafw.foundation.arrays import Floats
from metafw.results.new_rows import NewRows, read_rows
from metafw.results.prediction import Predictor
from metafw.spec.loading import load_source

_ENDS = ("prediction", "low", "high")
_CELLS_A_FRAME = 4_000_000


def write_predictions(
    predictor: Predictor, data: Sequence[str], settings: Sequence[str], keep: Sequence[str], out: Path
) -> int:
    """A row for each row of the data, in order; returns their number."""
    check_table_name(out)
    if out.exists() and any("://" not in path and Path(path).exists() and out.samefile(path) for path in data):
        raise InputError(f"--out {out} is the data itself; name another file")
    block = {"path": list(data), "missing": predictor.result.spec["source"].get("missing")}
    try:
        table = load_source(block, settings, "metafw predict").open(Path())
        kept = list(dict.fromkeys(Columns(table.name, table.columns).require(name, "--keep") for name in keep))
        batches = read_rows(table, predictor.source, predictor.schema, predictor.uses, kept)
        size = max(_CELLS_A_FRAME // max(len(predictor.outcomes), 1), 1)
        frames = (_frame(predictor, predictor.predict(rows), own) for rows, own in _in_slices(batches, size))
        return write_table(frames, out, missing="NA")
    except OptionError as error:
        raise InputError(f"cannot predict: {error.problem}") from error


def _in_slices(batches: Iterator[tuple[NewRows, pl.DataFrame]], size: int) -> Iterator[tuple[NewRows, pl.DataFrame]]:
    """With many times or outcomes, a frame's predictions would be far larger than the frame."""
    for rows, kept in batches:
        for start in range(0, max(rows.rows, 1), size):
            part = slice(start, start + size)
            columns = {name: values[part] for name, values in rows.columns.items()}
            yield attrs.evolve(rows, columns=columns, incomplete=rows.incomplete[part]), kept[part]


def _frame(predictor: Predictor, predicted: Floats, kept: pl.DataFrame) -> pl.DataFrame:
    columns = dict(_columns(predictor, predicted))
    if clash := set(columns).intersection(kept.columns):
        raise InputError(f"--keep {quoted(min(clash))}: the predictions have a column of that name")
    return pl.DataFrame({**kept.to_dict(), **columns}, nan_to_null=True)


def _columns(predictor: Predictor, predicted: Floats) -> Iterator[tuple[str, Floats]]:
    by_end = predicted if predictor.interval else predicted[..., None]
    if by_end.ndim == 2:
        yield from zip(_ENDS, by_end.T, strict=False)
        return
    # A link has no column for the reference outcome.
    for k, outcome in enumerate(predictor.outcomes[-by_end.shape[1] :]):
        yield from ((f"{end}@{outcome}", values) for end, values in zip(_ENDS, by_end[:, k].T, strict=False))
