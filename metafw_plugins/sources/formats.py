"""Telling a file's format from its first bytes, whatever it is called."""

from collections import Counter
from collections.abc import Sequence

from metafw import Caution, InputError, OptionError
from metafw.errors import counted, listed
from metafw_plugins.sources.base import FileShare
from metafw_plugins.sources.columnar.delta import DeltaShare
from metafw_plugins.sources.columnar.parquet import ParquetShare
from metafw_plugins.sources.columnar.share import ArrowShare, ArrowStreamShare
from metafw_plugins.sources.delimited.share import DelimitedShare
from metafw_plugins.sources.jsonlines.share import JsonLinesShare, starts_with_object
from metafw_plugins.sources.options import ReadingOptions
from metafw_plugins.sources.statistical.programs import (
    SasShare,
    SasTransportShare,
    SpssPortableShare,
    SpssShare,
    StataShare,
)
from metafw_plugins.sources.storage.locations import Location
from metafw_plugins.sources.workbook.share import WorkbookShare

_START = 1024
_MARKS: dict[bytes, type[FileShare]] = {
    b"PAR1": ParquetShare,
    b"ARROW1": ArrowShare,
    b"\xff\xff\xff\xff": ArrowStreamShare,
    b"PK\x03\x04": WorkbookShare,
    b"\xd0\xcf\x11\xe0": WorkbookShare,
    b"<stata_dta>": StataShare,
    # Before Stata 13: the release, the byte order, and two fixed bytes.
    **{bytes([release, order, 1, 0]): StataShare for release in range(104, 116) for order in (1, 2)},
    b"$FL2": SpssShare,
    b"$FL3": SpssShare,
    bytes(12) + b"\xc2\xea\x81\x60": SasShare,
    b"HEADER RECORD*******LIB": SasTransportShare,
}


def shares_of(locations: Sequence[Location], options: ReadingOptions) -> list[FileShare]:
    found = {one: _reader_for(one)(one, options) for one in locations if one.standing in ("data", "delta")}
    found |= _proven([one for one in locations if one.standing == "unproven"], list(found.values()), options)
    shares, others = (
        [found[one] for one in locations if one in found],
        [one.name for one in locations if one not in found],
    )
    if not shares:
        raise OptionError("path", f"it has no data files, only {listed(others)}")
    JsonLinesShare.join([share for share in shares if isinstance(share, JsonLinesShare)])
    if others:
        shares[0].remarks.append(
            Caution(
                "files-not-read",
                f"{counted(len(others), 'file')} under source.path {'was' if len(others) == 1 else 'were'} not read:"
                f" {listed(others, 20)}. To read a file whatever it looks like, name it there.",
            )
        )
    for key in ("encoding", "separator", "skip", "sheet"):
        if getattr(options, key) is not None and not any(key in share.honours for share in shares):
            raise OptionError(key, f"it does not apply to {shares[0].name}, which is {shares[0].format}; remove it")
    return shares


def _proven(locations: list[Location], known: list[FileShare], options: ReadingOptions) -> dict[Location, FileShare]:
    """Those that share most columns with the known files, or else with the likeliest table among themselves."""
    tables: dict[FileShare, frozenset[str]] = {}
    for location in locations:
        try:
            share = _reader_for(location)(location, options)
            tables[share] = _names(share)
        except InputError:
            if len(locations) == 1 and not known:
                raise
    if not tables:
        return {}
    counts = Counter(tables.values())
    usual = _names(known[0]) if known else max(counts, key=lambda names: (len(names) > 1, counts[names], len(names)))
    return {
        share.location: share for share, names in tables.items() if 2 * len(names & usual) > min(len(names), len(usual))
    }


def _names(share: FileShare) -> frozenset[str]:
    return frozenset(name.casefold() for name in share.header() if name)


def _reader_for(location: Location) -> type[FileShare]:
    if location.standing == "delta":
        return DeltaShare
    with location.open() as stream:
        start = stream.read(_START)
    # A Parquet file goes on with a binary page header, where a CSV header such as PAR1,PAR2 has text.
    if start.startswith(b"PAR1") and start[4:8].isascii() and start[4:8].decode().strip().isprintable():
        return DelimitedShare
    # In a portable file the mark follows 200 bytes of titles and a table of 256 characters, in lines of 80.
    if b"".join(line.ljust(80) for line in start.splitlines())[456:464] == b"SPSSPORT":
        return SpssPortableShare
    if start.startswith(b"**COMPRESSED** **COMPRESSED**"):
        raise InputError(f"{location.name} was made by PROC CPORT, which only SAS reads; export it as XPORT or CSV")
    if starts_with_object(start):
        return JsonLinesShare
    return next((reader for mark, reader in _MARKS.items() if start.startswith(mark)), DelimitedShare)
