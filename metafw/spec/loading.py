"""From a file, a mapping or a `Spec` to a checked analysis, with all its faults reported at once."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import attrs

from metafw.contracts.mapper import Mapper
from metafw.contracts.options import Plugin
from metafw.contracts.reducer import Reducer
from metafw.contracts.source import Source
from metafw.errors import InputError, listed, quoted, suggestion
from metafw.spec.convert import Fault, build, convert, is_unset
from metafw.spec.document import Origin, Plain, parse_document, read_document
from metafw.spec.model import Analysis, Spec
from metafw.spec.registry import ROLES, registry

SpecLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Spec

_KEYS = ["name", *ROLES, "tests", "contrasts"]
_MOST_FAULTS = 50


def load_spec(
    spec: SpecLike,
    settings: Sequence[str] = (),
    data: Sequence[str] = (),
    executor: str = "process",
    *,
    at_sites: bool = False,
) -> Analysis:
    """`settings` are "key=value" overrides, and `data` paths that replace the source. `executor` is a default."""
    document: Any
    if isinstance(spec, Spec):
        document, origin = attrs.asdict(spec, recurse=False), Origin()
    else:
        document, origin = (spec, Origin()) if isinstance(spec, Mapping) else read_document(Path(spec))
    if not isinstance(document, Mapping):
        raise InputError(
            origin.message((), "a spec is a mapping with at least a source and a mapper; see `metafw init`")
        )
    document = {key: _as_block(key, value) for key, value in document.items() if not is_unset(value)}
    if data:
        document["source"] = _file_source(document.get("source"), data, origin)
    for setting in settings:
        _apply(setting, document, origin)
    return _analysis(document, origin, executor).adapted(at_sites=at_sites)


def load_source(block: Mapping[str, Any], settings: Sequence[str], command: str) -> Source:
    """A source on its own, for the commands that have no spec."""
    document, origin, faults = {"source": block}, Origin(command), list[Fault]()
    for setting in settings:
        _apply(setting, document, origin)
    faults += [Fault((key,), "only the source's options can be set here") for key in document if key != "source"]
    source = _plugin("source", document, {"kind": "file"}, faults)
    if faults or not isinstance(source, Source):
        raise InputError("\n".join(origin.message(*fault) for fault in faults))
    return source


def _as_block(key: str, value: Any) -> Any:
    """A block may be a plugin, or just a name: the source's path, or another plugin's kind."""
    if isinstance(value, Plugin):
        return {"kind": type(value), **attrs.asdict(value, recurse=False)}
    if key in ROLES and isinstance(value, str | os.PathLike):
        return {"path" if key == "source" else "kind": value}
    return value


def _file_source(source: Any, paths: Sequence[str], origin: Origin) -> dict[str, Any]:
    source = dict(source) if isinstance(source, Mapping) else {}
    kind = source.get("kind", "file")
    if getattr(kind, "kind", kind) != "file":
        source = {key: source[key] for key in ("derive", "where") if key in source}
    origin.places["source", "path"] = "--data"
    return {
        **source,
        "path": [path if "://" in path else os.path.abspath(os.path.expanduser(path)) for path in paths],
    }


def _apply(setting: str, document: dict[str, Any], origin: Origin) -> None:
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set {setting}: write it as key=value, such as mapper.order=2")
    path = tuple(key.strip().split(".", 2))
    block = document
    for part in path[:-1]:
        inner = block.get(part)
        block[part] = dict(inner) if isinstance(inner, Mapping) else {}
        block = block[part]
    # Only a list, a mapping or a quoted value is read as YAML, so that SQL and a bare comma need no second quoting.
    is_yaml = text.lstrip().startswith(("[", "{")) or re.fullmatch(r"'[^']*'|\"[^\"]*\"", text)
    block[path[-1]] = parse_document(text, Origin(f"--set {key}")) if is_yaml else Plain(text)
    document[path[0]] = _as_block(path[0], document[path[0]])
    for stale in [known for known in origin.places if known[: len(path)] == path]:
        del origin.places[stale]
    origin.places[path] = "--set"


def _analysis(document: Mapping[str, Any], origin: Origin, executor: str) -> Analysis:
    faults = [Fault((str(key),), f"no such key{suggestion(str(key), _KEYS)}") for key in document if key not in _KEYS]
    plugins: dict[str, Any] = {"source": _plugin("source", document, {"kind": "file"}, faults)}
    mapper = plugins["mapper"] = _plugin("mapper", document, {}, faults)
    # Without a mapper its defaults are unknown, but a block that names its kind can still be checked.
    usual: dict[str, Mapping[str, Any] | None] = {
        "partitioner": None,
        "reducer": None,
        "executor": {"kind": executor},
    }
    if isinstance(mapper, Mapper):
        usual |= {"partitioner": mapper.default_partitioner, "reducer": {"kind": mapper.default_reducer}}
    plugins |= {role: _plugin(role, document, default, faults) for role, default in usual.items()}
    if isinstance(mapper, Mapper) and isinstance(reducer := plugins["reducer"], Reducer):
        faults += _mismatch(mapper, reducer)
    name = None if is_unset(document.get("name")) else convert(document["name"], str, ("name",), faults)
    tests = convert(document.get("tests") or {}, Mapping[str, Sequence[str]], ("tests",), faults)
    contrasts = convert(document.get("contrasts") or {}, Mapping[str, str], ("contrasts",), faults)
    if faults:
        raise InputError("\n".join(origin.message(*fault) for fault in faults[:_MOST_FAULTS]))
    return Analysis(name=name, tests=tests, contrasts=contrasts, origin=origin, **plugins)


def _plugin(
    role: str, document: Mapping[str, Any], default: Mapping[str, Any] | None, faults: list[Fault]
) -> Plugin | None:
    block = document.get(role) or {}
    if not isinstance(block, Mapping):
        faults.append(Fault((role,), "expected a block of options, each on its own indented line"))
        return None
    if is_unset(block.get("kind")):
        if default is None:
            return None
        block = {**default, **{key: value for key, value in block.items() if key != "kind"}}
    if "kind" not in block:
        faults.append(
            Fault((role, "kind"), f"is required; the choices are {listed(sorted(registry().classes[role]), 20)}")
        )
        return None
    if isinstance(kind := block["kind"], list | dict):
        faults.append(Fault((role, "kind"), "expected one name"))
        return None
    try:
        cls = kind if isinstance(kind, type) and issubclass(kind, ROLES[role]) else registry().find(role, str(kind))
    except InputError as error:
        faults.append(Fault((role, "kind"), str(error)))
        return None
    return build(cls, {key: value for key, value in block.items() if key != "kind"}, (role,), faults)


def _mismatch(mapper: Mapper[Any], reducer: Reducer) -> list[Fault]:
    if reducer.needs_of(mapper) <= mapper.provides:
        return []
    installed = [cls for cls, *_ in registry().classes["reducer"].values()]
    fitting = [cls.kind for cls in installed if issubclass(cls, Reducer) and cls.needs_of(mapper) <= mapper.provides]
    lacking = f"{quoted(reducer.kind)} needs {listed(sorted(reducer.needs_of(mapper) - mapper.provides))}"
    return [
        Fault(
            ("reducer", "kind"),
            f"{lacking}, which the mapper {quoted(mapper.kind)} does not give; use {listed(fitting)}",
        )
    ]
