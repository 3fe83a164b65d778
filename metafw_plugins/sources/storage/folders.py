"""Which of the files in a folder or an archive make up its table, as far as their names tell."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from metafw import InputError, OptionError

# An `unproven` file is read if its content is like the others', and an `aside` one is only named in a warning.
Standing = Literal["data", "unproven", "aside", "delta"]

_DELTA_LOG = "_delta_log"
_COMPRESSED = r"(\.(gz|bz2|xz|zst|zstd))?$"
_SUFFIXES = (
    "csv|tsv|tab|dat|psv|parquet|parq|pq|arrow|feather|ipc|xls[xmb]?|ods|zip|dta|z?sav|por|sas7bdat|xpt|jsonl|ndjson"
)
_DATA = re.compile(rf"\.({_SUFFIXES}){_COMPRESSED}")
_MARKER = re.compile(
    r"(^|/)(\.|~\$|__macosx/)|_\$folder\$$|\.sas7bcat$"
    r"|(^|/)(_success|_(common_)?metadata|_(committed|started)_\w+|thumbs\.db|desktop\.ini"
    r"|(readme|licen[cs]e)(\.(md|txt|rst))?)$"
)
# Backups and unfinished downloads look like data, and would count rows twice. Spark skips what starts with _.
_ASIDE = re.compile(rf"(^|/)_[^/=]*(/|$)|(~|\.(bak|backup|old|orig|tmp|temp|part|partial|crdownload)){_COMPRESSED}")
_OTHER_LOGS = {
    "Hudi": re.compile(r"(^|/)\.hoodie/"),
    "Iceberg": re.compile(r"(^|/)metadata/[^/]*\.metadata\.json(\.gz)?$"),
}


def sifted(names: Sequence[str], folder: str) -> list[tuple[str, Standing]]:
    """These paths within a folder, less the known markers. A Delta Lake table's folder stands for all in it."""
    _refuse_other_logs(names, folder)
    logs = [f"/{name}".partition(f"/{_DELTA_LOG}/") for name in names]
    tables = sorted({f"{root}/"[1:] for root, log, _ in logs if log and not _MARKER.search(root.lower())})
    loose = [name for name in names if not name.startswith(tuple(tables)) and not _MARKER.search(name.lower())]
    found: list[tuple[str, Standing]] = [(table.rstrip("/"), "delta") for table in tables]
    return sorted(found + [(name, _standing(name.lower())) for name in loose], key=lambda pair: pair[0].split("/"))


def _standing(name: str) -> Standing:
    return "aside" if _ASIDE.search(name) else "data" if _DATA.search(name) else "unproven"


def _refuse_other_logs(names: Sequence[str], folder: str) -> None:
    for kind, log in _OTHER_LOGS.items():
        if any(map(log.search, names)):
            raise OptionError(
                "path",
                f"{folder} holds an Apache {kind} table, whose files include deleted and replaced rows;"
                " export the table to Parquet, or pass it to metafw.run as a data frame",
            )


def refuse_part_of_table(path: str, matches: Callable[[str], Sequence[str]] = glob.glob) -> None:
    """Files picked from a table that is kept by a log include those that the log has dropped."""
    parts = path.replace(os.sep, "/").rstrip("/").split("/")
    for folder in filter(None, ("/".join(parts[:depth]) for depth in range(1, len(parts)))):
        try:
            delta, hudi, iceberg = (
                matches(f"{glob.escape(folder)}/{log}")
                for log in (_DELTA_LOG, ".hoodie/*.properties", "metadata/*.json")
            )
        # Access may end below this folder.
        except OSError:
            continue
        if delta:
            problem = f"it picks files from the Delta Lake table {os.path.basename(folder)}, deleted rows too"
            raise OptionError("path", f"{problem}; name the table's folder, and choose rows with where")
        _refuse_other_logs([name.replace(os.sep, "/") for name in (*hudi, *iceberg)], os.path.basename(folder))


def files_in(folder: str) -> list[str]:
    """The paths within a local folder, links followed. A file that links make appear twice is listed once."""
    real: dict[str, str] = {}
    root = os.path.realpath(folder)
    found = [(os.path.realpath(os.path.join(root, name)), name) for name in _walk(root, "", (root,))]
    for target, name in sorted(found, key=lambda pair: (pair[0] != os.path.join(root, pair[1]), pair[1])):
        # A hidden file does not stand in for a link to it.
        real.setdefault(name if _MARKER.search(name.lower()) else target, name)
    return list(real.values())


def _walk(folder: str, prefix: str, above: tuple[str, ...]) -> Iterator[str]:
    try:
        entries = list(os.scandir(folder))
    except OSError as error:
        raise InputError(f"cannot list {folder}: {error.strerror}") from None
    for entry in entries:
        if not entry.is_dir():
            yield prefix + entry.name
        elif entry.name == ".hoodie" or not entry.name.startswith("."):
            target = os.path.realpath(entry.path)
            # A link to a folder above would go round for ever.
            if not any(Path(parent).is_relative_to(target) for parent in above):
                yield from _walk(entry.path, f"{prefix}{entry.name}/", (*above, target))
