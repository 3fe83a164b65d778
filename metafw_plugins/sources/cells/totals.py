"""Leaving out a closing row of totals, and the notes below it."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import attrs
import polars as pl

from metafw import Caution
from metafw.errors import counted, quoted

# A total is looked for among so many last rows; the others may be notes.
CLOSING_ROWS = 30

_WORDS = (
    "total[set]?|totaal|sum|summ[ae]|gesamt(?:summe|ergebnis)?|insgesamt|suma|somme|soma|razem|celkem|yhteensä|toplam"
    "|итого?|всего|σύνολο|合計|合计|总计|總計|総計|합계"
)
_PLAIN = re.compile(rf"\W*(?:(?:grand|overall|общий) )?(?:{_WORDS})(?: g[eé]n[eé]ral| \(.*)?\W*", re.IGNORECASE)
_POSSIBLE = re.compile(rf"\b(?:{_WORDS})\b|^\W*(?:all|overall)\b", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d]+")
_LONGEST_LABEL = 40


@attrs.frozen
class Label:
    """It is `plain` if it says nothing but total, and `alone` if the row has no other words."""

    text: str
    plain: bool
    alone: bool


@attrs.frozen(eq=False)
class LabelledFrame:
    """`labels` has those of the frame's last rows that may be totals, by position."""

    frame: pl.DataFrame
    labels: Mapping[int, Label] = attrs.field(factory=dict)


def may_name_a_total(text: str) -> bool:
    """The search is slow, so it sees each word once, and no numbers."""
    words = " ".join(set(_WORD.findall(text)))
    return bool(_POSSIBLE.search(words)) or "all" in words.lower()


def labels_among(last_rows: Sequence[Sequence[str | None]], height: int) -> dict[int, Label]:
    """The labels in the last rows of a frame of this height."""
    labels = {}
    for position, cells in enumerate(last_rows, height - len(last_rows)):
        words = [cell.strip() for cell in cells if cell and any(map(str.isalpha, cell))]
        if found := [word for word in words if len(word) <= _LONGEST_LABEL and _POSSIBLE.search(word)]:
            plain = list(filter(_PLAIN.fullmatch, found))
            labels[position] = Label((plain or found)[0], plain=bool(plain), alone=found == words)
    # A word that recurs among other words is one of a column's values, as in a total or partial replacement.
    counts = Counter(label.text for label in labels.values())
    return {row: label for row, label in labels.items() if label.alone or counts[label.text] == 1}


@attrs.define(eq=False)
class Closing:
    """Passes a file's frames on, and holds back those that may end with a total.

    `numbers` gives a frame's numeric columns. `again` reads the file from its start: sums are taken only once a label
    is found, so that other files pay nothing. `first_left_out` counts rows from 0.
    """

    name: str
    numbers: Callable[[pl.DataFrame], pl.DataFrame]
    again: Callable[[], Iterable[LabelledFrame]]
    warning: str | None = None
    first_left_out: int | None = None

    def frames(self, pieces: Iterable[LabelledFrame]) -> Iterator[pl.DataFrame]:
        held: list[pl.DataFrame] = []
        labels: dict[int, Label] = {}
        start = end = 0
        for piece in pieces:
            held.append(piece.frame)
            labels |= {end + row: label for row, label in piece.labels.items()}
            end += piece.frame.height
            labels = {row: label for row, label in labels.items() if row >= end - CLOSING_ROWS}
            while held and start + held[0].height <= min(labels, default=end):
                start += held[0].height
                yield held.pop(0)
        left_out = self._left_out(held, start, labels) if held else []
        for frame in held:
            yield frame.filter(~pl.int_range(start, start + frame.height, eager=True).is_in(left_out))
            start += frame.height

    def _left_out(self, held: list[pl.DataFrame], start: int, labels: Mapping[int, Label]) -> list[int]:
        first = min(labels)
        last = pl.concat(map(self.numbers, held))[first - start :]
        sums = self._sums(held if start == 0 else (piece.frame for piece in self.again()), first)
        filled = {first + k for k, cells in enumerate(last.rows()) if any(cell is not None for cell in cells)}
        below = range(first, start + sum(frame.height for frame in held))
        for row, label in sorted(labels.items()):
            closing = max(filled, default=row) <= row
            # A row under a single other one may equal it by chance.
            agree = _agreement(last[row - first], sums, last[: row - first], row) if row > 1 and filled else []
            if agree and all(agree):
                rest = [k for k in below if k > row and (k in labels or k not in filled)]
                self._announce(label, len(rest), below.stop - row - 1 - len(rest))
                self.first_left_out = row
                return [row, *rest]
            if (label.plain and closing) or (any(agree) and (label.plain or label.alone)):
                self.warning = Caution(
                    "possible-total",
                    f"A closing row of {self.name} is labelled {quoted(label.text)}, but is read as data, since it"
                    " cannot be matched with the sums of the rows above. If it is a total, remove it.",
                )
        return []

    def _sums(self, frames: Iterable[pl.DataFrame], rows: int) -> dict[str, float]:
        sums: dict[str, float] = {}
        for frame in frames:
            for values in self.numbers(frame.head(max(rows, 0))):
                sums[values.name] = sums.get(values.name, 0.0) + float(values.sum())
            rows -= frame.height
        return sums

    def _announce(self, label: Label, notes: int, kept: int) -> None:
        self.warning = Caution(
            "total-left-out",
            f"The row {quoted(label.text)} at the end of {self.name} equals the sums of the rows above, and is left out"
            + (f", with {counted(notes, 'row')} of notes below it." if notes else ".")
            + (f" Below it, {counted(kept, 'row')} with numbers stayed in; remove what is not data." if kept else ""),
        )


def _agreement(row: pl.DataFrame, sums: Mapping[str, float], between: pl.DataFrame, count: int) -> list[bool]:
    """Whether each number in the row is its column's sum. Zero under zeros shows nothing."""
    pairs = [(cell[0], sums[cell.name] + float(between[cell.name].sum())) for cell in row if cell[0] is not None]
    return [_is_sum(value, total, count) for value, total in pairs if value or total]


def _is_sum(value: float, total: float, count: int) -> bool:
    """A spreadsheet adds the numbers before it rounds them for export, so a little may be lost in each row."""
    places = len(f"{value:.9f}".rstrip("0").partition(".")[2])
    rounding = min(10.0**-places * math.sqrt(count), 1e-3 * abs(value))
    return math.isclose(value, total, rel_tol=1e-9, abs_tol=rounding)
