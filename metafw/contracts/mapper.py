"""Mappers: what is computed on one partition."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import attrs

from metafw.contracts.capabilities import Capable
from metafw.contracts.exposure import Over
from metafw.contracts.needs import Columns, Needs, Schema
from metafw.contracts.options import Plugin, plugin
from metafw.contracts.rounds import Question
from metafw.contracts.summary import Summary
from metafw.foundation.arrays import Floats, Indices, Keys

Data = TypeVar("Data")


@attrs.frozen(eq=False, kw_only=True)
class Layout:
    """The terms, which are the same in every partition.

    `absorb[i, j]` is how much term i moves when column j is shifted by one; see `Basis`. `unpenalised` terms are
    kept by every selection. `standardized` terms are reported per standard deviation.

    A `redundant` term may be collinear by design: with some of the terms that it names, whose reference it then is, or
    with what the model absorbs if it names none. It then gets a note, in the place of a warning and an empty row.
    """

    terms: tuple[str, ...]
    absorb: Floats | None = None
    unpenalised: tuple[int, ...] = ()
    standardized: tuple[int, ...] = ()
    redundant: Mapping[int, Sequence[int]] = attrs.field(factory=dict)

    @property
    def references(self) -> tuple[int, ...]:
        """Of collinear terms, these are left out sooner than any others."""
        return tuple(term for term, others in self.redundant.items() if others)


class Partition(Protocol):
    """The used rows of one partition, in the source's order. The arrays must not be changed."""

    @property
    def name(self) -> str: ...

    @property
    def rows(self) -> int: ...

    @property
    def schema(self) -> Schema: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def wanted(self) -> frozenset[str]:
        """The reducer's `needs`, so that a fit can skip what nobody will read."""

    def numbers(self, column: str) -> Floats:
        """A numeric column; NaN where an optional value is missing."""

    def codes(self, column: str) -> Indices:
        """Positions in `schema.levels[column]`; -1 where an optional value is missing."""

    def keys(self, column: str) -> Keys: ...


@plugin
class Mapper(Plugin, Capable, Generic[Data]):
    """What to read, the terms, and a partition's own fit. Anything more is a `Capability`.

    Methods may be called from several threads at once. For a site's guards, `reveals` says which rows stand behind
    a summary's "estimate" and each of its `notes`, and each of an evaluation's `sums` and `maxima`. A class adds to
    those of its bases, and a name may have a `*`.
    """

    questions: ClassVar[tuple[type[Question[Any]], ...]] = ()
    reveals: ClassVar[Mapping[str, Over]] = {}
    default_reducer: ClassVar[str] = "fixed_effects"
    default_partitioner: ClassVar[Mapping[str, Any]] = {"kind": "random"}

    @abstractmethod
    def needs(self, columns: Columns) -> Needs:
        """What to read."""

    @abstractmethod
    def layout(self, schema: Schema) -> Layout: ...

    @abstractmethod
    def prepare(self, partition: Partition) -> Data:
        """The partition in the form that `fit` and the rounds read. It is kept between rounds if it fits."""

    @abstractmethod
    def fit(self, data: Data) -> Summary:
        """The partition's own answer. A partition that has none gets a status, and does not raise."""

    def working_bytes(self, layout: Layout, columns: int) -> int:
        """About how much memory a fit takes per row, beyond the stored columns."""
        return 64
