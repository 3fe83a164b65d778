"""From predictors to named terms, by treatment coding."""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, lru_cache

import attrs
import numpy as np

from metafw.contracts.needs import Schema
from metafw.errors import OptionError, quoted
from metafw.foundation.arrays import Floats

INTERCEPT = "(Intercept)"
MOST_TERMS = 4_000


@attrs.frozen
class Block:
    """One predictor: the product of its `numeric` columns, for each combination of its `factors`' levels.

    A factor's entry in `first_levels` is 1 where its reference level is left out. `start` is the position of the first
    term.
    """

    numeric: tuple[str, ...]
    factors: tuple[str, ...]
    first_levels: tuple[int, ...]
    start: int
    names: tuple[str, ...]

    @property
    def terms(self) -> range:
        return range(self.start, self.start + len(self.names))


@attrs.frozen
class Terms:
    """`shift_free` is true of a model that needs no intercept because a constant in xᵀβ changes nothing else."""

    blocks: tuple[Block, ...]
    shift_free: bool

    @classmethod
    def of(cls, schema: Schema, *, intercept: bool, shift_free: bool) -> "Terms":
        return _terms(_Same(schema), intercept, shift_free)

    @classmethod
    def _of(cls, schema: Schema, *, intercept: bool, shift_free: bool) -> "Terms":
        blocks = [Block(numeric=(), factors=(), first_levels=(), start=0, names=(INTERCEPT,))] if intercept else []
        spanned = intercept or shift_free
        for parts in schema.predictors:
            factors = tuple(part for part in parts if part in schema.levels)
            if len(parts) == len(factors) == 1:
                # As in R, without an intercept the first factor keeps all its levels.
                first_levels, spanned = {factors[0]: int(spanned)}, True
            else:
                first_levels = {
                    name: int(not schema.by_margins or _has_margin(schema, parts, name)) for name in factors
                }
                if schema.by_margins and not spanned and factors and _stands_for_intercept(schema, parts):
                    first_levels[factors[0]] = 0
            start = blocks[-1].terms.stop if blocks else 0
            blocks.append(
                Block(
                    numeric=tuple(part for part in parts if part not in factors),
                    factors=factors,
                    first_levels=tuple(first_levels.values()),
                    start=start,
                    names=_names(parts, schema, first_levels, room=MOST_TERMS - start),
                )
            )
        return cls(tuple(blocks), shift_free)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in block.names)

    @property
    def numeric(self) -> tuple[int, ...]:
        return tuple(term for block in self.blocks if block.numeric for term in block.terms)

    def centred(self, block: Block) -> bool:
        """Whether the block's numbers may be shifted without changing the model."""
        return bool(block.numeric) and (bool(self._cells(block)) or (self.shift_free and not block.factors))

    def absorb(self) -> Floats:
        absorb = np.zeros((len(self.names),) * 2)
        for block in self.blocks:
            for rows, columns, sign in self._cells(block) if block.numeric else ():
                absorb[list(rows), list(columns)] = sign
        return absorb

    def without_margins(self) -> Iterator[tuple[str, str]]:
        """Each interaction that leaves out a reference level and lacks the term that stands for it, with that term."""
        present = {tuple(sorted(block.numeric + block.factors)) for block in self.blocks}
        for block in self.blocks:
            parts = block.numeric + block.factors
            for factor, first_level in zip(block.factors, block.first_levels, strict=True):
                rest = [part for part in parts if part != factor]
                if first_level and rest and tuple(sorted(rest)) not in present:
                    yield ":".join(parts), ":".join(rest)

    def references(self, schema: Schema, ordered: Collection[str]) -> dict[int, range]:
        """The terms at a first level in each product that keeps all levels of an `ordered` factor, with its terms.

        Those at the first level of several factors come last.
        """
        found: list[tuple[int, int, range]] = []
        for block in (block for block in self.blocks if len(block.numeric + block.factors) > 1):
            coding = list(zip(block.factors, block.first_levels, strict=True))
            if any(name in ordered and not first for name, first in coding):
                cells = itertools.product(*(range(first, len(schema.levels[name])) for name, first in coding[::-1]))
                found += [(cell.count(0), term, block.terms) for term, cell in zip(block.terms, cells, strict=True)]
        return {term: terms for firsts, term, terms in sorted(found, key=lambda own: own[:2]) if firsts}

    @cached_property
    def _plain(self) -> dict[tuple[tuple[str, ...], tuple[int, ...]], range]:
        return {(block.factors, block.first_levels): block.terms for block in self.blocks if not block.numeric}

    def _cells(self, block: Block) -> list[tuple[range, range, float]]:
        """How other terms add up to this block's indicators, and so make up for a shift in its numbers."""
        plain = self._plain
        if same := plain.get((block.factors, block.first_levels)):
            return [(same, block.terms, 1.0)]
        if not block.factors:
            return [(terms, block.terms, 1.0) for (_, first), terms in plain.items() if first == (0,)][:1]
        contrasts, intercept = plain.get((block.factors, (1,))), plain.get(((), ()))
        if block.first_levels == (0,) and contrasts and intercept:
            reference, others = block.terms[:1], block.terms[1:]
            return [(contrasts, others, 1.0), (intercept, reference, 1.0), (contrasts, reference, -1.0)]
        return []


@attrs.frozen
class _Same:
    """A schema as the key of a cache. It has mappings, and so no hash of its own."""

    schema: Schema = attrs.field(eq=id)


@lru_cache(16)
def _terms(key: _Same, intercept: bool, shift_free: bool) -> Terms:
    """Every partition asks for them, and a small one takes no longer to fit than they take to name."""
    return Terms._of(key.schema, intercept=intercept, shift_free=shift_free)


def _has_margin(schema: Schema, parts: tuple[str, ...], factor: str) -> bool:
    """R's rule: the rest of the product lies within another term that comes first, when they are sorted by degree."""
    rest, position = [part for part in parts if part != factor], schema.predictors.index(parts)
    earlier = (other for k, other in enumerate(schema.predictors) if (len(other), k) < (len(parts), position))
    return any(all(other.count(part) >= rest.count(part) for part in rest) for other in earlier)


def _stands_for_intercept(schema: Schema, parts: tuple[str, ...]) -> bool:
    """R's rule without an intercept: the lowest product's first factor keeps all its levels, if that adds anything."""
    lowest = min((other for other in schema.predictors if not schema.levels.keys().isdisjoint(other)), key=len)
    factor = next(part for part in parts if part in schema.levels)
    rest = sorted(part for part in parts if part != factor)
    return _whole(parts) == _whole(lowest) and rest not in map(sorted, schema.predictors)


def _whole(parts: tuple[str, ...]) -> list[str]:
    """The terms of a spline count as one."""
    return [re.sub(r"(?<=\))\[\d+\]$", "", part) for part in parts]


def _names(parts: Sequence[str], schema: Schema, first_levels: dict[str, int], room: int) -> tuple[str, ...]:
    pieces = [
        [f"{column}[{level}]" for level in schema.levels[part][first_levels[part] :]]
        if part in schema.levels
        else [part]
        for part, column in zip(parts, map(_column, parts), strict=True)
    ]
    name, count = quoted(":".join(parts)), math.prod(map(len, pieces))
    if any(parts.count(part) > 1 for part in parts if part in schema.levels):
        raise OptionError("predictors", f"{name} multiplies a categorical column by itself")
    if count == 0:
        part = next(part for part, piece in zip(parts, pieces, strict=True) if not piece)
        only = quoted(schema.levels[part][0])
        raise OptionError("predictors", f"{quoted(part)} is {only} in every row used, so it has no contrast; remove it")
    if count > room:
        remedy = "shorten its levels with max_levels, leave it out with exclude, or in a glm list it under absorb"
        raise OptionError("predictors", f"{name} takes the model past {MOST_TERMS:,} terms; {remedy}")
    # The first factor varies fastest, as in R.
    return tuple(":".join(combination[::-1]) for combination in itertools.product(*pieces[::-1]))


def _column(factor: str) -> str:
    return re.sub(r"^factor\((.*)\)$", r"\1", factor, flags=re.DOTALL)
