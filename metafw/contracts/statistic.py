"""Statistics: records whose fields declare how they merge. `+`, the JSON form and the change of basis follow."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar, cast

import attrs
import numpy as np
from numpy.typing import NDArray

from metafw import kernels
from metafw.contracts.exposure import Over
from metafw.numerics.basis import Jacobian, congruent

__all__ = ["key", "keyed", "largest", "merged_by", "rules_of", "statistic", "summed", "through"]

T = TypeVar("T")
Combine = Callable[[Any, Any], Any]


@attrs.frozen
class Merge:
    """How a field merges. A `key` names the rows of the `keyed` fields. `terms` is how many axes run over the terms."""

    combine: Combine
    part: Literal["whole", "key", "keyed"] = "whole"
    terms: int = 0

    @property
    def adds(self) -> bool:
        return self.combine is _plus


def _field(rule: Merge, over: Over | None, default: Any) -> Any:
    default = attrs.Factory(default.copy) if isinstance(default, dict) else default
    return attrs.field(default=default, metadata={Merge: rule, Over: over})


def _plus(a: Any, b: Any) -> Any:
    return a + b


def summed(over: Over | None = None, *, terms: int = 0, default: Any = attrs.NOTHING) -> Any:
    """Numbers, arrays or other statistics that add up. With `terms` it is a vector or matrix like a score or S."""
    return _field(Merge(_plus, terms=terms), over, default)


def largest(over: Over | None = None, *, default: Any = attrs.NOTHING) -> Any:
    """Element by element. A flag is true if it is in any partition."""
    return _field(Merge(np.maximum), over, default)


def merged_by(combine: Combine, over: Over | None = None, *, default: Any = attrs.NOTHING) -> Any:
    """Any other associative rule, such as `np.minimum`, or `min` for a setting that all partitions share."""
    return _field(Merge(combine), over, default)


def key(over: Over | None = None) -> Any:
    """An array of distinct values in rising order. A record has at most one."""
    return _field(Merge(_plus, "key"), over, attrs.NOTHING)


def keyed(combine: np.ufunc = np.add, *, over: Over | None = None) -> Any:
    """An array with a row for each `key`. The rows of equal keys are combined."""
    return _field(Merge(combine, "keyed"), over, attrs.NOTHING)


def rules_of(cls: type) -> dict[str, Merge]:
    """Empty for a record that merges by an `__add__` of its own."""
    return {field.name: field.metadata[Merge] for field in attrs.fields(cls) if Merge in field.metadata}


def _statistic(cls: Any = None, /, *, kw_only: bool = False) -> Any:
    """Make a frozen record that merges field by field.

    A rule applies to each item of a tuple and to each name of a mapping, and gives None if either side is None. Where
    fields depend on each other, a method `aligned(other)` may first put a record on the footing of both, and a method
    `reduced()` may then make the merged one smaller. A site sends a field only if it says what it is `Over`.
    """

    def define(plain: Any) -> Any:
        record = attrs.frozen(eq=False, kw_only=kw_only)(plain)
        rules = rules_of(record)
        if undeclared := [field.name for field in attrs.fields(record) if field.name not in rules]:
            raise TypeError(f"{record.__name__}.{undeclared[0]} must say how it merges, as in `= summed()`")
        parts = [rule.part for rule in rules.values()]
        if parts.count("key") != ("keyed" in parts):
            raise TypeError(f"{record.__name__} must have one key() if it has keyed() fields, and otherwise none")
        record.__add__ = _addition(record, rules)
        return record

    return define if cls is None else define(cls)


# Type checkers must know the record for an attrs class, or they would refuse `attrs.evolve` of it.
if TYPE_CHECKING:
    from attrs import frozen as statistic
else:
    statistic = _statistic


def _addition(cls: Any, rules: Mapping[str, Merge]) -> Combine:
    whole, keys, by_key = (
        {name: rule.combine for name, rule in rules.items() if rule.part == part} for part in ("whole", "key", "keyed")
    )

    def add(a: Any, b: Any) -> Any:
        if hasattr(cls, "aligned"):
            a, b = a.aligned(b), b.aligned(a)
        fields = {name: _lifted(combine, getattr(a, name), getattr(b, name)) for name, combine in whole.items()}
        for name in keys:
            ours, theirs = ([getattr(own, field) for field in (name, *by_key)] for own in (a, b))
            fields |= zip((name, *by_key), _joined(ours, theirs, by_key.values()), strict=True)
        return cls(**fields).reduced() if hasattr(cls, "reduced") else cls(**fields)

    return add


def _lifted(combine: Combine, a: Any, b: Any) -> Any:
    if a is None or b is None:
        return None
    if isinstance(a, tuple):
        return tuple(_lifted(combine, *pair) for pair in zip(a, b, strict=True))
    if isinstance(a, Mapping):
        return {**a, **b, **{name: _lifted(combine, a[name], b[name]) for name in a if name in b}}
    merged = combine(a, b)
    return merged.item() if isinstance(merged, np.generic) and not isinstance(a, np.generic) else merged


def _joined(ours: list[NDArray[Any]], theirs: list[NDArray[Any]], rules: Iterable[Any]) -> Iterable[NDArray[Any]]:
    """Each list is the keys, and then the fields that have a row for each."""
    if list(rules) == [np.add, np.add] and all(own.ndim == 1 and own.dtype == float for own in (*ours, *theirs)):
        return list(kernels.merge_atoms(*map(np.ascontiguousarray, (*ours, *theirs))))
    keys, *fields = map(np.concatenate, zip(ours, theirs, strict=True))
    order = np.argsort(keys, kind="stable")
    repeated = np.flatnonzero(keys[order][1:] == keys[order][:-1])
    kept, first, second = np.delete(order, repeated + 1), order[repeated], order[repeated + 1]
    for rule, own in zip(rules, fields, strict=True):
        own[first] = rule(own.take(first, 0), own.take(second, 0))
    return [own.take(kept, 0) for own in (keys, *fields)]


def through(record: T, jacobian: Jacobian) -> T:
    """The same statistic for a parameter b, where θ = jacobian @ b."""
    changed = {
        name: own @ jacobian if rule.terms == 1 else congruent(own, jacobian)
        for name, rule in rules_of(record.__class__).items()
        if rule.terms and (own := getattr(record, name)) is not None
    }
    return cast(T, attrs.evolve(cast(Any, record), **changed))
