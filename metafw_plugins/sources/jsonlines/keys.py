"""Finding the lines that may have a key not yet seen, without parsing the others."""

import json
import re
from collections.abc import Collection

import polars as pl

_STRING = r'"(?:[^"\\]|\\.)*"'
_DEPTH, _MOST_IN_A_PATTERN = 3, 1_000


def lines_with_other_keys(text: bytes, keys: Collection[str]) -> list[int] | None:
    """Their positions, and those of lines that are odd in another way. None if it cannot tell."""
    if not 0 < len(keys) <= _MOST_IN_A_PATTERN:
        return None
    try:
        lines = pl.Series([text]).cast(pl.String).str.split("\n")[0]
        unusual: list[int] = (~lines.str.contains(_object_of(keys))).arg_true().to_list()
    except (pl.exceptions.PolarsError, UnicodeError):
        return None
    return unusual


def _object_of(keys: Collection[str]) -> str:
    spellings = {json.dumps(key, ensure_ascii=escaped) for key in keys for escaped in (True, False)}
    known = "|".join(re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", spelling) for spelling in sorted(spellings))
    nested = _STRING
    for _ in range(_DEPTH):
        nested = rf'{_STRING}|[\[{{](?:[^"\[\]{{}}]|{nested})*[\]}}]'
    return rf"^\s*(?:\{{(?:\s*(?:{known})\s*:\s*(?:[-+.0-9a-zA-Z]+|{nested})\s*,?)*\s*\}}\s*)?$"
