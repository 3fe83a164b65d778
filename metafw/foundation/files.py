"""Strict JSON, and writing files so that a failure leaves the old ones as they were."""

import contextlib
import json
import math
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from metafw.errors import InputError, RunError

FORMAT = 1

Json = dict[str, Any]


# Most values are of these types, so they are tried first.
_AS_THEY_ARE = frozenset({int, str, bool, type(None)})


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for what is not finite."""
    if type(value) in _AS_THEY_ARE:
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(columns: Mapping[str, Any]) -> list[Json]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*map(plain, columns.values()), strict=True)]


def dumps(value: Any, levels: int = 2, indent: str = "") -> str:
    """Readable JSON: the outer levels have an entry to a line, and a list of numbers stays on one."""
    if isinstance(value, dict) and value and levels:
        lines = [f"{indent} {dumps(key)}: {dumps(item, levels - 1, indent + ' ')}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and levels and isinstance(value[0], dict | list):
        return (
            "[\n" + ",\n".join(f"{indent} {dumps(item, levels - 1, indent + ' ')}" for item in value) + f"\n{indent}]"
        )
    text = json.dumps(value, allow_nan=False, ensure_ascii=False)
    # These are valid in JSON, but would steer a terminal.
    return (
        text
        if text.isascii()
        else re.sub("[\x7f-\x9f\u2028-\u202e\ud800-\udfff]", lambda m: f"\\u{ord(m[0]):04x}", text)
    )


def read_stored(path: Path) -> Json:
    """A file that metafw wrote, in a format that this version knows."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or is not a metafw file ({error}); copy it again") from error
    return checked_format(content, path)


def checked_format(content: Any, path: Path | str) -> Json:
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f"{path} is not a metafw file: it has no format")
    if content["format"] != FORMAT:
        raise InputError(
            f"{path} has format {content['format']}, and this metafw reads format {FORMAT}; upgrade metafw"
        )
    return content


@contextlib.contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Temporary files that take these paths' places together, once all have been written."""
    drafts = [path.with_name(f".{uuid.uuid4().hex}.part") for path in paths]
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.exists() and not path.is_file():
                raise InputError(f"{path} exists and is not a regular file; name another")
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        _move_all(dict(zip(drafts, paths, strict=True)))
    except OSError as error:
        raise RunError(
            f"cannot write to {paths[0].parent}: {error.strerror or error}; earlier files there are unchanged"
        ) from error
    finally:
        for draft in drafts:
            with contextlib.suppress(OSError):
                draft.unlink()


def _move_all(moves: Mapping[Path, Path]) -> None:
    try:
        for draft, path in moves.items():
            draft.replace(path)
    except BaseException as error:
        # Ctrl-C between two moves must not leave old and new files mixed.
        if not isinstance(error, Exception):
            _move_all({draft: path for draft, path in moves.items() if draft.exists()})
        raise


def check_folder(out: Path) -> None:
    """Find out before the work, not after it, that the results cannot be written."""
    existing = next(path for path in [out.absolute(), *out.absolute().parents] if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write results to {out}: {existing} is not a folder that can be written to")


def write_texts(texts: Mapping[Path, str]) -> None:
    with replacing(*texts) as drafts:
        for draft, text in zip(drafts, texts.values(), strict=True):
            draft.write_text(text, encoding="utf-8", errors="replace", newline="")
