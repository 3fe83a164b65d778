"""A site's own log of all that it has sent: a line of JSON for each file."""

import datetime
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

import attrs

from metafw.errors import RunError
from metafw.foundation.files import Json


def usual_path(site: str) -> Path:
    return Path(re.sub(r"[^\w.-]", "_", site) + "-sent.jsonl")


@attrs.define(eq=False)
class Ledger:
    """The guards read it too, so that a restart does not make them forget. Without a path it stays empty.

    A file with several analyses has an entry of its own among the `entries`, and one for each of its parts.
    """

    path: Path | None
    _written: list[Json] = attrs.field(factory=list, init=False)
    _held: list[Json] = attrs.field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        for line in self.path.read_bytes().splitlines() if self.path and self.path.exists() else ():
            try:
                self._add(json.loads(line))
            except ValueError:
                # A line that was cut short belongs to a file that was never sent.
                continue

    @property
    def entries(self) -> list[Json]:
        return [*self._written, *self._held]

    def _add(self, entry: Json) -> None:
        self._written.append(entry)
        for name, fields in entry.get("analyses", {}).items():
            head = {key: entry[key] for key in ("time", "study")}
            self._written.append({**head, "analysis": name, **fields, "file": entry["file"]["analyses"][name]})

    def hold(self, part: Json, analysis: str, **fields: object) -> None:
        """A part of the file that is recorded next. The guards of that file's later parts must know of it."""
        self._held.append({"analysis": analysis, **fields, "file": part})

    def sent(self, **fields: object) -> list[Json]:
        """The files whose entries have these fields."""
        return [entry["file"] for entry in self.entries if all(entry.get(key) == own for key, own in fields.items())]

    def record(self, file: Json, **fields: object) -> None:
        """Call it before the file is sent."""
        held, self._held = self._held, []
        if self.path is None:
            return
        parts = {own["analysis"]: _without(own, "analysis", "file") for own in held}
        about = {"analyses": parts} if "analyses" in file else next(iter(parts.values()), {})
        entry = {"time": now(), "subject": None, **about, **fields, "file": file}
        try:
            with self.path.open("ab+") as log:
                log.seek(max(log.tell() - 1, 0))
                log.write(b"\n" * (log.read() not in (b"", b"\n")) + json.dumps(entry).encode() + b"\n")
                log.flush()
                os.fsync(log.fileno())
        except OSError as error:
            raise RunError(f"cannot write the log {self.path}: {error.strerror}; name another with --log") from error
        self._add(entry)

    def discard(self) -> None:
        """The parts that are held will not be sent."""
        self._held = []


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def _without(entry: Mapping[str, object], *keys: str) -> Json:
    return {key: value for key, value in entry.items() if key not in keys}
