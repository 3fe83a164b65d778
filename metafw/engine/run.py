"""Running an analysis on one source."""

import os
from pathlib import Path
from typing import Any

import attrs

from metafw.contracts.fits import Fits
from metafw.contracts.pooling import Anticipates
from metafw.contracts.rounds import Question
from metafw.data.frames import paths_in
from metafw.engine.archive import Archive
from metafw.engine.assemble import assemble, check_tests, reading_of
from metafw.engine.codec import Codec
from metafw.engine.journal import Journal
from metafw.engine.plan import Plan, cluster_engine, make_plan, open_table
from metafw.engine.rounds import drive
from metafw.engine.session import Loaded, Session
from metafw.engine.stages import Stages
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
        wanted = analysis.reducer.needs_of(analysis.mapper)
        loaded = session.load(plan, wanted, in_memory=data is not None and not cluster_engine(data))
        result = _analysed(plan, loaded, journal)
    if data is not None:
        result = without_source(result)
    if out is not None:
        save_folder(result, out)
        journal.discard()
    return result


def _analysed(plan: Plan, loaded: Loaded, journal: Journal) -> Result:
    analysis, catalogue = plan.analysis, loaded.tasks.catalogue
    check_tests(analysis, catalogue.layout.terms)
    codec, reading = Codec(catalogue.layout.terms, compact=True), reading_of(plan, loaded.ingested)
    stages = Stages(loaded, journal, codec, _anticipated(analysis, loaded))
    loaded.session.callback((archive := Archive(loaded.session.scratch)).close)
    with analysis.blaming("mapper"):
        summaries = [archive.kept(summary) for summary in stages.summaries()]
        fits = Fits.gather(analysis.mapper, catalogue.schema, catalogue.layout, loaded.names, summaries, archive.kept)
        by = tuple(name for names in analysis.partitioner.columns().values() for name in names)
        fits = attrs.evolve(fits, arbitrary=reading.at_random or analysis.partitioner.arbitrary, grouped_by=by)
        estimate, rounds = drive(analysis.reducer, fits, stages.answers)
    details = loaded.describe() if estimate.description is None else {}
    reading = attrs.evolve(reading, notes=[*reading.notes, *journal.notes], details=details)
    return assemble(analysis, fits, estimate, rounds, reading)


def _anticipated(analysis: Analysis, loaded: Loaded) -> Question[Any] | None:
    if not (mapper := Anticipates.of(analysis.mapper)) or not analysis.reducer.uses_pooled or len(loaded.names) == 1:
        return None
    return mapper.first_question(loaded.tasks.catalogue.schema, sum(one.weight for one in loaded.ingested.reports))


def without_source(result: Result) -> Result:
    """The spec's own file or simulation was not read, so the result must not name it."""
    source = {key: value for key, value in result.spec["source"].items() if key in ("derive", "where", "missing")}
    return attrs.evolve(result, spec={**result.spec, "source": source})
