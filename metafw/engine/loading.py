"""One pass over the source for several analyses, each of which gets its own view of the stored table."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from metafw.contracts.pooling import Evaluates
from metafw.data.ingest import Ingest, Ingested
from metafw.data.recipe import Recipe
from metafw.data.what_ifs import await_levels, with_what_ifs
from metafw.engine.catalogue import Catalogued, catalogue_of
from metafw.engine.plan import Plan
from metafw.engine.session import Session
from metafw.engine.stages import Stages
from metafw.engine.tasks import View
from metafw.engine.visits import Visitor
from metafw.errors import OptionError, counted
from metafw.foundation.machine import usable_memory

Agreement = Callable[[Ingested], Mapping[str, Sequence[str]]]


def load(
    session: Session, plans: Sequence[Plan], *, in_memory: bool = False, levels: Agreement = lambda ingested: {}
) -> list[Stages]:
    """Read the source into partitions, and start the workers. The plans have one source and one partitioner.

    An `in_memory` table stays there if it fits. `levels` gives any that were agreed with other sites.
    """
    with session.analysis.blaming("mapper"), session.ingest(plans[0].table, in_memory=in_memory) as ingest:
        ingested, catalogued = _read(ingest, plans, levels)
    references = ingested[0].references
    workers = ingested[0].workers or session.workers(references, in_memory=in_memory)
    visitor, loaded = Visitor(session, workers, references), []
    for number, (plan, own, (catalogue, counts)) in enumerate(zip(plans, ingested, catalogued, strict=True)):
        mapper = plan.analysis.mapper
        asked_again = bool(Evaluates.of(mapper) or mapper.questions or plan.analysis.reducer.questions)
        stages = Stages(
            analysis=plan.analysis,
            ingested=own,
            visitor=visitor,
            view=View(number, mapper, catalogue, asked_again),
            counts=counts,
            rows=references.rows,
            positions=range(len(references)),
        )
        with plan.analysis.blaming("partitioner"):
            _check_memory(stages)
        loaded.append(stages)
    return loaded


def _read(ingest: Ingest, plans: Sequence[Plan], levels: Agreement) -> tuple[list[Ingested], list[Catalogued]]:
    """What a derived category would be takes the levels, and so a second pass."""

    def catalogues() -> list[Catalogued]:
        return [
            catalogue_of(plan.analysis, own, plan.wanted, given)
            for plan, own, given in zip(plans, ingested, agreed, strict=True)
        ]

    ingested = ingest.run(Recipe.shared([with_what_ifs(plan.recipe, {}) for plan in plans]))
    agreed = [levels(own) for own in ingested]
    catalogued = catalogues()
    found = [(plan.recipe, own.catalogue.schema.levels) for plan, own in zip(plans, catalogued, strict=True)]
    if not any(await_levels(*own) for own in found):
        return ingested, catalogued
    ingested = ingest.run(Recipe.shared([with_what_ifs(*own) for own in found]))
    return ingested, catalogues()


def _check_memory(stages: Stages) -> None:
    executor, references, catalogue = stages.analysis.executor, stages.ingested.references, stages.view.catalogue
    budget = executor.memory_bytes or (None if executor.remote else usable_memory().total)
    row_bytes = references.row_bytes + stages.view.mapper.working_bytes(catalogue.layout, len(catalogue.slots))
    at_once = np.sort(references.rows)[-stages.visitor.workers.count :]
    if budget is not None and int(at_once.sum()) * row_bytes > budget:
        largest, alone = references.names[int(references.rows.argmax())], _size(at_once[-1] * row_bytes)
        found = f"partition {largest} has {counted(at_once[-1], 'row')} and needs about {alone}"
        together = f", or {_size(at_once.sum() * row_bytes)} with {len(at_once)} fitted at once" * (len(at_once) > 1)
        remedy = "use more partitions (partitioner.count or size), fewer workers, or more executor.memory"
        raise OptionError("executor.memory", f"{found}{together}, but there is {_size(budget)}; {remedy}")


def _size(size: float) -> str:
    unit, scale = next(pair for pair in [("GB", 1e9), ("MB", 1e6), ("kB", 1e3)] if size >= pair[1] or pair[0] == "kB")
    return f"{size / scale:,.1f} {unit}"
