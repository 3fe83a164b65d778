"""A categorical column's final levels: the spec's `levels` and `max_levels`, applied to the labels found."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from metafw.arrays import Indices
from metafw.data.labels import Merged, Spelling
from metafw.errors import OptionError, listed, quoted, suggestion

OTHER = "(other)"


def spelt(declared: Sequence[str], column: str) -> list[str]:
    """The spec's levels, written as the data's labels are."""
    pairs = list(zip(declared, pl.Series(declared, dtype=pl.String).cast(pl.Float64, strict=False), strict=True))
    spelling = Spelling.of(pair for pair in pairs if pair[0] != OTHER)
    levels = [spelling(*pair) for pair in pairs]
    if len(set(levels)) < len(levels) or not levels:
        raise OptionError(f"mapper.levels.{column}", "list each level once")
    return levels


def final_levels(
    found: Merged, column: str, declared: Sequence[str] | None, most: int | None
) -> tuple[tuple[str, ...], Indices]:
    """The levels, and the position among them of each label found."""
    levels, positions = found.labels, np.arange(len(found.labels))
    if declared is not None:
        levels = spelt(declared, column)
        positions = _declared_positions(found.labels, column, declared, levels)
    if most is not None and len(levels) > most:
        weights = np.bincount(positions, found.weights, len(levels))
        commonest = np.argsort(-weights, kind="stable")
        kept = np.sort([k for k in commonest if levels[k] != OTHER][:most])
        pooled = np.full(len(levels), len(kept))
        pooled[kept] = np.arange(len(kept))
        levels, positions = [*(levels[k] for k in kept), OTHER], pooled[positions]
    return tuple(levels), positions


def _declared_positions(labels: list[str], column: str, declared: Sequence[str], levels: list[str]) -> Indices:
    index = {name: position for names in (declared, levels) for position, name in enumerate(names)}
    # Where a site has only the numerals of a mixed list, its labels have been respelt as numbers.
    index = {spelt([name], column)[0]: position for name, position in index.items() if name[:1].isdigit()} | index
    unknown = [label for label in labels if label not in index]
    if unknown and OTHER not in index:
        hint = suggestion(unknown[0], levels)
        found = f"the data also has {listed(map(quoted, unknown))}{hint if 'mean' in hint else '.'}"
        raise OptionError(
            f"mapper.levels.{column}",
            f'{found} List every value, or end the list with "{OTHER}" to pool the rest',
        )
    return np.array([index[label if label in index else OTHER] for label in labels], np.int64)
