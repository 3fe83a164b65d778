"""`metafw simulate` and `metafw examples`: the commands that write data files."""

import gzip
import itertools
import shutil
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from metafw.errors import InputError, MetafwError, OptionError, listed
from metafw.foundation.files import replacing

if TYPE_CHECKING:
    import polars as pl

_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".arrow")
_MOMENT = "%Y-%m-%d %H:%M:%S"
# Only a cell with a sign in front or a character that does not print can need a change, and no number does.
_ODD, _NUMERAL = r"^\s*[-=+@]|[\p{C}\p{Zl}\p{Zp}]", r"^[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?$"


def export_simulation(options: Mapping[str, Any], out: Path) -> int:
    from metafw.contracts.source import Scan
    from metafw.spec.loading import load_source

    check_table_name(out)
    try:
        table = load_source({"kind": "simulate", **options}, (), "metafw simulate").open(Path())
    except OptionError as error:
        raise InputError(f"metafw simulate: {error}") from error
    frames = (frame for share in table.shares for frame in share.frames(Scan(table.columns)))
    return write_table(frames, out, missing="NULL")


def check_table_name(out: Path) -> None:
    if not out.name.endswith(_SUFFIXES):
        raise InputError(f"--out {out}: the name must end with one of {listed(_SUFFIXES)}")


def write_table(frames: "Iterator[pl.DataFrame]", out: Path, *, missing: str) -> int:
    """Write the rows a frame at a time, and return their number. A failure leaves no file."""
    rows, failures = 0, list[MetafwError]()

    def counted() -> "Iterator[pl.DataFrame]":
        nonlocal rows
        try:
            for frame in frames:
                rows += frame.height
                yield frame
        except MetafwError as error:  # polars would wrap it in an error of its own.
            failures.append(error)

    with replacing(out) as (draft,):
        if (first := next(stream := counted(), None)) is not None and out.suffix in (".parquet", ".arrow"):
            _write_columnar(first, stream, draft, out.suffix)
        elif first is not None:
            _write_text(itertools.chain([first], stream), draft, out.suffix, missing)
        if failures:
            raise failures[0]
    return rows


def _write_text(frames: "Iterator[pl.DataFrame]", path: Path, suffix: str, missing: str) -> None:
    with gzip.open(path, "wb", compresslevel=3) if suffix == ".gz" else path.open("wb") as file:
        for k, frame in enumerate(frames):
            text = _inert(frame).write_csv(include_header=k == 0, null_value=missing, datetime_format=_MOMENT)
            file.write(text.encode())


def _inert(frame: "pl.DataFrame") -> "pl.DataFrame":
    """With no name or cell that a spreadsheet would run as a formula, or that would steer a terminal."""
    import polars as pl

    from metafw.data.labels import binary_as_text
    from metafw.text import inert

    def cells(values: pl.Series) -> pl.Series:
        if values.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Binary):
            return values
        text = binary_as_text(values) if values.dtype == pl.Binary else values.cast(pl.String)
        odd = text.filter(text.str.contains(_ODD) & ~text.str.contains(_NUMERAL)).unique().to_list()
        return text.replace(odd, [inert(cell) for cell in odd]) if odd else text

    return pl.DataFrame([cells(values).alias(inert(values.name)) for values in frame])


def _write_columnar(first: "pl.DataFrame", rest: "Iterator[pl.DataFrame]", path: Path, suffix: str) -> None:
    from polars.io.plugins import register_io_source

    frames = itertools.chain([first], (frame.cast(first.schema) for frame in rest))
    table = register_io_source(lambda *_: frames, schema=first.schema)
    table.sink_parquet(path) if suffix == ".parquet" else table.sink_ipc(path)


def copy_examples(folder: Path) -> int:
    """Copy the files that are not there yet. One that differs is the user's own, and is refused."""
    home = Path(str(resources.files("metafw_specs") / "expedia.yaml")).parent
    files = [path for path in sorted(home.rglob("*")) if path.is_file() and path.suffix not in (".py", ".pyc")]
    targets = {folder / path.relative_to(home): path for path in files}
    if changed := [
        target for target, path in targets.items() if target.exists() and target.read_bytes() != path.read_bytes()
    ]:
        raise InputError(f"{listed(changed)} would be overwritten; name another folder")
    if new := [target for target in targets if not target.exists()]:
        with replacing(*new) as drafts:
            for draft, target in zip(drafts, new, strict=True):
                shutil.copyfile(targets[target], draft)
    return len(new)
