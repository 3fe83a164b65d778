"""From an expression's text to its steps. Only this and the modules that it imports need sqlglot."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

import polars as pl
from sqlglot import exp
from sqlglot.errors import ParseError, SqlglotError

from metafw.data.sql import rules, texts
from metafw.data.sql.grammar import DEEPEST, AcrossRows, column_name, function_name, outermost, parse, type_name
from metafw.data.sql.operands import ARITHMETIC, DIVISIONS, POWERS, Argument
from metafw.data.sql.splitting import SPLIT
from metafw.data.sql.steps import PLACE, ROUND_LOGARITHMS, Program, Step, parsed
from metafw.data.sql.tokens import MARK
from metafw.data.sql.writing import operation_of, pieces_of
from metafw.errors import OptionError, quoted

_QUOTING = "put 'text' in single quotes and \"odd column names\" in double quotes"
_TOO_DEEP = f"it is nested over {DEEPEST} levels deep; split it over several derived columns"
# These mean something only where they stand, or polars wants to see them there, as in ROUND(x, 2).
_LITERALS = (exp.Literal, exp.Null, exp.Boolean, exp.Introducer, exp.RawString)
_WRITTEN_OUT = (*_LITERALS, exp.Array, exp.Paren, exp.If, exp.DataType, exp.Identifier, exp.Var)
_QUANTIFIERS = {"ANY", "SOME", "ALL"}
_TEMPORAL_TYPES = ("DATE", "TIME")
_CALENDAR = re.compile(r"(?<![a-z])(mo|q|y)", re.IGNORECASE)


def compiled(text: str, key: str) -> Program:
    try:
        tree = parse(text)
        if objection := next(filter(None, map(rules.objection, tree.walk())), None):
            raise OptionError(key, objection)
        columns = tuple(dict.fromkeys(map(column_name, tree.find_all(exp.Column, bfs=False))))
        _put_bases_second(tree)
        steps, dated = (_Cutter(timestamps=timestamps).steps_of(tree) for timestamps in (False, True))
    except AcrossRows:
        raise OptionError(key, rules.ACROSS_ROWS) from None
    except (RecursionError, SqlglotError) as error:
        if RecursionError in (type(error), type(error.__context__)):
            raise OptionError(key, _TOO_DEEP) from None
        raise OptionError(key, f"not an SQL expression ({_fault(error)}); {_QUOTING}") from None
    for step in (step for step in steps if step.operation != SPLIT):
        _check_with_polars(step, key)
    return Program(
        columns=columns,
        textual=texts.textual_columns(tree),
        words=texts.words_sought(tree),
        handed_on=texts.columns_handed_on(tree),
        steps=steps,
        dated=None if dated == steps else dated,
    )


def _put_bases_second(tree: exp.Expr) -> None:
    """LOG(3, x) is LOG(x, 3) to polars, and LOG(10, x) is LOG10(x)."""
    for call in list(tree.find_all(exp.Anonymous)):
        if function_name(call) == "LOG" and (base := rules.base_of(call)):
            (value,) = (part for part in call.expressions if part is not base)
            named = f"LOG{base.unnest().name}" if isinstance(base.unnest(), exp.Literal) else ""
            call.set("this", MARK + (named if named in ROUND_LOGARITHMS else "LOG"))
            call.set("expressions", [value] if named in ROUND_LOGARITHMS else [value, base])


def _check_with_polars(step: Step, key: str) -> None:
    """It knows which functions there are, and which of them look beyond a row."""
    try:
        about = parsed(step.sql).meta
    except pl.exceptions.PolarsError as error:
        raise OptionError(key, f"not an SQL expression ({step.fault(error)}); {_QUOTING}") from error
    if about.has_multiple_outputs():
        raise OptionError(key, "name each column; * and COLUMNS cannot be used")
    # polars cannot answer for an operation whose meaning depends on its operands' types.
    with contextlib.suppress(pl.exceptions.PolarsError):
        if about.root_names() and not about.is_row_separable():
            raise OptionError(key, rules.ACROSS_ROWS)


def _fault(error: Exception) -> str:
    if not (isinstance(error, ParseError) and error.errors):
        return str(error)
    found = error.errors[0]
    return f"it cannot be read at {quoted((found['highlight'] or '') + (found['end_context'] or ''), 30)}"


class _Cutter:
    """Cuts a tree into steps. It does not recurse from step to step, since a long chain is as deep as it is long."""

    def __init__(self, *, timestamps: bool) -> None:
        self.timestamps, self.steps = timestamps, list[Step]()
        # The column or the earlier result that stands for a node.
        self.values: dict[int, str] = {}
        self.names = (f"\0{k}" for k in itertools.count())

    def steps_of(self, tree: exp.Expr) -> tuple[Step, ...]:
        pending = [self._cut(tree, None)]
        while pending:
            if (inner := next(pending[-1], None)) is None:
                pending.pop()
            else:
                pending.append(self._cut(*inner))
        if not _is_step(tree.unnest()):
            operands: list[str] = []
            self._add(self._written(tree, operands), operands)
        return tuple(self.steps)

    def _cut(self, node: exp.Expr, guard: str | None) -> Iterator[tuple[exp.Expr, str | None]]:
        """Yields each part that must be cut first. `guard` names the rows whose CASE branch the node is in."""
        if isinstance(node, exp.Column):
            self.values[id(node)] = column_name(node)
            return
        if isinstance(node, exp.Case) or (function_name(node) == "IF" and len(node.expressions) == 3):
            yield from self._branches(node, guard)
        else:
            yield from ((part, guard) for part in node.iter_expressions())
        if _is_step(node):
            self.values[id(node)] = self._operation(node, guard)

    def _branches(self, node: exp.Expr, guard: str | None) -> Iterator[tuple[exp.Expr, str | None]]:
        """A branch may fail on the rows that do not take it, as a CAST of text does."""
        if isinstance(node, exp.Case):
            subject, otherwise = node.this, node.args.get("default")
            branches = [(branch.this, branch.args["true"]) for branch in node.args["ifs"]]
        else:
            subject, otherwise, branches = None, node.expressions[2], [tuple(node.expressions[:2])]
        if subject:
            yield subject, guard
        results = [result for _, result in branches] + [otherwise] * bool(otherwise)
        computes = any(_is_step(part) for result in results for part in result.walk())
        for condition, result in branches:
            yield condition, guard
            yield result, self._guard(subject, condition, "IS TRUE", guard) if computes else guard
            guard = self._guard(subject, condition, "IS NOT TRUE", guard) if computes else guard
        if otherwise:
            yield otherwise, guard

    def _guard(self, subject: exp.Expr | None, condition: exp.Expr, outcome: str, outer: str | None) -> str:
        operands: list[str] = []
        sides = [f"({self._written(side, operands)})" for side in (subject, condition) if side]
        sql = f"((CASE WHEN {' = '.join(sides)} THEN TRUE END) {outcome})"
        return self._add(f"{sql} AND {_placed(outer, operands)}" if outer else sql, operands)

    def _operation(self, node: exp.Expr, guard: str | None) -> str:
        operands: list[str] = []
        sql = self._written(node, operands)
        if guard:
            sql = f"CASE WHEN {_placed(guard, operands)} THEN {sql} END"
        places = {name: k for k, name in enumerate(operands)}
        parts = (part.unnest() for part in _arguments(node))
        arguments = [places[self.values[id(part)]] if id(part) in self.values else _constant(part) for part in parts]
        return self._add(sql, operands, "" if node.is_number else operation_of(node), arguments)

    def _add(self, sql: str, operands: Sequence[str], operation: str = "", arguments: Sequence[Argument] = ()) -> str:
        self.steps.append(Step(name := next(self.names), sql, tuple(operands), operation, tuple(arguments)))
        return name

    def _written(self, node: exp.Expr, operands: list[str]) -> str:
        """Its SQL, with a number in the place of each column and earlier result. `operands` gains them."""
        if id(node) in self.values:
            return _placed(self.values[id(node)], operands)
        pieces = pieces_of(node, timestamps=self.timestamps)
        return " ".join([piece if isinstance(piece, str) else self._written(piece, operands) for piece in pieces])


def _placed(name: str, operands: list[str]) -> str:
    if name not in operands:
        operands.append(name)
    return f'"{PLACE}{operands.index(name)}"'


def _arguments(node: exp.Expr) -> list[exp.Expr]:
    """Those of a choice are its results."""
    if isinstance(node, exp.Case):
        return [*(branch.args["true"] for branch in node.args["ifs"]), *filter(None, [node.args.get("default")])]
    return node.expressions[1:] if function_name(node) == "IF" else list(node.iter_expressions())


def _constant(node: exp.Expr) -> float | str | None:
    return float(node.to_py()) if node.is_number else node.this if node.is_string else None


def _is_step(node: exp.Expr) -> bool:
    if node.is_number:
        return _is_computed_on(outermost(node))
    if isinstance(node, exp.Introducer):
        return _is_span(node) or (node.this.startswith("DATE") and _meets_a_span(outermost(node)))
    written_out = isinstance(node, _WRITTEN_OUT) or function_name(node) in _QUANTIFIERS or _types_a_literal(node)
    return not (written_out or isinstance(node, exp.Column))


def _is_computed_on(number: exp.Expr) -> bool:
    """Whether it must be an operand.

    Left in the text, a divisor has polars multiply by its reciprocal, so that FLOOR(49 / 49) is 0. And a power's base,
    or whole numbers that meet no column, would be worked in 32 bits.
    """
    if number.parent is None or number.parent.is_number:
        return False
    operation, parts = operation_of(number.parent), list(itertools.islice(number.parent.iter_expressions(), 3))
    if operation in DIVISIONS:
        return number is parts[-1]
    if operation in POWERS or operation in ROUND_LOGARITHMS:
        return number is parts[0]
    return operation in ARITHMETIC and all(part.unnest().is_number for part in parts)


def _is_span(node: exp.Expr) -> bool:
    """An interval of fixed length. As an operand, it can be counted in days if it meets a number."""
    if not (isinstance(node, exp.Introducer) and node.this.startswith("INTERVAL")):
        return False
    return not _CALENDAR.search(node.this.removeprefix("INTERVAL") + node.expression.name)


def _meets_a_span(date: exp.Expr) -> bool:
    parts = date.parent.iter_expressions() if isinstance(date.parent, exp.Add | exp.Sub) else ()
    return any(_is_span(part.unnest()) for part in parts)


def _types_a_literal(node: exp.Expr) -> bool:
    """In CAST('2024-01-31' AS DATE), and in CAST(t AS TIME) < '08:00', polars needs to see the type beside the text."""
    if not type_name(node).startswith(_TEMPORAL_TYPES):
        return False
    beside = node.parent.iter_expressions() if isinstance(node.parent, exp.Predicate) else ()
    return any(part.is_string for part in (node.this, *beside))
