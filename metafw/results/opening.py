"""Stored results, of one analysis or of several."""

import os
from pathlib import Path

from metafw.errors import InputError, listed, quoted
from metafw.foundation.files import Json, read_stored
from metafw.results import damage, storage
from metafw.results.result import Result
from metafw.results.several import Results


def load(path: str | os.PathLike[str]) -> Result | Results:
    """What `save` or `--out` wrote, given its file or folder. PATH/NAME is one of several analyses."""
    path = Path(path)
    if not path.exists() and _file_of(path.parent).is_file() and isinstance(whole := load(path.parent), Results):
        try:
            return whole[path.name]
        except KeyError as error:
            raise InputError(f"{path.parent}: {error.args[0]}") from None
    return from_document(file := _file_of(path), read_stored(file))


def from_document(file: Path, document: Json) -> Result | Results:
    return _several(file, document) if "analyses" in document else _one(file, document)


def load_one(path: str | os.PathLike[str]) -> Result:
    if isinstance(stored := load(path), Result):
        return stored
    example = quoted(Path(path) / next(iter(stored), "NAME"), 200)
    raise InputError(f"{path} holds several analyses ({listed(stored)}); name one, as in {example}")


def _file_of(path: Path) -> Path:
    return path / "result.json" if path.is_dir() else path


def _one(file: Path, document: Json) -> Result:
    return damage.loaded(file, lambda: Result(**storage.fields_of(document)))


def _several(file: Path, document: Json) -> Results:
    fields = {key: document.get(key) for key in ("name", "failures", "fingerprints")}
    damage.check_types(file, {"analyses": document["analyses"], **fields}, storage.SEVERAL)
    results = {name: _one(file, own) for name, own in document["analyses"].items()}
    return Results(results=results, **fields)  # type: ignore[arg-type]
