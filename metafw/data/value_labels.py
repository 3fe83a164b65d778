"""Numeric codes that have labels, as in Stata, SPSS and SAS files."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np
import polars as pl

from metafw import kernels
from metafw.data.kinds import as_text
from metafw.errors import listed, quoted, suggestion
from metafw.foundation.arrays import Floats
from metafw.foundation.cautions import Caution
from metafw.text import composed

_FEWEST_CATEGORIES = 3
_NUMERAL = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# The syntax of LIKE and of regular expressions.
_WILDCARDS = re.compile(r"\\.|\[[-\d^.]*\]|\{[\d,]*\}|\(\?\w*:?|[%_.*+?^$|()]")


@attrs.frozen
class Word:
    """A text that an expression looks for in a column. It is `exact` if the column's own value is to equal it."""

    text: str
    pattern: bool = attrs.field(kw_only=True)
    exact: bool = attrs.field(kw_only=True)

    @property
    def fits_a_number(self) -> bool:
        if self.pattern:
            return bool(re.fullmatch(r"-?\d*", _WILDCARDS.sub("", self.text)))
        return bool(_NUMERAL.fullmatch(self.text) or re.fullmatch(r"-?", self.text))


class Mislabelled(Exception):
    """An expression looks for a text that the column cannot be trusted to match. The argument says why."""


@attrs.define(eq=False)
class ValueLabels:
    """One column of one share. `met` has the codes of its rows so far, until one turns out to have no label."""

    stored: Mapping[float, str]
    met: set[float] | None = attrs.field(factory=set)
    _names: dict[float, str] = attrs.field(init=False)
    _taken: set[str | float] = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        # Two codes with one label are still two values.
        names = {code: self._label(code) for code in self.stored}
        counts = Counter(map(_level, names.values()))
        self._names = {code: name for code, name in names.items() if counts[_level(name)] == 1}
        self._taken = set(counts)
        for code in sorted(names.keys() - self._names.keys()):
            self._name(code, f"{names[code]} ({code:.15g})", f" ({code:.15g})")

    def _label(self, code: float) -> str:
        return composed(self.stored[code].strip()) or f"{code:.15g}"

    def _name(self, code: float, name: str, mark: str) -> str:
        while _level(name) in self._taken:
            name += mark
        self._taken.add(_level(name))
        return self._names.setdefault(code, name)

    def named(self, codes: Sequence[str]) -> list[str]:
        """A code without a label stands for itself, unless that is another code's label."""
        return [self._names.get(float(code)) or self._name(float(code), code, " (no label)") for code in codes]

    def are_sought(self, words: Collection[Word], column: str) -> bool:
        """Whether the words mean the column's labels, and not its codes."""
        labels = {self._label(code): code for code in self.stored}
        sought = not all(word.fits_a_number for word in words)
        for word in sorted((word for word in words if not word.pattern), key=lambda word: word.text):
            code, found = _level(word.text), f"{quoted(word.text)} is"
            if sought and word.text not in labels and code in self.stored:
                label = quoted(self.stored[float(code)])
                raise Mislabelled(f"{found} a code of {quoted(column)}, whose labels are used too; write {label}")
            if sought and word.exact and word.text not in labels and not word.fits_a_number:
                raise Mislabelled(f"{found} not a label of {quoted(column)}{suggestion(word.text, list(labels))}")
            if not sought and word.exact and labels.get(word.text, code) != code:
                meant = f"{found} the label of {quoted(column)}'s code {labels[word.text]:.15g}, and reads as another"
                raise Mislabelled(f"{meant}; write the code that you mean, without quotes")
        return sought

    def has(self, word: Word) -> bool:
        """Whether it could be after a label, and cannot be after a code."""
        labels = (self._label(code).casefold() for code in self.stored)
        return not word.fits_a_number and (word.pattern or word.text.casefold() in labels)

    def as_text(self, codes: pl.Series) -> pl.Series:
        labels = {float(code): self._label(code) for code in self.stored}
        known = codes.cast(pl.Float64).replace_strict(labels, default=None, return_dtype=pl.String)
        return known.fill_null(as_text(codes)) if known.null_count() > codes.null_count() else known

    @property
    def order(self) -> list[str]:
        return list(dict.fromkeys(self._names[code] for code in sorted(self._names)))

    def meet(self, numbers: Floats) -> None:
        if self.met is not None and len(numbers):
            values = kernels.atoms(numbers, np.zeros(len(numbers)))[0].tolist()
            self.met = self.met.union(values) if self.stored.keys() >= set(values) else None

    @property
    def categorical(self) -> bool:
        return self.met is not None and len(self.met) >= _FEWEST_CATEGORIES

    def doubt(self, column: str) -> str:
        examples = listed((f"{code:.15g} = {quoted(self.stored[code])}" for code in sorted(self.met or ())), 3)
        return Caution(
            "labelled-codes",
            f"Every value of {quoted(column)} is a labelled code ({examples}), yet it is used as a number."
            " If these are categories, list it under categorical.",
        )


def _level(label: str) -> str | float:
    """Labels such as 7 and 7.0 would end as one level."""
    return float(label.replace(",", ".")) if _NUMERAL.fullmatch(label) else label
