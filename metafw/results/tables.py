"""A result as tables: for a terminal of 80 columns, as CSV, and as columns for a data frame."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from metafw.contracts.tables import Findings
from metafw.errors import InputError, counted, listed, quoted
from metafw.foundation.arrays import Mask
from metafw.numerics import distributions
from metafw.results.labels import Labels
from metafw.results.parts import Term
from metafw.results.record import Record, sites_of
from metafw.results.sheet import Sheet
from metafw.results.wording import WIDTH, aligned, line, number, p_value, shown_rows, width, wrapped
from metafw.text import inert, printable

_NOTABLE_I2 = 0.4
_MOST_RANKED = 20
_MOST_ROWS = 60
_FEW_TERMS = 4
_MOST_IN_A_FORMULA = 12
_FIT = (
    {"log_likelihood": "log-likelihood", "aic": "AIC", "bic": "BIC"},
    {
        "r_squared": "R²",
        "adjusted_r_squared": "adjusted",
        "deviance": "deviance",
        "dispersion": "dispersion",
        "theta": "θ",
        "group_variance": "group variance",
        "intraclass_correlation": "intraclass correlation",
    },
)


def names_of(result: Record) -> list[str]:
    return list(dict.fromkeys(["terms", "partitions", *result.tables, *_listed_rows(result)]))


def _listed_rows(result: Record) -> dict[str, Sequence[Mapping[str, Any]]]:
    """The tables that a result holds as records, if it has any."""
    tests = [
        {"term": name, **{key: getattr(test, key) for key in ("statistic", "df", "df_residual", "p_value")}}
        for name, test in result.tests.items()
    ]
    return {name: rows for name, rows in {"effects": result.effects, "tests": tests}.items() if rows}


def is_laid_out(table: Findings) -> bool:
    """Whether its plugin has written out every cell, as for a Table 1."""
    return len(table.shown) > 1 and all(shown.style == "text" for shown in table.shown)


def laid_out(table: Findings, labels: Labels | None = None) -> Sheet:
    """Rows named `age[mean]` and `age[median]` stand indented under `age`."""
    (headings, *rows), labels = shown_rows(table, None), labels or Labels()
    return Sheet([labels.heading(heading) for heading in headings], list(labels.grouped(rows)), table.caption)


def leading(result: Record) -> str | None:
    """The table that comes before the terms, if one does."""
    return next((name for name, table in result.tables.items() if table.headline is not None), None)


def columns_of(result: Record, table: str) -> dict[str, Any]:
    if table == "terms":
        return {"term": list(result.names), **result.columns}
    if table in result.tables:
        return dict(result.tables[table].columns)
    if rows := _listed_rows(result).get(table):
        return dict(Findings.of(rows, heading=table, shown=()).columns)
    if table != "partitions":
        raise InputError(f"the tables are {listed(map(quoted, names_of(result)))}, not {table!r}")
    own, size = result.partitions, len(result.names)
    matrices = {"estimate": own.estimate, "std_error": own.std_error, "shrunken": own.shrunken}
    return {
        "partition": [name for name in own.names for _ in range(size)],
        "n": np.repeat(own.n, size),
        "status": [status for status in own.status for _ in range(size)],
        "term": list(result.names) * len(own),
        **{name: values.ravel() for name, values in matrices.items() if values is not None},
    }


def csv_of(result: Record, table: str) -> str:
    def cells(values: Any) -> list[Any]:
        if isinstance(values, np.ndarray):
            return [value if math.isfinite(value) else "" for value in values.tolist()]
        safe = {text: inert(text) for text in set(values)}
        return [safe[text] for text in values]

    columns, out = columns_of(result, table), io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*map(cells, columns.values()), strict=True))
    return out.getvalue()


def shown_order(result: Record) -> list[int]:
    """The spec's order; or for ranked terms, those that pass the adjusted test and then the rest, largest first."""
    if not result.ranked:
        # A note names the terms that are empty by design.
        redundant = set(result.details.get("redundant", ()))
        return [k for k, name in enumerate(result.names) if name not in redundant]
    return [int(k) for k in np.lexsort((-np.nan_to_num(np.abs(result.estimate), nan=-1.0), ~_passing(result)))]


def _passing(result: Record) -> Mask:
    return result.columns["p_adjusted"] < 1 - result.level


def title(result: Record) -> str:
    return str(result.spec["name"] or f"{result.spec['mapper']['kind']} analysis")


def overview(result: Record) -> list[str]:
    """A few sentences on what was fitted to what."""
    mapper, rows = result.spec["mapper"], result.rows
    model = ", ".join(str(mapper[key]) for key in ("family", "link", "correlation") if mapper.get(key))
    outcome = f" of {mapper['response']}" if mapper.get("response") else ""
    rounds = f" in {counted(result.rounds, 'more round')}" if result.rounds else ""
    dropped = listed(f"{count:,} {'by where' if cause == 'where' else cause}" for cause, count in rows.dropped.items())
    dropped = dropped and f"; dropped: {dropped}"
    parts = counted(len(sites_of(result) or result.partitions), result.part)
    lines = [
        *_formula(result),
        f"{mapper['kind']}{f' ({model})' if model else ''}{outcome} on {parts},"
        f" combined by {result.spec['reducer']['kind']}{rounds}.",
        f"{rows.used:,} of {rows.read:,} {'SIMULATED ' * result.simulated}rows used{dropped}.",
    ]
    if result.pooled_gap is not None:
        lines.append(f"Distance from the fit to all rows: {result.pooled_gap:.2f} standard errors.")
    return [*lines, *(table.headline for table in result.tables.values() if table.headline)]


def conditions(result: Record) -> Iterator[str]:
    """What may set an analysis apart from another of the same model."""
    source, mapper = result.spec["source"], result.spec["mapper"]
    if source.get("where"):
        yield f"Rows where {' '.join(source['where'].split())}."
    if mapper.get("weights"):
        yield f"Weighted by {mapper['weights']}, as {mapper.get('weighting') or 'frequency'} weights."


def _formula(result: Record) -> Iterator[str]:
    """A regression's own, or the one that its response and predictors amount to."""
    mapper = result.spec["mapper"]
    if mapper.get("formula"):
        yield " ".join(mapper["formula"].split())
    elif "formula" in mapper and mapper.get("response"):
        parts = [":".join(parts) for parts in result.model["schema"]["predictors"]] or ["1"]
        more = f" + {len(parts) - _MOST_IN_A_FORMULA:,} more" if len(parts) > _MOST_IN_A_FORMULA else ""
        yield f"{mapper['response']} ~ {' + '.join(parts[:_MOST_IN_A_FORMULA])}{more}"


def cells_of(result: Record, term: Term) -> dict[str, str]:
    """A term's row, by heading. Where there is a ratio, the interval is the ratio's."""
    ratio = term.extra.get("ratio", math.nan)
    low, high = (term.extra["ratio_low"], term.extra["ratio_high"]) if result.ratio else (term.ci_low, term.ci_high)
    tails = _tails(result)
    return {
        "estimate": number(term.estimate) or "none",
        "std.err": number(term.std_error, 3),
        **({result.ratio.replace(" ratio", " r."): number(ratio, 3)} if result.ratio else {}),
        tails[0]: number(low, 3),
        tails[1]: number(high, 3),
        "adj. p" if result.ranked else "p": p_value(term.extra.get("p_adjusted", term.p_value)),
        "I²": f"{term.i2:.0%}" if len(result.partitions) > 1 and math.isfinite(term.i2) else "",
        "rows": f"{rows:,.0f}" if math.isfinite(rows := term.extra.get("n", math.nan)) else "",
        "sparse": number(term.sparse_estimate, 3),
    }


def summary(result: Record, table: str | None = None, *, titled: bool = True) -> str:
    if table not in (None, *(printed := ["terms", *(name for name, own in result.tables.items() if own.shown)])):
        raise InputError(f"a summary shows one of {listed(printed)}, not {quoted(table)}")
    first = table or leading(result) or "terms"
    # A few terms are the finding itself, with their intervals.
    few = table is None and 0 < np.isfinite(result.estimate).sum() <= _FEW_TERMS
    own, terms = _own_table(result, first, every=table is not None), _term_table(result)
    shown = [terms] if first == "terms" else [own, terms if few else ([], [*_hidden_terms(result)])]
    tests = [
        f"Joint test of {name}: {t.symbol} = {t.statistic:,.2f} on {t.degrees} df, p = {t.p_value:.2g}."
        for name, t in result.tests.items()
    ]
    ratio = [f"The interval is that of the {result.ratio}, exp(estimate)."] if result.ratio else []
    below = [*(text for _, more in shown for text in more), *fit_lines(result), *tests, *ratio, *result.notes]
    others = (
        _own_table(result, name, every=False) for name, own in result.tables.items() if name != first and not own.chart
    )
    parts = [
        wrapped([*[title(result)] * titled, *overview(result)]),
        *(rows for rows, _ in shown),
        wrapped(below),
        aligned(effect_rows(result)) if result.effects else (),
        *([*rows, *wrapped(more)] for rows, more in others),
    ]
    return "\n\n".join(text for part in parts if (text := "\n".join(part)))


def _shown_count(count: int, most: int = _MOST_RANKED) -> int:
    """A line about the last few would take as much room as they do."""
    return most if count > most + 4 else count


def _own_table(result: Record, name: str, *, every: bool) -> tuple[list[str], list[str]]:
    """Its lines, and a sentence on the rows that are left out."""
    if (table := result.tables.get(name)) is None or not table.shown:
        return [], []
    if is_laid_out(table):
        return list(laid_out(table).lines(WIDTH)), [table.caption]
    count = len(table) if every else _shown_count(len(table), table.chart.most if table.chart else _MOST_ROWS)
    more = (
        f"{len(table) - count:,} more {name if table.chart else 'rows'} are in {name}.csv and the report, with --out."
    )
    rows = aligned(shown_rows(table, count), ends_in_text=table.shown[-1].style == "text")
    return list(rows), [more] * (count < len(table))


def _term_table(result: Record) -> tuple[list[str], list[str]]:
    order = shown_order(result)
    count = _shown_count(len(order)) if result.ranked else len(order)
    return list(_table(result, order[:count])) if order else [], list(_left_out(result, order[count:]))


def _hidden_terms(result: Record) -> Iterator[str]:
    if result.names:
        yield f"Behind them: {counted(len(result.names), 'term')}, in terms.csv or with --format csv."
    if not result.arbitrary and (varied := differing(result)[:3]):
        terms = listed(f"{result.names[k]} ({result.columns['i2'][k]:.0%})" for k in varied)
        yield f"The {result.part}s differ most, by I², in {terms}."


def differing(result: Record) -> list[int]:
    """The terms whose I² is large, and more so than the largest of so many is by chance; largest first."""
    q, i2 = result.columns["q"], result.columns["i2"]
    large = np.flatnonzero(i2 > _NOTABLE_I2)
    chance = distributions.chi2_tail(q[large], q[large] * (1 - i2[large])) if len(large) else large
    return sorted(large[chance * len(q) < 0.05].tolist(), key=lambda k: -i2[k])


def fit_lines(result: Record) -> list[str]:
    def shown(key: str) -> str:
        value = result.fit[key]
        null = result.fit.get(f"null_{key}")
        text = f"{value:,.1f}" if abs(value) >= 100 else number(value)
        return text if null is None else f"{text} (null {f'{null:,.1f}' if abs(null) >= 100 else number(null)})"

    lines = [", ".join(f"{name} {shown(key)}" for key, name in own.items() if key in result.fit) for own in _FIT]
    return [f"{text[0].upper()}{text[1:]}." for text in lines if text]


def effect_rows(result: Record) -> list[list[str]]:
    """With the headings first."""
    low, high = _tails(result)
    effects = [["average effect", "estimate", "std.err", low, high, "p"]]
    for row in map(_with_nan, result.effects):
        ends = [number(row[key], 3) for key in ("std_error", "ci_low", "ci_high")]
        effects.append([row["term"], number(row["estimate"]) or "none", *ends, p_value(row["p_value"])])
    return effects


def _with_nan(row: Mapping[str, Any]) -> dict[str, Any]:
    return {key: math.nan if value is None else value for key, value in row.items()}


def _tails(result: Record) -> tuple[str, str]:
    return f"{50 * (1 - result.level):.3g}%", f"{50 * (1 + result.level):.4g}%"


def _left_out(result: Record, terms: list[int]) -> Iterator[str]:
    if terms:
        yield (
            f"{len(terms):,} more terms ({_passing(result)[terms].sum():,} passing the adjusted test) are in"
            " terms.csv with --out, or with --format csv."
        )


def shared_warnings(results: Iterable[Record]) -> list[str]:
    """Those that each of several results has, and that need to be said only once."""
    own = [result.warnings for result in results]
    return [warning for warning in own[0] if all(warning in other for other in own)] if len(own) > 1 else []


def warning_lines(result: Record) -> list[str]:
    return wrapped([f"warning: {warning}" for warning in result.warnings])


def _table(result: Record, shown: list[int]) -> Iterator[str]:
    terms = [result.terms[k] for k in shown]
    rows = [cells_of(result, term) for term in terms]
    widths = {
        head: max(len(head), *(len(row[head]) for row in rows)) for head in rows[0] if any(row[head] for row in rows)
    }
    longest = max(width(printable(term.term)) for term in terms)
    if "rows" in widths and longest + sum(widths.values()) + len(widths) > WIDTH:
        # The names need the room, and the interval follows from the standard error.
        widths = {head: own for head, own in widths.items() if not head.endswith("%")}
    gap = 2 if longest + sum(widths.values()) + 2 * len(widths) <= WIDTH else 1
    room = max(min(longest, WIDTH - sum(widths.values()) - gap * len(widths)), 4)
    yield "term".ljust(room) + "".join(head.rjust(own + gap) for head, own in widths.items())
    for term, row in zip(terms, rows, strict=True):
        yield from line(term.term, room, "".join(row[head].rjust(own + gap) for head, own in widths.items()))
