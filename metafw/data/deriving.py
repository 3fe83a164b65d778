"""A frame's derived columns: what each expression is given, and what is kept of its result."""

from collections.abc import Callable, Iterator, Mapping

import attrs
import polars as pl

from metafw.data.expressions import Expression, room_for_text
from metafw.data.kinds import LARGEST_EXACT, Misfit, Mistyped, as_text
from metafw.data.names import name_of
from metafw.data.recipe import Recipe
from metafw.data.sql.operands import as_written
from metafw.data.value_labels import Mislabelled, ValueLabels, Word
from metafw.errors import OptionError, first_line, quoted
from metafw.foundation.cautions import Caution
from metafw.text import composed


class Unevaluated(Mistyped):
    """An expression failed, perhaps because of a column's kind. The first argument after the message is its key."""

    def __init__(self, columns: tuple[str, ...], message: str, key: str) -> None:
        super().__init__(columns, message)
        self.args, self.key = (columns, message, key), key

    def misfit(self) -> Misfit:
        return Misfit(self.columns, OptionError(self.key, str(self)))


@attrs.define(eq=False)
class Deriver:
    """It adds to the frame's columns as they were read (`raw`) and as their kinds (`typed`), and to its `doubts`."""

    recipe: Recipe
    source: str
    raw: dict[str, pl.Series]
    typed: dict[str, pl.Series]
    labelled: Mapping[str, ValueLabels]
    doubts: dict[str, str]
    # The labelled column whose codes a column holds.
    _coded: dict[str, str] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self._coded = {name: name for name in self.labelled}

    def derive(self, rows: int, predicted: Callable[[str], pl.Series]) -> None:
        _, lengthened = self.recipe.held
        room = room_for_text([self.typed[name] for name in self.recipe.inputs if lengthened], rows)
        for name, expression in self.recipe.derived.items():
            values = (
                predicted(name) if name in self.recipe.predictions else self._evaluated(name, expression, rows, room)
            )
            self.raw[name] = self.typed[name] = values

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
        if unmatched and numbers and self.raw[name].dtype.is_numeric() and self.raw[name].count():
            self.doubts[name] = _never_matched(name_of(name), min(unmatched))
        return False

    def _input(self, name: str, *, textual: bool) -> pl.Series:
        values, raw = self.typed[name], self.raw[name]
        if textual and values.dtype.is_numeric():
            return as_text(raw)
        if values.dtype == pl.String:
            return _in_order(values.str.normalize("NFC"), raw.dtype)
        if name in self.recipe.derived or values.dtype != pl.Float64:
            return values
        if self.recipe.types.census[name].long_ids:
            whole = as_text(raw).cast(pl.Int128, strict=False)
            return whole if whole.null_count() == values.null_count() else as_text(raw)
        if name not in self.recipe.types.settled and (values.abs() >= LARGEST_EXACT).any():
            raise Mistyped((name,), f"{self.source}: column {quoted(name)} has numbers too long for a double")
        return (as_written(raw) if raw.dtype == pl.Float32 else values).fill_nan(None)

    def _inputs(self, derived: str, expression: Expression) -> Iterator[tuple[str, pl.Series]]:
        for root, name in expression.inputs.items():
            if (words := expression.program.words.get(root)) and self._means_labels(name, words):
                yield root, self.labelled[name].as_text(self.raw[name])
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
        return _plain(values)


def _plain(values: pl.Series) -> pl.Series:
    """A derived column is in the types of a source's: numbers are doubles, unless they are long ids."""
    if values.dtype == pl.Enum:
        return values.cast(pl.String)
    long_ids = values.dtype.is_integer() and (values.cast(pl.Float64).abs() >= LARGEST_EXACT).any()
    return values.cast(pl.Float64).fill_nan(None) if values.dtype.is_numeric() and not long_ids else values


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
    if values.dtype in (pl.String, pl.Enum):
        words = values.drop_nulls().cast(pl.String)
        words = words.filter(words.cast(pl.Float64, strict=False).is_null())
        return f"text, such as {quoted(words[0])}" if len(words) else "used as text (CAST gives numbers)"
    return "a number" if values.dtype.is_numeric() else "a boolean" if values.dtype == pl.Boolean else "a date"
