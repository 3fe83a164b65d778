"""One pass over the source for several analyses, each of which gets its own view of the stored table."""

import contextlib
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from metafw.contracts.bundles import Bundles
from metafw.contracts.pooling import Evaluates
from metafw.data.ingest import Ingest, Ingested
from metafw.data.recipe import Recipe
from metafw.data.what_ifs import Levels, await_levels, with_what_ifs
from metafw.engine.catalogue import Catalogued, catalogue_of
from metafw.engine.plan import Plan
from metafw.engine.session import Session
from metafw.engine.stages import Stages
from metafw.engine.tasks import View
from metafw.engine.visits import Visitor
from metafw.errors import InputError, OptionError, counted
from metafw.foundation.machine import usable_memory

Agreement = Callable[[Ingested], Mapping[str, Sequence[str]]]
Failing = Callable[[str, InputError], None]


class _Loaded(NamedTuple):
    plan: Plan
    ingested: Ingested
    catalogued: Catalogued


def _raise(name: str, error: InputError) -> None:
    raise error


def load(
    session: Session,
    plans: Sequence[Plan],
    *,
    in_memory: bool = False,
    levels: Agreement = lambda ingested: {},
    failed: Failing = _raise,
    begun: Sequence[Ingested] = (),
) -> list[Stages]:
    """Read the source into partitions, and start the workers. The plans have one source and one partitioner.

    An `in_memory` table stays there if it fits. `levels` gives any that were agreed with other sites. A plan that the
    rows turn out not to suit is reported as `failed`, and gets no stages. `begun` is what `first_read` gave.
    """
    with _pass_for(session, plans, in_memory=in_memory) as ingest:
        if not (loaded := _read(ingest, plans, levels, failed, begun)):
            return []
    references = loaded[0].ingested.references
    workers = loaded[0].ingested.workers or session.workers(
        references, in_memory=in_memory, in_kernels=_in_kernels(plans)
    )
    visitor, table, staged = Visitor(session, workers, references), uuid.uuid4().hex, []
    for number, (plan, ingested, (catalogue, counts)) in enumerate(loaded):
        mapper = plan.analysis.mapper
        asked_again = bool(Evaluates.of(mapper) or mapper.questions or plan.analysis.reducer.questions)
        stages = Stages(
            analysis=plan.analysis,
            ingested=ingested,
            visitor=visitor,
            view=View(table, number, mapper, catalogue, asked_again),
            counts=counts,
            rows=references.rows,
            positions=range(len(references)),
        )
        with _reporting(plan, "partitioner", failed):
            _check_memory(stages)
            staged.append(stages)
    return staged


def first_read(session: Session, plans: Sequence[Plan]) -> list[Ingested]:
    """The pass alone, for a site that must name its labels before it can know the levels."""
    with _pass_for(session, plans, in_memory=False) as ingest:
        return ingest.run(Recipe.shared([with_what_ifs(plan.recipe, {}) for plan in plans]))


@contextlib.contextmanager
def _pass_for(session: Session, plans: Sequence[Plan], *, in_memory: bool) -> Iterator[Ingest]:
    with (
        plans[0].analysis.blaming("mapper"),
        session.ingest(plans[0].table, in_memory=in_memory, in_kernels=_in_kernels(plans)) as ingest,
    ):
        ingest.bundled = any(Bundles.of(plan.analysis.mapper) for plan in plans)
        yield ingest


def _in_kernels(plans: Sequence[Plan]) -> bool:
    """Whether every visit is nearly all kernels, as it is with bundles."""
    return all(Bundles.of(plan.analysis.mapper) for plan in plans)


@contextlib.contextmanager
def _reporting(plan: Plan, role: str, failed: Failing) -> Iterator[None]:
    try:
        with plan.analysis.blaming(role):
            yield
    except InputError as error:
        failed(plan.name, error)


def _read(
    ingest: Ingest, plans: Sequence[Plan], levels: Agreement, failed: Failing, begun: Sequence[Ingested]
) -> list[_Loaded]:
    """What a derived category would be takes the levels, and so a second pass."""
    agreed: dict[str, Mapping[str, Sequence[str]]] = {}

    def read(wanted: Sequence[tuple[Plan, Levels]], found: Sequence[Ingested] = ()) -> Iterator[_Loaded]:
        recipe = Recipe.shared([with_what_ifs(plan.recipe, known) for plan, known in wanted])
        for (plan, _), own in zip(wanted, found or ingest.run(recipe), strict=True):
            with _reporting(plan, "mapper", failed):
                own.require_rows(plan.table.name)
                if plan.name not in agreed:
                    agreed[plan.name] = levels(own)
                yield _Loaded(plan, own, catalogue_of(plan.analysis, own, plan.wanted, agreed[plan.name]))

    loaded = list(read([(plan, {}) for plan in plans], begun))
    found = [(plan, catalogued.catalogue.schema.levels) for plan, _, catalogued in loaded]
    return list(read(found)) if any(await_levels(plan.recipe, known) for plan, known in found) else loaded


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
