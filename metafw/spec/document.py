"""YAML as plain data that remembers its lines. Scalars stay text until an option's type is known."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import yaml

from metafw.errors import InputError, quoted
from metafw.text import detect_encoding

KeyPath = tuple[str, ...]

MOST_BYTES = 1_000_000
MOST_VALUES = 200_000
DEEPEST = 20

_NULLS = ("", "~", "null", "Null", "NULL")
_HARMLESS_TAGS = (
    None,
    "!",
    *(f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map")),
)
_REMEDIES = {
    "'\\t'": "indent with spaces, not tabs",
    "escape": "put a Windows path in single quotes, or use forward slashes",
    "mapping values": 'put a value that contains ": " in quotes',
    "alphabetic or numeric": "put a value that starts with * or & in quotes",
}


class Plain(str):
    """An unquoted scalar: a number, a boolean or text, as the option requires."""

    @property
    def is_null(self) -> bool:
        return self in _NULLS


@attrs.frozen
class Origin:
    """Where a spec came from: `places` has "file:line" by key, and paths are relative to `folder`.

    One of several analyses has `aliases`: where the keys that it would have alone are written.
    """

    name: str = "spec"
    folder: Path = Path()
    places: dict[KeyPath, str] = attrs.field(factory=dict)
    aliases: Mapping[KeyPath, KeyPath] = attrs.field(factory=dict)

    def written(self, path: KeyPath) -> KeyPath:
        lengths = (length for length in range(len(path), 0, -1) if path[:length] in self.aliases)
        return next(((*self.aliases[path[:length]], *path[length:]) for length in lengths), path)

    def message(self, path: KeyPath, problem: str) -> str:
        path = self.written(path)
        known = (self.places[path[:length]] for length in range(len(path), -1, -1) if path[:length] in self.places)
        key = ".".join(part for part in path if not part.startswith("#"))
        return f"{next(known, self.name)}: {key + ': ' if key else ''}{problem}"


def read_document(path: Path) -> tuple[Any, Origin]:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the spec: {error.strerror}") from error
    if len(content) > MOST_BYTES:
        raise InputError(f"{path}:1: a spec may have {MOST_BYTES:,} bytes at most; is this the data file?")
    origin = Origin(str(path), path.parent, {(): f"{path}:1"})
    try:
        text = content.decode(detect_encoding(content + b"\n"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: this line is not {error.encoding} text; save the spec as UTF-8") from error
    # A word processor's no-break spaces would otherwise become part of the keys.
    return parse_document(text.replace("\u00a0", " ").rstrip("\x1a"), origin), origin


def parse_document(text: str, origin: Origin) -> Any:
    try:
        return _Builder(yaml.parse(text, yaml.SafeLoader), origin).stream()
    except yaml.MarkedYAMLError as error:
        mark, problem = (
            error.problem_mark or error.context_mark,
            f"{error.problem} {error.context or ''}".strip(),
        )
        remedy = next(
            (remedy for sign, remedy in _REMEDIES.items() if sign in problem),
            "check the indentation and quotes",
        )
        raise InputError(
            f"{origin.name}:{mark.line + 1 if mark else 1}: not valid YAML: {problem}; {remedy}"
        ) from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        line = text[: getattr(error, "position", 0)].count("\n") + 1
        raise InputError(f"{origin.name}:{line}: this is not text that YAML allows; is it a spec?") from error


class _Builder:
    def __init__(self, events: Iterator[yaml.Event], origin: Origin) -> None:
        self.events, self.origin = events, origin
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def stream(self) -> Any:
        document = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.node(next(self.events), ())
                if not (isinstance(value, Plain) and value.is_null):
                    if document is not None:
                        raise self.fault(event, "a spec is one YAML document; remove the second")
                    document = value
        return document

    def node(self, event: Any, path: KeyPath) -> Any:
        before = self.values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.fault(
                    event, f"*{event.anchor} names no earlier anchor; put text that starts with * in quotes"
                )
            value, size = self.anchors[event.anchor]
            self.count(event, size)
            return value
        if event.tag not in _HARMLESS_TAGS:
            raise self.fault(event, f"the tag {quoted(event.tag)} is not allowed: a spec is data, and runs no code")
        if len(path) > DEEPEST:
            raise self.fault(event, f"the spec nests more than {DEEPEST} deep")
        # Long text counts as many values, or aliases could repeat it into gigabytes.
        self.count(event, 1 + len(getattr(event, "value", "")) // 50)
        value = self.content(event, path)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def content(self, event: Any, path: KeyPath) -> Any:
        if isinstance(event, yaml.ScalarEvent):
            return event.value if event.style or str(event.tag).endswith(":str") else Plain(event.value)
        if isinstance(event, yaml.MappingStartEvent):
            return self.mapping(path)
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            self.origin.places[*path, f"#{len(items)}"] = self.place(event)
            items.append(self.node(event, (*path, f"#{len(items)}")))
        return items

    def mapping(self, path: KeyPath) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(key := self.node(event, (*path, "#key")), str):
                raise self.fault(event, "a key must be a plain name")
            if key in mapping:
                raise self.fault(
                    event,
                    f"{quoted(key)} is given twice (first at {self.origin.places[*path, key]}); keep one",
                )
            self.origin.places[*path, key] = self.place(event)
            mapping[str(key)] = self.node(next(self.events), (*path, str(key)))
        return mapping

    def count(self, event: Any, values: int) -> None:
        self.values += values
        if self.values > MOST_VALUES:
            raise self.fault(event, f"with its aliases expanded, the spec has more than {MOST_VALUES:,} values")

    def place(self, event: Any) -> str:
        return f"{self.origin.name}:{event.start_mark.line + 1}"

    def fault(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self.place(event)}: {problem}")
