"""One frame of a share: typed, with its derived columns, and cut down by `where`."""

import copy
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from metafw import kernels
from metafw.contracts.source import Share
from metafw.data import doubts
from metafw.data.deriving import Deriver
from metafw.data.expected import Between, Expectation
from metafw.data.expressions import room_for_text
from metafw.data.kinds import Kind, as_doubles, as_kind, as_text, is_plain_number
from metafw.data.labels import Dictionary, binary_as_text, keys_of, labels_of, numbered
from metafw.data.predicted import Unseen
from metafw.data.recipe import WHERE, Recipe
from metafw.data.sql.lengths import text_bytes
from metafw.data.value_labels import ValueLabels
from metafw.errors import InputError, OptionError, quoted
from metafw.foundation.arrays import Floats, Indices, Keys, Mask
from metafw.foundation.cautions import Caution

TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_DERIVED_BYTES = 2**29
_FEW_STRAYS = 20


def value_labels(recipe: Recipe, share: Share) -> dict[str, ValueLabels]:
    return {name: ValueLabels(stored) for name in recipe.columns if (stored := share.value_labels(name))}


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

    `doubts` has a warning for each column whose text may not have been read as it was meant. `excluded` are the rows
    that fail the analysis's own condition.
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
        self._ids, self.read = recipe.ids, frame.height
        self._unseen: dict[str, Mapping[str, Mask]] = {}
        self._keep(None)
        if recipe.derived:
            deriver = Deriver(recipe, source.name, self._raw, self._typed, self.labelled, self.doubts)
            deriver.derive(frame.height, self._predicted)
        conditions = [WHERE, *(own.condition for own in recipe.sharing or [recipe] if own.condition)]
        self._met = {name: self._meets(name) for name in conditions if name in recipe.derived}
        for name, expected in recipe.expected.items():
            self._check(name, expected)
        if WHERE in self._met:
            self._keep(np.flatnonzero(self._met[WHERE]))

    def _check(self, name: str, expected: Expectation) -> None:
        """`where` may drop a stray value. If it drops most rows for such values, they are in other units or codes."""
        odd = self._unexpected(name, expected)
        if len(rows := np.flatnonzero(odd & self._met.get(WHERE, True))):
            value = quoted(as_text(self._raw[name].gather(rows[:1]))[0])
            raise InputError(
                f"{self.locate(int(rows[0]))}: column {quoted(expected.name)} has {value}, but source.expect asks for"
                f" {expected.words}; convert it in source.harmonise, add it to source.missing, or correct it"
            )
        if odd.sum() > max(self.read / 2, _FEW_STRAYS):
            self.doubts[name] = Caution(
                "mostly-unexpected",
                f"In {self.source.name}, where drops many rows whose {quoted(expected.name)} is not {expected.words}."
                " If it has other units or codes, convert them in source.harmonise.",
            )

    def _unexpected(self, name: str, expected: Expectation) -> Mask:
        own = self._named({expected.name: name})
        if isinstance(expected, Between):
            return expected.breaks(own.numbers(expected.name))
        found = Dictionary(written=self._raw[name].dtype in TEXT_TYPES)
        index = found.encode(*labels_of(self._raw[name]))
        found.close(name, self.source)
        odd = expected.breaks(found.pairs())
        if name in self.labelled:
            odd &= expected.breaks(numbered(self.labelled[name].named(list(found.codes))))
        return np.asarray(np.append(odd, False)[index])

    def _keep(self, kept: Indices | None) -> None:
        self._kept, self.rows = kept, self.read if kept is None else len(kept)
        # By id, so that analyses that share a column share the work.
        self._keys: dict[str, Keys] = {}
        self._narrowed: dict[str, NDArray[Any]] = {}
        self._labels: dict[str, tuple[Indices, list[str]]] = {}

    def seen_by(self, view: Recipe) -> "FrameBatch":
        """The same rows, under the names of one of the analyses that share them."""
        own = self._named(view.ids)
        own.recipe = view
        return own

    def _named(self, ids: Mapping[str, str]) -> "FrameBatch":
        own = copy.copy(self)
        own._ids = ids
        return own

    @property
    def excluded(self) -> Mask:
        condition = self.recipe.condition
        return np.zeros(self.rows, bool) if condition is None else ~self._cut_mask(self._met[condition])

    def unseen(self) -> Iterator[Unseen]:
        """The levels that leave some of the analysis's rows without a prediction."""
        for name, prediction in self.recipe.predictions.items():
            for column, rows in self._unseen[name].items():
                index, labels = self._named(prediction.inputs).labels(column)
                found = np.unique(index[self._cut_mask(rows) & ~self.excluded])
                yield from (Unseen(prediction.column, column, labels[k]) for k in found.tolist())

    def _predicted(self, name: str) -> pl.Series:
        prediction = self.recipe.predictions[name]
        values, self._unseen[name] = prediction.model.predict(self._named(prediction.inputs))
        return pl.Series(values, nan_to_null=True)

    def locate(self, row: int) -> str:
        return self.source.locate(self.offset + (row if self._kept is None else int(self._kept[row])))

    def is_text(self, column_id: str) -> bool:
        return self._typed[column_id].dtype in TEXT_TYPES

    def declared_order(self, column: str) -> list[str] | None:
        """The levels of a column whose type gives them an order."""
        if own := self.labelled.get(self._ids[column]):
            return own.order
        dtype = self._raw[self._ids[column]].dtype
        return dtype.categories.to_list() if isinstance(dtype, pl.Enum) else None

    def is_written(self, column: str) -> bool:
        """Whether its labels are as someone wrote them, and not made from stored values."""
        return self._raw[name := self._ids[column]].dtype in TEXT_TYPES or name in self.labelled

    def numbers(self, column: str) -> Floats:
        values = self._cut(self._typed[self._ids[column]])
        if values.dtype in TEXT_TYPES:
            values = as_kind(values.alias(column), "number", self.source, self.locate)
        return as_doubles(values)

    def narrowed(self, column: str) -> NDArray[Any]:
        """The numbers in a type that holds them exactly, as `kernels.narrowed` has them."""
        if (name := self._ids[column]) not in self._narrowed:
            values = self._typed[name]
            stored = kernels.as_stored(values) if self._kept is None and is_plain_number(values) else None
            self._narrowed[name] = kernels.narrowed(self.numbers(column)) if stored is None else stored
        return self._narrowed[name]

    def keys(self, column: str) -> Keys:
        if (name := self._ids[column]) not in self._keys:
            self._keys[name] = keys_of(self._cut(self._raw[name]))
        return self._keys[name]

    def labels(self, column: str) -> tuple[Indices, list[str]]:
        if (name := self._ids[column]) not in self._labels:
            index, labels = labels_of(self._cut(self._raw[name]))
            self._labels[name] = index, self.labelled[name].named(labels) if name in self.labelled else labels
        return self._labels[name]

    def _cut_mask(self, rows: Mask) -> Mask:
        return rows if self._kept is None else rows[self._kept]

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

    def _meets(self, name: str) -> Mask:
        condition = self._typed[name]
        if condition.dtype != pl.Boolean:
            raise OptionError(self.recipe.derived[name].key, 'it must be a condition, such as "month <= 6"')
        return condition.fill_null(False).to_numpy()


def _flat(values: pl.Series, share: Share) -> pl.Series:
    if values.dtype == pl.Binary:
        return binary_as_text(values)
    if values.dtype == pl.Object and all(isinstance(value, uuid.UUID | None) for value in values):
        return pl.Series(values.name, [value and str(value) for value in values], pl.String)
    if values.dtype.is_nested() or values.dtype == pl.Object:
        problem = f"column {quoted(values.name)} of {share.name} holds {values.dtype}, not numbers, text or dates"
        raise OptionError("mapper.predictors", f"{problem}; leave it out")
    return values
