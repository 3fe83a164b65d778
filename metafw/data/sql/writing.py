"""One node of a tree in polars' SQL. Text is quoted afresh, so polars cannot find code where the parser saw none."""

import re
from collections.abc import Iterable, Iterator

from sqlglot import exp
from sqlglot.errors import ParseError

from metafw.data.sql.grammar import function_name, type_name
from metafw.data.sql.tokens import MARK

Piece = str | exp.Expr

_OPERATORS: dict[type[exp.Expr], str] = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.IntDiv: "//",
    exp.Mod: "%",
    exp.DPipe: "||",
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.Is: "IS",
    exp.NullSafeEQ: "IS NOT DISTINCT FROM",
    exp.NullSafeNEQ: "IS DISTINCT FROM",
    exp.And: "AND",
    exp.Or: "OR",
    exp.BitwiseAnd: "&",
    exp.BitwiseOr: "|",
    exp.BitwiseXor: "XOR",
    exp.Like: "LIKE",
    exp.ILike: "ILIKE",
    exp.RegexpLike: "~",
    exp.RegexpILike: "~*",
    exp.StartsWith: "^@",
}
_OTHERS: dict[type[exp.Expr], str] = {exp.Neg: "-", exp.Between: "BETWEEN", exp.In: "IN", exp.Not: "NOT"}
_NUMBER_TYPE = re.compile(r"INT(?!ERVAL)|DOUBLE|FLOAT|REAL|DEC|NUMERIC")
_MOMENT = re.compile(r"(?P<day>\d{4}-\d\d-\d\d)?[ T]?(?P<clock>\d\d:\d\d)?(?P<seconds>:[\d.]+)?")


def operation_of(node: exp.Expr) -> str:
    """Its operator or function."""
    if isinstance(node, exp.Cast):
        return "CAST TO NUMBER" if _NUMBER_TYPE.search(type_name(node)) else "CAST"
    return _OPERATORS.get(type(node)) or _OTHERS.get(type(node)) or function_name(node) or node.key.upper()


def pieces_of(node: exp.Expr, *, timestamps: bool) -> list[Piece]:
    """Words, and the node's parts between them. With `timestamps`, text such as '2024-01-31' is one."""
    if timestamps and (moment := _timestamp(node)):
        return [moment]
    if sign := _OPERATORS.get(type(node)):
        written: list[Piece] = [node.this, sign, node.expression]
        return ["NOT (", *written, ")"] if node.args.get("negate") else written
    return _literal(node) or _construct(node) or _call(node)


def _literal(node: exp.Expr) -> list[Piece]:
    match node:
        case exp.Literal():
            return ["'" + node.this.replace("'", "''") + "'" if node.is_string else _number(node.this)]
        case exp.Null():
            return ["NULL"]
        case exp.Boolean():
            return ["TRUE" if node.this else "FALSE"]
        case exp.RawString():
            return [node.this]
        case exp.Introducer():
            before, _, after = node.this.partition(MARK)
            return [before, node.expression, after]
        case exp.Array():
            return ["[", *_listed(node.expressions), "]"]
    return []


def _construct(node: exp.Expr) -> list[Piece]:
    match node:
        case exp.Paren():
            return ["(", node.this, ")"]
        case exp.Neg() | exp.Not():
            return [operation_of(node), node.this]
        case exp.Between():
            return [node.this, "BETWEEN", node.args["low"], "AND", node.args["high"]]
        case exp.In() if node.expressions:
            return [node.this, "IN (", *_listed(node.expressions), ")"]
        case exp.Case():
            return ["CASE", *_given("", node.this), *node.args["ifs"], *_given("ELSE", node.args.get("default")), "END"]
        case exp.If():
            return ["WHEN", node.this, "THEN", node.args["true"]]
        case exp.Bracket():
            return [node.this, "[", *_listed(node.expressions), "]"]
    return []


def _call(node: exp.Expr) -> list[Piece]:
    given = node.args.get
    match node:
        case exp.Anonymous() if node.name.startswith(MARK):
            return [f"{function_name(node)}(", *_listed(node.expressions), ")"]
        case exp.Cast():
            return ["TRY_CAST(" if isinstance(node, exp.TryCast) else "CAST(", node.this, f"AS {type_name(node)})"]
        case exp.Extract():
            return ["EXTRACT(", node.this if node.this.is_string else node.name, "FROM", node.expression, ")"]
        case exp.StrPosition() if not given("position"):
            return ["POSITION(", node.args["substr"], "IN", node.this, ")"]
        case exp.Substring():
            return ["SUBSTRING(", node.this, *_given("FROM", given("start")), *_given("FOR", given("length")), ")"]
        case exp.Trim():
            characters: list[Piece] = [node.expression, "FROM"] if node.expression else []
            return ["TRIM(", given("position") or "", *characters, node.this, ")"]
    raise ParseError("it has a part that is neither a value, an operator nor a function")


def _given(word: str, part: exp.Expr | None) -> list[Piece]:
    return [] if part is None else [word, part]


def _listed(parts: Iterable[exp.Expr]) -> Iterator[Piece]:
    for k, part in enumerate(parts):
        yield from (",", part) if k else (part,)


def _timestamp(node: exp.Expr) -> str | None:
    if isinstance(node, exp.Introducer) and node.this.split()[0] in ("DATE", "TIMESTAMP"):
        node = node.expression
    if node.is_string and (moment := _MOMENT.fullmatch(node.this)) and (moment["day"] or moment["clock"]):
        return f"TIMESTAMP '{moment['day'] or '1970-01-01'} {moment['clock'] or '00:00'}{moment['seconds'] or ':00'}'"
    return None


def _number(numeral: str) -> str:
    """polars reads 1.5 as a fixed-point decimal, and would round a quotient to a few places."""
    if "e" in numeral.lower():
        return numeral
    return f"{numeral}0e0" if "." in numeral else f"{numeral}e0" if len(numeral.lstrip("0")) > 38 else numeral
