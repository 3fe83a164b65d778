"""What to read from the source and how: the spec's names resolved to columns, before any row is read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs

from metafw.contracts.needs import Needs, Rule, Use
from metafw.contracts.partitioner import Partitioner
from metafw.contracts.source import Scan
from metafw.data.expected import Between, Expectation
from metafw.data.expressions import Expression
from metafw.data.kinds import ColumnTypes, Kind
from metafw.data.names import WHERE, Names, needed_for
from metafw.data.predicted import Prediction
from metafw.data.store import OWN_ROWS
from metafw.foundation.arrays import Floats, Mask

__all__ = ["WHERE", "Names", "Recipe", "needed_for"]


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
    expected: Mapping[str, Expectation] = attrs.field(factory=dict)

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
            expected={name: one for recipe in recipes for name, one in recipe.expected.items()},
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
            derived=needed_for([*ids.values(), *names.expected, WHERE, names.condition or WHERE], names.derived),
            condition=names.condition,
            spare=tuple(names.table.columns[:1]),
            expected=names.expected,
        )

    @cached_property
    def predictions(self) -> dict[str, Prediction]:
        return {name: one for name, one in self.derived.items() if isinstance(one, Prediction)}

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The source columns that are read."""
        predictors = (column for one in self.predictions.values() for column in one.inputs.values())
        return tuple(dict.fromkeys([*self._sources([*self.ids.values(), *predictors, *self.expected]), *self.typed]))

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
        return tuple(dict.fromkeys([*self._used_as("any", "number"), *sorted(self.inputs), *self._bounded]))

    @property
    def _bounded(self) -> Iterator[str]:
        return self._sources(name for name, one in self.expected.items() if isinstance(one, Between))

    @cached_property
    def _numbers(self) -> frozenset[str]:
        return frozenset([*self._used_as("number"), *self._bounded])

    @cached_property
    def _textual(self) -> frozenset[str]:
        return frozenset(self._inputs(textual=True))

    @cached_property
    def _only_textual(self) -> frozenset[str]:
        return self._textual.difference(self._inputs(textual=False), self._used_as("any", "number"), self._bounded)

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
        labels = frozenset(columns).difference(self.typed)
        return Scan(columns, frozenset(numeric - verbatim), labels=labels, optional=self._optional)

    @cached_property
    def _optional(self) -> frozenset[str]:
        """The source columns that every analysis that reads them can do without."""
        views = self.sharing or [self]
        spared = [{view.ids[name] for name in view.needs.may_lack} - view.inputs for view in views]
        needed = (set(view.columns) - own for view, own in zip(views, spared, strict=True))
        return frozenset(self.columns).difference(*needed)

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


def _not_negative(weights: Floats) -> Mask:
    return weights >= 0
