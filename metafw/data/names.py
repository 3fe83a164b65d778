"""What a spec's names mean: the source's columns, and those that are predicted or derived from them."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs

from metafw.contracts.needs import Columns, Header, positions_of
from metafw.contracts.source import Expected, Source, Table
from metafw.data.expected import Expectation, expectation
from metafw.data.expressions import Expression
from metafw.data.predicted import Model, Prediction
from metafw.errors import OptionError

WHERE = "\0where"
_MOST_DERIVED, _MOST_CHARACTERS = 1_000, 100_000


@attrs.frozen(slots=False)
class Names:
    """The source's columns and its computed ones. `condition` is the id of an analysis's own `where`.

    A computed column's id is not a name that a header can have. It follows from the definition, so analyses that
    define a column alike share it, and those that give one name two meanings do not. `given` are the names as they
    stand once the source is harmonised, and `expected` is by id.
    """

    table: Table
    derived: Mapping[str, Expression]
    ids: Mapping[str, str]
    condition: str | None = None
    given: Mapping[str, str] = attrs.field(factory=dict)
    expected: Mapping[str, Expectation] = attrs.field(factory=dict)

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
        names = cls._harmonised(source, table, only)._computed(models or {}, source.derive, only)
        names = attrs.evolve(names, expected=dict(names._expected(source.expect)) if only is None else {})
        if source.where is None:
            return names
        where = names._resolved(Expression.of("source.where", source.where))
        return attrs.evolve(names, derived={**names.derived, WHERE: where})

    @classmethod
    def _harmonised(cls, source: Source, table: Table, only: Sequence[str] | None) -> "Names":
        names, harmonise = cls(table, {}, {name: name for name in table.columns}), source.harmonise
        if only is not None:
            harmonise, _ = derived_behind(harmonise, derived_behind(source.derive, only)[1])
        for name, text in harmonise.items():
            names = names._with(name, names._resolved(Expression.of(f"source.harmonise.{name}", text)), text)
        return attrs.evolve(names, given=names.ids)

    def _expected(self, expect: Mapping[str, Expected]) -> Iterator[tuple[str, Expectation]]:
        """Where a derived column has taken a given one's name, the given one is meant."""
        given = attrs.evolve(self, ids=self.given)
        for name, expected in expect.items():
            names = given if name in given.columns() else self
            yield names.id_of(name, f"source.expect.{name}"), expectation(name, expected)

    def _computed(self, models: Mapping[str, Model], derive: Mapping[str, str], only: Sequence[str] | None) -> "Names":
        names = attrs.evolve(self, ids=self.given)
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
        """A model reads the given columns, whatever this analysis has put in their place."""
        key, columns = f"source.predict.{name}", [use.column for use in model.uses]
        try:
            own = self._computed(model.models, model.derive, columns)
            inputs = {column: own.id_of(column, key) for column in columns}
        except OptionError as error:
            raise OptionError(key, f"its model cannot be used on these rows: {error.problem}") from error
        derived = {column: self.derived.get(column, attrs.evolve(one, key=key)) for column, one in own.derived.items()}
        prediction = Prediction(key, inputs=inputs, column=name, model=model)
        return attrs.evolve(self, derived=derived)._with(name, prediction, f"\0{model.name}")

    def _with(self, name: str, expression: Expression, definition: str) -> "Names":
        ids, column = dict(self.ids), _computed_id(name, expression, definition)
        for shadowed in positions_of(name, self._header):
            del ids[self._header[shadowed]]
        return attrs.evolve(self, derived={**self.derived, column: expression}, ids=ids | {name: column})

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
    for key, columns in (("source.harmonise", source.harmonise), ("source.derive", source.derive)):
        if len(columns) > _MOST_DERIVED:
            raise OptionError(key, f"there may be {_MOST_DERIVED:,} derived columns at most; {remedy}")
    if sum(map(len, source.harmonise.values())) > _MOST_CHARACTERS:
        raise OptionError("source.harmonise", f"it may have {_MOST_CHARACTERS:,} characters at most; {remedy}")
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
