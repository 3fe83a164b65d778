"""Results side by side, as a table for a paper."""

from __future__ import annotations

import csv
import io
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs

from metafw.errors import listed
from metafw.results import wording
from metafw.results.comparing import choosing
from metafw.results.comparing.cells import Interval, abbreviations, p_value
from metafw.results.comparing.measures import Measure, measures_of
from metafw.results.labels import Labels, level_of
from metafw.results.nesting import RatioTest, incomparable, ratio_test
from metafw.results.parts import Term
from metafw.results.record import Record
from metafw.results.sheet import Sheet
from metafw.text import inert

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

_FIELDS = ("estimate", "std_error", "ci_low", "ci_high", "p_value")
_RATIO_FIELDS = ("ratio", "ratio_low", "ratio_high")


@attrs.frozen(kw_only=True)
class Layout:
    """What the table shows. `metafw.compare` explains each."""

    terms: Sequence[str]
    labels: Labels = attrs.field(factory=Labels)
    measures: Sequence[str] | None = None
    ratios: bool = False
    intervals: bool = False
    p_values: bool = False
    decimals: int | None = None


@attrs.frozen(eq=False, repr=False, slots=False)
class Comparison:
    """`tests[k]` is of result k + 1 against result k: a likelihood-ratio test, or the reason why there is none."""

    results: tuple[Record, ...]
    names: tuple[str, ...]
    tests: tuple[RatioTest | str, ...]
    layout: Layout = attrs.field()

    @layout.default
    def _every_term(self) -> Layout:
        return Layout(terms=choosing.all_terms(self.results))

    @classmethod
    def of(cls, results: Mapping[str, Record]) -> Comparison:
        own = tuple(results.values())
        tests = tuple(itertools.starmap(ratio_test, itertools.pairwise(own)))
        return cls(own, tuple(results), tests)

    @property
    def notes(self) -> list[str]:
        """Why a test that the table would show is missing."""
        pairs = zip(itertools.pairwise(self.names), itertools.pairwise(self.results), self.tests, strict=True)
        return [
            f"No likelihood-ratio test of {b} against {a}: {test}."
            + " Their AIC and BIC cannot be compared either." * incomparable(*results)
            for (a, b), results, test in pairs
            if isinstance(test, str) and (self.layout.measures is None or "test" in self.layout.measures)
        ]

    @cached_property
    def sheet(self) -> Sheet:
        labels, pad = self.layout.labels, [""] * self.layout.p_values
        headings = [
            cell
            for name, result in zip(self.names, self.results, strict=True)
            for cell in self._headings(labels.heading(name), result)
        ]
        below = [
            [labels(row.name), *(own for cell in row.cells for own in (labels.heading(cell), *pad))]
            for row in self._measures
        ]
        return Sheet(
            [labels("term"), *headings],
            [*(self._interval_rows() if self.layout.intervals else self._error_rows()), *[[]] * bool(below), *below],
            " ".join(self._legend()),
            remarks=list(self._remarks()),
        )

    def labelled(self, labels: Mapping[str, str] | None) -> Comparison:
        """With other words for terms, variables, results, or anything else that the table or its plot says."""
        if labels is None or labels == {}:
            return self
        below = [word for row in measures_of(self.results, self.tests) for word in (row.name, *row.cells)]
        terms = choosing.with_references(self.results, choosing.all_terms(self.results))
        above = [self._quantity(result, ratio=ratio) for result in self.results for ratio in (False, True)]
        known = Labels.of(labels, [*terms, *self.names, *below, *above, "term", "reference"])
        return attrs.evolve(self, layout=attrs.evolve(self.layout, labels=known))

    def summary(self, *, remarks: bool = True) -> str:
        return self.sheet.summary(remarks=remarks)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.sheet._repr_html_()

    def to_markdown(self) -> str:
        return self.sheet.to_markdown()

    def to_latex(self) -> str:
        """A `tabular` that needs no package, and its note."""
        return self.sheet.to_latex()

    def to_html(self) -> str:
        return self.sheet.to_html()

    def to_csv(self) -> str:
        """At full precision: for each result a column of estimates or ratios, then of errors or of each end."""
        layout, out = self.layout, io.StringIO()
        more = [*(("low", "high") if layout.intervals else ("std_error",)), *["p_value"] * layout.p_values]
        writer = csv.writer(out, lineterminator="\n")
        names = map(layout.labels.heading, self.names)
        writer.writerow(["term", *(inert(own) for name in names for own in (name, *(f"{name} {k}" for k in more)))])
        for name in layout.terms:
            own = (self._values(result, name) for result in self.results)
            cells = (values.get(key, math.nan) for values in own for key in ("value", *more))
            writer.writerow([inert(layout.labels(name)), *map(_cell, cells)])
        for row in self._measures:
            if row.values is not None:
                numbers = (cell for value in row.values for cell in (_cell(value), *[""] * len(more)))
                writer.writerow([inert(layout.labels(row.name)), *numbers])
        return out.getvalue()

    def to_polars(self) -> pl.DataFrame:
        """A row for each result and each of its terms that the table shows."""
        import polars as pl

        return pl.DataFrame(self._columns()).fill_nan(None)

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(self._columns())

    def plot(self, term: str | Sequence[str] | None = None) -> Figure:
        """A forest plot of a term in each result that has it, with the numbers. A variable stands for its levels.

        The default is the table's first variable among those that most results have.
        """
        from metafw.results.comparing.forest import forest

        terms = choosing.chosen(self.results, term) if term else choosing.leading(self.results, self.layout.terms)
        return forest(self.results, self.names, terms, self.layout.labels, self.layout.decimals)

    def _is_ratio(self, result: Record) -> bool:
        return self.layout.ratios and bool(result.ratio)

    def _quantity(self, result: Record, *, ratio: bool) -> str:
        short = abbreviations(self.results)[result.ratio] if ratio and result.ratio else "estimate"
        return f"{short} ({100 * result.level:g}% CI)"

    def _headings(self, name: str, result: Record) -> list[str]:
        what = self._quantity(result, ratio=self.layout.ratios)
        under = f"\n{self.layout.labels(what)}" * self.layout.intervals
        return [name + under, *["\np" if under else "p"] * self.layout.p_values]

    def _p(self, term: Term | None) -> list[str]:
        return [p_value(term.p_value) if term else ""] * self.layout.p_values

    def _error_rows(self) -> Iterator[list[str]]:
        def shown(value: float, digits: int) -> str:
            decimals = self.layout.decimals
            return wording.number(value, digits) if decimals is None or math.isnan(value) else f"{value:.{decimals}f}"

        for name in self.layout.terms:
            above, below = [self.layout.labels(name)], [""]
            for term in (_term(result, name) for result in self.results):
                error = shown(term.std_error, 3) if term else ""
                above += [(shown(term.estimate, 4) or "none") if term else "", *self._p(term)]
                below += [error and f"({error})", *self._p(None)]
            yield from (above, below)

    def _interval_rows(self) -> Iterator[Sequence[str]]:
        terms, labels = self.layout.terms, self.layout.labels
        variables = [level_of(term)[0] for term in terms]
        # A lone level with a label of its own, such as "Male", needs no heading and no reference.
        lone = {own for term, own in zip(terms, variables, strict=True) if term in labels.given} - set(labels.given)
        lone = {own for own in lone if variables.count(own) == 1}
        names = [
            own for own in choosing.with_references(self.results, terms) if own in terms or level_of(own)[0] not in lone
        ]
        return labels.grouped(
            [[name, *(own for one in self.results for own in self._cells(one, name))] for name in names]
        )

    def _cells(self, result: Record, name: str) -> list[str]:
        is_reference = name == choosing.reference(result, level_of(name)[0])
        if not is_reference and (term := _term(result, name)):
            return [Interval.of(term, ratio=self._is_ratio(result)).text(self.layout.decimals), *self._p(term)]
        return [self.layout.labels("reference") * is_reference, *self._p(None)]

    def _values(self, result: Record, name: str) -> dict[str, float]:
        if not (term := _term(result, name)):
            return {}
        own = Interval.of(term, ratio=self._is_ratio(result))
        return {"value": own.value, "low": own.low, "high": own.high} | attrs.asdict(term, recurse=False)

    def _columns(self) -> dict[str, list[Any]]:
        pairs = zip(self.names, self.results, strict=True)
        rows = [(name, term) for name, result in pairs for own in self.layout.terms if (term := _term(result, own))]
        ratios = _RATIO_FIELDS if any(result.ratio for result in self.results) else ()
        return {
            "result": [name for name, _ in rows],
            **{field: [getattr(term, field) for _, term in rows] for field in ("term", *_FIELDS)},
            **{field: [term.extra.get(field, math.nan) for _, term in rows] for field in ratios},
        }

    @cached_property
    def _measures(self) -> list[Measure]:
        rows, keys = measures_of(self.results, self.tests), self.layout.measures
        return rows if keys is None else [row for key in dict.fromkeys(keys) for row in rows if row.key == key]

    def _remarks(self) -> Iterator[str]:
        yield from self.notes
        terms = (_term(own, name) for own in self.results if self._is_ratio(own) for name in self.layout.terms)
        if odd := dict.fromkeys(term.term for term in terms if term and Interval.of(term, ratio=True).is_illegible):
            yield f"The ratio of {listed(odd)} is hard to read. If its unit is to blame, rescale it under derive."
        if warned := [name for name, result in zip(self.names, self.results, strict=True) if result.warnings]:
            yield f"See the warnings of {', '.join(warned)}."

    def _legend(self) -> Iterator[str]:
        ratios = abbreviations(self.results) if self.layout.ratios else {}
        spelt = "".join(f"{short}, {name}; " for name, short in ratios.items() if short != name)
        yield f"{spelt}CI, confidence interval." if self.layout.intervals else "Standard errors are in parentheses."
        if any(result.simulated for result in self.results):
            yield "The rows are simulated."
        hidden: dict[str, list[str]] = {}
        for name, result in zip(self.names, self.results, strict=True):
            if others := listed(map(self.layout.labels, choosing.left_out(result, self.layout.terms)), 30):
                hidden.setdefault(others, []).append(self.layout.labels(name))
        for others, names in hidden.items():
            yield f"Also in {'the model' if len(self.names) == 1 else listed(names, 30)}: {others}."
        shown = {row.key for row in self._measures}
        if "test" in shown:
            yield "Each likelihood-ratio (LR) test is against the model to its left."
        with_aic = [result for result in self.results if "aic" in result.fit and shown & {"aic", "bic"}]
        if any(itertools.starmap(incomparable, itertools.pairwise(with_aic))):
            yield "AIC and BIC do not compare between models of different rows or responses."


def _term(result: Record, name: str) -> Term | None:
    return result[name] if name in result.names else None


def _cell(value: float) -> float | str:
    return "" if math.isnan(value) else int(value) if float(value).is_integer() else value
