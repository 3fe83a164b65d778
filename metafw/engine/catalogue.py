"""From what the pass over the source found to the levels and terms that all partitions share."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from metafw.contracts.capabilities import ONLY_POOLED
from metafw.contracts.needs import WHAT_IF, Schema, Use
from metafw.data.ingest import Ingested
from metafw.data.levels import final_levels
from metafw.data.store import Catalogue, Recode
from metafw.errors import OptionError, listed, quoted
from metafw.foundation.arrays import Floats
from metafw.spec.model import Analysis

_MOST_LEVELS = 2_000
_VERY_MANY = 250


class Catalogued(NamedTuple):
    """`counts` has each level's weighted rows."""

    catalogue: Catalogue
    counts: dict[str, Floats]


def catalogue_of(
    analysis: Analysis, ingested: Ingested, wanted: frozenset[str], agreed: Mapping[str, Sequence[str]]
) -> Catalogued:
    recipe, needs = ingested.recipe, ingested.recipe.needs
    levels, recodes, counts = {}, {}, {}
    for (form, name), use in recipe.slots.items():
        if form == "category":
            found = ingested.categories.labels[name]
            declared = needs.levels.get(use.column) or agreed.get(name) or ingested.categories.orders.get(name)
            levels[name], positions = final_levels(found, use.column, declared, needs.max_levels.get(use.column))
            recodes[name] = Recode.of([positions[recode] for recode in found.recodes])
            counts[name] = np.asarray(np.bincount(positions, found.weights, len(levels[name])), float)
            if needs.dummies and any(name in parts for parts in needs.predictors):
                _refuse_identifier(use, len(levels[name]), found.weights.sum())
    numeric = frozenset(name for form, name in recipe.slots if form == "number" and WHAT_IF not in name)
    flags = [(name,) for name, column in needs.gaps.items() if column in ingested.gappy]
    predictors = tuple(dict.fromkeys([*needs.predictors, *flags]))
    schema = Schema(
        predictors, numeric, levels, by_margins=needs.by_margins, derived=needs.derived, weights=needs.weights
    )
    layout = analysis.mapper.layout(schema)
    if repeated := [term for term, count in Counter(layout.terms).items() if count > 1]:
        raise OptionError(
            "predictors", f"two terms would both be called {listed(map(quoted, repeated))}; rename a column"
        )
    if analysis.reducer.pools and analysis.partitioner.arbitrary and len(ingested.references) >= _VERY_MANY:
        wanted |= {ONLY_POOLED}
    return Catalogued(
        Catalogue(slots=ingested.slots, recodes=recodes, schema=schema, layout=layout, wanted=wanted), counts
    )


def _refuse_identifier(use: Use, levels: int, rows: float) -> None:
    if levels > _MOST_LEVELS or (levels > 50 and levels > 0.9 * rows):
        found = f"{quoted(use.column)} has {levels:,} levels in {rows:,.0f} rows, so it looks like an id column"
        raise OptionError(
            use.option,
            f"{found}; keep its commonest levels with max_levels, leave it out with exclude,"
            " or for fixed effects in a glm list it under absorb",
        )
