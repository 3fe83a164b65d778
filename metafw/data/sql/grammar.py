"""From tokens to a tree, by sqlglot's grammar of PostgreSQL."""

import sys
from collections.abc import Sequence

from sqlglot import exp
from sqlglot.errors import ParseError
from sqlglot.parsers.postgres import PostgresParser
from sqlglot.tokenizer_core import Token, TokenType

from metafw.data.sql.tokens import MARK, tokens_of

DEEPEST = 128
_FRAMES_A_LEVEL = 50

_OPENING = {TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.CASE}
_CLOSING = {TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.END}
_SEPARATING = {TokenType.AND, TokenType.OR, TokenType.COMMA, TokenType.WHEN, TokenType.THEN, TokenType.ELSE}
_OPERANDS = {TokenType.IDENTIFIER, TokenType.NUMBER, TokenType.STRING, TokenType.NULL, TokenType.TRUE, TokenType.FALSE}
_PREFIXES = {TokenType.PLUS, TokenType.DASH, TokenType.RLIKE, TokenType.DCOLON, TokenType.INTRODUCER}


class AcrossRows(Exception):
    """The text has a subquery or a window."""


def parse(text: str) -> exp.Expr:
    """Raises a SqlglotError, `AcrossRows`, or a RecursionError if the text is nested deeper than `DEEPEST`."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + DEEPEST * _FRAMES_A_LEVEL)
    try:
        return _parsed(text, tokens_of(text))
    except ParseError:
        # Only parsing tells `case - 1` from `CASE -x WHEN …`.
        return _parsed(text, tokens_of(text, case_is_name=True))
    finally:
        sys.setrecursionlimit(limit)


def _parsed(text: str, tokens: list[Token]) -> exp.Expr:
    if any(token.token_type in (TokenType.SELECT, TokenType.OVER) for token in tokens):
        raise AcrossRows
    _check_nesting(tokens)
    # With no dialect, the parser does not shift an index such as [1].
    trees = PostgresParser().parse_into(exp.Condition, tokens, text)
    if len(trees) != 1 or trees[0] is None:
        raise ParseError("expected one expression")
    return _with_and_before_or(exp.Paren(this=trees[0]))


def _check_nesting(tokens: Sequence[Token]) -> None:
    """sqlglot's compiled build has no limit of its own on recursion, and would overflow the stack."""
    levels, negations, signs = [0], [0], 0
    for kind in (token.token_type for token in tokens):
        if kind in _OPENING:
            levels.append(levels[-1] + negations[-1] + signs + 1)
            negations.append(0)
        elif kind in _CLOSING and len(levels) > 1:
            del levels[-1], negations[-1]
        negations[-1] = 0 if kind in _SEPARATING else negations[-1] + (kind == TokenType.NOT)
        signs = 0 if kind in _OPERANDS or kind in _OPENING else signs + (kind in _PREFIXES)
        if levels[-1] + negations[-1] + signs > DEEPEST:
            raise RecursionError
    if len(levels) > 1:
        raise ParseError("a parenthesis or a CASE is not closed")


def _with_and_before_or(tree: exp.Paren) -> exp.Expr:
    """In polars, as in R, & and XOR bind tighter than |. sqlglot takes them from left to right."""
    for node in reversed(list(tree.find_all(exp.BitwiseAnd, exp.BitwiseXor))):
        if isinstance(either := node.this, exp.BitwiseOr):
            both = type(node)(this=either.expression, expression=node.expression)
            node.replace(exp.BitwiseOr(this=either.this, expression=both))
    return tree


def function_name(node: exp.Expr) -> str:
    return node.name.removeprefix(MARK) if isinstance(node, exp.Anonymous) else ""


def type_name(node: exp.Expr) -> str:
    """The type that a cast gives, as it was written."""
    if not isinstance(node, exp.Cast):
        return ""
    kind = node.to.args.get("kind")
    return str(kind.name if isinstance(kind, exp.Expr) else kind).removeprefix(MARK)


def column_name(column: exp.Column) -> str:
    return ".".join(part.name for part in column.parts)


def outermost(node: exp.Expr) -> exp.Expr:
    """The node with the parentheses around it."""
    while isinstance(node.parent, exp.Paren):
        node = node.parent
    return node
