"""The folder that `--out` writes."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from metafw.errors import InputError
from metafw.foundation.files import Json, read_stored, write_texts
from metafw.results import storage, tables
from metafw.results.record import Record
from metafw.spec.model import ANALYSIS_NAME


def texts_of(result: Record) -> dict[str, str]:
    """The tables and the JSON, by the names of their files."""
    texts = {f"{table}.csv": tables.csv_of(result, table) for table in tables.names_of(result)}
    # The mark makes a spreadsheet read the tables as UTF-8.
    texts = {name: text if text.isascii() else "\ufeff" + text for name, text in texts.items()}
    return {**texts, "result.json": storage.json_of(result)}


def write(folder: Path, texts: Mapping[str, str]) -> None:
    """The files of the result that is replaced are removed. Left beside the new ones, they would pass for current."""
    stale = [folder / name for name in _files_in(folder) if name not in texts]
    # The first file's folder is the one that an error names.
    write_texts({folder / name: texts[name] for name in sorted(texts, key=lambda name: "/" in name)})
    for path in stale:
        with contextlib.suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()


def _files_in(folder: Path) -> list[str]:
    try:
        document = read_stored(folder / "result.json")
        if "analyses" not in document:
            return list(_files_of(document))
        named = ((name, own) for name, own in document["analyses"].items() if re.fullmatch(ANALYSIS_NAME, name))
        return [f"{name}/{file}" for name, own in named for file in _files_of(own)]
    except (InputError, TypeError, AttributeError):
        return []


def _files_of(document: Json) -> Iterator[str]:
    yield "result.json"
    names = ("terms", "partitions", *filter(document.get, ("effects", "tests")), *document.get("tables", ()))
    yield from (f"{name}.csv" for name in names if name.isidentifier())
