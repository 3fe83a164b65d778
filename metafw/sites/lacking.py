"""Which of the columns that a mapper can do without a site has.

Its guards must count the very rows that are used, so a column that it has is required in each, as any other is.
"""

from collections.abc import Sequence

import attrs

from metafw.data.recipe import Recipe
from metafw.engine.plan import Plan
from metafw.engine.session import Session


def with_present_required(session: Session, plan: Plan) -> Plan:
    """It takes a pass over the source."""
    if not (columns := plan.recipe.needs.may_lack):
        return plan
    with session.ingest(plan.table, in_memory=False) as ingest:
        # A pass fails if no view has a row, so the first requires none of them.
        _, *each = ingest.run(Recipe.shared([plan.recipe, *(_requiring(plan.recipe, [name]) for name in columns)]))
    present = [column for column, own in zip(columns, each, strict=True) if own.read > sum(own.dropped.values())]
    return attrs.evolve(plan, recipe=_requiring(plan.recipe, present))


def _requiring(recipe: Recipe, columns: Sequence[str]) -> Recipe:
    uses = (
        attrs.evolve(use, spare=False, required=True) if use.column in columns else use for use in recipe.needs.uses
    )
    return attrs.evolve(recipe, needs=attrs.evolve(recipe.needs, uses=tuple(uses)))
