"""Sources: where rows come from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from metafw.contracts.options import Plugin, option, plugin

if TYPE_CHECKING:
    import polars as pl

# A range, by its `min` and `max`, or a list of values.
Expected = Mapping[str, float | str] | Sequence[str]


@attrs.frozen
class Scan:
    """What to read. Frames name their columns as `columns` spells them.

    A reader of text may parse the columns in `numeric` as Float64, and leaves the others as text. `sample` is
    true when only the first frame is wanted, and a small one will do. The columns in `labels` serve only as
    categories or keys, so their cells say nothing of how numbers are written. A share of a table that is
    `padded` gives nulls for an `optional` column that it lacks.
    """

    columns: tuple[str, ...]
    numeric: frozenset[str] = frozenset()
    sample: bool = False
    labels: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset()


class Share(ABC):
    """A part of a source that one worker can read alone, such as a file. It must pickle."""

    name: str

    @abstractmethod
    def frames(self, scan: Scan) -> Iterator[pl.DataFrame]:
        """The rows in order, a few tens of megabytes at a time, with missing values as nulls."""

    def locate(self, row: int) -> str:
        """Where a row of the latest frame is, for an error message. Rows count from 0 over the whole share."""
        return f"{self.name}, row {row + 1}"

    def numbers(self, text: pl.Series) -> pl.Series:
        """Text as Float64, with null where it is not a numeral."""
        from metafw.text.notation import Notation

        return Notation().numbers(text, self.name)

    def dates(self, text: pl.Series) -> pl.Series:
        """Text as Datetime, with null where it is not a date or time."""
        from metafw.text.notation import Notation

        return Notation().dates(text, self.name)

    def value_labels(self, column: str) -> Mapping[float, str]:
        """The names of a numeric column's codes, which are its levels where it is used as a category."""
        return {}

    def rows(self) -> int | None:
        """How many there are, if that is known without reading them."""
        return None

    def split(self, readers: int) -> Sequence[Share]:
        """Consecutive pieces for about so many readers. If any cannot be read alone, it must raise an InputError."""
        return [self]

    def detected(self) -> Mapping[str, Any]:
        """How the share was read (encoding, separator, ...), for the result. Asked after the last frame."""
        return {}

    def warnings(self) -> Sequence[str]:
        """What a user should know about the rows that were read."""
        return ()


@attrs.frozen
class Table:
    """An opened source.

    `rows` is given if it is known without reading. `version` changes whenever the data does; without one, a
    run cannot be resumed.
    """

    name: str
    columns: tuple[str, ...]
    shares: tuple[Share, ...]
    rows: int | None = None
    version: str | None = None
    simulated: bool = False
    padded: bool = False


@plugin
class Source(Plugin, ABC):
    harmonise: Mapping[str, str] = option(
        "Like derive and before it, to bring this source's units and codes to the study's. Each site has its own.",
        default={},
    )
    expect: Mapping[str, Expected] = option(
        "The values that a column may have: a list, or a range such as {min: 18, max: 110}.", default={}
    )
    predict: Mapping[str, str] = option(
        "New columns, each the prediction of a model: a stored result's path, or one of the analyses.", default={}
    )
    derive: Mapping[str, str] = option("New columns, as SQL expressions; each may use the earlier ones.", default={})
    where: str | None = option("An SQL condition; only the rows that meet it are kept.", default=None)

    @abstractmethod
    def open(self, folder: Path) -> Table:
        """Find the data and its columns, reading no more than that takes. Paths are relative to `folder`."""
