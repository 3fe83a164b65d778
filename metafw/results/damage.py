"""A stored result that is not as it was written.

Its own fields are checked when it is loaded. What plugins put in `spec`, `model` and `details` has no fixed form, so
damage there shows only when it is used, and is then reported as the file's fault.
"""

import contextlib
import functools
import inspect
import types
import typing
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import attrs

from metafw.errors import InputError, MetafwError, first_line, quoted
from metafw.results.parts import TERM_FIELDS
from metafw.results.record import Record

R = TypeVar("R", bound=Record)

_SYMPTOMS = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, AssertionError, RecursionError)
_REMEDY = "copy it again, or run the analysis again"
_FILES = weakref.WeakKeyDictionary[Record, Path]()


def loaded(file: Path, build: Callable[[], R]) -> R:
    """The result that `build` makes of the file, if its fields hold together."""
    try:
        result = build()
        fault = next(_mistyped(result, Record, ""), None) or next(_misshapen(result), None)
    except _SYMPTOMS as error:
        raise _damaged(file, _symptom(error)) from error
    if fault:
        raise _damaged(file, fault)
    _FILES[result] = file
    return result


def check_types(file: Path, fields: Mapping[str, Any], hints: Mapping[str, Any]) -> None:
    for name, hint in hints.items():
        if fault := next(_mistyped(fields[name], hint, name), None):
            raise _damaged(file, fault)


def _damaged(file: Path, fault: str) -> InputError:
    return InputError(f"{file} is damaged or is not a result ({fault}); {_REMEDY}")


@contextlib.contextmanager
def suspected(*results: Record) -> Iterator[None]:
    """Around a use of these results. One that was never stored is not under suspicion."""
    try:
        yield
    except _SYMPTOMS as error:
        files = dict.fromkeys(str(_FILES[result]) for result in results if result in _FILES)
        if isinstance(error, MetafwError) or not files:
            raise
        raise InputError(f"{' or '.join(files)} seems to be damaged ({_symptom(error)}); {_REMEDY}") from error


def reported(cls: type[R]) -> type[R]:
    """Makes the result `suspected` in each public method that this class defines, and in those that display it."""

    def watched(method: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(method)

        @functools.wraps(method)
        def call(self: Record, *arguments: Any, **options: Any) -> Any:
            # A wrong call is not the file's fault.
            signature.bind(self, *arguments, **options)
            with suspected(self):
                return method(self, *arguments, **options)

        return call

    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and (not name.startswith("_") or "repr" in name):
            setattr(cls, name, watched(method))
    return cls


def _symptom(error: BaseException) -> str:
    if isinstance(error, KeyError) and error.args:
        return f"it lacks {quoted(str(error.args[0]))}"
    return f"{type(error).__name__}: {first_line(error)}"


def _mistyped(value: Any, hint: Any, place: str) -> Iterator[str]:
    """The places where the value is not what its annotation says."""
    origin, inner = typing.get_origin(hint), typing.get_args(hint)
    if origin is types.UnionType:
        if all(any(_mistyped(value, one, place)) for one in inner):
            yield f"{place} has the wrong type"
    elif not _is_a(value, origin or hint):
        yield f"{place} has the wrong type"
    elif attrs.has(hint):
        for field in attrs.fields(hint):
            yield from _mistyped(getattr(value, field.name), field.type, f"{place}.{field.alias}".lstrip("."))
    elif origin is Mapping and inner[1] is not Any:
        for key, item in value.items():
            yield from _mistyped(item, inner[1], f"{place}.{key}")
    elif origin is Sequence or (origin is tuple and inner[-1] is ...):
        for item in value:
            yield from _mistyped(item, inner[0], f"an entry of {place}")


def _is_a(value: Any, kind: Any) -> bool:
    if kind in (int, float):
        # JSON has null for a number that is not finite.
        return type(value) in (int, float) or (value is None and kind is float)
    if kind in (Sequence, tuple):
        return isinstance(value, list | tuple)
    return isinstance(value, kind) if kind in (str, bool, Mapping, types.NoneType) or attrs.has(kind) else True


def _misshapen(result: Record) -> Iterator[str]:
    size, own = len(result.names), result.partitions
    if absent := [name for name in TERM_FIELDS if name not in result.columns]:
        yield f"the terms lack {quoted(absent[0])}"
    if any(values.shape != (size,) for values in result.columns.values()):
        yield "a term has a list in the place of a number"
    if result.joint and result.covariance.size != size * size:
        yield "the covariance does not match the terms"
    if own.n.ndim != 1 or own.estimate.shape != own.std_error.shape or own.estimate.shape != (len(own), size):
        yield "the partitions do not match the terms"
    if not 0 < result.level < 1:
        yield "the level is not between 0 and 1"
