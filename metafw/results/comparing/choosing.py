"""Which terms a comparison shows."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from metafw.errors import InputError
from metafw.foundation.arrays import Mask
from metafw.results.comparing.measures import response_of
from metafw.results.labels import level_of, parts_of
from metafw.results.nesting import regression_of
from metafw.results.record import Record
from metafw.results.selecting import select_terms


def baselines(result: Record) -> Mask:
    """Which terms are intercepts or thresholds. The releases did not store that, so their names must tell."""
    if (stored := result.model.get("unpenalised")) is not None:
        return np.isin(np.arange(len(result.names)), stored)
    return np.array([name.startswith("(Intercept)") or "|" in name.partition("[")[0] for name in result.names], bool)


def slopes(result: Record) -> list[str]:
    pairs, redundant = zip(result.names, baselines(result), strict=True), _redundant(result)
    return [name for name, is_baseline in pairs if not is_baseline and name not in redundant]


def all_terms(results: Iterable[Record]) -> list[str]:
    return list(dict.fromkeys(name for result in results for name in result.names if name not in _redundant(result)))


def _redundant(result: Record) -> Sequence[str]:
    """The terms that are empty by design, such as an event study's reference period."""
    redundant: Sequence[str] = result.details.get("redundant", ())
    return redundant


def chosen(results: Sequence[Record], wanted: str | Sequence[str]) -> list[str]:
    """In the order asked for. A name is looked up in each result, where it may stand for other terms."""

    def found(name: str) -> Iterator[str]:
        for result in results:
            with contextlib.suppress(InputError):
                yield from (result.names[k] for k in select_terms(result.names, name))

    wanted = [wanted] if isinstance(wanted, str) else wanted
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputError('terms are one or more names, as in ["age", "stage"]')
    for name in wanted:
        if not any(found(name)):
            # This raises, with the nearest name in any of the results.
            select_terms(all_terms(results), name)
    return list(dict.fromkeys(term for name in wanted for term in found(name)))


def models_among(results: Mapping[str, Record], terms: str | Sequence[str] | None) -> dict[str, Record]:
    """The analyses that have one of these terms; or else the regressions, if there are any."""
    if not (found := {name: result for name, result in results.items() if result.names}):
        raise InputError("none of these analyses has terms to compare")
    if terms is None:
        return {name: result for name, result in found.items() if regression_of(result)} or found
    wanted = set(chosen(list(found.values()), terms))
    return {name: result for name, result in found.items() if wanted & set(result.names)}


def alike(results: Mapping[str, Record]) -> list[dict[str, Record]]:
    """The regressions, in groups whose terms are effects on one response and on one scale."""
    groups: dict[tuple[object, ...], dict[str, Record]] = {}
    for name, result in results.items():
        if regression_of(result) and slopes(result):
            scale = result.ratio or result.spec["mapper"].get("link") or "identity"
            groups.setdefault((response_of(result).replace(" ", ""), scale, result.level), {})[name] = result
    return list(groups.values())


def leading(results: Sequence[Record], terms: Sequence[str]) -> list[str]:
    """The terms of the first variable among those in most results: by custom, the exposure."""
    own = [set(slopes(result)) for result in results]
    first = max(terms, key=lambda term: (not is_spline(term), sum(term in names for names in own)))
    return [term for term in terms if level_of(term)[0] == level_of(first)[0]]


def is_spline(term: str) -> bool:
    return bool(re.search(r"(?:^|:)ns\(.*\)\[\d+\]", term))


def reference(result: Record, variable: str) -> str | None:
    """The term that the variable's other levels are compared with, which has no estimate."""
    if stand_in := result.details.get("references", {}).get(variable):
        return f"{variable}[{stand_in}]"
    levels = result.model.get("schema", {}).get("levels", {}).get(variable, ())
    terms = [f"{variable}[{level}]" for level in levels]
    return terms[0] if len(terms) > 1 and terms[0] not in result.names and terms[1] in result.names else None


def held(result: Record, term: str) -> list[str]:
    """A term that is also in an interaction is the effect at one value of each other variable in it."""
    own = set(parts_of(term))
    wider = (parts for name in result.names if own < set(parts := parts_of(name)))
    origin = "mean" if result.spec["mapper"].get("standardize") else "0"
    others = dict.fromkeys(level_of(part)[0] for parts in wider for part in parts if part not in own)
    return [f"{name} = {level_of(reference(result, name) or '')[1] or origin}" for name in others]


def with_references(results: Sequence[Record], terms: Sequence[str]) -> list[str]:
    """Each variable's terms together, after its reference level."""
    groups: dict[str, list[str]] = {}
    for term in terms:
        groups.setdefault(level_of(term)[0], []).append(term)
    ordered = (
        term
        for variable, own in groups.items()
        for term in (*(reference(result, variable) for result in results if set(own) & set(result.names)), *own)
    )
    return list(dict.fromkeys(filter(None, ordered)))


def left_out(result: Record, shown: Sequence[str]) -> list[str]:
    """The variables, or the terms of a variable that is shown in part."""
    partly = {level_of(term)[0] for term in shown}
    hidden = (term for term in slopes(result) if term not in shown)
    return list(dict.fromkeys(term if level_of(term)[0] in partly else level_of(term)[0] for term in hidden))
