"""From a file, a mapping or a `Spec` to a checked analysis, with the command line's changes."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import attrs

from metafw.contracts.options import Plugin
from metafw.contracts.source import Source
from metafw.errors import InputError
from metafw.spec.building import one_of, plugin_of, several_of
from metafw.spec.convert import Fault, is_unset
from metafw.spec.document import Origin, Plain, parse_document, read_document
from metafw.spec.model import Analyses, Analysis, Spec
from metafw.spec.registry import ROLES

SpecLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Spec


def load_any(
    spec: SpecLike,
    settings: Sequence[str] = (),
    data: Sequence[str] = (),
    executor: str = "process",
    *,
    at_sites: bool = False,
) -> Analysis | Analyses:
    """`settings` are "key=value" overrides, and `data` paths that replace the source. `executor` is a default."""
    document, origin = _document(spec, settings, data)
    return (several_of if "analyses" in document else one_of)(document, origin, executor, at_sites=at_sites)


def load_spec(
    spec: SpecLike,
    settings: Sequence[str] = (),
    data: Sequence[str] = (),
    executor: str = "process",
    *,
    at_sites: bool = False,
) -> Analysis:
    """As `load_any`, for those who can run only one analysis."""
    document, origin = _document(spec, settings, data)
    if "analyses" in document:
        problem = "one analysis is needed here; give it a spec of its own, with its mapper at the top level"
        raise InputError(origin.message(("analyses",), problem))
    return one_of(document, origin, executor, at_sites=at_sites)


def _document(spec: SpecLike, settings: Sequence[str], data: Sequence[str]) -> tuple[dict[str, Any], Origin]:
    document: Any
    if isinstance(spec, Spec):
        document, origin = attrs.asdict(spec, recurse=False), Origin()
    else:
        document, origin = (spec, Origin()) if isinstance(spec, Mapping) else read_document(Path(spec))
    if not isinstance(document, Mapping):
        raise InputError(
            origin.message((), "a spec is a mapping with at least a source and a mapper; see `metafw init`")
        )
    document = _as_blocks(document)
    if data:
        document["source"] = _file_source(document.get("source"), data, origin)
    for setting in settings:
        _apply(setting, document, origin)
        document = _as_blocks(document)
    return document, origin


def load_source(block: Mapping[str, Any], settings: Sequence[str], command: str) -> Source:
    """A source on its own, for the commands that have no spec."""
    document, origin, faults = {"source": block}, Origin(command), list[Fault]()
    for setting in settings:
        _apply(setting, document, origin)
        document = _as_blocks(document)
    faults += [Fault((key,), "only the source's options can be set here") for key in document if key != "source"]
    source = plugin_of("source", document, {"kind": "file"}, faults)
    if faults or not isinstance(source, Source):
        raise InputError("\n".join(origin.message(*fault) for fault in faults))
    return source


def _as_blocks(document: Mapping[str, Any]) -> dict[str, Any]:
    blocks = {key: _as_block(key, value) for key, value in document.items() if not is_unset(value)}
    if isinstance(analyses := blocks.get("analyses"), Mapping):
        blocks["analyses"] = {
            name: _as_analysis(own) for name, own in analyses.items() if own == "" or not is_unset(own)
        }
    return blocks


def _as_analysis(own: Any) -> Any:
    """One with nothing after its name takes every default. Unset keys stay, since they undo what would be copied."""
    if isinstance(own, Mapping):
        return {key: _as_block(key, value) for key, value in own.items()}
    return {} if own == "" else own


def _as_block(key: str, value: Any) -> Any:
    """A block may be a plugin, or just a name: the source's path, or another plugin's kind."""
    if isinstance(value, Plugin):
        return {"kind": type(value), **attrs.asdict(value, recurse=False)}
    if key in ROLES and isinstance(value, str | os.PathLike) and not is_unset(value):
        return {"path" if key == "source" else "kind": value}
    return value


def _file_source(source: Any, paths: Sequence[str], origin: Origin) -> dict[str, Any]:
    source = dict(source) if isinstance(source, Mapping) else {}
    kind = source.get("kind", "file")
    if getattr(kind, "kind", kind) != "file":
        source = {key: source[key] for key in ("harmonise", "expect", "predict", "derive", "where") if key in source}
    origin.places["source", "path"] = "--data"
    return {
        **source,
        "path": [path if "://" in path else os.path.abspath(os.path.expanduser(path)) for path in paths],
    }


def _apply(setting: str, document: dict[str, Any], origin: Origin) -> None:
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set {setting}: write it as key=value, such as mapper.order=2")
    path = tuple(key.strip().split(".", 4 if key.strip().startswith("analyses.") else 2))
    block = document
    for part in path[:-1]:
        inner = block.get(part)
        block[part] = dict(inner) if isinstance(inner, Mapping) else {}
        block = block[part]
    # Only a list, a mapping or a quoted value is read as YAML, so that SQL and a bare comma need no second quoting.
    is_yaml = text.lstrip().startswith(("[", "{")) or re.fullmatch(r"'[^']*'|\"[^\"]*\"", text)
    block[path[-1]] = parse_document(text, Origin(f"--set {key}")) if is_yaml else Plain(text)
    for stale in [known for known in origin.places if known[: len(path)] == path]:
        del origin.places[stale]
    origin.places[path] = "--set"
