"""What to read from the source and how: the spec's names resolved to columns, before any row is read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs

from metafw.contracts.needs import Columns, Header, Needs, Rule, Use, positions_of
from metafw.contracts.partitioner import Partitioner
from metafw.contracts.source import Scan, Source, Table
from metafw.data.expressions import Expression
from metafw.data.kinds import ColumnTypes, Kind
from metafw.data.store import OWN_ROWS
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Mask

WHERE = "\0where"
_MOST_DERIVED, _MOST_CHARACTERS = 1_000, 100_000


@attrs.frozen(slots=False)
class Names:
    """The source's columns and its derived ones. A derived column's id is not a name that a header can have."""

    table: Table
    derived: Mapping[str, Expression]
    ids: Mapping[str, str]

    @classmethod
    def of(cls, source: Source, table: Table, only: Sequence[str] | None = None) -> "Names":
        """With `only`, just the derived columns that those names need; the others' inputs may be absent."""
        _check_size(source)
        names = cls(table, {}, {name: name for name in table.columns})
        for name, text in (source.derive if only is None else _needed(source.derive, only)).items():
            names = names._with(name, names._resolved(Expression.of(f"source.derive.{name}", text)))
        if source.where is None:
            return names
        return cls(
            table, {**names.derived, WHERE: names._resolved(Expression.of("source.where", source.where))}, names.ids
        )

    def _with(self, name: str, expression: Expression) -> "Names":
        ids = dict(self.ids)
        for shadowed in positions_of(name, self._header):
            del ids[self._header[shadowed]]
        return Names(self.table, {**self.derived, f"\0={name}": expression}, ids | {name: f"\0={name}"})

    @cached_property
    def _header(self) -> Header:
        return Header(self.ids)

    def columns(self, reserved: Iterable[str] = ()) -> Columns:
        return Columns(self.table.name, self._header, tuple(reserved))

    def id_of(self, name: str, option: str) -> str:
        return self.ids[self.columns().require(name, option)]

    def _resolved(self, expression: Expression) -> Expression:
        roots = expression.program.columns
        return attrs.evolve(expression, inputs={root: self.id_of(root, expression.key) for root in roots})


@attrs.frozen(slots=False)
class Recipe:
    """`ids` gives the column behind each name that the mapper or the partitioner uses.

    `types` is empty until the columns have been sniffed. Where several analyses share the pass, `sharing` has the
    needs of each, and `needs` the uses of all.
    """

    needs: Needs
    partitioner: Partitioner | None
    ids: Mapping[str, str]
    derived: Mapping[str, Expression]
    types: ColumnTypes = attrs.field(factory=ColumnTypes)
    sharing: Sequence[Needs] = ()
    # Read if no other column is, since a frame without columns has no rows.
    spare: tuple[str, ...] = ()

    @classmethod
    def shared(cls, recipes: Sequence["Recipe"]) -> "Recipe":
        """Of recipes that have one source and one partitioner."""
        if len(recipes) == 1:
            return recipes[0]
        if sum(bool(recipe.needs.what_ifs) for recipe in recipes) > 1:
            raise OptionError("effects", "of the analyses that share a pass, only one can follow derived columns")
        return attrs.evolve(
            recipes[0],
            needs=Needs(uses=tuple(use for recipe in recipes for use in recipe.needs.uses)),
            ids={name: column for recipe in recipes for name, column in recipe.ids.items()},
            derived={name: one for recipe in recipes for name, one in recipe.derived.items()},
            sharing=[recipe.needs for recipe in recipes],
        )

    @property
    def views(self) -> list["Recipe"]:
        return [attrs.evolve(self, needs=needs, sharing=()) for needs in self.sharing] or [self]

    @cached_property
    def places(self) -> list[dict[tuple[str, str], int]]:
        """For each view, its slots' positions among the stored columns. Numbers and keys are stored once for all."""
        stored: dict[tuple[str, str, int], int] = {}
        return [
            {
                (form, name): stored.setdefault((form, name, 0 if form in ("number", "key") else k), len(stored))
                for form, name in [*view.slots, *[OWN_ROWS] * bool(self.sharing)]
            }
            for k, view in enumerate(self.views)
        ]

    @classmethod
    def of(cls, names: Names, needs: Needs, partitioner: Partitioner | None) -> "Recipe":
        uses = [*needs.uses, *([Use(needs.cluster, "cluster", "key")] if needs.cluster else [])]
        if needs.weights:
            uses.append(Use(needs.weights, "weights", "number"))
            rule = Rule((needs.weights,), _not_negative, "a weight cannot be negative")
            needs = attrs.evolve(needs, rules=(rule, *needs.rules))
        ids = {use.column: names.id_of(use.column, f"mapper.{use.option}") for use in uses}
        for option, columns in partitioner.columns().items() if partitioner else ():
            ids |= {column: names.id_of(column, f"partitioner.{option}") for column in columns}
        needed = {*ids.values(), WHERE}
        for name, expression in reversed(list(names.derived.items())):
            needed |= set(expression.inputs.values()) if name in needed else set()
        derived = {name: expression for name, expression in names.derived.items() if name in needed}
        needs, spare = attrs.evolve(needs, uses=tuple(uses)), tuple(names.table.columns[:1])
        return cls(needs=needs, partitioner=partitioner, ids=ids, derived=derived, spare=spare)

    @cached_property
    def inputs(self) -> frozenset[str]:
        """The source columns that expressions read."""
        return frozenset(self._sources(name for one in self.derived.values() for name in one.inputs.values()))

    @cached_property
    def held(self) -> tuple[int, int]:
        """How many computed columns are in memory at once: plain ones, and those that may be lengthened text."""
        long: set[str] = set()
        for name, one in self.derived.items():
            if one.program.lengthens or not long.isdisjoint(one.inputs.values()):
                long.add(name)
        plain, lengthened = (
            len(names) + max((self.derived[name].program.most_held for name in names), default=0)
            for names in (self.derived.keys() - long, long)
        )
        return plain, lengthened

    @cached_property
    def typed(self) -> tuple[str, ...]:
        """The source columns that need a kind."""
        return tuple(dict.fromkeys([*self._used_as("any", "number"), *sorted(self.inputs)]))

    @cached_property
    def _numbers(self) -> frozenset[str]:
        return frozenset(self._used_as("number"))

    @cached_property
    def _textual(self) -> frozenset[str]:
        return frozenset(self._inputs(textual=True))

    @cached_property
    def _only_textual(self) -> frozenset[str]:
        return self._textual.difference(self._inputs(textual=False), self._used_as("any", "number"))

    def _inputs(self, *, textual: bool) -> Iterator[str]:
        for one in self.derived.values():
            yield from (name for root, name in one.inputs.items() if (root in one.textual) == textual)

    def kind(self, column: str) -> Kind:
        kind = self.types.census[column].kind
        if kind == "number" and column in self._only_textual:
            return "text"
        return "number" if kind == "text" and column in self._numbers else kind

    def scan(self) -> Scan:
        """Columns that are labels, or that hold ids too long for a double, are read as they were written."""
        verbatim = {*self._used_as("category", "key"), *self.by, *self._textual}
        census = self.types.census
        numeric = {name for name, one in census.items() if one.kind == "number" and not one.long_ids}
        columns = tuple(dict.fromkeys([*self._sources(self.ids.values()), *self.typed])) or self.spare
        return Scan(columns, frozenset(numeric - verbatim), labels=frozenset(columns).difference(self.typed))

    @cached_property
    def by(self) -> tuple[str, ...]:
        """The columns that the partitioner reads."""
        named = self.partitioner.columns().values() if self.partitioner else ()
        return tuple(self.ids[name] for names in named for name in names)

    def form(self, use: Use) -> str:
        """How the use is stored: as a number, a category or a key."""
        column = self.ids[use.column]
        if use.role != "any":
            return use.role
        is_text = column in self.types.derived_text if column in self.derived else self.kind(column) == "text"
        return "category" if is_text else "number"

    @cached_property
    def slots(self) -> dict[tuple[str, str], Use]:
        """The stored columns, by form and name."""
        slots: dict[tuple[str, str], Use] = {}
        for use in sorted(self.needs.uses, key=lambda use: not use.required):
            slots.setdefault((self.form(use), use.name), use)
        return slots

    def _used_as(self, *roles: str) -> Iterator[str]:
        return self._sources(self.ids[use.column] for use in self.needs.uses if use.role in roles)

    def _sources(self, columns: Iterable[str]) -> Iterator[str]:
        return (column for column in columns if column not in self.derived)


def _check_size(source: Source) -> None:
    remedy = "compute some of the columns beforehand"
    if len(source.derive) > _MOST_DERIVED:
        raise OptionError("source.derive", f"there may be {_MOST_DERIVED:,} derived columns at most; {remedy}")
    if sum(map(len, [*source.derive.values(), source.where or ""])) > _MOST_CHARACTERS:
        raise OptionError("source.derive", f"with where, it may have {_MOST_CHARACTERS:,} characters at most; {remedy}")


def _needed(derive: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    wanted, needed = list(names), {}
    for name, text in reversed(list(derive.items())):
        if positions_of(name, wanted):
            needed[name] = text
            wanted = list(dict.fromkeys([*wanted, *Expression.of(f"source.derive.{name}", text).program.columns]))
    return dict(reversed(needed.items()))


def _not_negative(weights: Floats) -> Mask:
    return weights >= 0
