"""One frame of a share: typed, with its derived columns, and cut down by `where`."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from metafw import kernels
from metafw.contracts.source import Share
from metafw.data import doubts
from metafw.data.expressions import Expression, room_for_text
from metafw.data.kinds import LARGEST_EXACT, Kind, Misfit, Mistyped, as_doubles, as_kind, as_text, is_plain_number
from metafw.data.labels import binary_as_text, keys_of, labels_of
from metafw.data.recipe import WHERE, Recipe
from metafw.data.sql.lengths import text_bytes
from metafw.data.sql.operands import as_written
from metafw.data.value_labels import Mislabelled, ValueLabels, Word
from metafw.errors import OptionError, first_line, quoted
from metafw.foundation.arrays import Floats, Indices, Keys
from metafw.foundation.cautions import Caution
from metafw.text import composed

TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_DERIVED_BYTES = 2**29


class Unevaluated(Mistyped):
    """An expression failed, perhaps because of a column's kind. The first argument after the message is its key."""

    def __init__(self, columns: tuple[str, ...], message: str, key: str) -> None:
        super().__init__(columns, message)
        self.args, self.key = (columns, message, key), key

    def misfit(self) -> Misfit:
        return Misfit(self.columns, OptionError(self.key, str(self)))


def value_labels(recipe: Recipe, share: Share) -> dict[str, ValueLabels]:
    columns = (name for name in dict.fromkeys([*recipe.ids.values(), *recipe.typed]) if name not in recipe.derived)
    return {name: ValueLabels(stored) for name in columns if (stored := share.value_labels(name))}


def in_slices(recipe: Recipe, frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The same rows, few enough at a time for all that is derived from them to fit in memory."""
    for frame in frames:
        if not (recipe.derived and frame.height):
            yield frame
            continue
        sources, (plain, lengthened) = [frame[name] for name in recipe.inputs], recipe.held
        longest = max(map(text_bytes, sources), default=0)
        room = room_for_text(sources, frame.height) if lengthened else 0
        size = plain * (16 * frame.height + longest) + lengthened * room
        yield from frame.iter_slices(max(int(frame.height * _DERIVED_BYTES / size), 1))


class FrameBatch:
    """Implements `Batch`. `offset` is how many of the share's rows were read before, and `first_row` how many kept.

    `doubts` has a warning for each column whose text may not have been read as it was meant.
    """

    def __init__(
        self,
        recipe: Recipe,
        frame: pl.DataFrame,
        source: Share,
        *,
        offset: int = 0,
        first_row: int = 0,
        share: int = 0,
        share_names: Sequence[str] = (),
        labelled: Mapping[str, ValueLabels] | None = None,
    ) -> None:
        self.labelled = value_labels(recipe, source) if labelled is None else labelled
        self.recipe, self.source, self.offset = recipe, source, offset
        self.first_row, self.share, self.share_names = first_row, share, share_names
        self.doubts: dict[str, str] = {}
        self._raw = {column.name: _flat(column, source) for column in frame}
        self._typed = {name: self._in_kind(name, recipe.kind(name)) for name in recipe.typed}
        # The labelled column whose codes a column holds.
        self._coded = {name: name for name in self.labelled}
        room = room_for_text([self._raw[name] for name in recipe.inputs if recipe.held[1]], frame.height)
        for name, expression in recipe.derived.items():
            self._raw[name] = self._typed[name] = self._evaluated(name, expression, frame.height, room)
        self._kept = self._where() if WHERE in recipe.derived else None
        self.read, self.rows = frame.height, frame.height if self._kept is None else len(self._kept)
        self._keys: dict[str, Keys] = {}

    def locate(self, row: int) -> str:
        return self.source.locate(self.offset + (row if self._kept is None else int(self._kept[row])))

    def is_text(self, column_id: str) -> bool:
        return self._typed[column_id].dtype in TEXT_TYPES

    def declared_order(self, column: str) -> list[str] | None:
        """The levels of a column whose type gives them an order."""
        if own := self.labelled.get(self.recipe.ids[column]):
            return own.order
        dtype = self._raw[self.recipe.ids[column]].dtype
        return dtype.categories.to_list() if isinstance(dtype, pl.Enum) else None

    def is_written(self, column: str) -> bool:
        """Whether its labels are as someone wrote them, and not made from stored values."""
        return self._raw[name := self.recipe.ids[column]].dtype in TEXT_TYPES or name in self.labelled

    def numbers(self, column: str) -> Floats:
        values = self._cut(self._typed[self.recipe.ids[column]])
        if values.dtype in TEXT_TYPES:
            values = as_kind(values.alias(column), "number", self.source, self.locate)
        return as_doubles(values)

    def narrowed(self, column: str) -> NDArray[Any]:
        """The numbers in a type that holds them exactly, as `kernels.narrowed` has them."""
        values = self._typed[self.recipe.ids[column]]
        stored = kernels.as_stored(values) if self._kept is None and is_plain_number(values) else None
        return kernels.narrowed(self.numbers(column)) if stored is None else stored

    def keys(self, column: str) -> Keys:
        if (name := self.recipe.ids[column]) not in self._keys:
            self._keys[name] = keys_of(self._cut(self._raw[name]))
        return self._keys[name]

    def labels(self, column: str) -> tuple[Indices, list[str]]:
        index, labels = labels_of(self._cut(self._raw[name := self.recipe.ids[column]]))
        return index, self.labelled[name].named(labels) if name in self.labelled else labels

    def _cut(self, values: pl.Series) -> pl.Series:
        return values if self._kept is None else values.gather(self._kept)

    def _in_kind(self, name: str, kind: Kind) -> pl.Series:
        typed = raw = self._raw[name]
        computed_on = name in self.recipe.inputs
        if kind != "number" or computed_on or not is_plain_number(raw):
            typed = as_kind(raw, kind, self.source, lambda row: self.source.locate(self.offset + row))
        doubt = doubts.of_cells(raw, typed, kind, self.source.name) if raw.dtype == pl.String else None
        if kind == "number" and not computed_on:
            doubt = doubt or doubts.of_numbers(typed, self.source.name)
        if doubt:
            self.doubts[name] = doubt
        return typed

    def _means_labels(self, name: str, words: frozenset[Word]) -> bool:
        """Whether an expression that looks for these words in the column is after its value labels."""
        if name in self.labelled:
            return self.labelled[name].are_sought(words, name)
        if (source := self._coded.get(name)) and any(map(self.labelled[source].has, words)):
            raise Mislabelled(
                f"it looks for a label in a copy of the codes of {quoted(source)}; use that column itself"
            )
        unmatched = [word.text for word in words if (word.exact or word.pattern) and not word.fits_a_number]
        numbers = name in self.recipe.derived or self.recipe.types.census[name].kind == "number"
        if unmatched and numbers and self._raw[name].dtype.is_numeric() and self._raw[name].count():
            self.doubts[name] = _never_matched(name.removeprefix("\0="), min(unmatched))
        return False

    def _input(self, name: str, *, textual: bool) -> pl.Series:
        values, raw = self._typed[name], self._raw[name]
        if textual and values.dtype.is_numeric():
            return as_text(raw)
        if values.dtype == pl.String:
            return _in_order(values.str.normalize("NFC"), raw.dtype)
        if name in self.recipe.derived or values.dtype != pl.Float64:
            return values
        if self.recipe.types.census[name].long_ids:
            whole = as_text(self._raw[name]).cast(pl.Int128, strict=False)
            return whole if whole.null_count() == values.null_count() else as_text(self._raw[name])
        if name not in self.recipe.types.settled and (values.abs() >= LARGEST_EXACT).any():
            raise Mistyped((name,), f"{self.source.name}: column {quoted(name)} has numbers too long for a double")
        return (as_written(raw) if raw.dtype == pl.Float32 else values).fill_nan(None)

    def _inputs(self, derived: str, expression: Expression) -> Iterator[tuple[str, pl.Series]]:
        for root, name in expression.inputs.items():
            if (words := expression.program.words.get(root)) and self._means_labels(name, words):
                yield root, self.labelled[name].as_text(self._raw[name])
                continue
            if name in self._coded and root in expression.program.handed_on:
                self._coded[derived] = self._coded[name]
            yield root, self._input(name, textual=root in expression.textual)

    def _evaluated(self, name: str, expression: Expression, rows: int, room: float) -> pl.Series:
        try:
            inputs = dict(self._inputs(name, expression))
            values = expression.evaluate(pl.DataFrame(inputs) if inputs else pl.select(pl.repeat(0.0, rows)), room)
        except Mislabelled as error:
            raise OptionError(expression.key, str(error)) from None
        except pl.exceptions.PolarsError as error:
            kinds = ", ".join(f"{root} is {_described(values)}" for root, values in inputs.items())
            message = f"cannot be computed ({first_line(error)}); {kinds or 'it uses no column'}"
            raise Unevaluated(tuple(sorted(self.recipe.inputs)), message, expression.key) from error
        if values.dtype.is_nested():
            raise OptionError(expression.key, "it must give one number, text or date for each row")
        # Whole numbers become doubles too, since their products would wrap around silently.
        narrow = values.dtype.is_numeric() and not (
            values.dtype.is_integer() and (values.cast(pl.Float64).abs() >= LARGEST_EXACT).any()
        )
        if values.dtype == pl.Enum:
            return values.cast(pl.String)
        return values.cast(pl.Float64).fill_nan(None) if narrow else values

    def _where(self) -> Indices:
        condition = self._typed[WHERE]
        if condition.dtype != pl.Boolean:
            raise OptionError("source.where", 'it must be a condition, such as "month <= 6"')
        return np.flatnonzero(condition.fill_null(False).to_numpy())


def _in_order(text: pl.Series, stored: pl.DataType) -> pl.Series:
    """So that severity >= 'moderate' follows the order of the levels, if they have one, and not the alphabet."""
    if not isinstance(stored, pl.Enum):
        return text
    return text.cast(pl.Enum(list(dict.fromkeys(map(composed, stored.categories)))))


def _never_matched(column: str, word: str) -> str:
    return Caution(
        "word-among-numbers",
        f"An expression looks for {quoted(word)} in {quoted(column)}, which holds numbers without labels, so no row has"
        " it. Write the number that stands for it.",
    )


def _described(values: pl.Series) -> str:
    if values.dtype in TEXT_TYPES:
        words = values.drop_nulls().cast(pl.String)
        words = words.filter(words.cast(pl.Float64, strict=False).is_null())
        return f"text, such as {quoted(words[0])}" if len(words) else "used as text (CAST gives numbers)"
    return "a number" if values.dtype.is_numeric() else "a boolean" if values.dtype == pl.Boolean else "a date"


def _flat(values: pl.Series, share: Share) -> pl.Series:
    if values.dtype == pl.Binary:
        return binary_as_text(values)
    if values.dtype == pl.Object and all(isinstance(value, uuid.UUID | None) for value in values):
        return pl.Series(values.name, [value and str(value) for value in values], pl.String)
    if values.dtype.is_nested() or values.dtype == pl.Object:
        problem = f"column {quoted(values.name)} of {share.name} holds {values.dtype}, not numbers, text or dates"
        raise OptionError("mapper.predictors", f"{problem}; leave it out")
    return values
