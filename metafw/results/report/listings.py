"""The report's tables, and the spec that reproduces it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import yaml

from metafw.errors import InputError, counted, listed, quoted
from metafw.results import tables, wording
from metafw.results.labels import Labels
from metafw.results.record import Record, sites_of
from metafw.results.sheet import Sheet
from metafw.text import printable

_MOST_TERMS = 1000
_HEADINGS = {"std.err": "std. error", "adj. p": "adjusted p"}
_DETECTED = {"skip": "lines skipped"}
_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space", ".": "point"}


def for_a_paper(result: Record, name: str | None, labels: Mapping[str, str] | None) -> Sheet:
    """One of the report's tables, whole, with the reader's `labels` for its rows and headings."""
    makers = _makers(result)
    name = name or tables.leading(result) or next(iter(makers), "terms")
    if name not in makers:
        raise InputError(f"this result has no table {quoted(name)} to print; it has {listed(makers) or 'none'}")
    sheet = _with_plain_p(makers[name](result, most=None))
    lines = [line for heading in sheet.headings for line in heading.split("\n")]
    if name in result.tables and tables.is_laid_out(table := result.tables[name]):
        sheet = tables.laid_out(table, Labels.of(labels, [*map(str, table.columns[table.shown[0].field]), *lines]))
    else:
        sheet = Labels.of(labels, [*(row[0] for row in sheet.rows), *lines]).applied(sheet)
    return attrs.evolve(sheet, remarks=[*result.notes, *(f"warning: {warning}" for warning in result.warnings)])


def _makers(result: Record) -> dict[str, Callable[..., Sheet]]:
    """By the name of each table that has something to print."""
    common = [
        ("terms", terms, result.names),
        ("effects", effects, result.effects),
        ("tests", joint_tests, result.tests),
    ]
    own = {name: functools.partial(own_table, name=name) for name, table in result.tables.items() if table.shown}
    return {**{name: make for name, make, rows in common if rows}, **own}


def _with_plain_p(sheet: Sheet) -> Sheet:
    """A journal prints no p-value's exponent."""
    is_p = [heading in ("p", "adjusted p") for heading in sheet.headings]
    rows = [["<0.001" if p and "e-" in cell else cell for p, cell in zip(is_p, row, strict=True)] for row in sheet.rows]
    return attrs.evolve(sheet, rows=rows)


def terms(result: Record, most: int | None = _MOST_TERMS) -> Sheet:
    order = tables.shown_order(result)
    shown = [result.terms[k] for k in order[:most]]
    cells = [tables.cells_of(result, term) for term in shown]
    # Between partitions that mean nothing, I² is noise unless a warning says otherwise.
    differ = len(result.partitions) > 1 and not result.arbitrary
    for row, term in zip(cells, shown, strict=True):
        row["I²"], row["τ²"] = (row["I²"], wording.number(term.tau2, 3)) if differ else ("", "")
        row["votes"] = f"{term.extra['votes']:.0f}" if "votes" in term.extra else ""
    filled = [heading for heading in (cells[0] if cells else ()) if any(row[heading] for row in cells)]
    notes = {
        f"The interval is that of the {result.ratio}, exp(estimate).": result.ratio and "std.err" in filled,
        "The p-values are adjusted by Benjamini and Hochberg's method.": "adj. p" in filled,
        "A term with none cannot be estimated from these rows.": any(np.isnan(term.estimate) for term in shown),
        f"These are the first {_MOST_TERMS:,} terms; terms.csv has them all.": len(shown) < len(order),
    }
    return Sheet(
        ["term", *(_HEADINGS.get(heading, heading.replace(" r.", " ratio")) for heading in filled)],
        [[term.term, *(row[heading] for heading in filled)] for term, row in zip(shown, cells, strict=True)],
        " ".join(note for note, applies in notes.items() if applies),
    )


def own_table(result: Record, name: str, most: int | None = _MOST_TERMS) -> Sheet:
    if tables.is_laid_out(table := result.tables[name]):
        return tables.laid_out(table)
    headings, *rows = wording.shown_rows(table, most)
    notes = {
        table.caption: table.chart is None,
        f"These are the first {_MOST_TERMS:,} rows; {name}.csv has them all.": len(rows) < len(table),
    }
    note = " ".join(note for note, applies in notes.items() if applies)
    return Sheet([_HEADINGS.get(own, own) for own in headings], rows, note, table.shown[-1].style == "text")


def joint_tests(result: Record, most: int | None = _MOST_TERMS) -> Sheet:
    rows = [
        [name, f"{test.statistic:,.2f}", test.degrees, wording.p_value(test.p_value), listed(test.terms, 4)]
        for name, test in result.tests.items()
    ]
    symbol = " or ".join(dict.fromkeys(test.symbol for test in result.tests.values()))
    return Sheet(
        headings=["test", symbol, "df", "p", "terms"],
        rows=rows[:most],
        note="Wald tests that all the terms are zero.",
        ends_in_text=True,
    )


def effects(result: Record, most: int | None = _MOST_TERMS) -> Sheet:
    headings, *rows = tables.effect_rows(result)
    return Sheet([_HEADINGS.get(heading, heading) for heading in headings], rows[:most])


def statuses(result: Record) -> Sheet:
    own, rows = result.partitions, []
    for status in sorted(set(own.status), key=lambda status: (status != "ok", status)):
        members = [k for k in range(len(own)) if own.status[k] == status]
        sizes = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (own.n[members].min(), own.n[members].max())))
        rows.append([status, f"{len(members):,}", sizes, listed((own.names[k] for k in members), 12)])
    return Sheet(["status", f"{result.part}s", "n in each", "names"], rows, ends_in_text=True)


def row_counts(result: Record) -> Sheet:
    rows = result.rows
    dropped = {
        f"dropped: {'fails the where condition' if cause == 'where' else cause}": count
        for cause, count in rows.dropped.items()
    }
    counts = {"read": rows.read, **dropped, "used": rows.used}
    shares = [[name, f"{count:,}", f"{count / max(rows.read, 1):.1%}"] for name, count in counts.items()]
    return Sheet(["rows", "count", "share"], shares)


def sources(result: Record) -> Sheet:
    """Simulations and tables in memory have nothing detected, and are left out."""
    rows = [
        [source["name"], f"{source['rows']:,}", how]
        for source in result.sources
        if "rows" in source and (how := _how_read(source))
    ]
    listed_rows = sum(source.get("rows", 0) for source in result.sources)
    note = f"Only the first {counted(len(rows), 'file')} are listed." if listed_rows < result.rows.read else ""
    return Sheet(["file", "rows", "read as"], rows, note, ends_in_text=True)


def _how_read(source: Mapping[str, Any]) -> str:
    found = {key: value for key, value in source.items() if key not in ("name", "rows") and value}
    return "; ".join(
        str(value) if key == "format" else f"{_DETECTED.get(key, key)}: {_SEPARATORS.get(str(value), value)}"
        for key, value in found.items()
    )


def spec_text(result: Record) -> str:
    """The spec as YAML. The executor is left out: it belongs to one machine, and the answer does not depend on it."""
    return _as_yaml(_stated(result))


def study_spec_text(results: Mapping[str, Record], name: str | None) -> str:
    """One spec for them all, each written out in full."""
    analyses, source = {}, {}
    for analysis, result in results.items():
        blocks = _stated(result)
        source = dict(blocks.pop("source", {}))
        own = {key: source.pop(key) for key in ("predict", "derive", "where") if key in source}
        analyses[analysis] = own | {key: block for key, block in blocks.items() if key != "name"}
    return _as_yaml(_given({"name": name, "source": source, "analyses": analyses}))


def _stated(result: Record) -> dict[str, Any]:
    """Sites are the partitions, whatever the spec's partitioner."""
    spec = {**result.spec, "partitioner": {"kind": "files"}} if sites_of(result) else result.spec
    return dict(_given({key: _given(block) for key, block in spec.items() if key != "executor"}))


def _as_yaml(spec: Mapping[str, Any]) -> str:
    text = yaml.safe_dump(spec, sort_keys=False, default_flow_style=None, allow_unicode=True, width=90)
    if all(printable(line) == line for line in text.split("\n")):
        return text
    return yaml.safe_dump(spec, sort_keys=False, default_flow_style=None, width=90)


def _given(block: Any) -> Any:
    if not isinstance(block, Mapping):
        return block
    return {key: value for key, value in block.items() if value is not None and value != {}}
