"""From a spec's values to a plugin's typed options, collecting every fault on the way."""

import functools
import math
import numbers
import os
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import attrs

from metafw.contracts.options import Bounds, Plugin
from metafw.errors import quoted, suggestion
from metafw.spec.document import KeyPath, Plain

_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NOUNS = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}


class Fault(NamedTuple):
    path: KeyPath
    problem: str


class Option(NamedTuple):
    name: str
    type: Any
    default: Any
    help: str
    bounds: Bounds
    secret: bool


class _Invalid(Exception):
    def __init__(self, path: KeyPath, problem: str) -> None:
        self.fault = Fault(path, problem)


# Resolving a class's annotations is slow, and a coordinator needs them for every file that it reads.
_type_hints: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def options_of(cls: type[Plugin]) -> dict[str, Option]:
    hints = _type_hints(cls)
    return {
        field.name: Option(
            field.name,
            hints[field.name],
            {} if isinstance(field.default, attrs.Factory) else field.default,  # type: ignore[arg-type]
            field.metadata.get("help", ""),
            field.metadata.get("bounds", Bounds()),
            field.metadata.get("secret", False),
        )
        for field in attrs.fields(cls)
    }


def is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, Plain) and value.is_null)


def build(cls: type[Plugin], values: Mapping[str, Any], path: KeyPath, faults: list[Fault]) -> Plugin | None:
    """The plugin with these options, or None if a fault was added."""
    options, converted, before = options_of(cls), {}, len(faults)
    given = {key: value for key, value in values.items() if not is_unset(value)}
    for key, value in given.items():
        if key in options:
            converted[key] = convert(value, options[key].type, (*path, key), faults, options[key].bounds)
        else:
            faults.append(
                Fault((*path, str(key)), f"{cls.kind} has no such option{suggestion(str(key), list(options))}")
            )
    for option in options.values():
        if option.default is attrs.NOTHING and option.name not in given:
            faults.append(Fault((*path, option.name), f"is required. {option.help}"))
    if len(faults) > before:
        return None
    plugin = cls(**converted)
    faults += [Fault((*path, error.key), error.problem) for error in plugin.problems()]
    return plugin if len(faults) == before else None


def convert(value: Any, wanted: Any, path: KeyPath, faults: list[Fault], bounds: Bounds | None = None) -> Any:
    try:
        return _convert(value, wanted, path, bounds or Bounds())
    except _Invalid as invalid:
        faults.append(invalid.fault)
        return None


def alternatives(wanted: Any) -> list[Any]:
    union = typing.get_origin(wanted) in (typing.Union, types.UnionType)
    return [one for one in (typing.get_args(wanted) if union else [wanted]) if one is not type(None)]


def described(wanted: Any) -> str:
    """A type in a spec writer's words."""
    if len(choices := alternatives(wanted)) > 1 or choices[0] is not wanted:
        return " or ".join(map(described, choices))
    origin, arguments = typing.get_origin(wanted), typing.get_args(wanted)
    if origin is Literal:
        return " | ".join(str(choice).lower() if isinstance(choice, bool) else str(choice) for choice in arguments)
    if origin in (tuple, list, Sequence):
        return f"a list of {'names' if arguments[0] is str else 'numbers'}"
    return "a mapping" if origin in (dict, Mapping) else _NOUNS.get(wanted, "a Python object")


def _convert(value: Any, wanted: Any, path: KeyPath, bounds: Bounds) -> Any:
    for choice in alternatives(wanted):
        origin, arguments = typing.get_origin(choice), typing.get_args(choice)
        if origin in (tuple, list, Sequence) and not isinstance(value, Mapping):
            items = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else value
            return tuple(_convert(item, arguments[0], (*path, f"#{k}"), bounds) for k, item in enumerate(items))
        if origin in (dict, Mapping) and isinstance(value, Mapping):
            return {str(key): _convert(item, arguments[1], (*path, str(key)), bounds) for key, item in value.items()}
        if (scalar := _scalar(value, choice)) is not None:
            if choice in (int, float) and (problem := bounds.fault(scalar)):
                raise _Invalid(path, problem)
            return scalar
    raise _Invalid(path, _mismatch(value, wanted))


def _mismatch(value: Any, wanted: Any) -> str:
    found = (
        "a mapping" if isinstance(value, Mapping) else "a list" if isinstance(value, list | tuple) else quoted(value)
    )
    words = [word for choice in alternatives(wanted) for word in typing.get_args(choice) if isinstance(word, str)]
    hint = suggestion(value, words) if isinstance(value, str) else ""
    return f"expected {described(wanted)}, not {found}{hint if 'did you mean' in hint else ''}"


def _scalar(value: Any, wanted: Any) -> Any:
    """The value as this type, or None if it is not one."""
    if wanted is Any:
        return None if isinstance(value, str) else value
    if typing.get_origin(wanted) is Literal:
        return next((choice for choice in typing.get_args(wanted) if _scalar(value, type(choice)) == choice), None)
    if wanted is str:
        return str(value) if isinstance(value, str | numbers.Number | os.PathLike) else None
    if wanted is bool:
        return {"true": True, "false": False}.get(str(value).lower()) if not isinstance(value, list | dict) else None
    if wanted not in (int, float) or isinstance(value, bool):
        return None
    if isinstance(value, str) and _NUMBER.fullmatch(value) and len(value) < 100:
        value = int(value) if value.isdigit() else float(value)
    if not isinstance(value, numbers.Real) or not abs(typing.cast(float, value)) < 1e308:
        return None
    return float(value) if wanted is float else math.floor(value) if value == math.floor(value) else None
