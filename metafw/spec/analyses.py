"""The `analyses` block, written out: each analysis with what it takes from the top level and through `like`."""

import graphlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs

from metafw.errors import quoted, suggestion
from metafw.spec.convert import Fault, is_unset
from metafw.spec.document import KeyPath
from metafw.spec.model import ANALYSIS_NAME, OWN_WHERE

DEFAULTS = ("mapper", "partitioner", "reducer", "tests", "contrasts")
KEYS = ("like", "predict", "derive", "where", *DEFAULTS)
MOST_ANALYSES = 500


@attrs.frozen
class Draft:
    """An analysis's keys. `homes` tells where each key, and each option of the mapper, is written in the spec."""

    keys: Mapping[str, Any] = attrs.field(factory=dict)
    homes: Mapping[KeyPath, KeyPath] = attrs.field(factory=dict)

    def changed(self, own: Mapping[str, Any], place: KeyPath) -> "Draft":
        keys, homes = dict(self.keys), dict(self.homes)
        for key, value in own.items():
            if key == "mapper" and _amends(value, keys.get(key)):
                keys[key] = {**keys[key], **value}
            else:
                keys[key], homes = value, {path: home for path, home in homes.items() if path[0] != key}
            options = value if isinstance(value, Mapping) else ()
            homes |= {path: (*place, *path) for path in [(key,), *((key, str(option)) for option in options)]}
        return Draft({key: value for key, value in keys.items() if not is_unset(value)}, homes)

    def with_mapper_of(self, other: "Draft") -> "Draft":
        homes = {path: home for path, home in self.homes.items() if path[0] != "mapper"}
        homes |= {path: home for path, home in other.homes.items() if path[0] == "mapper"}
        return Draft({**self.keys, "mapper": other.keys.get("mapper")}, homes)

    def aliases(self, name: str) -> dict[KeyPath, KeyPath]:
        """Where a lone spec's keys are."""
        homes: dict[KeyPath, KeyPath] = {(key,): ("analyses", name, key) for key in KEYS}
        homes |= self.homes
        columns = {("source", *path): home for path, home in homes.items() if path[0] in ("predict", "derive")}
        columns = {path: home for path, home in columns.items() if len(path) == 3}
        return {**homes, **columns, tuple(OWN_WHERE.split(".")): homes["where",]}


def _amends(mapper: Any, copied: Any) -> bool:
    if not (isinstance(mapper, Mapping) and isinstance(copied, Mapping)):
        return False
    kinds = [getattr(kind, "kind", kind) for block in (mapper, copied) if not is_unset(kind := block.get("kind"))]
    return len(kinds) < 2 or kinds[0] == kinds[1]


def drafts_of(document: Mapping[str, Any], faults: list[Fault]) -> dict[str, Draft]:
    """In the spec's order; none if a fault was added."""
    block = document["analyses"]
    if not isinstance(block, Mapping) or not 0 < len(block) <= MOST_ANALYSES:
        faults.append(Fault(("analyses",), f"expected 1 to {MOST_ANALYSES} analyses, each indented under its name"))
        return {}
    if found := [*_about_names(list(block)), *(fault for name in block for fault in _about_keys(name, block))]:
        faults += found
        return {}
    likes = {name: [] if is_unset(own.get("like")) else [str(own["like"])] for name, own in block.items()}
    defaults = Draft().changed({key: document[key] for key in DEFAULTS if key in document}, ())
    drafts: dict[str, Draft] = {}
    for name in in_order(likes, "like", "an analysis cannot copy itself", faults):
        own = {key: value for key, value in block[name].items() if key != "like"}
        copied = drafts[likes[name][0]] if likes[name] else defaults
        if "mapper" in own and not _amends(own["mapper"], copied.keys.get("mapper")):
            copied = copied.with_mapper_of(defaults)
        drafts[name] = copied.changed(own, ("analyses", name))
    return {name: drafts[name] for name in block if name in drafts}


def in_order(before: Mapping[str, Sequence[str]], key: str, remedy: str, faults: list[Fault]) -> list[str]:
    """Each analysis after those that its `key` names."""
    try:
        return list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        faults.append(Fault(("analyses", circle[0], key), f"it goes in a circle ({' → '.join(circle)}); {remedy}"))
        return []


def _about_names(names: Sequence[Any]) -> Iterator[Fault]:
    folded = [str(name).casefold() for name in names]
    for k, name in enumerate(names):
        if not (isinstance(name, str) and re.fullmatch(ANALYSIS_NAME, name)):
            problem = "it also names a folder, so use up to 60 letters, digits, _ and -"
            yield Fault(("analyses", str(name)), f"{quoted(name)} cannot be an analysis's name: {problem}")
        elif (first := folded.index(folded[k])) < k:
            yield Fault(("analyses", name), f"its folder and that of {quoted(names[first])} may be one; rename it")


def _about_keys(name: str, block: Mapping[str, Any]) -> Iterator[Fault]:
    place = ("analyses", str(name))
    if not isinstance(own := block[name], Mapping):
        yield Fault(place, "expected a block of keys, such as mapper or like")
        return
    for key in (str(key) for key in own if key not in KEYS):
        shared = "; all analyses share it, so put it at the top level" * (key in ("source", "executor"))
        yield Fault((*place, key), f"an analysis has no such key{shared or suggestion(key, KEYS)}")
    if not is_unset(like := own.get("like")) and not (isinstance(like, str) and like in block):
        others = [str(other) for other in block if other != name]
        yield Fault((*place, "like"), f"no analysis {quoted(like)}{suggestion(str(like), others)}")
