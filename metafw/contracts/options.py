"""How a plugin declares its options: one frozen attrs class, which also yields its help and JSON Schema."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self, TypedDict, TypeVar, Unpack, cast, dataclass_transform

import attrs

from metafw.contracts.tables import Section
from metafw.errors import OptionError

T = TypeVar("T")


@attrs.frozen
class Bounds:
    minimum: float | None = None
    maximum: float | None = None
    above: float | None = None
    below: float | None = None

    def fault(self, value: float) -> str | None:
        limits = [
            (self.minimum, "at least", lambda limit: value >= limit),
            (self.maximum, "at most", lambda limit: value <= limit),
            (self.above, "above", lambda limit: value > limit),
            (self.below, "below", lambda limit: value < limit),
        ]
        for limit, words, holds in limits:
            if limit is not None and not holds(limit):  # type: ignore[no-untyped-call]
                return f"must be {words} {limit:,}, not {value:,}"
        return None


class _Limits(TypedDict, total=False):
    """What an option's value may be, and what may be done with two fits that differ in it."""

    minimum: float
    maximum: float
    above: float
    below: float
    compared: bool | str


def option(help: str, *, default: Any = attrs.NOTHING, secret: bool = False, **bounds: Unpack[_Limits]) -> Any:
    """Declare a spec key. Without a default it is required.

    Bounds (`minimum`, `maximum`, `above`, `below`) apply to every number in the value. A `secret` value is left
    out of results. Two fits get a likelihood-ratio test only if they agree in each option that is `compared`; one
    that names columns, or leaves the likelihood as it is, need not be. A sentence there says why a fit that has the
    option set gets no such test.
    """
    numbers: dict[str, Any] = dict(bounds)
    compared = numbers.pop("compared", True)
    metadata = {"help": help, "bounds": Bounds(**numbers), "secret": secret, "compared": compared}
    if isinstance(default, dict):
        return attrs.field(factory=default.copy, metadata=metadata)
    return attrs.field(default=default, metadata=metadata)


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(option,))
def plugin(cls: type[T]) -> type[T]:
    """Make a class's `option` fields the keys of its block in a spec."""
    define: Callable[[type[T]], type[T]] = attrs.frozen(kw_only=True, slots=False)
    return define(cls)


@plugin
class Plugin:
    """What every source, partitioner, mapper, reducer and executor has in common."""

    kind: ClassVar[str]
    __attrs_attrs__: ClassVar[Any]

    def problems(self) -> Iterator[OptionError]:
        """Faults that involve more than one option. Types and bounds have been checked already."""
        return iter(())

    def replacing(self, **options: Any) -> Self:
        """The same plugin with other values for some options."""
        return cast(Self, attrs.evolve(cast(Any, self), **options))

    @classmethod
    def sections(cls, result: Any) -> Iterator[Section]:
        """Figures for the report, from what a mapper or reducer has put in the result's `details`."""
        return iter(())

    @classmethod
    def more_help(cls) -> Iterator[str]:
        """Lines that `metafw plugins KIND` prints below the options."""
        return iter(())
