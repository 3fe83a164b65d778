"""`metafw.compare`: from results, or their files, and the user's choices to a `Comparison`."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from metafw.errors import InputError, listed, quoted, suggestion
from metafw.results.comparing import choosing
from metafw.results.comparing.measures import KEYS
from metafw.results.comparing.table import Comparison, Layout
from metafw.results.damage import suspected
from metafw.results.nesting import ratio_test
from metafw.results.opening import load
from metafw.results.record import Record

Given: TypeAlias = Record | Mapping[str, Record] | str | os.PathLike[str]


def compare(
    *results: Given,
    names: Sequence[str] | None = None,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    measures: str | Sequence[str] | None = None,
    ratios: bool = False,
    intervals: bool = False,
    p_values: bool = False,
    decimals: int | None = None,
) -> Comparison:
    """Results, or their files or folders, side by side. Each is tested against the one before it.

    Several analyses stand for their regressions, or for those that have one of the `terms`. `terms` and `measures`
    choose the rows above and below the rule, in order, and `labels` renames any of them. With `intervals` a cell has
    the estimate and its interval; with `ratios`, the ratio and its interval.
    """
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    if not results:
        raise InputError("give the results to compare")
    usual, loaded = zip(*(pair for given in results for pair in _named(given, terms)), strict=True)
    if names is not None and (isinstance(names, str) or len(names) != len(loaded)):
        raise InputError(f"give a name for each of the {len(loaded)} results, or none")
    if decimals is not None and (not isinstance(decimals, int) or not 0 <= decimals <= 15):
        raise InputError(f"decimals is a whole number from 0 to 15, not {decimals!r}")
    if len(set(usual)) < len(usual) or not all(usual):
        usual = tuple(f"({k})" for k in range(1, len(loaded) + 1))
    with suspected(*loaded):
        if ratios and not any(result.ratio for result in loaded):
            raise InputError("none of these models has a ratio, which needs a log or logit link; ask for intervals")
        layout = Layout(
            terms=_every_term(loaded, ratios=ratios) if terms is None else choosing.chosen(loaded, terms),
            measures=None if measures is None else _measures(measures),
            ratios=ratios,
            intervals=intervals or ratios,
            p_values=p_values,
            decimals=decimals,
        )
        tests = tuple(itertools.starmap(ratio_test, itertools.pairwise(loaded)))
        comparison = Comparison(loaded, tuple(names or usual), tests, layout).labelled(labels)
        # Damage that only the table would meet shows here, where the files can be named.
        comparison.summary()
    return comparison


def _named(given: Given, terms: str | Sequence[str] | None) -> Iterator[tuple[str, Record]]:
    if not isinstance(given, Record | Mapping | str | os.PathLike):
        raise InputError(f"compare takes results or their paths, not a {type(given).__name__}")
    found = given if isinstance(given, Record | Mapping) else load(given)
    if isinstance(found, Mapping):
        if not all(isinstance(result, Record) for result in found.values()):
            raise InputError("a mapping to compare goes from names to results")
        with suspected(*found.values()):
            yield from choosing.models_among(found, terms).items()
        return
    name = _name(Path(given)) if isinstance(given, str | os.PathLike) else str(found.spec["name"] or "")
    if not found.names:
        others = f"; print its {listed(found.tables)} with metafw table, or Result.table" * bool(found.tables)
        raise InputError(f"{name or 'a result'} has no terms to compare{others}")
    yield name, found


def _name(path: Path) -> str:
    path = path.resolve()
    return path.parent.name if path.name == "result.json" else path.name.removesuffix(".json")


def _every_term(results: Sequence[Record], *, ratios: bool) -> list[str]:
    """An intercept or a threshold is no ratio."""
    slopes = {name for result in results for name in choosing.slopes(result)}
    return [name for name in choosing.all_terms(results) if name in slopes or not (ratios and slopes)]


def _measures(keys: str | Sequence[str]) -> Sequence[str]:
    keys = [keys] if isinstance(keys, str) else keys
    for key in keys:
        if key not in KEYS:
            raise InputError(f"no measure {quoted(key)}{suggestion(str(key), KEYS)}")
    return keys
