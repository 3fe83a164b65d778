"""The text of a statistical file.

ReadStat gives up on a file for one byte that does not fit its encoding, and takes old Stata files for Windows-1252.
So it is told that the file is Latin-1, in which each byte is a character, and only what is used is decoded here.
"""

import codecs
from collections.abc import Iterable, Sequence

import attrs
import polars as pl

from metafw import Caution
from metafw.errors import quoted
from metafw.text import Guess, guess_encoding
from metafw_plugins.sources.cautions import weak_encoding

BYTES = "ISO-8859-1"
_EVIDENCE = 2_000
_ICONV_NAMES = {"BIG-5": "big5", "WINDOWS-874": "cp874", "WINDOWS-936": "gbk", "EUC-TW": None}


def python_name(encoding: str | None) -> str | None:
    """For the name that ReadStat gives to a file's encoding."""
    try:
        name = _ICONV_NAMES.get(encoding or "", encoding)
        return codecs.lookup(name).name if name else None
    except LookupError:
        return None


@attrs.define(eq=False)
class Decoder:
    """`declared` is the encoding that the user or the file gives. Without one, the file's `labels` help to guess it.

    A guess is made for each column, since files mix UTF-8 with a code page. `doubts` has a warning by column.
    """

    name: str
    declared: str | None
    labels: Sequence[str]
    doubts: dict[str, str] = attrs.field(factory=dict)
    _guesses: dict[str, Guess] = attrs.field(factory=dict)
    _code_page: Guess | None = None

    def names(self, texts: Sequence[str]) -> list[str]:
        """Columns' names or value labels. A fault in one matters only if it is used, so there is no warning."""
        encoding = self._guess(texts).encoding
        return [text if text.isascii() else self._decoded(text, encoding)[0] for text in texts]

    def column(self, cells: pl.Series) -> pl.Series:
        if not (texts := cells.filter(cells.str.contains(r"[^\x00-\x7f]")).unique(maintain_order=True).to_list()):
            return cells
        if cells.name not in self._guesses:
            self._guesses[cells.name] = self._guess(texts)
        return cells.replace(texts, self._used(cells.name, texts, self._guesses[cells.name]))

    def use_labels(self, column: str, used: Sequence[str], among: Sequence[str]) -> None:
        self._used(column, [text for text in used if not text.isascii()], self._guess(among))

    def _used(self, column: str, texts: Sequence[str], guess: Guess) -> list[str]:
        decoded = [self._decoded(text, guess.encoding) for text in texts]
        if faulty := [text for text, fits in decoded if not fits]:
            self.doubts[column] = Caution(
                "mixed-encoding",
                f"Column {quoted(column)} of {self.name} has {quoted(faulty[0])}, which is not all {guess.encoding}"
                " text. Such values are kept apart from all others; correct them, or set source.encoding.",
            )
        elif decoded and not guess.sure and column not in self.doubts:
            self.doubts[column] = weak_encoding(self.name, guess.encoding, column, decoded[0][0])
        return [text for text, _ in decoded]

    def _decoded(self, text: str, encoding: str) -> tuple[str, bool]:
        """SPSS and SAS cut text to its column's width even within a character, whose rest they do not show."""
        stored = text.encode(BYTES)
        try:
            return codecs.getincrementaldecoder(encoding)().decode(stored, final=not self.declared), True
        except UnicodeError:
            return stored.decode(encoding, "backslashreplace"), False

    def _guess(self, texts: Sequence[str]) -> Guess:
        if self.declared:
            return Guess(self.declared)
        # Text in a code page is seldom UTF-8 by chance, so the rest is damage if half of it is.
        fits = [_is_utf8(text) for text in texts if not text.isascii()]
        if 2 * sum(fits) >= len(fits):
            return Guess("utf-8")
        if self._code_page is None or not self._code_page.sure:
            others = [text for text in self.labels if not _is_utf8(text)]
            self._code_page = _guessed([*texts, *others])
        return self._code_page


def _guessed(texts: Iterable[str]) -> Guess:
    evidence = [text for text in texts if not text.isascii()][:_EVIDENCE]
    # The line breaks keep a first word from passing for a byte order mark, and a last one for a cut character.
    return guess_encoding("\n".join(["", *evidence, ""]).encode(BYTES))


def _is_utf8(text: str) -> bool:
    return "\ufffd" not in text.encode(BYTES).decode(errors="replace")
