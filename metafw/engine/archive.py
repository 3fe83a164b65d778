"""The partitions' matrices, which go to a scratch file once there are too many for the driver's memory."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np

from metafw.contracts.summary import Evaluation, Summary
from metafw.errors import scratch_is_full
from metafw.foundation.arrays import Floats
from metafw.numerics.linalg import blank, is_blank

_MATRICES = ("sensitivity", "variability", "curvature")
ROOM = 64 * 2**20


@attrs.define(eq=False)
class Archive:
    """Each summary is `kept` twice, as it arrives and in the common basis. The first `room` bytes stay in memory."""

    folder: Callable[[], Path]
    room: int = attrs.field(factory=lambda: ROOM)
    _file: IO[bytes] | None = None

    def kept(self, summary: Summary) -> Summary:
        if summary.local is None:
            return summary
        fields = attrs.asdict(summary.local.at, recurse=False)
        matrices = {name: np.asarray(fields.pop(name), float) for name in _MATRICES if fields[name] is not None}
        if all(map(is_blank, matrices.values())):
            fields.update({name: blank(len(own)) for name, own in matrices.items()})
            return attrs.evolve(summary, local=attrs.evolve(summary.local, at=Evaluation(**fields)))
        self.room -= sum(matrix.nbytes for matrix in matrices.values())
        if self.room >= 0:
            return summary
        at = _Archived(fields, {name: self._write(matrix) for name, matrix in matrices.items()})
        return attrs.evolve(summary, local=attrs.evolve(summary.local, at=at))

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _write(self, matrix: Floats) -> Callable[[], Floats]:
        try:
            file = self._file = self._file or tempfile.TemporaryFile(buffering=0, dir=self.folder())  # noqa: SIM115
            offset = file.seek(0, os.SEEK_END)
            # In its own order in memory, since that decides how a product with it is rounded.
            np.save(file, matrix)
        except OSError as error:
            raise scratch_is_full("summaries", self.folder(), error) from error

        def read() -> Floats:
            file.seek(offset)
            return np.asarray(np.load(file))

        return read


class _Archived(Evaluation):
    """It reads a matrix whenever that is asked for. A copy of it, as `attrs.evolve` makes, is a plain evaluation."""

    __slots__ = ("_readers",)
    _readers: dict[str, Callable[[], Floats]]

    def __init__(self, fields: dict[str, Any], readers: dict[str, Callable[[], Floats]]) -> None:
        for name, value in {**fields, "_readers": readers}.items():
            object.__setattr__(self, name, value)

    def __getattr__(self, name: str) -> Any:
        if name not in _MATRICES:
            raise AttributeError(name)
        return self._readers[name]()

    __class__ = Evaluation  # type: ignore[assignment]
