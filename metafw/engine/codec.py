"""Summaries, questions and answers as JSON, for sites' files and the journal. Nothing is pickled."""

import base64
import functools
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw.contracts.statistic import rules_of
from metafw.contracts.summary import Evaluation, LocalFit, Request, Summary
from metafw.errors import RunError
from metafw.foundation.files import Json
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import is_blank

Record = TypeVar("Record")

# The fields with an entry for each term, and their number of axes, besides those that a statistic declares.
_BY_TERM: dict[type, dict[str, int]] = {
    Summary: {"estimate": 1, "variance": 1},
    LocalFit: {"theta": 1, "start": 1},
    Basis: {"centre": 1, "spread": 1},
    Request: {"theta": 1},
    # Its curvature was first written as a plain matrix.
    Evaluation: {"curvature": 0},
}


@attrs.frozen
class Codec:
    """Readable JSON has an entry per term, with a matrix's rows in the order of `terms`; compact JSON has bytes.

    A record's annotations say what its fields hold, so a file can never name a class.
    """

    terms: Sequence[str]
    compact: bool = False

    def encode(self, record: Any) -> Json:
        by_term, document = _by_term(type(record)), {}
        for field, annotation in _fields(type(record)).items():
            if (value := getattr(record, field.name)) is None and field.default is None:
                continue
            document[field.name] = self._encoded(annotation, value)
            if field.name in by_term and not self.compact:
                document[field.name] = dict(zip(self.terms, document[field.name], strict=True))
        return document

    def decode(self, cls: type[Record], document: Json) -> Record:
        by_term, values = _by_term(cls), {}
        fields = {field.name: (field, annotation) for field, annotation in _fields(cls).items()}
        for name, value in document.items():
            if name in by_term and not self.compact:
                value = np.reshape([value[term] for term in self.terms], [len(self.terms)] * by_term[name]).tolist()
            field, annotation = fields[name]
            # A field at its default of None is left out, so a null there stands for NaN.
            unknown = value is None and field.default is None
            values[field.alias] = np.nan if unknown else self._decoded(annotation, value)
        return cls(**values)

    def _encoded(self, annotation: Any, value: Any) -> Any:
        kind, inner = _parsed(annotation)
        if kind is types.NoneType:
            return None if value is None else self._encoded(inner, value)
        if kind is np.ndarray:
            return self._packed(np.asarray(value, inner))
        if kind is tuple:
            return [self._encoded(inner, item) for item in value]
        if kind is dict:
            return {key: self._encoded(inner, item) for key, item in value.items()}
        if kind is float:
            # Strict JSON has no infinity, and null would be read as None where that is allowed.
            return float(value) if np.isfinite(value) else str(float(value))
        return self.encode(value) if attrs.has(kind) else kind(value)

    def _decoded(self, annotation: Any, value: Any) -> Any:
        kind, inner = _parsed(annotation)
        if kind is types.NoneType:
            return None if value is None else self._decoded(inner, value)
        if kind is np.ndarray:
            return _unpacked(value, inner)
        if kind is tuple:
            return tuple(self._decoded(inner, item) for item in value)
        if kind is dict:
            return {key: self._decoded(inner, item) for key, item in value.items()}
        if kind is float:
            return np.nan if value is None else float(value)
        return self.decode(kind, value) if attrs.has(kind) else kind(value)

    def _packed(self, array: NDArray[Any]) -> Any:
        if self.compact and array.ndim == 2 and is_blank(array):
            return {"shape": list(array.shape)}
        # Nested lists cannot hold the shape of an empty matrix.
        if self.compact or (array.ndim > 1 and not array.size):
            little_endian = array.astype(array.dtype.newbyteorder("<"), copy=False)
            return {"shape": list(array.shape), "bytes": base64.b64encode(little_endian.tobytes()).decode()}
        if np.isfinite(array).all():
            return array.tolist()
        cells = array.astype(object)
        cells[np.isnan(array)], cells[array == np.inf], cells[array == -np.inf] = None, "inf", "-inf"
        return cells.tolist()


def _term_axes(cls: Any) -> dict[str, int]:
    declared = {name: rule.terms for name, rule in rules_of(cls).items()} if attrs.has(cls) else {}
    return {name: axes for name, axes in (declared | _BY_TERM.get(cls, {})).items() if axes}


_by_term: Callable[[type], dict[str, int]] = functools.cache(_term_axes)


def _unpacked(value: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    if not isinstance(value, dict):
        return np.array(value, dtype)
    if "bytes" not in value:
        return np.zeros(value["shape"], dtype)
    stored = np.frombuffer(base64.b64decode(value["bytes"]), dtype.newbyteorder("<"))
    return stored.astype(dtype).reshape(value["shape"])


def _annotated_fields(cls: type) -> dict[Any, Any]:
    if not attrs.has(cls):
        raise RunError(f"{cls.__name__} cannot be stored; decorate it with attrs.frozen")
    annotations = typing.get_type_hints(cls)
    return {field: annotations[field.name] for field in attrs.fields(cls)}


_fields: Callable[[type], dict[Any, Any]] = functools.cache(_annotated_fields)


@functools.cache
def _parsed(annotation: Any) -> tuple[Any, Any]:
    """(the kind of value, what it holds). An optional value's kind is NoneType."""
    kind, arguments = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if kind in (types.UnionType, typing.Union) and len(arguments) == 2 and types.NoneType in arguments:
        return types.NoneType, next(argument for argument in arguments if argument is not types.NoneType)
    if kind in (np.ndarray, NDArray):
        scalar = typing.get_args(arguments[-1])[0] if kind is np.ndarray and arguments else (*arguments, float)[0]
        return np.ndarray, np.dtype(float if scalar is Any else scalar)
    if (kind is tuple and arguments[1:] == (...,)) or (kind in (list, Sequence) and arguments):
        return tuple, arguments[0]
    if kind in (dict, Mapping) and arguments[:1] == (str,):
        return dict, arguments[1]
    if kind is typing.Literal:
        return type(arguments[0]), None
    if kind in (bool, int, float, str) or (isinstance(kind, type) and attrs.has(kind)):
        return kind, None
    raise RunError(
        f"a field of type {annotation} cannot be stored; use numbers, text, arrays, attrs classes,"
        " or tuple[T, ...], Mapping[str, T] or T | None of those"
    )
