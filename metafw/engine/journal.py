"""The record of finished work that `--resume` continues from.

Outputs arrive in a fixed order, so the journal is always the start of the full list: a header, then one line each.
Of answers that merge, only the running total is recorded, now and then.
"""

import contextlib
import hashlib
import json
import logging
import operator
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from metafw.contracts.rounds import Answer
from metafw.engine.codec import Codec, Record
from metafw.errors import RunError
from metafw.version import __version__

NAME = ".checkpoint"
_SECONDS_BETWEEN_TOTALS = 10.0

log = logging.getLogger("metafw")


class Journal:
    """Without a folder nothing is recorded."""

    def __init__(self, folder: Path | None, spec: Any, data_version: str | None, *, resume: bool) -> None:
        self._path = folder / NAME if folder and data_version is not None else None
        self._header = {"metafw": __version__, "the spec": digest(spec), "the data": data_version}
        self._file: IO[bytes] | None = None
        self._replaying = False
        self.notes: list[str] = []
        if resume and (reason := self._reopen()):
            self.notes.append(f"Started afresh, because {reason}.")
            log.warning("Starting afresh, because %s.", reason)

    def stage(
        self,
        name: int,
        cls: type[Record],
        codec: Codec,
        count: int,
        compute: Callable[[int], Iterator[Record]],
    ) -> Iterator[Record]:
        """A stage's outputs: those on record, then those that `compute(first)` gives from there on."""
        done = 0
        while done < count and (entry := self._replayed([name, done])) is not None:
            done += 1
            yield codec.decode(cls, entry)
        for position, output in enumerate(compute(done) if done < count else (), done):
            if self._path:
                self._append([name, position], codec.encode(output))
            yield output

    def totals(
        self, name: int, cls: type[Answer], codec: Codec, count: int, compute: Callable[[int], Iterator[Answer]]
    ) -> Iterator[Answer]:
        """The running totals of a stage's outputs, taken up from the last one on record."""
        done, total, recorded = 0, None, time.monotonic()
        while done < count and (entry := self._replayed([name, "total"])) is not None:
            done, total = entry["partitions"], codec.decode(cls, entry["total"])
            yield total
        for position, output in enumerate(compute(done) if done < count else (), done + 1):
            total = output if total is None else operator.add(total, output)
            if position == count or time.monotonic() - recorded > _SECONDS_BETWEEN_TOTALS:
                self.record_total(name, codec, position, total)
                recorded = time.monotonic()
            yield total

    def record_total(self, name: int, codec: Codec, partitions: int, total: Any) -> None:
        if self._path:
            self._append([name, "total"], {"partitions": partitions, "total": codec.encode(total)})

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()

    def discard(self) -> None:
        self.close()
        if self._path:
            self._path.unlink(missing_ok=True)

    def _reopen(self) -> str | None:
        """Why the run cannot be resumed, if it cannot."""
        if self._path is None:
            return "there is no telling whether the data has changed"
        if not self._path.is_file():
            return f"{self._path.parent} holds no unfinished run"
        self._file, self._replaying = self._path.open("r+b"), True
        header = self._replayed("header")
        if header == self._header:
            self.notes.append("Resumed from the partitions and rounds of an interrupted run.")
            log.warning("Resuming from the finished partitions and rounds in %s.", self._path.parent)
            return None
        self.close()
        self._file, self._replaying = None, False
        changed = [what for what, value in self._header.items() if header and header.get(what) != value]
        return f"{' and '.join(changed)} changed" if changed else "the checkpoint is damaged"

    def _replayed(self, key: Any) -> Any:
        if not (self._replaying and self._file):
            return None
        start = self._file.tell()
        check, _, body = self._file.readline().partition(b" ")
        if check == b"%d" % zlib.crc32(body) and (entry := json.loads(body))[0] == key:
            return entry[1]
        # What follows was cut short by the interruption.
        self._replaying = False
        self._file.truncate(self._file.seek(start))
        return None

    def _append(self, key: Any, value: Any) -> None:
        assert self._path is not None
        try:
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("wb")
                self._append("header", self._header)
            body = json.dumps([key, value]).encode() + b"\n"
            self._file.write(b"%d %s" % (zlib.crc32(body), body))
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"cannot write to {self._path.parent}: {error.strerror}; free some space, then use --resume"
            ) from error


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
