"""Summaries, requests and evaluations as JSON, for sites' files and the journal. Nothing is pickled."""

import base64
from collections.abc import Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from metafw.arrays import Floats
from metafw.contracts.summary import Evaluation, LocalFit, Request, Summary
from metafw.files import Json, plain
from metafw.numerics.basis import Basis

Record = TypeVar("Record", Summary, Evaluation, Request)

_RECORDS: dict[str, type] = {"local": LocalFit, "at": Evaluation, "basis": Basis}
_BY_TERM = {
    "estimate": 1,
    "variance": 1,
    "theta": 1,
    "start": 1,
    "centre": 1,
    "spread": 1,
    "score": 1,
    "sensitivity": 2,
    "variability": 2,
}
_NAMED_ARRAYS = ("sums", "maxima", "nuisance", "notes")
_INFINITIES = ("inf", "-inf")


@attrs.frozen
class Codec:
    """Readable JSON has an entry per term, with a matrix's rows in the order of `terms`; compact JSON has bytes."""

    terms: Sequence[str]
    compact: bool = False

    def encode(self, record: Any) -> Json:
        fields = attrs.asdict(record, recurse=False)
        return {name: self._encoded(name, value) for name, value in fields.items() if value is not None}

    def decode(self, cls: type[Record], document: Json) -> Record:
        record: Record = self._record(cls, document)
        return record

    def _encoded(self, name: str, value: Any) -> Any:
        if name in _RECORDS:
            return self.encode(value)
        if name in _NAMED_ARRAYS:
            return {key: _numbers(array) for key, array in value.items()}
        # A request's `variability` is a flag, and an evaluation's a matrix.
        if name not in _BY_TERM or isinstance(value, bool | np.bool_):
            return _numbers(value) if isinstance(value, float) else plain(value)
        if self.compact:
            return base64.b64encode(np.asarray(value, "<f8").tobytes()).decode()
        return dict(zip(self.terms, _numbers(value), strict=True))

    def _record(self, cls: type, document: Json) -> Any:
        return cls(**{name: self._decoded(name, value) for name, value in document.items()})

    def _decoded(self, name: str, value: Any) -> Any:
        if name in _RECORDS:
            return self._record(_RECORDS[name], value)
        if name in _NAMED_ARRAYS:
            return {key: np.array(array, float) for key, array in value.items()}
        if name in _BY_TERM and not isinstance(value, bool):
            return self._by_term(value).reshape([len(self.terms)] * _BY_TERM[name])
        if value is None or value in _INFINITIES:
            return float(value or np.nan)
        return value

    def _by_term(self, value: Any) -> Floats:
        if self.compact:
            return np.frombuffer(base64.b64decode(value), "<f8").astype(float)
        return np.array([value[term] for term in self.terms], float)


def _numbers(value: Any) -> Any:
    """Strict JSON has no infinity, and null stands for NaN."""
    array = np.asarray(value, float)
    if np.isfinite(array).all():
        return array.tolist()
    cells = array.astype(object)
    cells[np.isnan(array)] = None
    cells[array == np.inf], cells[array == -np.inf] = _INFINITIES
    return cells.tolist()
