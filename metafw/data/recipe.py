"""What to read from the source and how: the spec's names resolved to columns, before any row is read."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs

from metafw.contracts.needs import Columns, Header, Needs, Rule, Use, positions_of
from metafw.contracts.partitioner import Partitioner
from metafw.contracts.source import Scan, Source, Table
from metafw.data.expressions import Expression
from metafw.data.kinds import ColumnTypes, Kind
from metafw.data.predicted import Model, Prediction
from metafw.data.store import OWN_ROWS
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Mask

WHERE = "\0where"
_MOST_DERIVED, _MOST_CHARACTERS = 1_000, 100_000


@attrs.frozen(slots=False)
class Names:
    """The source's columns and its computed ones. `condition` is the id of an analysis's own `where`.

    A computed column's id is not a name that a header can have. It follows from the definition, so analyses that
    define a column alike share it, and those that give one name two meanings do not.
    """

    table: Table
    derived: Mapping[str, Expression]
    ids: Mapping[str, str]
    condition: str | None = None

    @classmethod
    def of(
        cls,
        source: Source,
        table: Table,
        only: Sequence[str] | None = None,
        models: Mapping[str, Model] | None = None,
    ) -> "Names":
        """With `only`, just the computed columns that those names need; the others' inputs may be absent.

        `models` are those of the source's `predict`, by column.
        """
        _check_size(source)
        names = cls._computed(table, models or {}, source.derive, only)
        if source.where is None:
            return names
        where = names._resolved(Expression.of("source.where", source.where))
        return attrs.evolve(names, derived={**names.derived, WHERE: where})

    @classmethod
    def _computed(
        cls, table: Table, models: Mapping[str, Model], derive: Mapping[str, str], only: Sequence[str] | None
    ) -> "Names":
        names = cls(table, {}, {name: name for name in table.columns})
        derive, wanted = (derive, list(models)) if only is None else derived_behind(derive, only)
        for name in (name for name in models if positions_of(name, wanted)):
            names = names._with_prediction(name, models[name])
        for name, text in derive.items():
            names = names._with(name, names._resolved(Expression.of(f"source.derive.{name}", text)), text)
        return names

    def with_condition(self, key: str, text: str) -> "Names":
        condition = self._resolved(Expression.of(key, text))
        column = _computed_id("where", condition, text)
        return attrs.evolve(self, derived={**self.derived, column: condition}, condition=column)

    def _with_prediction(self, name: str, model: Model) -> "Names":
        """A model reads the source's own columns, whatever this analysis has put in their place."""
        key, columns = f"source.predict.{name}", [use.column for use in model.uses]
        try:
            own = Names._computed(self.table, model.models, model.derive, columns)
            inputs = {column: own.id_of(column, key) for column in columns}
        except OptionError as error:
            raise OptionError(key, f"its model cannot be used on these rows: {error.problem}") from error
        derived = {**{column: attrs.evolve(one, key=key) for column, one in own.derived.items()}, **self.derived}
        prediction = Prediction(key, inputs=inputs, column=name, model=model)
        return attrs.evolve(self, derived=derived)._with(name, prediction, f"\0{model.name}")

    def _with(self, name: str, expression: Expression, definition: str) -> "Names":
        ids, column = dict(self.ids), _computed_id(name, expression, definition)
        for shadowed in positions_of(name, self._header):
            del ids[self._header[shadowed]]
        return Names(self.table, {**self.derived, column: expression}, ids | {name: column})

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

    `types` is empty until the columns have been sniffed. Rows that fail the `condition` are dealt to partitions like
    the others, and then left out. Where several analyses are `sharing` the pass, `needs` has the uses of all, by id.
    """

    needs: Needs
    partitioner: Partitioner | None
    ids: Mapping[str, str]
    derived: Mapping[str, Expression]
    condition: str | None = None
    types: ColumnTypes = attrs.field(factory=ColumnTypes)
    sharing: Sequence["Recipe"] = ()
    # Read if no other column is, since a frame without columns has no rows.
    spare: tuple[str, ...] = ()

    @classmethod
    def shared(cls, recipes: Sequence["Recipe"]) -> "Recipe":
        """Of recipes that have one source, and deal its rows alike."""
        if len(recipes) == 1:
            return recipes[0]
        first = recipes[0]
        uses = dict.fromkeys(Use(one.ids[use.column], "", use.role) for one in recipes for use in one.needs.uses)
        return attrs.evolve(
            first,
            needs=Needs(uses=tuple(uses)),
            ids={use.column: use.column for use in uses} | {name: first.ids[name] for name in first._by_names},
            derived={name: one for recipe in recipes for name, one in recipe.derived.items()},
            condition=None,
            sharing=recipes,
        )

    def deals_like(self, other: "Recipe") -> bool:
        return (self.partitioner, self.by) == (other.partitioner, other.by)

    @cached_property
    def views(self) -> list["Recipe"]:
        return [attrs.evolve(own, types=self.types) for own in self.sharing] or [self]

    @cached_property
    def places(self) -> list[dict[tuple[str, str], int]]:
        """For each view, its slots' positions among the stored columns. Numbers and keys are stored once for all."""
        stored: dict[tuple[str | int, ...], int] = {}
        places = []
        for k, view in enumerate(self.views):
            held: dict[tuple[str, str], tuple[str | int, ...]] = {
                (form, name): (form, name, k) if form == "category" else (form, view.ids[use.column])
                for (form, name), use in view.slots.items()
            }
            held |= {OWN_ROWS: (k,)} if self.sharing else {}
            places.append({slot: stored.setdefault(column, len(stored)) for slot, column in held.items()})
        return places

    @property
    def width(self) -> int:
        """The columns of the widest analysis."""
        return max(len(view.slots) for view in self.views)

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
        return cls(
            needs=attrs.evolve(needs, uses=tuple(uses)),
            partitioner=partitioner,
            ids=ids,
            derived=needed_for([*ids.values(), WHERE, names.condition or WHERE], names.derived),
            condition=names.condition,
            spare=tuple(names.table.columns[:1]),
        )

    @cached_property
    def predictions(self) -> dict[str, Prediction]:
        return {name: one for name, one in self.derived.items() if isinstance(one, Prediction)}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The source columns that are read."""
        predictors = (column for one in self.predictions.values() for column in one.inputs.values())
        return tuple(dict.fromkeys([*self._sources([*self.ids.values(), *predictors]), *self.typed]))

    @cached_property
    def inputs(self) -> frozenset[str]:
        """The source columns that SQL reads."""
        return frozenset(self._sources([*self._inputs(textual=True), *self._inputs(textual=False)]))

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
        for one in (one for name, one in self.derived.items() if name not in self.predictions):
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
        columns = self.columns or self.spare
        return Scan(columns, frozenset(numeric - verbatim), labels=frozenset(columns).difference(self.typed))

    @cached_property
    def by(self) -> tuple[str, ...]:
        """The columns that the partitioner reads."""
        return tuple(self.ids[name] for name in self._by_names)

    @property
    def _by_names(self) -> list[str]:
        return [name for names in self.partitioner.columns().values() for name in names] if self.partitioner else []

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
        users = [(self.ids, self.needs.uses), *((one.inputs, one.model.uses) for one in self.predictions.values())]
        return self._sources(ids[use.column] for ids, uses in users for use in uses if use.role in roles)

    def _sources(self, columns: Iterable[str]) -> Iterator[str]:
        return (column for column in columns if column not in self.derived)


def needed_for(columns: Iterable[str], derived: Mapping[str, Expression]) -> dict[str, Expression]:
    """The computed columns among these ids and behind them, in order."""
    needed = set(columns)
    for name, expression in reversed(list(derived.items())):
        needed |= set(expression.inputs.values()) if name in needed else set()
    return {name: expression for name, expression in derived.items() if name in needed}


def _computed_id(name: str, expression: Expression, definition: str) -> str:
    meaning = ascii((definition, sorted(expression.inputs.items())))
    return f"\0={name}\0{hashlib.sha256(meaning.encode()).hexdigest()[:16]}"


def name_of(column: str) -> str:
    """The name in an id."""
    return column.removeprefix("\0=").partition("\0")[0]


def _check_size(source: Source) -> None:
    remedy = "compute some of the columns beforehand"
    if len(source.derive) > _MOST_DERIVED:
        raise OptionError("source.derive", f"there may be {_MOST_DERIVED:,} derived columns at most; {remedy}")
    if sum(map(len, [*source.derive.values(), source.where or ""])) > _MOST_CHARACTERS:
        raise OptionError("source.derive", f"with where, it may have {_MOST_CHARACTERS:,} characters at most; {remedy}")


def derived_behind(derive: Mapping[str, str], names: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """The derived columns behind these names, and every name on the way."""
    wanted, needed = list(names), {}
    for name, text in reversed(list(derive.items())):
        if positions_of(name, wanted):
            needed[name] = text
            wanted = list(dict.fromkeys([*wanted, *Expression.of(f"source.derive.{name}", text).program.columns]))
    return dict(reversed(needed.items())), wanted


def _not_negative(weights: Floats) -> Mask:
    return weights >= 0
