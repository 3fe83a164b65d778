"""What an expression may not say: what looks beyond its row, and what would not mean what it seems to."""

from sqlglot import exp

from metafw.data.sql.grammar import function_name
from metafw.data.sql.splitting import SPLIT

ACROSS_ROWS = "an expression sees one row at a time, so subqueries, aggregates and windows cannot be used"

_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
# polars makes a chain of ORs of them, on which it takes cubic time.
_MOST_ALTERNATIVES = 400
_MAKING_ROWS = {"UNNEST", "RANGE", "GENERATE_SERIES"}


def objection(node: exp.Expr) -> str | None:
    if isinstance(node, exp.Query | exp.Window) or _is_aggregate(node):
        return ACROSS_ROWS
    if (
        isinstance(node, exp.In)
        and sum(bool(item.find(exp.Column, exp.Binary, exp.Func)) for item in node.expressions) > _MOST_ALTERNATIVES
    ):
        return f"IN may list {_MOST_ALTERNATIVES} columns or computed values at most; join several lists with OR"
    if isinstance(node, exp.Pow):
        return "^ is not an operator here; write POWER(x, 2)"
    if _is_chain(node):
        return "comparisons cannot be chained; join them with AND, as in 18 <= age AND age < 65"
    if _splits_a_comparison(node):
        return "write AND and OR; &, | and XOR bind tighter than a comparison, unless it is in parentheses"
    if function_name(node) == "LOG" and base_of(node) is None:
        return "programs differ on LOG's base; write LN(x), LOG10(x), LOG(2, x) with a number, or LN(x) / LN(base)"
    if function_name(node) == SPLIT and not (len(node.expressions) == 1 and node.find(exp.Column)):
        return "SPLIT takes one column, as in SPLIT(id) < 0.8; for a part of a text, write SPLIT_PART"
    return None


def base_of(logarithm: exp.Expr) -> exp.Expr | None:
    """Most databases take the base first, and R and polars second. If only one is a number, there is no doubt."""
    numbers = [part for part in logarithm.expressions if part.unnest().is_number]
    return numbers[0] if len(numbers) == 1 and len(logarithm.expressions) == 2 else None


def _is_chain(node: exp.Expr) -> bool:
    """In 18 <= age < 65, it is the first comparison's truth that would meet 65."""
    if not isinstance(node, _COMPARISONS):
        return False
    sides = (node.this, node.expression)
    of_truth = isinstance(node, exp.EQ | exp.NEQ) and any(isinstance(side, exp.Boolean) for side in sides)
    if any(isinstance(side, _COMPARISONS) for side in sides) and not of_truth:
        return True
    return not isinstance(node, exp.EQ | exp.NEQ) and any(isinstance(side, exp.Between | exp.In) for side in sides)


def _splits_a_comparison(node: exp.Expr) -> bool:
    """In `a > 1 & b` it is the 1 that would meet b."""
    bitwise = (exp.BitwiseAnd, exp.BitwiseOr, exp.BitwiseXor)
    if not (isinstance(node, bitwise) and isinstance(node.parent, exp.Predicate)):
        return False
    inner: exp.Expr = node
    while isinstance(inner, bitwise):
        inner = inner.right if node.arg_key == "this" else inner.left
    return not isinstance(inner, exp.Paren)


def _is_aggregate(node: exp.Expr) -> bool:
    name = function_name(node)
    return name in _MAKING_ROWS or issubclass(exp.FUNCTION_BY_NAME.get(name, exp.Func), exp.AggFunc)
