"""A JSON object on each line. Values are read as text, so they follow the rules of a CSV file's cells."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import polars as pl

from metafw import Header, InputError, Scan, positions_of
from metafw.errors import quoted
from metafw_plugins.sources.base import FileShare
from metafw_plugins.sources.cells.dialect import LONGEST_LINE, MOST_COLUMNS
from metafw_plugins.sources.cells.totals import LabelledFrame
from metafw_plugins.sources.jsonlines.keys import lines_with_other_keys

_HEAD_BYTES = 2**20
_CHUNK_BYTES = 16 * 2**20
_OBJECT = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"[^"]*"\s*:')


def starts_with_object(head: bytes) -> bool:
    """A CSV header may start with a brace too, but hardly with a quoted name and a colon after it."""
    return bool(_OBJECT.match(head))


class JsonLinesShare(FileShare):
    format = "JSON Lines"
    usual_markers = ("", "NaN")

    @cached_property
    def _first(self) -> list[dict[str, Any]]:
        line, text = next(self._chunks(_HEAD_BYTES), (0, b""))
        return list(self._objects(line, text))

    @cached_property
    def _keys(self) -> dict[str, bool]:
        """Those of all lines, and whether each was seen with a nested value."""
        keys = self._with_keys({}, self._first)
        for line, text in self._chunks(_CHUNK_BYTES):
            keys = self._with_keys(keys, self._objects(line, text, lines_with_other_keys(text, keys)))
        return keys

    def _with_keys(self, keys: dict[str, bool], rows: Iterable[dict[str, Any]]) -> dict[str, bool]:
        for row in rows:
            keys |= {key: isinstance(cell, dict | list) for key, cell in row.items() if not keys.get(key)}
            if len(keys) > MOST_COLUMNS:
                raise InputError(f"{self.name} has more than {MOST_COLUMNS:,} keys; give each line the same ones")
        return keys

    def header(self) -> Sequence[str]:
        return list(self._keys)

    @classmethod
    def join(cls, shares: Sequence[Self]) -> None:
        """A key that only other files have is absent from each line of this one."""
        keys = dict.fromkeys(key for share in shares for key in share.header()) if len(shares) > 1 else {}
        for share in shares if keys else ():
            header = Header(share.header())
            share._keys.update({key: False for key in keys if not positions_of(key, header)})

    def first_cells(self, position: int) -> Sequence[str]:
        key = self.header()[position]
        return [cell for row in self._first[:300] if isinstance(cell := row.get(key), str) and cell]

    def read(self, positions: Mapping[str, int], scan: Scan) -> Iterator[LabelledFrame]:
        header = self.header()
        keys = {name: header[k] for name, k in positions.items()}
        nested = {key for key in keys.values() if self._keys[key]}
        for line, text in self._chunks(_HEAD_BYTES if scan.sample else _CHUNK_BYTES):
            frame = self._parsed(line, text, list(dict.fromkeys(keys.values())))
            # As lists they are refused wherever they are used, like those of any other format.
            frame = frame.with_columns(pl.concat_list(frame[key]) for key in nested)
            yield LabelledFrame(pl.DataFrame({name: frame[key] for name, key in keys.items()}))

    def _parsed(self, line: int, text: bytes, keys: list[str]) -> pl.DataFrame:
        schema = dict.fromkeys(keys, pl.String)
        try:
            frame = pl.read_ndjson(text, schema=schema)
            if frame.height == text.rstrip().count(b"\n") + 1:
                return frame
        except pl.exceptions.PolarsError:
            pass
        # Python names the line at fault, and takes the NaN that it writes itself.
        rows = [[_as_text(row.get(key)) for key in keys] for row in self._objects(line, text)]
        return pl.DataFrame(rows, schema, orient="row")

    def _chunks(self, size: int) -> Iterator[tuple[int, bytes]]:
        """Whole lines, with the number of those before them."""
        with self.location.open() as stream:
            line = 0
            while text := stream.read(size):
                begun = len(text) - text.rfind(b"\n") - 1
                text += (rest := stream.readline(max(LONGEST_LINE - begun, 0) + 1))
                if begun + len(rest) > LONGEST_LINE:
                    place = f"{self.name}:{line + text.count(10, 0, -1) + 1}"
                    raise InputError(f"{place}: the line has more than {LONGEST_LINE:,} bytes; give each row its own")
                if text.strip():
                    yield line, text.removeprefix(codecs.BOM_UTF8)
                line += text.count(b"\n")

    def _objects(self, line: int, text: bytes, among: Sequence[int] | None = None) -> Iterator[dict[str, Any]]:
        lines = text.split(b"\n") if among != [] else []
        for position in range(len(lines)) if among is None else among:
            number, own = line + position + 1, lines[position]
            try:
                row = json.loads(own) if own.strip() else None
            except (ValueError, RecursionError):
                row = own
            if isinstance(row, dict):
                yield row
            elif own.strip():
                found = quoted(own.decode(errors="replace").strip(), 40)
                raise InputError(f"{self.name}:{number}: {found} is not a JSON object; each line must be a whole one")


def _as_text(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
