"""Categories and keys: labels as they are read, and one order for them over the whole source."""

import re
from collections.abc import Iterable, Sequence
from typing import cast

import attrs
import numpy as np
import polars as pl

from metafw import kernels
from metafw.contracts.partitioner import MISSING_KEY
from metafw.contracts.source import Share
from metafw.data.kinds import LARGEST_EXACT, as_doubles, as_text
from metafw.errors import OptionError
from metafw.foundation.arrays import Floats, Indices, Keys
from metafw.text import composed
from metafw.text.notation import distinct_texts

MISSING = "(missing)"
_BOOLEANS = {"false": "0", "true": "1"}
# Such a numeral is a code, and reading it as a number would change it.
_CODE = re.compile(r"[-+]?(0\d+|\d{16,})")
# The ways in which programs write one number: 7, 7.0, 7,0 and R's 1e+05.
_PLAIN = re.compile(r"-?(0|[1-9]\d*)?([.,]\d*)?|-?\d([.,]\d+)?[eE][-+]\d+")
_TRAILING_ZERO = re.compile(r"[.,]\d+0$")
_HEX_OF_TEXT = r"^(?:[2-7].|(?:c[2-9a-f]|d.)[89ab].|e[1-9a-cef](?:[89ab].){2})*$"


def is_code(label: str) -> bool:
    return bool(_CODE.fullmatch(label))


def binary_as_text(values: pl.Series) -> pl.Series:
    """Text that was stored as bytes is that text. Other bytes are in hexadecimal, and sixteen of them as a UUID."""
    digits = values.bin.encode("hex")
    text = values.set(~digits.str.contains(_HEX_OF_TEXT), None).cast(pl.String)
    return text.fill_null(digits.str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5"))


def labels_of(values: pl.Series) -> tuple[Indices, list[str]]:
    """Each row's index into the distinct values as text; -1 where the value is missing."""
    if values.dtype == pl.Boolean or (values.dtype.is_numeric() and _fits_doubles(values)):
        codes, distinct = kernels.factorize(as_doubles(values))
        if values.dtype.is_integer():
            return codes, [str(int(number)) for number in distinct.tolist()]
        return codes, as_text(pl.Series(distinct).cast(values.dtype)).to_list()
    codes, labels = distinct_texts(as_text(values))
    return codes, labels.to_list()


def _fits_doubles(values: pl.Series) -> bool:
    if not values.dtype.is_integer():
        return values.dtype.is_float()
    if values.dtype in (pl.Int8, pl.Int16, pl.Int32):
        return True
    return all(abs(cast(int, end or 0)) < LARGEST_EXACT for end in (values.min(), values.max()))


def keys_of(values: pl.Series) -> Keys:
    """A whole number's key is its bits as a double, however it is written; any other value's is a hash of its text."""
    if values.dtype.is_numeric() or values.dtype == pl.Boolean:
        numbers = as_doubles(values)
        return _keys(np.where((numbers == np.rint(numbers)) & (np.abs(numbers) < 1e15), numbers, np.nan), values)
    codes, text = distinct_texts(as_text(values))
    return np.append(_keys(_whole_numbers(text), text), MISSING_KEY)[codes]


def _whole_numbers(text: pl.Series) -> Floats:
    """NaN for any other text. Most ids are integers as polars itself would write them, which is quick to see."""
    integers = text.cast(pl.Int64, strict=False)
    if integers.cast(pl.String).equals(text) and np.all(np.abs(numbers := as_doubles(integers)) < 1e15):
        return numbers
    whole = pl.when(text.str.contains(r"^-?(0|[1-9]\d{0,14})(\.0+)?$")).then(text.cast(pl.Float64, strict=False))
    return as_doubles(pl.select(whole).to_series())


def _keys(whole: Floats, values: pl.Series) -> Keys:
    keys, others = (whole + 0.0).view(np.uint64), np.flatnonzero(np.isnan(whole))
    if len(others):
        rest = as_text(values.gather(others))
        keys[others] = np.where(rest.is_null().to_numpy(), MISSING_KEY, _hashed(rest.fill_null("")))
    return keys


def _hashed(text: pl.Series) -> Keys:
    hashes = kernels.hash_texts(text.str.join("").item().encode(), text.str.len_bytes().cast(pl.Int64).to_numpy())
    for word, number in [("false", 0.0), ("true", 1.0)]:
        hashes[text.is_in([word, word.title(), word.upper()]).to_numpy()] = np.float64(number).view(np.uint64)
    return hashes


@attrs.define(eq=False)
class Dictionary:
    """The labels that one share has met, with their rows and weights. `numbers` is filled in when it is closed.

    Labels are not `written` if they were made from stored numbers.
    """

    codes: dict[str, int] = attrs.field(factory=dict)
    rows: Floats = attrs.field(factory=lambda: np.zeros(0))
    weights: Floats = attrs.field(factory=lambda: np.zeros(0))
    numbers: list[float | None] = attrs.field(factory=list)
    written: bool = True

    def encode(
        self, index: Indices, labels: Sequence[str], weights: Floats | None = None, *, narrow: bool = False
    ) -> Indices:
        """Count these rows, and return their codes. A label without rows is not entered."""
        shifted = index + 1
        rows = np.bincount(shifted, minlength=len(labels) + 1)[1:]
        present, lookup = np.flatnonzero(rows), np.full(len(labels) + 1, -1)
        codes = [self.codes.setdefault(labels[k], len(self.codes)) for k in present.tolist()]
        lookup[present + 1] = codes
        sums = rows if weights is None else np.bincount(shifted, weights, len(labels) + 1)[1:]
        self.rows, self.weights = (np.pad(old, (0, len(self.codes) - len(old))) for old in (self.rows, self.weights))
        np.add.at(self.rows, codes, rows[present])
        np.add.at(self.weights, codes, sums[present])
        return lookup.astype(np.min_scalar_type(-len(self.codes) - 1) if narrow else np.int64).take(shifted)

    def close(self, name: str, share: Share) -> None:
        if not self.codes:
            return
        labels = pl.Series(name, list(self.codes), pl.String)
        plain = labels.cast(pl.Float64, strict=False)
        try:
            self.numbers = (share.numbers(labels) if self.written else plain).to_list()
        except OptionError:
            # A label need not be a number, so 1,234 is no reason to ask for the decimal mark.
            self.numbers = plain.to_list()

    def pairs(self) -> list[tuple[str, float | None]]:
        return list(zip(self.codes, self.numbers, strict=True))


@attrs.frozen(eq=False)
class Merged:
    """Labels in order, with their values as numbers and their totals.

    `recodes[s][code]` is the position of share s's label.
    """

    labels: list[str]
    numbers: list[float | None]
    rows: Floats
    weights: Floats
    recodes: list[Indices]

    @classmethod
    def of(cls, dictionaries: Sequence[Dictionary], *, natural: bool = False, declared: Sequence[str] = ()) -> "Merged":
        """Numerals sort by value and text by code point; with `natural`, part-2 comes before part-10.

        The `declared` levels may show that numerals are codes where these shares have too few of them to.
        """
        spelling = Spelling.of(pair for one in dictionaries for pair in one.pairs())
        spelt = _spelt(dictionaries, spelling, declared)
        values = {
            label: number
            for names, one in zip(spelt, dictionaries, strict=True)
            for label, number in zip(names, one.numbers, strict=True)
        }
        if spelling.numeric:
            labels = sorted(values, key=lambda label: (label == MISSING, values[label] or 0.0, label))
        else:
            labels = sorted(values, key=_natural if natural else None)
        positions = {label: position for position, label in enumerate(labels)}
        recodes = [np.array([positions[label] for label in names], np.int64) for names in spelt]
        every = np.concatenate(recodes)
        rows = np.bincount(every, np.concatenate([one.rows for one in dictionaries]), len(labels))
        weights = np.bincount(every, np.concatenate([one.weights for one in dictionaries]), len(labels))
        return cls(
            labels=labels,
            numbers=[values[label] for label in labels],
            rows=np.asarray(rows, float),
            weights=np.asarray(weights, float),
            recodes=recodes,
        )


@attrs.frozen
class Spelling:
    """In a column of numerals 1.0 is 1, and in one of booleans TRUE is 1. Any other text stays as it is.

    So do numerals that are `codes`, such as 250.1 and 250.10.
    """

    numeric: bool
    boolean: bool
    codes: bool = False

    @classmethod
    def of(cls, labels: Iterable[tuple[str, float | None]]) -> "Spelling":
        present = [(label, number) for label, number in labels if label != MISSING]
        return cls(
            numeric=all(number is not None and np.isfinite(number) for _, number in present),
            boolean=all(label.lower() in _BOOLEANS or number in (0, 1) for label, number in present),
        )

    def __call__(self, label: str, number: float | None) -> str:
        if number is None:
            return _BOOLEANS.get(label.lower(), label) if self.boolean else composed(label)
        if self.codes or is_code(label) or not (self.numeric or self.boolean) or not _is_plain(label, number):
            return label
        return f"{number + 0.0:.15g}"


def _spelt(dictionaries: Sequence[Dictionary], spelling: Spelling, declared: Sequence[str]) -> list[list[str]]:
    """Each share's labels as they are finally written."""
    written = [one.pairs() for one in dictionaries if one.written]
    if not (are_codes(written) or are_codes([numbered(declared)])):
        return [[spelling(*pair) for pair in one.pairs()] for one in dictionaries]
    as_code = attrs.evolve(spelling, codes=True)
    # A stored 0.5 has no spelling of its own, and joins the 0.50 of a text file.
    known = {spelling(*pair): pair[0] for pairs in written for pair in pairs}
    return [
        [as_code(*pair) if one.written else known.get(spelling(*pair), spelling(*pair)) for pair in one.pairs()]
        for one in dictionaries
    ]


def numbered(labels: Sequence[str]) -> list[tuple[str, float | None]]:
    return list(zip(labels, pl.Series(labels, dtype=pl.String).cast(pl.Float64, strict=False), strict=True))


def _is_plain(label: str, number: float) -> bool:
    return bool(_PLAIN.fullmatch(label)) and float(label.replace(",", ".")) == number


def are_codes(shares: Sequence[Sequence[tuple[str, float | None]]]) -> bool:
    """Whether writing these numerals in their shortest form could lose something. Among whole numbers 7.0 is 7."""
    numerals = [
        [(label, number) for label, number in pairs if number is not None and _is_plain(label, number)]
        for pairs in shares
    ]
    if all(number.is_integer() for pairs in numerals for _, number in pairs):
        numerals = [[pair for pair in pairs if re.search(r"[.,]0+$", pair[0])] for pairs in numerals]
    elif any(_TRAILING_ZERO.search(label) for pairs in numerals for label, _ in pairs):
        return True
    return any(len({number for _, number in pairs}) < len(pairs) for pairs in numerals)


def _natural(label: str) -> tuple[bool, list[tuple[int, str]]]:
    return label == MISSING, [(len(piece) * (k % 2), piece) for k, piece in enumerate(re.split(r"(\d+)", label))]
