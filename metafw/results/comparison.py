"""Results side by side, as a table for a paper."""

import csv
import io
import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import attrs

from metafw.errors import InputError
from metafw.results import wording
from metafw.results.damage import suspected
from metafw.results.nesting import RatioTest, incomparable, ratio_test
from metafw.results.record import Record
from metafw.results.result import load
from metafw.text import inert, printable

_MEASURES = {
    "events": "events",
    "log_likelihood": "log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "r_squared": "R²",
    "adjusted_r_squared": "adjusted R²",
}
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "²": "$^2$",
    "χ": r"$\chi$",
}


@attrs.frozen(eq=False, repr=False)
class Comparison:
    """`tests[k]` is of result k + 1 against result k: a likelihood-ratio test, or the reason why there is none."""

    results: tuple[Record, ...]
    names: tuple[str, ...]
    tests: tuple[RatioTest | str, ...]

    @property
    def notes(self) -> list[str]:
        pairs = zip(itertools.pairwise(self.names), itertools.pairwise(self.results), self.tests, strict=True)
        return [
            f"No likelihood-ratio test of {b} against {a}: {test}."
            + " Their AIC and BIC cannot be compared either." * incomparable(*results)
            for (a, b), results, test in pairs
            if isinstance(test, str)
        ]

    def summary(self) -> str:
        rows = [[printable(cell) for cell in row] for row in (self._header, *self._terms(), [], *self._measures())]
        widths = [max(map(wording.width, column)) for column in zip(*filter(None, rows), strict=True)]

        def line(row: list[str]) -> str:
            pads = [" " * (width - wording.width(cell)) for cell, width in zip(row, widths, strict=False)]
            return "  ".join(
                pad + cell if k else cell + pad for k, (cell, pad) in enumerate(zip(row, pads, strict=True))
            )

        return "\n".join([*(line(row).rstrip() for row in rows), "", *wording.wrapped(self._legend)])

    def __repr__(self) -> str:
        return self.summary()

    def to_csv(self) -> str:
        """At full precision, with a column for each result's estimates and one for their standard errors."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(["term", *(inert(name + end) for name in self.names for end in ("", " std_error"))])
        for name in self._names:
            terms = [result[name] if name in result.names else None for result in self.results]
            cells = (
                value for term in terms for value in ((term.estimate, term.std_error) if term else (math.nan,) * 2)
            )
            writer.writerow([inert(name), *map(_cell, cells)])
        for name, values in self._values():
            writer.writerow([name, *(cell for value in values for cell in (_cell(value), ""))])
        return out.getvalue()

    def to_markdown(self) -> str:
        def line(row: Sequence[str]) -> str:
            return "| " + " | ".join(map(_markdown, row)) + " |"

        rule = "|:---|" + "---:|" * len(self.names)
        rows = [line(self._header), rule, *map(line, self._terms()), *map(line, self._measures())]
        return "\n".join([*rows, "", " ".join(map(_markdown, self._legend))]) + "\n"

    def to_latex(self) -> str:
        """A `tabular` that needs no package, and its notes."""

        def lines(rows: Sequence[Sequence[str]]) -> list[str]:
            cells = [[_latex(row[0]), *(_latex(cell, number=k > 0) for cell in row[1:])] for k, row in enumerate(rows)]
            return [" & ".join(row) + r" \\" for row in cells]

        head, *body = lines([self._header, *self._terms(), *self._measures()])
        split, rule = 2 * len(self._names), r"\hline"
        table = [rule, head, rule, *body[:split], rule, *body[split:], rule]
        opening = rf"\begin{{tabular}}{{l{'r' * len(self.names)}}}"
        return "\n".join([opening, *table, r"\end{tabular}", "", " ".join(map(_latex, self._legend))]) + "\n"

    @property
    def _header(self) -> list[str]:
        return ["term", *self.names]

    @property
    def _legend(self) -> list[str]:
        tested = any(isinstance(test, RatioTest) for test in self.tests)
        warned = [name for name, result in zip(self.names, self.results, strict=True) if result.warnings]
        return [
            "Standard errors are in parentheses." + " Each test is against the model to its left." * tested,
            *self.notes,
            *([f"See the warnings of {', '.join(warned)}."] if warned else []),
        ]

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for result in self.results for name in result.names))

    def _terms(self) -> Iterator[list[str]]:
        for name in self._names:
            terms = [result[name] if name in result.names else None for result in self.results]
            yield [name, *((wording.number(term.estimate) or "none") if term else "" for term in terms)]
            yield [
                "",
                *(f"({error})" if term and (error := wording.number(term.std_error, 3)) else "" for term in terms),
            ]

    def _values(self) -> Iterator[tuple[str, list[float]]]:
        rows = {"rows": [float(result.rows.used) for result in self.results]}
        rows |= {name: [result.fit.get(key, math.nan) for result in self.results] for key, name in _MEASURES.items()}
        for key, name in {"statistic": "LR χ²", "df": "LR df", "p_value": "LR p"}.items():
            rows[name] = [math.nan, *(getattr(test, key, math.nan) for test in self.tests)]
        return ((name, values) for name, values in rows.items() if not all(map(math.isnan, values)))

    def _measures(self) -> Iterator[list[str]]:
        for name, values in self._values():
            digits = 0 if name in ("rows", "events", "LR df") else 4 if "R²" in name else 2
            shown = (
                wording.p_value(v) if name == "LR p" else "" if math.isnan(v) else f"{v:,.{digits}f}" for v in values
            )
            yield [name, *shown]


def _cell(value: float) -> float | str:
    return "" if math.isnan(value) else int(value) if float(value).is_integer() else value


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|~&$^])", r"\\\1", printable(text))


def _latex(text: str, *, number: bool = False) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in printable(text))
    return escaped.replace("-", "$-$") if number else escaped


def compare(*results: Record | str | os.PathLike[str], names: Sequence[str] | None = None) -> Comparison:
    """Results, or their files or folders, side by side. Each is tested against the one before it."""
    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    if len(results) < 2:
        raise InputError("give two or more results to compare")
    if names is not None and (isinstance(names, str) or len(names) != len(results)):
        raise InputError(f"give a name for each of the {len(results)} results, or none")
    loaded = tuple(one if isinstance(one, Record) else load(one) for one in results)
    with suspected(*loaded):
        usual = [_name(one) for one in results]
        if len(set(usual)) < len(usual) or not all(usual):
            usual = [f"({k})" for k in range(1, len(results) + 1)]
        tests = tuple(itertools.starmap(ratio_test, itertools.pairwise(loaded)))
        comparison = Comparison(loaded, tuple(names or usual), tests)
        # Damage that only the table would meet shows here, where the files can be named.
        comparison.summary()
    return comparison


def _name(result: Record | str | os.PathLike[str]) -> str:
    if isinstance(result, Record):
        return str(result.spec["name"] or "")
    path = Path(result).resolve()
    return path.parent.name if path.name == "result.json" else path.name.removesuffix(".json")
