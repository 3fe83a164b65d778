"""Terms that are collinear by design, as in an event study beside absorbed units and periods."""

from collections.abc import Iterable, Sequence

from metafw.contracts.needs import Schema, positions_of
from metafw.regression.formula import Formula
from metafw.regression.terms import Block, Terms


def redundant_terms(
    terms: Terms, schema: Schema, formula: Formula, *, ordered: Iterable[str], absorbed: Sequence[str]
) -> dict[int, Sequence[int]]:
    """A layout's `redundant`. Unless something is absorbed or the spec has `ordered` a factor, R's choice stands."""
    listed = list(ordered)
    factors = [name for name in schema.levels if absorbed or positions_of(formula.inputs(name)[0], listed)]
    swept = [block for block in terms.blocks if absorbed and _may_be_swept(block, terms, formula, absorbed)]
    return {**{term: () for block in swept for term in block.terms}, **terms.references(schema, factors)}


def _may_be_swept(block: Block, terms: Terms, formula: Formula, absorbed: Sequence[str]) -> bool:
    """Whether it is made of absorbed columns, or is there as the margin of an interaction, as `a * b` puts it."""
    parts = {*block.numeric, *block.factors}
    if all(positions_of(column, absorbed) for name in parts for column in formula.inputs(name)):
        return True
    return any(parts < {*other.numeric, *other.factors} for other in terms.blocks)
