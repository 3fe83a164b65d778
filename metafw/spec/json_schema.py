"""The JSON Schema of a spec, for editors. It covers whatever plugins are installed."""

import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs

from metafw.contracts.options import Bounds, Plugin
from metafw.spec.analyses import DEFAULTS
from metafw.spec.convert import alternatives, options_of
from metafw.spec.key_words import prefix_of
from metafw.spec.registry import ROLES, registry

Json = dict[str, Any]

_TYPES = {str: ["string", "number", "boolean"], int: "integer", float: "number", bool: "boolean"}
_AMENDED = {"$ref": "#/$defs/amended"}
_BOUNDS = {
    "minimum": "minimum",
    "maximum": "maximum",
    "above": "exclusiveMinimum",
    "below": "exclusiveMaximum",
}


def spec_schema() -> Json:
    blocks = {
        **{role: _of_role(role) for role in ROLES},
        "tests": _described(Mapping[str, Sequence[str]], "Named sets of terms to test jointly."),
        "contrasts": _described(Mapping[str, str], "Named functions of the terms."),
    }
    analyses = {
        "description": "Several analyses of one source, by name. The top-level blocks are their defaults.",
        "type": "object",
        "minProperties": 1,
        "propertyNames": {"pattern": r"^[^\s./\\@]+$"},
        "additionalProperties": _of_analysis(),
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "metafw spec",
        "type": "object",
        "additionalProperties": False,
        "properties": {
            "name": {"type": ["string", "null"]},
            **blocks,
            "mapper": _AMENDED,
            "analyses": analyses,
            "consortium": _of_consortium(),
        },
        "if": {"required": ["analyses"]},
        "else": {"required": ["mapper"], "properties": {"mapper": blocks["mapper"]}},
        "$defs": {"amended": _of_role("mapper", whole=False)},
    }


def _of_analysis() -> Json:
    own = {
        "like": _described(
            str, "Another analysis to copy. Its mapper is changed key by key; any other key is replaced."
        ),
        "predict": _described(Mapping[str, str], "New columns, each the prediction of an analysis or a stored result."),
        "derive": _described(Mapping[str, str], "New columns, as SQL expressions, after the source's."),
        "where": _described(str, "An SQL condition that this analysis's rows meet, besides the source's."),
    }
    own |= {key: {"$ref": f"#/properties/{key}"} for key in DEFAULTS}
    properties = {key: {"anyOf": [schema, {"type": "null"}]} for key, schema in own.items()}
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _of_consortium() -> Json:
    key = {"type": "string", "pattern": f"^{prefix_of('public')}"}
    sites = {"type": "object", "minProperties": 1, "additionalProperties": key}
    return {
        "description": "The parties of a study across sites. With it, their files are signed and encrypted.",
        "type": ["object", "null"],
        "properties": {
            "coordinator": {**key, "description": "The coordinator's public key, from `metafw key`."},
            "sites": {**sites, "description": "Each site's public key, by its name."},
            "masked": {"type": ["boolean", "null"], "description": "Reveal only totals over all the sites."},
        },
        "required": ["coordinator", "sites"],
        "additionalProperties": False,
    }


def _described(wanted: Any, description: str) -> Json:
    return {**_of_type(wanted, Bounds()), "description": description}


def _of_role(role: str, *, whole: bool = True) -> Json:
    """A block that is not `whole` may take its kind and any option from the one that it changes."""
    classes = registry().classes[role]
    shorthand = {"type": "string"} if role == "source" else {"enum": list(classes)}
    plugins = (_of_plugin(role, cls) for cls, *_ in classes.values())
    return {"anyOf": [shorthand, *(plugin if whole else {**plugin, "required": []} for plugin in plugins)]}


def _of_plugin(role: str, cls: type[Plugin]) -> Json:
    options = [option for option in options_of(cls).values() if option.type is not Any]
    required = [option.name for option in options if option.default is attrs.NOTHING]
    properties: Json = {"kind": {"const": cls.kind}}
    for option in options:
        typed = _of_type(option.type, option.bounds)
        optional = {"anyOf": [typed, {"type": "null"}], "default": option.default}
        properties[option.name] = {
            **(typed if option.name in required else optional),
            "description": option.help,
        }
    return {
        "title": cls.kind,
        "description": summary_of(cls),
        "type": "object",
        "properties": properties,
        "required": ["kind", *required] if role == "mapper" else required,
        "additionalProperties": False,
    }


def summary_of(cls: type[Plugin]) -> str:
    return " ".join((cls.__doc__ or "").split("\n\n")[0].split())


def _of_type(wanted: Any, bounds: Bounds) -> Json:
    if len(choices := alternatives(wanted)) > 1:
        return {"anyOf": [_of_type(choice, bounds) for choice in choices]}
    origin, arguments = typing.get_origin(choices[0]), typing.get_args(choices[0])
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin in (tuple, list, Sequence):
        item = _of_type(arguments[0], bounds)
        return {"anyOf": [{"type": "array", "items": item}, item]}
    if origin in (dict, Mapping):
        return {"type": "object", "additionalProperties": _of_type(arguments[1], bounds)}
    limits = {_BOUNDS[name]: limit for name, limit in attrs.asdict(bounds).items() if limit is not None}
    return {"type": _TYPES[choices[0]], **limits} if choices[0] in _TYPES else {}
