"""The report's tables, and the spec that reproduces it."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import yaml

from metafw.errors import counted, listed
from metafw.results import tables, wording
from metafw.results.record import Record
from metafw.text import printable

_MOST_TERMS = 1000
_HEADINGS = {"std.err": "std. error", "adj. p": "adjusted p"}
_DETECTED = {"skip": "lines skipped"}
_SEPARATORS = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space", ".": "point"}


@attrs.frozen
class Listing:
    """The first column names the row. With `ends_in_text` the last is words; the others are numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    ends_in_text: bool = False


def terms(result: Record) -> Listing:
    shown = [result.terms[k] for k in tables.shown_order(result)[:_MOST_TERMS]]
    cells = [tables.cells_of(result, term) for term in shown]
    for row, term in zip(cells, shown, strict=True):
        row["τ²"] = wording.number(term.tau2, 3) if len(result.partitions) > 1 else ""
        row["votes"] = f"{term.extra['votes']:.0f}" if "votes" in term.extra else ""
    filled = [heading for heading in (cells[0] if cells else ()) if any(row[heading] for row in cells)]
    notes = {
        f"The interval is that of the {result.ratio}, exp(estimate).": result.ratio and "std.err" in filled,
        "The p-values are adjusted by Benjamini and Hochberg's method.": "adj. p" in filled,
        "A term with none cannot be estimated from these rows.": np.isnan(result.estimate).any(),
        f"These are the first {_MOST_TERMS:,} terms; terms.csv has them all.": len(shown) < len(result.names),
    }
    return Listing(
        ["term", *(_HEADINGS.get(heading, heading.replace(" r.", " ratio")) for heading in filled)],
        [[term.term, *(row[heading] for heading in filled)] for term, row in zip(shown, cells, strict=True)],
        " ".join(note for note, applies in notes.items() if applies),
    )


def own_table(result: Record, name: str) -> Listing:
    table = result.tables[name]
    headings, *rows = wording.shown_rows(table, _MOST_TERMS)
    notes = {
        table.caption: table.chart is None,
        f"These are the first {_MOST_TERMS:,} rows; {name}.csv has them all.": len(rows) < len(table),
    }
    note = " ".join(note for note, applies in notes.items() if applies)
    return Listing([_HEADINGS.get(own, own) for own in headings], rows, note, table.shown[-1].style == "text")


def joint_tests(result: Record) -> Listing:
    rows = [
        [name, f"{test.statistic:,.2f}", test.degrees, wording.p_value(test.p_value), listed(test.terms, 4)]
        for name, test in result.tests.items()
    ]
    symbol = " or ".join(dict.fromkeys(test.symbol for test in result.tests.values()))
    return Listing(
        headings=["test", symbol, "df", "p", "terms"],
        rows=rows,
        note="Wald tests that all the terms are zero.",
        ends_in_text=True,
    )


def effects(result: Record) -> Listing:
    headings, *rows = tables.effect_rows(result)
    return Listing([_HEADINGS.get(heading, heading) for heading in headings], rows[:_MOST_TERMS])


def statuses(result: Record) -> Listing:
    own, rows = result.partitions, []
    for status in sorted(set(own.status), key=lambda status: (status != "ok", status)):
        members = [k for k in range(len(own)) if own.status[k] == status]
        sizes = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (own.n[members].min(), own.n[members].max())))
        rows.append([status, f"{len(members):,}", sizes, listed((own.names[k] for k in members), 12)])
    return Listing(["status", "partitions", "n in each", "names"], rows, ends_in_text=True)


def row_counts(result: Record) -> Listing:
    rows = result.rows
    dropped = {
        f"dropped: {'fails the where condition' if cause == 'where' else cause}": count
        for cause, count in rows.dropped.items()
    }
    counts = {"read": rows.read, **dropped, "used": rows.used}
    shares = [[name, f"{count:,}", f"{count / max(rows.read, 1):.1%}"] for name, count in counts.items()]
    return Listing(["rows", "count", "share"], shares)


def sources(result: Record) -> Listing:
    """Simulations and tables in memory have nothing detected, and are left out."""
    rows = [
        [source["name"], f"{source['rows']:,}", how]
        for source in result.sources
        if "rows" in source and (how := _how_read(source))
    ]
    listed_rows = sum(source.get("rows", 0) for source in result.sources)
    note = f"Only the first {counted(len(rows), 'file')} are listed." if listed_rows < result.rows.read else ""
    return Listing(["file", "rows", "read as"], rows, note, ends_in_text=True)


def _how_read(source: Mapping[str, Any]) -> str:
    found = {key: value for key, value in source.items() if key not in ("name", "rows") and value}
    return "; ".join(
        str(value) if key == "format" else f"{_DETECTED.get(key, key)}: {_SEPARATORS.get(str(value), value)}"
        for key, value in found.items()
    )


def spec_text(result: Record) -> str:
    """The spec as YAML. The executor is left out: it belongs to one machine, and the answer does not depend on it."""
    spec = _given({key: _given(block) for key, block in result.spec.items() if key != "executor"})
    text = yaml.safe_dump(spec, sort_keys=False, default_flow_style=None, allow_unicode=True, width=90)
    if all(printable(line) == line for line in text.split("\n")):
        return text
    return yaml.safe_dump(spec, sort_keys=False, default_flow_style=None, width=90)


def _given(block: Any) -> Any:
    if not isinstance(block, Mapping):
        return block
    return {key: value for key, value in block.items() if value is not None and value != {}}
