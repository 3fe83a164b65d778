"""From a formula's text to its terms, and to the variables that must be computed for them."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import attrs

from metafw.contracts.needs import positions_of
from metafw.errors import quoted
from metafw.regression.formula.arithmetic import Arithmetic, parse_arithmetic
from metafw.regression.formula.model import AsFactor, Formula, Term
from metafw.regression.formula.splines import Spline
from metafw.regression.formula.tokens import Tokens, fault
from metafw.regression.formula.variables import Variables

_LONGEST = 20_000
_MOST_TERMS = 5_000
# The columns in all the products that a formula may form on the way, so that any text is quick to parse.
_MOST_WORK = 1_000_000
_DOT = "."
_FACTORS = ("C", "factor", "as.factor")
_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "&")


@functools.lru_cache(maxsize=64)
def _parsed(text: str, others: tuple[str, ...] | None) -> Formula:
    return _Parser(text, others).formula()


def parse_formula(text: str, others: Sequence[str] | None = None) -> Formula:
    """`others` is what `.` stands for. Without them it stays a name, so that the terms beside it are still there."""
    if len(text) > _LONGEST:
        raise fault(f"it may have {_LONGEST:,} characters at most; list the columns under predictors")
    return _parsed(text, others if others is None or isinstance(others, tuple) else tuple(others))


class _Parser:
    def __init__(self, text: str, others: Sequence[str] | None) -> None:
        self.tokens, self.others = Tokens(text), (_DOT,) if others is None else others
        self.variables = Variables(self.tokens)
        self.spellings = {name: name for name in self.others}
        self.categorical: list[str] = []
        self.strata: list[str] = []
        self.offsets: dict[str, Arithmetic] = {}
        self.intercept: bool | None = None
        self.removing = False
        self.work = 0

    def formula(self) -> Formula:
        left = self.left()
        self.tokens.expect("~")
        terms = self.sum(top=True)
        if self.tokens.peek():
            remedy = "; for a random intercept use the mixed mapper, and for fixed effects the absorb option"
            raise fault(self.tokens.unexpected("+, -, :, * or /").problem + remedy * (self.tokens.peek() == "|"))
        terms, offset = self.with_plain_factors(terms), self.offset()
        if both := set(self.tokens.columns).intersection(self.variables.found):
            raise fault(f"{quoted(min(both))} is both a column's name and something computed; rename the column")
        return attrs.evolve(
            left,
            terms=tuple(terms),
            categorical=tuple(self.categorical),
            intercept=self.intercept,
            mentioned=tuple(self.tokens.columns),
            variables=self.variables.found,
            offset=offset,
            strata=tuple(self.strata),
        )

    def left(self) -> Formula:
        if self.tokens.function == "cbind":
            response, trials = self.variables.proportion()
            return Formula(response=response, trials=trials)
        if self.tokens.function == "Surv":
            return Formula(survival=self.variables.survival())
        if self.tokens.function in (*_FACTORS, "ordered", "as.ordered"):
            with self.tokens.parentheses():
                self.categorical.append(self.tokens.column())
            return Formula(response=self.categorical[-1], factor_response=True)
        alone = not self.tokens.peek(1)
        return Formula(response=None if self.tokens.peek() == "~" else self.variables.one(operand=alone))

    def offset(self) -> str | None:
        if not self.offsets:
            return None
        total = functools.reduce(lambda a, b: a.combined("+", b), self.offsets.values())
        return self.variables.named(" + ".join(self.offsets), total)

    def with_plain_factors(self, terms: list[Term]) -> list[Term]:
        """factor(x) goes by the name x, unless x is a number elsewhere, or may be."""
        found, plain = self.variables.found, dict[str, str]()
        numbers = {name for term in terms for name in term}.union(
            *(Formula(variables=found).inputs(name) for name, one in found.items() if not isinstance(one, AsFactor))
        )
        for name, variable in list(found.items()):
            if isinstance(variable, AsFactor) and numbers.isdisjoint([variable.column, _DOT]):
                plain[name] = variable.column
                del found[name]
        self.categorical += plain.values()
        return [tuple(plain.get(name, name) for name in term) for term in terms]

    def sum(self, *, top: bool = False) -> list[Term]:
        terms: dict[Term, Term] = {}
        sign, removing = self.tokens.accept("+") or "+", self.removing
        while sign:
            sign = (sign == "+" and self.tokens.accept("-")) or sign
            start, self.removing = self.tokens.position, removing != (sign == "-")
            if self.tokens.peek() in ("0", "1"):
                self.intercept = (self.tokens.take() == "1") != self.removing
            elif top and sign == "+" and self.tokens.function in ("offset", "strata"):
                self.special()
            else:
                for term in self.crossing():
                    terms.setdefault(self.identity(term), term) if sign == "+" else terms.pop(self.identity(term), ())
            self.refuse_condition(start)
            sign = self.tokens.accept("+", "-")
        self.removing = removing
        return list(terms.values())

    def refuse_condition(self, start: int) -> None:
        if self.tokens.accept(*_CONDITIONS):
            self.tokens.accept("-")
            self.tokens.take()
            raise fault(f"a condition goes inside I(), as in I({self.tokens.since(start)})")

    def special(self) -> None:
        start, is_offset = self.tokens.position, self.tokens.function == "offset"
        with self.tokens.parentheses():
            offset = parse_arithmetic(self.tokens) if is_offset else None
            self.strata += [] if is_offset else [self.tokens.column()]
            while not is_offset and self.tokens.accept(","):
                self.strata.append(self.tokens.column())
        if offset:
            self.offsets[self.tokens.since(start)] = offset

    def identity(self, term: Term) -> Term:
        """The term's columns as the data spells them, so that `. - Age` removes `age`."""
        self.spend(len(term))
        return tuple(sorted(map(self.spelling, term)))

    def spelling(self, name: str) -> str:
        if name not in self.spellings:
            self.spellings[name] = next((self.others[at] for at in positions_of(name, self.others)), name)
        return self.spellings[name]

    def variable(self, name: str) -> str:
        """A spline's terms are all one variable."""
        found = self.variables.found.get(name)
        return found.name if isinstance(found, Spline) else self.spelling(name)

    def crossing(self) -> list[Term]:
        terms = self.interaction()
        while sign := self.tokens.accept("*", "/"):
            right = self.interaction()
            more = right + self.products(terms, right) if sign == "*" else self.products(self.whole(terms), right)
            terms = self.distinct(terms + more)
        return terms

    def whole(self, terms: list[Term]) -> list[Term]:
        """The product of all their variables."""
        names = dict.fromkeys(name for term in terms for name in term)
        variables: dict[str, list[Term]] = {}
        for name in names:
            variables.setdefault(self.variable(name), []).append((name,))
        return functools.reduce(self.products, variables.values(), [()]) if terms else []

    def interaction(self) -> list[Term]:
        """Only a product that is written out, such as x:x, can have a column twice."""
        terms, written_out = self.factor()
        while self.tokens.accept(":"):
            right, plain = self.factor()
            written_out &= plain
            terms = self.distinct([terms[0] + right[0]] if written_out else self.products(terms, right))
        return terms

    def factor(self) -> tuple[list[Term], bool]:
        """Its terms, and whether it is one that was named."""
        grouped, terms = self.tokens.peek() in ("(", _DOT), self.power()
        return terms, len(terms) == 1 and not grouped

    def power(self) -> list[Term]:
        """(a + b + c)^2 is the three and their pairs."""
        start, terms = self.tokens.position, self.operand()
        if not self.tokens.accept("^"):
            return terms
        # R would take x^2 for x, which nobody means.
        several = len({frozenset(map(self.variable, term)) for term in terms}) > 1 or _DOT in self.tokens.words(start)
        if (order := self.tokens.numeral()) is None or not 1 <= order <= _MOST_TERMS or order % 1 or not several:
            raise fault(f"^ crosses several terms, as in (a + b)^2; for a power write I({self.tokens.since(start)})")
        crossed = terms
        for _ in range(min(int(order), len(terms)) - 1):
            crossed = self.distinct(crossed + self.products(crossed, terms))
        return crossed

    def operand(self) -> list[Term]:
        tokens, function = self.tokens, self.tokens.function
        if not function and tokens.accept(_DOT):
            return self.distinct((name,) for name in self.others)
        if tokens.peek() == "(":
            with tokens.parentheses():
                terms = self.sum()
                if tokens.peek() == "|":
                    raise fault("for a random intercept, use kind: mixed and name the column under group")
            return terms
        if function in _FACTORS:
            with tokens.parentheses():
                column = tokens.column()
            self.categorical += [column] * (function == "C")
            return [(column if function == "C" else self.variables.named(f"factor({column})", AsFactor(column)),)]
        if function in _MISPLACED:
            raise fault(f"{function}() {_MISPLACED[function]}")
        return list(zip(self.variables.spline() if function == "ns" else [self.variables.one(operand=True)]))

    def products(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > _MOST_TERMS:
            raise fault(f"it expands to more than {_MOST_TERMS:,} terms")
        self.spend(len(right) * sum(map(len, left)) + len(left) * sum(map(len, right)))
        variables = [set(map(self.variable, term)) for term in left]
        pairs = itertools.product(zip(left, variables, strict=True), right)
        return [a + tuple(name for name in b if self.variable(name) not in has) for (a, has), b in pairs]

    def distinct(self, terms: Iterable[Term]) -> list[Term]:
        first: dict[Term, Term] = {}
        for term in terms:
            first.setdefault(self.identity(term), term)
        return list(first.values())

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > _MOST_WORK:
            raise fault("it expands to too many products; list the terms under predictors")


_MISPLACED = {
    **dict.fromkeys(["offset", "strata"], "can only be added on its own, outside any product or parentheses"),
    **dict.fromkeys(["cbind", "Surv"], "belongs before the ~"),
    "cluster": "is not a term; name the column under the cluster option",
}
