"""The options that say how a file is read."""

from collections.abc import Sequence
from typing import Literal

import attrs

from metafw import OptionError
from metafw.errors import quoted, suggestion


@attrs.frozen
class ReadingOptions:
    """What is None is detected."""

    missing: Sequence[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    skip: int | None = None
    sheet: str | None = None


def chosen_sheet(wanted: str, names: Sequence[str], file: str) -> int:
    """The position of a sheet or table that is given by name, or by number from 1."""
    if wanted in names:
        return names.index(wanted)
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise OptionError("source.sheet", f"{file} has no sheet {quoted(wanted)}{suggestion(wanted, names)}")
