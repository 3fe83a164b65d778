"""The results of a spec with `analyses`."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import attrs

from metafw.errors import quoted, suggestion
from metafw.foundation.files import write_texts
from metafw.results import folders, storage, tables
from metafw.results.result import Result
from metafw.text import printable


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Results(Mapping[str, Result]):
    """Each analysis's `Result` by its name, in the spec's order. `failures` tells why any other has none.

    `fingerprints` change with an analysis's spec or data, and so tell a later run whether it still holds.
    """

    _results: Mapping[str, Result]
    name: str | None = None
    failures: Mapping[str, str] = attrs.field(factory=dict)
    fingerprints: Mapping[str, str] = attrs.field(factory=dict)

    def __getitem__(self, name: str) -> Result:
        if name in self.failures:
            raise KeyError(f"the analysis {quoted(name)} failed: {self.failures[name]}")
        if name not in self._results:
            raise KeyError(f"no analysis {quoted(name)}{suggestion(str(name), list(self))}")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def summary(self) -> str:
        """What the terminal shows."""
        return "\n\n".join(f"{_heading(name)}\n{result.summary()}" for name, result in self.items())

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *warning_lines(self)])

    def _repr_html_(self) -> str:
        return "\n".join(result._repr_html_() for result in self.values())

    def to_html(self) -> str:
        return f'<!doctype html>\n<meta charset="utf-8">\n{self._repr_html_()}'

    def to_json(self) -> str:
        return storage.json_of_several(self, name=self.name, failures=self.failures, fingerprints=self.fingerprints)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.json` file; or, to any other path, a folder with the JSON, the report and a folder for each."""
        if Path(path).suffix == ".json":
            write_texts({Path(path): self.to_json()})
            return
        texts = {f"{name}/{file}": text for name in self for file, text in folders.texts_of(self[name]).items()}
        folders.write(Path(path), {**texts, "report.html": self.to_html(), "result.json": self.to_json()})


def _heading(name: str) -> str:
    return f"== {printable(name)} ".ljust(80, "=")


def warning_lines(results: Results) -> list[str]:
    """For the terminal: the warnings, and then the failures, each with its analysis."""
    lines = [f"{name}: {line}" for name, result in results.items() for line in tables.warning_lines(result)]
    return [*lines, *(f"error: {name} has no result: {why}" for name, why in results.failures.items())]
