"""Which columns an expression treats as text, and the words that it looks for in them."""

from collections.abc import Iterator

from sqlglot import exp

from metafw.data.sql.grammar import column_name, function_name, outermost, type_name
from metafw.data.value_labels import Word

_TEXT_TYPES = ("VARCHAR", "TEXT", "CHAR", "STRING")
_TEXT_FUNCTIONS = {
    *("SUBSTR", "LEFT", "RIGHT", "LENGTH", "CHAR_LENGTH", "STARTS_WITH", "ENDS_WITH"),
    *("UPPER", "LOWER", "REPLACE", "CONCAT"),
}
_EQUALITIES = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In)
_MATCHES = (exp.Like, exp.ILike, exp.RegexpLike, exp.RegexpILike, exp.StartsWith, exp.StrPosition)
_SEARCHES = {
    *("STARTS_WITH", "ENDS_WITH", "STRPOS", "REPLACE", "SPLIT_PART"),
    *("REGEXP_LIKE", "REGEXP_MATCHES", "REGEXP_REPLACE", "REGEXP_EXTRACT", "REGEXP_SUBSTR"),
}
# These hand on their first argument, or a part of it, and add no letters of their own.
_HANDING_ON = {"UPPER", "LOWER", "INITCAP", "LEFT", "RIGHT", "SUBSTR", "LTRIM", "RTRIM", "NORMALIZE", "NULLIF"}


def textual_columns(tree: exp.Expr) -> frozenset[str]:
    """Those in zip = '02134' or LEFT(zip, 2), which may hold numerals."""
    found = (operand for node in tree.walk() for operand in _text_operands(node))
    return frozenset(column_name(operand) for operand in found if isinstance(operand, exp.Column))


def _text_operands(node: exp.Expr) -> Iterator[exp.Expr]:
    if isinstance(node, exp.DPipe):
        yield from (node.this, node.expression)
    elif isinstance(node, exp.EQ | exp.NEQ):
        yield from (one for one, other in [(node.left, node.right), (node.right, node.left)] if _is_text(other))
    elif function_name(node) in _TEXT_FUNCTIONS:
        yield from node.expressions[:1]
    elif (
        isinstance(node, exp.Like | exp.ILike | exp.RegexpLike | exp.RegexpILike | exp.StartsWith | exp.Substring)
        or type_name(node).startswith(_TEXT_TYPES)
        or (isinstance(node, exp.In) and any(map(_is_text, node.expressions[:1])))
        or (isinstance(node, exp.Case) and any(_is_text(branch.this) for branch in node.args["ifs"][:1]))
    ):
        yield node.this


def _is_text(node: exp.Expr) -> bool:
    return node.is_string or isinstance(node, exp.DPipe)


def words_sought(tree: exp.Expr) -> dict[str, frozenset[Word]]:
    """By column: 'withdrawn' in arm <> 'withdrawn', and 'with%' in LOWER(arm) LIKE 'with%'."""
    words: dict[str, set[Word]] = {}
    # Columns that share a holder, as in COALESCE(a, a, a), would each go through its whole list.
    seen: set[tuple[str, int]] = set()
    for column in tree.find_all(exp.Column):
        for k, holder in enumerate(_holders(column)):
            if (place := (column_name(column), id(holder))) not in seen:
                seen.add(place)
                words.setdefault(place[0], set()).update(_words_beside(holder, direct=k == 0))
    return {name: frozenset(own) for name, own in words.items() if own}


def columns_handed_on(tree: exp.Expr) -> frozenset[str]:
    """Those whose values may be the result, as in COALESCE(arm, 0)."""
    columns = tree.find_all(exp.Column)
    return frozenset(column_name(one) for one in columns if any(holder is tree for holder in _holders(one)))


def _holders(column: exp.Column) -> Iterator[exp.Expr]:
    """The column, and each expression around it that hands on its value."""
    node: exp.Expr | None = column
    while node is not None:
        yield (node := outermost(node))
        node = _handing_on(node)


def _handing_on(node: exp.Expr) -> exp.Expr | None:
    if (parent := node.parent) is None:
        return None
    if isinstance(parent, exp.If):
        return parent.parent if node.arg_key == "true" else None
    name = function_name(parent)
    hands_on = (
        (isinstance(parent, exp.Case) and node.arg_key == "default")
        or (isinstance(parent, exp.Trim | exp.Substring) and node.arg_key == "this")
        or type_name(parent).startswith(_TEXT_TYPES)
        or name in ("COALESCE", "IFNULL")
        or (name == "IF" and node.index != 0)
        or (name in _HANDING_ON and node.index == 0)
    )
    return parent if hands_on else None


def _words_beside(node: exp.Expr, *, direct: bool) -> Iterator[Word]:
    if (parent := node.parent) is None:
        return
    if isinstance(parent, exp.Case) and node.arg_key == "this":
        others = [branch.this for branch in parent.args["ifs"]]
    elif isinstance(parent, exp.In) and node.arg_key != "this":
        others = [parent.this]
    elif isinstance(parent, _EQUALITIES + _MATCHES) or function_name(parent) in {*_SEARCHES, "NULLIF"}:
        others = parent.expressions[:2] if function_name(parent) else list(parent.iter_expressions())
    else:
        return
    pattern = isinstance(parent, _MATCHES) or function_name(parent) in _SEARCHES
    for other in (other.unnest() for other in others if other is not node):
        # LOWER('Withdrawn') and ANY(['a', 'b']) count too.
        literals = [] if other.find(exp.Column) else [own for own in other.find_all(exp.Literal) if own.is_string]
        yield from (Word(own.this, pattern=pattern, exact=direct and own is other and not pattern) for own in literals)
