"""Running a spec on one source."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.data.frames import paths_in
from metafw.engine.analysis import analysed, without_source
from metafw.engine.journal import Journal
from metafw.engine.loading import load
from metafw.engine.plan import cluster_engine, make_plan
from metafw.engine.session import Session
from metafw.engine.several import run_analyses
from metafw.errors import InputError, MetafwError
from metafw.foundation.files import check_folder
from metafw.results.result import Result, save_folder
from metafw.results.several import Results
from metafw.spec.loading import SpecLike, load_any
from metafw.spec.model import Analyses, Analysis


def run(
    spec: SpecLike,
    data: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    only: str | Sequence[str] = (),
) -> Result | Results:
    """Run a spec: a YAML file, a mapping or a `Spec`.

    `data` replaces the spec's source, keeping its `predict`, `derive` and `where`. It is a path, a list of paths, or a
    polars, pandas, Arrow, Dask or Spark table. `out` is a folder for the result's files; with `resume`, an interrupted
    run there is continued. A spec with `analyses` gives `Results`, and `only` picks some of them.
    """
    paths = paths_in(data)
    loaded = load_any(spec, data=paths, executor=cluster_engine(data) or "process")
    folder, names = Path(out) if out else None, [only] if isinstance(only, str) else list(only)
    return run_loaded(loaded, None if paths else data, folder, only=names, resume=resume, progress=progress)[0]


def run_loaded(
    spec: Analysis | Analyses, data: Any, out: Path | None, *, only: Sequence[str], resume: bool, progress: bool
) -> tuple[Result | Results, list[MetafwError]]:
    """With the errors of any analyses that failed while others did not."""
    check_only(spec, only)
    if resume and out is None:
        raise InputError("resuming needs the folder of the interrupted run; give it with --out")
    if out is not None:
        check_folder(out)
    if isinstance(spec, Analyses):
        return run_analyses(spec, data, out, only=only, resume=resume, progress=progress)
    return _run_alone(spec, data, out, resume=resume, progress=progress), []


def check_only(spec: Analysis | Analyses, only: Sequence[str]) -> None:
    if only and isinstance(spec, Analysis):
        raise InputError(f"--only picks among a spec's analyses, and {spec.origin.name} has none; leave it out")


def _run_alone(analysis: Analysis, data: Any, out: Path | None, *, resume: bool, progress: bool) -> Result:
    with Session(analysis, progress=progress) as session:
        plan = make_plan(analysis, session.open(data))
        journal = Journal(out, plan.meaning, plan.table.version, resume=resume)
        session.callback(journal.close)
        (stages,) = load(session, [plan], in_memory=session.in_memory)
        result = stages.alone(analysed(plan, attrs.evolve(stages, journal=journal)))
    if data is not None:
        result = without_source(result)
    if out is not None:
        save_folder(result, out)
        journal.discard()
    return result
