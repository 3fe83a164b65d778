"""A summary or an answer, read by its declarations: which rows stand behind each field."""

from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypeVar

import attrs
import numpy as np

from metafw.contracts.exposure import Over
from metafw.contracts.mapper import Mapper
from metafw.contracts.statistic import rules_of
from metafw.contracts.summary import Evaluation, LocalFit, Summary

T = TypeVar("T")

_START = Over("rows", "each term's mean and spread, and so the rows at each level")
_FIT = Over("rows", "this site's own estimates, and their variances")
# A summary does not merge, so its fields have no rules that could say this.
_OF_SUMMARY: dict[type, dict[str, Over]] = {
    Summary: {"n": Over("rows", "the number of rows"), "status": Over("no row", "whether this site's own fit worked")},
    LocalFit: {"theta": _FIT, "dispersion": _FIT, "nuisance": _FIT, "start": _START, "basis": _START},
}
# What a mapper's `reveals` speaks for: the fields that go by one name there, and those that have a name for each entry.
_ESTIMATES = {(Summary, "estimate"), (Summary, "variance")}
_BY_NAME = {(Summary, "notes"), (Evaluation, "sums"), (Evaluation, "maxima")}


class Field(NamedTuple):
    """What says nothing of its rows has no `over`. It may be sent only if it is in the `released` style."""

    path: str
    over: Over | None
    released: bool
    value: Any
    largest: bool = False

    def masked_fault(self, *, has_cells: bool) -> str | None:
        """Masks take nothing on trust, and give sums alone."""
        if self.largest and self.over and self.over.rows != "no row":
            return f"{self.path} ({self.over.tells}) is no sum over the rows, and so cannot be masked"
        return self._replace(released=False).fault(has_cells=has_cells, tight=False)

    def fault(self, *, has_cells: bool, tight: bool) -> str | None:
        """Why a site cannot send it. `has_cells` is whether its question counts any."""
        if self.over is None:
            unsaid = f"{self.path} does not say which rows stand behind it"
            remedy = "the plugin's author must declare that with metafw.Over"
            return (
                None if self.released and not tight else f"{unsaid}{', as --tight requires' * self.released}; {remedy}"
            )
        if self.over.rows == "one row":
            return f"it would send {self.over.tells}, which could identify people"
        if self.over.rows == "cells" and not has_cells:
            return f"{self.path} is over cells that are not counted; the plugin's author must give its question `cells`"
        return None


def fields_of(record: Any, mapper: Mapper[Any]) -> Iterator[Field]:
    """Those that hold anything."""
    name = type(record).__name__
    if isinstance(record, Summary) or rules_of(type(record)):
        return (field for field in _fields(name, record, mapper) if len(numbers_in(field.value)))
    return iter([Field(name, None, True, record)])


def _fields(path: str, value: Any, mapper: Mapper[Any]) -> Iterator[Field]:
    if isinstance(value, tuple | list | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _fields(path, item, mapper)
    elif attrs.has(cls := type(value)):
        # A plugin that declares nothing was written before it could.
        released = "reveals" not in vars(type(mapper))
        for field in attrs.fields(cls):
            place, own = f"{path}.{field.name}", getattr(value, field.name)
            if (cls, field.name) in _BY_NAME:
                for key, entry in own.items():
                    yield Field(f'{place}["{key}"]', _named(mapper, key), released, entry, field.name == "maxima")
            elif (cls, field.name) in _ESTIMATES:
                yield Field(place, _named(mapper, "estimate"), released, own)
            elif over := _over(cls, field):
                yield Field(place, over, False, own)
            else:
                yield from _fields(place, own, mapper)
    else:
        yield Field(path, None, False, value)


def _over(cls: type, field: Any) -> Over | None:
    return field.metadata.get(Over) or _OF_SUMMARY.get(cls, {}).get(field.name)


def _named(mapper: Mapper[Any], name: str) -> Over | None:
    declared = (own for cls in type(mapper).__mro__ for own in vars(cls).get("reveals", {}).items())
    return next((over for pattern, over in declared if name == pattern or fnmatchcase(name, pattern)), None)


def numbers_in(value: Any) -> list[Any]:
    """The arrays and scalars that it holds."""
    if attrs.has(type(value)):
        value = attrs.astuple(value, recurse=False)
    if isinstance(value, tuple | list | Mapping):
        return [own for item in (value.values() if isinstance(value, Mapping) else value) for own in numbers_in(item)]
    return [] if value is None or not np.size(value) else [value]


def sendable(value: T, mapper: Mapper[Any], min_rows: int) -> T:
    """Without what rests on one row and can be left out, and with small counts as zero."""
    held: Any = value
    if isinstance(held, tuple):
        held = tuple(sendable(item, mapper, min_rows) for item in held)
    elif isinstance(held, Mapping):
        held = {key: sendable(item, mapper, min_rows) for key, item in held.items()}
    elif attrs.has(cls := type(held)) and (cls in _OF_SUMMARY or rules_of(cls)):
        fields = {
            field.alias: _sent(cls, field, getattr(held, field.name), mapper, min_rows) for field in attrs.fields(cls)
        }
        held = attrs.evolve(held, **fields)
    sent: T = held
    return sent


def _sent(cls: type, field: Any, value: Any, mapper: Mapper[Any], min_rows: int) -> Any:
    if (cls, field.name) in _BY_NAME:
        entries = {key: _reduced(own, _named(mapper, key), min_rows, optional=True) for key, own in value.items()}
        return {key: own for key, own in entries.items() if own is not None}
    if over := _over(cls, field):
        return _reduced(value, over, min_rows, optional=field.default is None)
    return sendable(value, mapper, min_rows)


def _reduced(value: Any, over: Over | None, min_rows: int, *, optional: bool) -> Any:
    if over is None or value is None:
        return value
    if over.rows == "count" and isinstance(value, Mapping):
        return {key: _reduced(own, over, min_rows, optional=optional) for key, own in value.items()}
    if over.rows == "count" and min_rows:
        return value * (np.abs(value) >= min_rows)
    return None if over.rows == "one row" and optional else value
