"""Files as a source."""

import codecs
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import metafw
from metafw import OptionError, Table
from metafw.errors import quoted
from metafw_plugins.sources.options import ReadingOptions

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@metafw.plugin
class File(metafw.Source):
    """Text, JSON Lines, Parquet, Arrow, Excel, Stata, SPSS, SAS or Delta Lake. How it was saved is detected."""

    kind = "file"

    path: Sequence[str] = metafw.option("A file, folder, glob or URL, or a list; relative to the spec.", default=())
    missing: Sequence[str] | None = metafw.option(
        r"What marks a missing value. Default in text: empty, NA, N/A, #N/A, NULL, NaN, . and \N.",
        default=None,
    )
    encoding: str | None = metafw.option("The text's encoding, such as cp1250.", default=None)
    separator: str | None = metafw.option("The character between cells, or tab or space.", default=None)
    decimal: Literal[".", ","] | None = metafw.option("The decimal mark.", default=None)
    dates: Literal["day_first", "month_first"] | None = metafw.option("How to read 01/02/2024.", default=None)
    skip: int | None = metafw.option("The number of lines above the header.", default=None, minimum=0)
    sheet: str | None = metafw.option("A workbook's sheet or an .xpt's table, by name or number.", default=None)

    def problems(self) -> Iterator[OptionError]:
        if (separator := self.separator_character) is not None and (
            len(separator.encode()) != 1 or separator in '"\r\n'
        ):
            yield OptionError("separator", f"give one ASCII character, or tab or space, not {quoted(separator)}")
        try:
            codecs.encode("", self.encoding or "utf-8") + b""
        except (LookupError, TypeError, ValueError):
            yield OptionError("encoding", f"no encoding {quoted(self.encoding)}; try utf-8, utf-16, cp1252 or the like")

    @property
    def separator_character(self) -> str | None:
        return None if self.separator is None else SEPARATOR_NAMES.get(self.separator, self.separator)

    def open(self, folder: Path) -> Table:
        # Imported here so that listing or checking plugins does not load polars.
        from metafw_plugins.sources.formats import shares_of
        from metafw_plugins.sources.storage.listing import locate
        from metafw_plugins.sources.storage.versions import UNKNOWN_VERSION

        if not self.path:
            raise OptionError("path", "is required: name the data in the spec, or with --data")
        options = ReadingOptions(
            missing=self.missing,
            encoding=self.encoding,
            separator=self.separator_character,
            decimal=self.decimal,
            dates=self.dates,
            skip=self.skip,
            sheet=self.sheet,
        )
        shares = shares_of(locate(self.path, folder), options)
        first, others = shares[0], len(shares) - 1
        counts = [share.rows() for share in shares if not share.location.remote and others < 1_000]
        versions = repr([(share.name, share.version) for share in shares])
        versioned = all(share.location.version != UNKNOWN_VERSION for share in shares)
        return Table(
            name=f"{first.name} (and {others:,} more)" if others else first.name,
            columns=first.columns(),
            shares=tuple(shares),
            padded=True,
            rows=sum(count or 0 for count in counts)
            if counts and None not in counts and len(counts) == len(shares)
            else None,
            version=hashlib.sha256(versions.encode()).hexdigest() if versioned else None,
        )
