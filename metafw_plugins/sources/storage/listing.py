"""Finding the files that a path, folder, glob or URL names."""

import collections
import fnmatch
import functools
import glob
import os
import posixpath
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw import InputError, OptionError
from metafw.errors import listed, quoted, suggestion
from metafw.text import without_credentials
from metafw_plugins.sources.storage import remote
from metafw_plugins.sources.storage.folders import Standing, files_in, refuse_part_of_table, sifted
from metafw_plugins.sources.storage.locations import Location
from metafw_plugins.sources.storage.versions import local_version

_LEFT_BEHIND = ("_SUCCESS", "_metadata", "_common_metadata", "_committed_", "_started_", "~$")
_NAMED: Standing = "data"


def locate(paths: Sequence[str], folder: Path) -> list[Location]:
    """The files in order, named by what tells them apart."""
    found = [
        file for path in paths for file in (_listed_remote(path) if "://" in path else _listed_local(path, folder))
    ]
    shown = [without_credentials(file.address).replace(os.sep, "/") for file in found]
    if repeated := [name for name, count in collections.Counter(shown).items() if count > 1]:
        raise OptionError("path", f"{repeated[0]} is named twice, so its rows would count twice")
    read = [name for name, file in zip(shown, found, strict=True) if file.standing != "aside"]
    common = posixpath.commonprefix([name.split("/")[:-1] for name in read or shown])
    # A folder such as year=2020 is a column even if all files share it, unless the path itself goes into it.
    named = "/".join([*paths, os.path.abspath(folder)])
    start = next((k for k, part in enumerate(common) if "=" in part and part not in named), len(common))
    root = "".join(f"{part}/" for part in common[:start])
    files = [attrs.evolve(file, name=name.removeprefix(root)) for file, name in zip(found, shown, strict=True)]
    return [member for file in files for member in _unzipped(file)]


def _listed_local(path: str, folder: Path) -> list[Location]:
    path = os.path.expanduser(path)
    full = os.path.abspath(folder / path)
    if os.path.exists(full):
        matches = [full]
    else:
        found = sorted(glob.glob(path, root_dir=folder, recursive=True))
        matches = [os.path.abspath(folder / one) for one in found if not _is_left_behind(one)]
    if not matches and os.sep == "/" and "\\" in path:
        return _listed_local(path.replace("\\", "/"), folder)
    # One file that is named in full is read as it is, wherever it lies.
    if matches != [full] or os.path.isdir(full):
        for match in {os.path.dirname(match): match for match in matches}.values():
            refuse_part_of_table(match)
    files = dict(pair for match in matches for pair in (_inside(match) if os.path.isdir(match) else [(match, _NAMED)]))
    if not files:
        parent, name = os.path.split(full)
        hint = suggestion(name, os.listdir(parent)) if os.path.isdir(parent) and not matches else ""
        cause = "has no data files" if matches else "does not exist"
        raise OptionError(
            "path", f"{quoted(os.path.normpath(folder / path), 300)} {cause}{hint if 'mean' in hint else ''}"
        )
    if streams := [file for file, standing in files.items() if standing == "data" and not os.path.isfile(file)]:
        raise OptionError("path", f"{listed(streams)} is not a regular file; save its content to one first")
    return [
        Location(file, "", local_version(file) if standing != "aside" else "", standing=standing)
        for file, standing in files.items()
    ]


def _inside(folder: str) -> Iterator[tuple[str, Standing]]:
    for name, standing in sifted(files_in(folder), folder):
        path = os.path.normpath(os.path.join(folder, name))
        if standing != "delta" and not os.path.isfile(path):
            yield path, "aside"
        # Hive leaves an empty file for a task without rows.
        elif standing != "unproven" or os.path.getsize(path):
            yield path, standing


def _listed_remote(url: str) -> list[Location]:
    try:
        system, path = remote.resolved(url)
        if url.startswith(("http:", "https:")):
            return [Location(url, "", str(system.ukey(path)))]
        if system.isfile(path):
            return [_stored_file(system, path, url, _NAMED)]
        root, names = url[: url.rindex(path.strip("/"))], _remote_files(system, path)
        files = [_stored_file(system, name, root + name.lstrip("/"), standing) for name, standing in names.items()]
    except InputError:
        raise
    # Each storage backend raises errors of its own, and their text may repeat the URL.
    except Exception as error:
        problem = f"cannot open {url}: {remote.cause(error)}"
        raise OptionError("path", without_credentials(problem, url)) from None
    if not files:
        raise OptionError("path", f"{without_credentials(url)} has no data files")
    return files


def _stored_file(system: Any, path: str, url: str, standing: Standing) -> Location:
    if standing == "delta":
        return Location(url, "", "", standing=standing)
    return Location(url, "", str(system.ukey(path)), standing=standing, stamp=remote.stamp(system, path))


def _remote_files(system: Any, path: str) -> dict[str, Standing]:
    """By the rules for local ones."""
    matches = _globbed(system, path) if glob.has_magic(path) else {path: True}
    looked_up = functools.cache(system.glob)
    for match in {posixpath.dirname(match): match for match in matches}.values():
        refuse_part_of_table(match, looked_up)
    files: dict[str, Standing] = {}
    for match, is_folder in matches.items():
        files |= _inside_remote(system, match) if is_folder else {match: _NAMED}
    return files


def _globbed(system: Any, pattern: str) -> dict[str, bool]:
    """Whether each match is a folder. As in a shell, a wildcard does not stand for the dot of a hidden name."""
    hidden = [part for part in pattern.split("/") if part.startswith(".")]

    def is_wanted(name: str) -> bool:
        dotted = (part for part in name.split("/") if part.startswith("."))
        asked_for = all(any(fnmatch.fnmatchcase(part, own) for own in hidden) for part in dotted)
        return asked_for and not _is_left_behind(name)

    found = sorted(system.glob(pattern, detail=True).items())
    # A console makes a folder as an empty object whose name ends with a slash.
    return {
        name.rstrip("/"): about["type"] == "directory" or name.endswith("/") for name, about in found if is_wanted(name)
    }


def _inside_remote(system: Any, folder: str) -> dict[str, Standing]:
    found = system.find(folder, detail=True).items()
    sizes = {name[len(folder) :].lstrip("/"): about.get("size") for name, about in found if not name.endswith("/")}
    return {
        posixpath.join(folder, name).rstrip("/"): standing
        for name, standing in sifted(list(filter(None, sizes)), folder)
        if standing != "unproven" or sizes[name] != 0
    }


def _is_left_behind(path: str) -> bool:
    return os.path.basename(path).startswith(_LEFT_BEHIND) or path.endswith("_$folder$")


def _unzipped(file: Location) -> list[Location]:
    """A zip archive stands for the data files in it. A workbook is a zip archive too, and stays whole."""
    if file.standing in ("aside", "delta") or file.name.lower().endswith((".parquet", ".csv.gz")):
        return [file]
    with file.open() as stream:
        if stream.read(4) != b"PK\x03\x04":
            return [file]
        sizes = {info.filename: info.file_size for info in zipfile.ZipFile(stream).infolist() if not info.is_dir()}
    names = list(sizes)
    if "[Content_Types].xml" in names or "mimetype" in names:
        return [file]
    if not (members := [(names[0], file.standing)] if len(names) == 1 else sifted(names, file.name)):
        if file.standing == "unproven":
            return [attrs.evolve(file, standing="aside")]
        raise InputError(f"{file.name} has no data files in it")
    if any(standing == "delta" for _, standing in members):
        raise InputError(f"{file.name} holds a Delta Lake table, which is read through its log; unzip it first")
    return [
        attrs.evolve(
            file,
            name=f"{file.name}/{member}" if len(members) > 1 else file.name,
            member=member,
            standing=file.standing if standing == "data" else standing,
        )
        for member, standing in members
        if sizes[member] or standing != "unproven"
    ]
