"""Which answers can be masked, and their numbers apart from their form. Both follow from the fields' declarations."""

import functools
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, TypeAlias, TypeVar

import attrs
import numpy as np

from metafw.contracts.exposure import Over
from metafw.contracts.statistic import rules_of
from metafw.contracts.summary import Evaluation
from metafw.engine.codec import Codec
from metafw.errors import Refused
from metafw.foundation.arrays import Mask
from metafw.foundation.files import Json
from metafw.sites.masks.ring import Array

T = TypeVar("T")
# A flag is added up as a count of sites. A setting goes with its square, so that the totals show if it is not shared.
Role: TypeAlias = Literal["sum", "flag", "setting"]

_BYTES = Codec((), compact=True)
_ROUNDING = 1e-13
_annotations: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def faults_of(cls: type) -> Iterator[str]:
    """Why this class of answer has no total over sites."""
    if not (rules := rules_of(cls)):
        yield f"{cls.__name__} does not declare how its fields merge"
    for field in (field for field in attrs.fields(cls) if field.name in rules):
        over, inner = field.metadata.get(Over), list(_records_in(_annotations(cls)[field.name]))
        what = f"{cls.__name__}.{field.name}" + (f" ({over.tells})" if over else "")
        if over and over.rows == "one row" and field.default is None:
            continue
        if _role(cls, field) is None or (over and over.rows == "one row"):
            yield f"{what} is no sum over the rows"
        elif over is None and not inner and cls is not Evaluation:
            yield f"{what} does not say which rows stand behind it"
        yield from (fault for own in inner for fault in faults_of(own))
    if hasattr(cls, "aligned"):
        yield f"{cls.__name__} must be aligned with each other site's before it adds up"


def _records_in(annotation: Any) -> Iterator[type]:
    if isinstance(annotation, type) and attrs.has(annotation):
        yield annotation
    yield from (own for argument in typing.get_args(annotation) for own in _records_in(argument))


def _role(cls: type, field: Any) -> Role | None:
    rule, over = rules_of(cls)[field.name], field.metadata.get(Over)
    if rule.part != "whole" or not (rule.adds or rule.combine is np.maximum):
        return None
    if rule.adds:
        return "sum"
    if _annotations(cls)[field.name] in (bool, Mask):
        return "flag"
    # An evaluation's maxima are declared by name, and are checked when they are sent.
    return "setting" if cls is Evaluation or (over and over.rows == "no row") else None


def taken_apart(answer: Any) -> tuple[Json, list[Array]]:
    """Its form, which has no number of the answer, and the arrays to add up."""
    arrays = list[Array]()

    def take(role: Role, value: Array) -> Array:
        if role == "setting":
            arrays.append(np.array([value, np.square(value, dtype=float)], float))
        else:
            arrays.append(value if value.dtype.kind == "f" else value.astype(np.int64))
        return np.zeros_like(value)

    # Its annotations, and not what one site's arithmetic happened to give, say which numbers are whole.
    blank = _remade(_BYTES.decode(type(answer), _BYTES.encode(answer)), take)
    return _without_bytes(_BYTES.encode(blank)), arrays


def blank_of(cls: type[T], form: Json) -> T:
    return _BYTES.decode(cls, form)


def put_together(blank: T, totals: Iterator[Array], sites: int) -> T:
    """The answer of all sites, from the totals of their arrays."""

    def give(role: Role, value: Array) -> Array:
        if role != "setting":
            return next(totals).astype(value.dtype)
        mean, square = next(totals) / sites
        if np.any(square - mean**2 > _ROUNDING * square):
            raise Refused("the sites differ in a value of which the largest is needed, and masks give only sums")
        return np.asarray(mean if value.dtype.kind == "f" else np.rint(mean), value.dtype)

    whole: T = _remade(blank, give)
    return whole


def _remade(value: Any, change: Callable[[Role, Array], Array], role: Role = "sum") -> Any:
    """With each array or number changed, in an order that is the same at every site."""
    if value is None:
        return None
    if attrs.has(cls := type(value)):
        fields = attrs.fields(cls)
        return cls(**{own.alias: _remade(getattr(value, own.name), change, _role(cls, own) or role) for own in fields})
    if isinstance(value, Mapping):
        changed = {key: _remade(value[key], change, role) for key in sorted(value)}
        return {key: changed[key] for key in value}
    if isinstance(value, tuple):
        return tuple(_remade(item, change, role) for item in value)
    own = change(role, np.asarray(value))
    return own if isinstance(value, np.ndarray) else own.item()


def _without_bytes(document: Any) -> Any:
    """An array that has only its shape is read as zeros."""
    if isinstance(document, dict) and isinstance(document.get("bytes"), str):
        return {"shape": document["shape"]}
    if isinstance(document, dict):
        return {key: _without_bytes(own) for key, own in document.items()}
    return list(map(_without_bytes, document)) if isinstance(document, list) else document
