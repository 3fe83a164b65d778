"""What a mapper asks of the data, and what the data turns out to hold."""

import functools
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import attrs

from metafw.errors import OptionError, quoted, suggestion
from metafw.foundation.arrays import Mask

Role = Literal["any", "number", "category", "key"]
# A header cannot have this, so it keeps the name of a `what_if` apart.
WHAT_IF = "\0"
# The first release did not write these fields of a schema.
_LATER = ("by_margins", "constants", "derived")


def same_name(a: str, b: str) -> bool:
    return _plain(a) == _plain(b)


@functools.lru_cache(maxsize=2**16)
def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


class Header(tuple[str, ...]):
    """Names in order, indexed so that `positions_of` takes no longer in a wide header than in a narrow one."""

    @functools.cached_property
    def _exact(self) -> Mapping[str, list[int]]:
        return _indexed(self)

    @functools.cached_property
    def _loose(self) -> Mapping[str, list[int]]:
        return _indexed(map(_plain, self))


def _indexed(names: Iterable[str]) -> dict[str, list[int]]:
    index: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        index.setdefault(name, []).append(position)
    return index


def _as_header(names: Iterable[str]) -> Header:
    return names if isinstance(names, Header) else Header(names)


def positions_of(name: str, header: Sequence[str]) -> list[int]:
    """Where a header has this name: exactly, or else ignoring case and padding."""
    header = _as_header(header)
    return list(header._exact.get(name) or header._loose.get(_plain(name), []))


@attrs.frozen
class Columns:
    """The source's named columns. `reserved` are those that the partitioner reads.

    `derived` has the columns that each derived one is computed from. `at_site`, the rows are one site's, and a
    category's labels would have to be agreed with the others. An `uneven` source may have columns that are not
    among the `names`, in other files or at other sites. A `masked` site's sums are seen only in totals.
    """

    source: str
    names: tuple[str, ...] = attrs.field(converter=_as_header)
    reserved: tuple[str, ...] = ()
    derived: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    at_site: bool = attrs.field(default=False, kw_only=True)
    uneven: bool = attrs.field(default=False, kw_only=True)
    masked: bool = attrs.field(default=False, kw_only=True)

    def __contains__(self, name: str) -> bool:
        return bool(positions_of(name, self.names))

    def require(self, name: str, option: str) -> str:
        """The column's name as the source spells it."""
        if found := positions_of(name, self.names):
            return self.names[found[0]]
        raise OptionError(option, f"no column {quoted(name)} in {self.source}{suggestion(name, self.names)}")

    def others(self, taken: Iterable[str], exclude: Iterable[str]) -> tuple[str, ...]:
        """The default predictors: every column that has no other part to play."""
        unwanted = {self.require(name, "exclude") for name in exclude}
        unwanted |= {self.names[at] for name in (*taken, *self.reserved) for at in positions_of(name, self.names)}
        return Header(name for name in dict.fromkeys(self.names) if name not in unwanted)


@attrs.frozen
class Use:
    """A column that a mapper reads; `option` is the spec key that named it.

    `any` becomes a category if the column is text and a number otherwise. A `key` is only compared for equality,
    so it may have millions of values. A row that lacks a `required` value is dropped. With an `alias` the partition
    holds it under that name, so that one column can be a number in one place and a category in another. A `spare`
    column may be missing, and has no say in which rows are used.
    """

    column: str
    option: str
    role: Role = "any"
    required: bool = True
    alias: str | None = None
    spare: bool = False

    @property
    def name(self) -> str:
        return self.alias or self.column


def what_if(name: str, cause: str, value: str | None) -> str:
    """The name of the numbers that a derived column would have at this value of the cause; with None, of its slope.

    The values are a category's levels, or else "0" and "1". A derived category is given as its codes.
    """
    return f"{name} by {cause}" + WHAT_IF + ("" if value is None else f"={value}")


@attrs.frozen
class Rule:
    """A condition on numeric columns that every used row must meet. `holds` gets one array per column."""

    columns: tuple[str, ...]
    holds: Callable[..., Mask]
    problem: str


@attrs.frozen(kw_only=True)
class Needs:
    """A row is used if it has every required value and, where some uses are optional, one of those.

    `weights` and `cluster` are read without being listed in `uses`. `predictors`, each a product of columns, is
    handed back in the `Schema`. With `dummies` a category among them gets a term per level, so one that looks like
    an identifier is refused. Unless a weight `repeats` its row, counts of rows ignore it. A row that fails one of the
    `filters` is dropped, with its `problem` as the cause. `by_margins` codes interactions as R does. `gaps` names
    further predictors, each handed back only if its optional column has a gap; a gap then counts as a value.
    For each column in `what_ifs`, a partition holds the `what_if` of those uses that are derived from it. `derived`
    is handed back in the `Schema`. A cluster that `may_span` partitions can do so under a reducer that pools.
    A partition `may_lack` some spare columns altogether; where it has one, the mapper drops the rows that do not.
    The mapper's answers hide the small cells of the `suppressed` columns, so a site need not refuse those.
    """

    uses: tuple[Use, ...]
    rules: tuple[Rule, ...] = ()
    filters: tuple[Rule, ...] = ()
    by_margins: bool = False
    weights: str | None = None
    repeats: bool = True
    cluster: str | None = None
    may_span: bool = False
    may_lack: tuple[str, ...] = ()
    predictors: tuple[tuple[str, ...], ...] = ()
    gaps: Mapping[str, str] = attrs.field(factory=dict)
    dummies: bool = False
    levels: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    max_levels: Mapping[str, int] = attrs.field(factory=dict)
    what_ifs: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    derived: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    suppressed: tuple[str, ...] = ()


@attrs.frozen(eq=False)
class Schema:
    """The used columns, as one pass over the whole source found them.

    It says nothing of the rows, so it is the same at every site, except for the `constants` of a mapper that `Surveys`.
    """

    predictors: tuple[tuple[str, ...], ...]
    numeric: frozenset[str]
    levels: Mapping[str, tuple[str, ...]]
    by_margins: bool = False
    constants: Mapping[str, Sequence[float]] = attrs.field(factory=dict)
    derived: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    # The column of the rows' weights, for a reducer's questions. It does not leave the partitions.
    weights: str | None = None

    def to_json(self) -> dict[str, Any]:
        levels = {name: list(levels) for name, levels in self.levels.items()}
        return {
            "predictors": [list(parts) for parts in self.predictors],
            "numeric": sorted(self.numeric),
            "levels": levels,
            **{name: value for name in _LATER if (value := getattr(self, name))},
        }

    @classmethod
    def from_json(cls, document: Mapping[str, Any]) -> "Schema":
        levels = {name: tuple(levels) for name, levels in document["levels"].items()}
        later = {name: document[name] for name in _LATER if name in document}
        return cls(tuple(map(tuple, document["predictors"])), frozenset(document["numeric"]), levels, **later)
