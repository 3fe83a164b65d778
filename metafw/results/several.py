"""The results of a spec with `analyses`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from metafw.errors import quoted, suggestion
from metafw.foundation.files import write_texts
from metafw.results import folders, storage, tables
from metafw.results.damage import suspected
from metafw.results.result import Result
from metafw.results.wording import wrapped
from metafw.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        with suspected(*self.values()):
            return "\n\n".join(
                f"{_heading(name)}\n{tables.summary(result, titled=False)}" for name, result in self.items()
            )

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *warning_lines(self)])

    def _repr_html_(self) -> str:
        from metafw.results.report.study import render_study

        with suspected(*self.values()):
            return render_study(self, self.name, self.failures, whole=False)

    def to_html(self) -> str:
        from metafw.results.report.study import render_study

        with suspected(*self.values()):
            return render_study(self, self.name, self.failures, whole=True)

    def plot(self, term: str | None = None) -> Figure:
        """A forest plot of a term across the analyses. By default, the one that the report draws."""
        from metafw.results.comparing.choosing import alike, models_among
        from metafw.results.comparing.table import Comparison

        with suspected(*self.values()):
            groups = [] if term else alike(self)
            return Comparison.of(max(groups, key=len) if groups else models_among(self, term)).plot(term)

    def to_json(self) -> str:
        return storage.json_of_several(self, name=self.name, failures=self.failures, fingerprints=self.fingerprints)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.json` file; or, to any other path, a folder with the JSON, the report and a folder for each."""
        if Path(path).suffix == ".json":
            write_texts({Path(path): self.to_json()})
        else:
            save_several(self, Path(path))


def save_several(results: Results, folder: Path) -> None:
    texts = {f"{name}/{file}": text for name in results for file, text in folders.texts_of(results[name]).items()}
    folders.write(folder, {**texts, "report.html": results.to_html(), "result.json": results.to_json()})


def _heading(name: str) -> str:
    return f"== {printable(name)} ".ljust(80, "=")


def warning_lines(results: Results) -> list[str]:
    """For the terminal: the warnings, and then the failures, each with its analysis."""
    shared = tables.shared_warnings(results.values())
    own = (f"warning: {name}: {text}" for name, one in results.items() for text in one.warnings if text not in shared)
    lines = wrapped([*(f"warning: {text}" for text in shared), *own])
    return [*lines, *(f"error: {name} has no result: {why}" for name, why in results.failures.items())]
