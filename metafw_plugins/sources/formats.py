"""Telling a file's format from its first bytes, whatever it is called."""

from collections.abc import Sequence

from metafw import OptionError
from metafw_plugins.sources.base import FileShare
from metafw_plugins.sources.columnar import ArrowShare, ArrowStreamShare, ParquetShare
from metafw_plugins.sources.delimited import DelimitedShare
from metafw_plugins.sources.file import File
from metafw_plugins.sources.locations import Location
from metafw_plugins.sources.workbook import WorkbookShare

_MARKS: dict[bytes, type[FileShare]] = {
    b"PAR1": ParquetShare,
    b"ARROW1": ArrowShare,
    b"\xff\xff\xff\xff": ArrowStreamShare,
    b"PK\x03\x04": WorkbookShare,
    b"\xd0\xcf\x11\xe0": WorkbookShare,
}


def shares_of(locations: Sequence[Location], options: File) -> list[FileShare]:
    shares = [_reader_for(location)(location, options) for location in locations]
    for key in ("encoding", "separator", "skip", "sheet"):
        if getattr(options, key) is not None and not any(key in share.honours for share in shares):
            raise OptionError(key, f"it does not apply to {shares[0].name}, which is {shares[0].format}; remove it")
    return shares


def _reader_for(location: Location) -> type[FileShare]:
    with location.open() as stream:
        start = stream.read(8)
    # A Parquet file goes on with a binary page header, where a CSV header such as PAR1,PAR2 has text.
    if start.startswith(b"PAR1") and start[4:].isascii() and start[4:].decode().strip().isprintable():
        return DelimitedShare
    return next((reader for mark, reader in _MARKS.items() if start.startswith(mark)), DelimitedShare)
