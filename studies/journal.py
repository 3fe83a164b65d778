"""The replications done so far, optionally kept in a folder so that a later run adds to them."""

import json
from pathlib import Path

import attrs
import numpy as np

from studies.study import Record, Setting


@attrs.define
class Journal:
    folder: Path | None = None
    _records: dict[str, list[Record]] = attrs.field(factory=dict, init=False)

    def records(self, setting: Setting) -> list[Record]:
        if setting.name not in self._records:
            self._records[setting.name] = self._read(setting)
        return self._records[setting.name]

    def add(self, setting: Setting, record: Record) -> None:
        self.records(setting).append(record)
        if file := self._file(setting):
            file.parent.mkdir(parents=True, exist_ok=True)
            with file.open("a", encoding="utf-8") as lines:
                lines.write(json.dumps({name: values.tolist() for name, values in record.items()}) + "\n")

    def _read(self, setting: Setting) -> list[Record]:
        file = self._file(setting)
        lines = file.read_text(encoding="utf-8").splitlines() if file and file.exists() else []
        return [{name: np.array(values) for name, values in json.loads(line).items()} for line in lines]

    def _file(self, setting: Setting) -> Path | None:
        return self.folder / f"{setting.name}.jsonl" if self.folder else None
