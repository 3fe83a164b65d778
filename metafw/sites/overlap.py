"""Whether two analyses have nearly the same rows, so that their sums differ by a few people's values.

Rows have no identity that outlasts a refresh of the data, so the columns' values are compared, counted in buckets.
"""

import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.mapper import Partition
from metafw.contracts.statistic import statistic, summed
from metafw.foundation.arrays import Floats, Indices
from metafw.foundation.files import Json
from metafw.sites.ledger import Ledger

_BUCKETS, _MOST_COLUMNS = 64, 200
# Unrelated rows cannot agree by chance in a column that fills this many buckets.
_VARIED = 20


@statistic
class Mark:
    """What a site's own log keeps of the rows behind a reply. It is never sent.

    Under masks they are `among` so many rows of all sites.
    """

    rows: float = summed()
    columns: Mapping[str, Floats] = summed(default={})
    among: float | None = summed(default=None)

    def to_json(self) -> Json:
        columns = {name: own.tolist() for name, own in self.columns.items()}
        return {"rows": self.rows, "columns": columns, **({} if self.among is None else {"among": self.among})}

    @classmethod
    def from_json(cls, document: Json) -> "Mark":
        return cls(
            document["rows"], {name: np.array(own) for name, own in document["columns"].items()}, document.get("among")
        )

    def differs_by_few(self, other: "Mark", least: int) -> bool:
        """Each distance is at most the number of rows that only one of the two has."""
        if self.among is not None and other.among is not None and abs(self.among - other.among) >= least:
            return False
        shared = [name for name in self.columns if name in other.columns]
        distances = {name: np.abs(self.columns[name] - other.columns[name]).sum() for name in shared}
        varied = (own for name, own in distances.items() if np.count_nonzero(self.columns[name]) >= _VARIED)
        return any(1e-6 < own < least for own in (max([abs(self.rows - other.rows), *distances.values()]), *varied))


@attrs.frozen
class Marking:
    """Rows count by their `frequencies`, if there are any."""

    frequencies: str | None

    def __call__(self, mapper: Any, data: Partition) -> Mark:
        counts = data.numbers(self.frequencies) if self.frequencies else np.ones(data.rows)
        hashes = {name: bits_of(data.numbers(name)) for name in sorted(data.schema.numeric)[:_MOST_COLUMNS]}
        for name in sorted(data.schema.levels)[:_MOST_COLUMNS]:
            labels = [zlib.crc32(label.encode()) for label in (*data.schema.levels[name], "")]
            hashes[f"levels of {name}"] = np.array(labels, np.uint64)[data.codes(name)]
        buckets = {name: (kernels.mix(own, 0) % np.uint64(_BUCKETS)).astype(np.int64) for name, own in hashes.items()}
        return Mark(
            float(counts.sum()),
            {name: np.asarray(np.bincount(own, counts, _BUCKETS), float) for name, own in buckets.items()},
        )


@statistic
class Fingerprint:
    """Unlike a `Mark`, it changes if values move between rows. It is never sent."""

    total: int = summed()


def fingerprint_of(mapper: Any, data: Partition) -> Fingerprint:
    rows = np.zeros(data.rows, np.uint64)
    for name in sorted({*data.schema.numeric, *data.schema.levels}):
        values = data.codes(name) if name in data.schema.levels else data.numbers(name)
        rows = kernels.mix(rows ^ bits_of(values), 0)
    return Fingerprint(int(np.sum(rows)))


def bits_of(values: Floats | Indices) -> Any:
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)


def marks_in(ledger: Ledger) -> Iterator[Mark]:
    """An earlier release logged only the number of rows."""
    for entry in ledger.entries:
        if (kind := entry["file"].get("kind")) in ("summary", "evaluation") and "mark" in entry:
            yield Mark.from_json(entry["mark"])
        elif kind == "summary":
            yield Mark(entry["file"]["summary"]["n"])
