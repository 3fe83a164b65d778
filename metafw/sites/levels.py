"""The first exchange: each site names its labels, and all get the same levels."""

from collections.abc import Mapping, Sequence

import numpy as np

from metafw.contracts.needs import WHAT_IF, Schema
from metafw.data.ingest import Ingested
from metafw.data.labels import numbered
from metafw.data.levels import OTHER, stored_order
from metafw.data.recipe import Recipe
from metafw.errors import InputError, listed, quoted
from metafw.foundation.files import Json
from metafw.sites.files import MixUp, SiteFile
from metafw.sites.guards import Limits


def undeclared(recipe: Recipe) -> dict[str, str]:
    """The categories whose levels the spec does not give, with their columns."""
    uses = {name: use for (form, name), use in recipe.slots.items() if form == "category"}
    return {name: use.column for name, use in uses.items() if use.column not in recipe.needs.levels}


def levels_to_list(recipe: Recipe) -> str | None:
    """What the spec lacks, where the sites do not agree on levels themselves."""
    if not (lacking := list(dict.fromkeys(undeclared(recipe).values()))):
        return None
    return (
        f"the spec must give the levels of {listed(map(quoted, lacking))}, as in levels: {{{lacking[0]}: [a, b, c]}};"
        " a site may lack some of them"
    )


def own_labels(site: str, ingested: Ingested, limits: Limits) -> Json:
    """Labels go without their counts. Where the mapper suppresses small cells, the rare ones go as "(other)"."""
    found, orders = (
        {name: ingested.categories.labels[name] for name in undeclared(ingested.recipe)},
        ingested.categories.orders,
    )
    limits.require_rows(site, ingested.weight)
    counts = {name: dict(zip(own.labels, own.weights, strict=True)) for name, own in found.items()}
    suppressed = ingested.recipe.needs.suppressed
    limits.require_levels(site, {name: own for name, own in counts.items() if name not in suppressed})
    return {
        "site": site,
        "labels": {name: _named(orders.get(name) or own.labels, counts[name], limits) for name, own in found.items()},
        "ordered": [name for name in found if orders.get(name)],
        **({"suppressed": hiding} if (hiding := [name for name in found if name in suppressed]) else {}),
    }


def _named(labels: Sequence[str], counts: Mapping[str, float], limits: Limits) -> list[str]:
    common = [label for label in labels if not 0 < counts.get(label, 0) < limits.min_rows]
    return list(dict.fromkeys([*common, *[OTHER] * (len(common) < len(labels))]))


def outline(recipe: Recipe) -> Json:
    """The schema as far as the spec settles it. With the agreed levels, the coordinator knows the terms from it."""
    needs, uses = recipe.needs, {name: use for (form, name), use in recipe.slots.items() if form == "category"}
    levels = {name: tuple(needs.levels[use.column]) for name, use in uses.items() if use.column in needs.levels}
    numeric = frozenset(name for form, name in recipe.slots if form == "number" and WHAT_IF not in name)
    predictors = tuple(dict.fromkeys([*needs.predictors, *((name,) for name in needs.gaps)]))
    return Schema(predictors, numeric, levels, by_margins=needs.by_margins, derived=needs.derived).to_json()


def agreed_levels(files: Sequence[SiteFile]) -> dict[str, list[str]]:
    """In the order that the pooled rows would give."""
    first = files[0]
    for file in files:
        with file.trusting():
            if odd := set(file.content["labels"]) ^ set(first.content["labels"]):
                raise InputError(
                    f"{listed(map(quoted, sorted(odd)))} is a category at only one of the sites {first.site} and"
                    f" {file.site}; list the predictors in the spec, and mark the column as categorical or its text as"
                    " source.missing"
                )
    return {name: _in_order(name, files) for name in first.content["labels"]}


def _in_order(name: str, files: Sequence[SiteFile]) -> list[str]:
    labels = {str(label) for file in files for label in file.content["labels"][name]}
    if name in files[0].content.get("suppressed", ()) and OTHER in labels:
        return [*_sorted(name, sorted(labels - {OTHER}), files), OTHER]
    return _sorted(name, sorted(labels), files)


def _sorted(name: str, labels: list[str], files: Sequence[SiteFile]) -> list[str]:
    if orders := [file.content["labels"][name] for file in files if name in file.content["ordered"]]:
        if (merged := stored_order(orders, set(labels))) is None:
            raise InputError(f"the sites' files store no single order for {quoted(name)}; give it under levels")
        return merged
    numbers = dict(numbered([label.replace(",", ".") for label in labels]))
    if any(number is None or not np.isfinite(number) for number in numbers.values()):
        return labels
    return sorted(labels, key=lambda label: numbers[label.replace(",", ".")] or 0.0)


def checked_levels(own: Mapping[str, Sequence[str]], agreed: SiteFile) -> dict[str, list[str]]:
    """Levels may only add to a site's own labels, or they could merge its rows in a way that its spec does not."""
    with agreed.trusting():
        levels = {name: [str(label) for label in agreed.content["levels"][name]] for name in own}
    if lacking := [quoted(name) for name in own if not set(own[name]) <= set(levels[name])]:
        raise MixUp(f"the agreed levels of {listed(lacking)} lack some of its labels; start again in an empty folder")
    return levels
