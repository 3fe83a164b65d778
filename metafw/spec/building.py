"""From a spec's blocks to checked plugins, with all its faults reported at once."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from metafw.contracts.mapper import Mapper
from metafw.contracts.needs import positions_of
from metafw.contracts.options import Plugin
from metafw.contracts.reducer import Reducer
from metafw.contracts.source import Source
from metafw.errors import InputError, listed, quoted, suggestion
from metafw.spec.analyses import DEFAULTS, Draft, drafts_of, in_order
from metafw.spec.consortium import consortium_of
from metafw.spec.convert import Fault, build, convert, is_unset
from metafw.spec.document import Origin
from metafw.spec.model import Analyses, Analysis
from metafw.spec.registry import ROLES, registry

_KEYS = ["name", *ROLES, "tests", "contrasts", "analyses", "consortium"]
_MOST_FAULTS = 50


def one_of(document: Mapping[str, Any], origin: Origin, executor: str, *, at_sites: bool = False) -> Analysis:
    faults = list[Fault]()
    if (analysis := _analysis(document, origin, executor, faults)) is None:
        raise _refusal(origin.message(*fault) for fault in faults)
    return analysis.adapted(at_sites=at_sites)


def several_of(document: Mapping[str, Any], origin: Origin, executor: str, *, at_sites: bool = False) -> Analyses:
    faults = list[Fault]()
    source, members = plugin_of("source", document, {"kind": "file"}, []), {}
    shared = {key: value for key, value in document.items() if key not in (*DEFAULTS, "analyses")}
    drafts, blamed = drafts_of(document, faults), dict[Fault, list[str]]()
    for name, draft in drafts.items():
        own, own_origin = list[Fault](), attrs.evolve(origin, aliases=draft.aliases(name))
        if member := _member(shared, draft, own_origin, executor, own):
            members[name] = member
        for path, problem in own:
            blamed.setdefault(Fault(own_origin.written(path), problem), []).append(name)
    faults += [_naming(fault, names, len(drafts)) for fault, names in blamed.items()]
    in_order(_predicting(members), "predict", "a model cannot use its own prediction; set predict: null", faults)
    if faults or not isinstance(source, Source):
        raise _refusal(origin.message(*fault) for fault in faults)
    first = next(iter(members.values()))
    members = {name: attrs.evolve(member, name=name).adapted(at_sites=at_sites) for name, member in members.items()}
    return Analyses(name=first.name, source=source, members=members, origin=origin, consortium=first.consortium)


def _naming(fault: Fault, names: Sequence[str], count: int) -> Fault:
    """A key that is copied may be at fault only in the copies."""
    if len(names) == count or any(fault.path[:2] == ("analyses", name) for name in names):
        return fault
    return Fault(fault.path, f"{fault.problem} (in {listed(names)})")


def _predicting(members: Mapping[str, Analysis]) -> dict[str, list[str]]:
    """The analyses that each names in a `predict` of its own."""
    return {
        name: [
            model.partition("@")[0]
            for column, model in member.source.predict.items()
            if ("predict", column) in member.origin.aliases
        ]
        for name, member in members.items()
    }


def _member(
    shared: Mapping[str, Any], draft: Draft, origin: Origin, executor: str, faults: list[Fault]
) -> Analysis | None:
    own = draft.keys
    columns = {key: convert(own.get(key, {}), Mapping[str, str], (key,), faults) for key in ("predict", "derive")}
    where = convert(own["where"], str, ("where",), faults) if "where" in own else None
    analysis = _analysis({**shared, **{key: own[key] for key in DEFAULTS if key in own}}, origin, executor, faults)
    if analysis is None:
        return None
    source = analysis.source
    for key, added in columns.items():
        for name in (name for name in added if positions_of(name, [*source.predict, *source.derive])):
            remedy = "choose another, or move that one to the analyses"
            faults.append(Fault((key, name), f"the source computes a column of that name for all; {remedy}"))
    merged = {key: {**getattr(source, key), **added} for key, added in columns.items()}
    return attrs.evolve(analysis, source=source.replacing(**merged), where=where)


def _refusal(messages: Iterable[str]) -> InputError:
    return InputError("\n".join(list(messages)[:_MOST_FAULTS]))


def _analysis(document: Mapping[str, Any], origin: Origin, executor: str, faults: list[Fault]) -> Analysis | None:
    """None if there are faults."""
    faults += [Fault((str(key),), f"no such key{suggestion(str(key), _KEYS)}") for key in document if key not in _KEYS]
    plugins: dict[str, Any] = {"source": plugin_of("source", document, {"kind": "file"}, faults)}
    mapper = plugins["mapper"] = plugin_of("mapper", document, {}, faults)
    # Without a mapper its defaults are unknown, but a block that names its kind can still be checked.
    usual: dict[str, Mapping[str, Any] | None] = {
        "partitioner": None,
        "reducer": None,
        "executor": {"kind": executor},
    }
    if isinstance(mapper, Mapper):
        usual |= {"partitioner": mapper.default_partitioner, "reducer": {"kind": mapper.default_reducer}}
    plugins |= {role: plugin_of(role, document, default, faults) for role, default in usual.items()}
    if isinstance(mapper, Mapper) and isinstance(reducer := plugins["reducer"], Reducer):
        faults += _mismatch(mapper, reducer)
    name = None if is_unset(document.get("name")) else convert(document["name"], str, ("name",), faults)
    tests = convert(document.get("tests") or {}, Mapping[str, Sequence[str]], ("tests",), faults)
    contrasts = convert(document.get("contrasts") or {}, Mapping[str, str], ("contrasts",), faults)
    consortium = consortium_of(document, faults)
    if faults:
        return None
    return Analysis(name=name, tests=tests, contrasts=contrasts, origin=origin, consortium=consortium, **plugins)


def plugin_of(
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
