"""One analysis, from its stored rows to its result."""

import attrs

from metafw.contracts.fits import Fits, Profiles
from metafw.contracts.mapper import Layout
from metafw.contracts.needs import Schema
from metafw.contracts.rounds import relayed
from metafw.engine.assemble import assemble, check_tests, reading_of
from metafw.engine.plan import Plan
from metafw.engine.rounds import reduction
from metafw.engine.stages import Stages
from metafw.engine.visits import Visits
from metafw.results.result import Result
from metafw.spec.model import Analysis

_ABOUT_ROWS = ("harmonise", "expect", "predict", "derive", "where", "missing")


def analysed(plan: Plan, stages: Stages) -> Visits[Result]:
    analysis, archive, reading = plan.analysis, stages.visitor.session.archive, reading_of(plan, stages.ingested)
    with analysis.blaming("mapper"):
        yield from stages.prepared()
        check_names(analysis, stages.view.catalogue.schema, stages.view.catalogue.layout)
        summaries = list((yield from stages.summaries(archive.kept, pooling=analysis.reducer.uses_pooled)))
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


def check_names(analysis: Analysis, schema: Schema, layout: Layout) -> None:
    """Tests and contrasts are of the terms that the partitions share."""
    with analysis.blaming("mapper"):
        terms = model.common_terms(schema, layout) if (model := Profiles.of(analysis.mapper)) else layout.terms
    check_tests(analysis, terms)


def without_source(result: Result, also: tuple[str, ...] = ()) -> Result:
    """The spec's own file or simulation was not read, so the result must not name it."""
    source = {key: value for key, value in result.spec["source"].items() if key in _ABOUT_ROWS and key not in also}
    return attrs.evolve(result, spec={**result.spec, "source": source})
