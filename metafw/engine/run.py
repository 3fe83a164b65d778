"""Running an analysis on one source."""

import os
from pathlib import Path
from typing import Any

import attrs

from metafw.contracts.fits import Fits
from metafw.contracts.rounds import relayed
from metafw.data.frames import paths_in
from metafw.engine.archive import Archive
from metafw.engine.assemble import assemble, check_tests, reading_of
from metafw.engine.journal import Journal
from metafw.engine.loading import load
from metafw.engine.plan import Plan, cluster_engine, make_plan, open_table
from metafw.engine.rounds import reduction
from metafw.engine.session import Session
from metafw.engine.stages import Stages
from metafw.engine.visits import Visits
from metafw.errors import InputError
from metafw.foundation.files import check_folder
from metafw.results.result import Result, save_folder
from metafw.spec.loading import SpecLike, load_spec
from metafw.spec.model import Analysis


def run(
    spec: SpecLike,
    data: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
) -> Result:
    """Run a spec: a YAML file, a mapping or a `Spec`.

    `data` replaces the spec's source, keeping its `derive` and `where`. It is a path, a list of paths, or a polars,
    pandas, Arrow, Dask or Spark table. `out` is a folder for the result's files; with `resume`, an interrupted run
    there is continued.
    """
    paths = paths_in(data)
    analysis = load_spec(spec, data=paths, executor=cluster_engine(data) or "process")
    return run_analysis(analysis, None if paths else data, Path(out) if out else None, resume=resume, progress=progress)


def run_analysis(analysis: Analysis, data: Any, out: Path | None, *, resume: bool, progress: bool) -> Result:
    if resume and out is None:
        raise InputError("resuming needs the folder of the interrupted run; give it with --out")
    if out is not None:
        check_folder(out)
    with Session(analysis, progress=progress) as session:
        held = None
        if cluster_engine(data):
            session.cluster()
            held = session.hold(data)
        plan = make_plan(analysis, open_table(analysis, data, session.scratch, held))
        # The answer does not depend on the executor, so a run may be resumed with another.
        spec = {key: block for key, block in plan.analysis.to_mapping().items() if key not in ("name", "executor")}
        journal = Journal(out, spec, plan.table.version, resume=resume)
        session.callback(journal.close)
        (stages,) = load(session, [plan], in_memory=data is not None and not cluster_engine(data))
        result = stages.alone(analysed(plan, attrs.evolve(stages, journal=journal)))
    if data is not None:
        result = without_source(result)
    if out is not None:
        save_folder(result, out)
        journal.discard()
    return result


def analysed(plan: Plan, stages: Stages) -> Visits[Result]:
    analysis, session, reading = plan.analysis, stages.visitor.session, reading_of(plan, stages.ingested)
    check_tests(analysis, stages.view.catalogue.layout.terms)
    session.callback((archive := Archive(session.scratch)).close)
    with analysis.blaming("mapper"):
        yield from stages.prepared()
        summaries = list(map(archive.kept, (yield from stages.summaries(pooling=analysis.reducer.uses_pooled))))
        catalogue, by = stages.view.catalogue, analysis.partitioner.columns().values()
        fits = attrs.evolve(
            Fits.gather(analysis.mapper, catalogue.schema, catalogue.layout, stages.names, summaries, archive.kept),
            arbitrary=reading.at_random or analysis.partitioner.arbitrary,
            spanning=stages.spanning,
            grouped_by=tuple(name for names in by for name in names),
        )
        estimate, rounds = yield from relayed(reduction(analysis.reducer, fits), stages.answers)
    details = (yield from stages.description()) if estimate.description is None else {}
    reading = attrs.evolve(reading, notes=[*reading.notes, *stages.journal.notes], details=details)
    return assemble(analysis, fits, estimate, rounds, reading)


def without_source(result: Result) -> Result:
    """The spec's own file or simulation was not read, so the result must not name it."""
    source = {key: value for key, value in result.spec["source"].items() if key in ("derive", "where", "missing")}
    return attrs.evolve(result, spec={**result.spec, "source": source})
