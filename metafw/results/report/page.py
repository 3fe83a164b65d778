"""The report as HTML: a whole page for a file, and a fragment for a notebook."""

import functools
from collections.abc import Sequence
from typing import Any

import jinja2
from markupsafe import Markup

from metafw.contracts.tables import Section
from metafw.results import tables
from metafw.results.record import Record, sites_of
from metafw.results.report import figures, listings
from metafw.text import printable


def render_page(result: Record) -> str:
    """One file that needs no network and runs no script."""
    return render(
        "page.html",
        title=tables.title(result),
        own=answer(result, sections_of(result)),
        statuses=listings.statuses(result),
        **provenance([result], listings.spec_text(result)),
    )


def render_fragment(result: Record) -> str:
    """The answer and its warnings, with styles that reach nothing outside them."""
    return render("fragment.html", title=tables.title(result), own=answer(result, first_section(result)))


def sections_of(result: Record) -> dict[str, Section]:
    # The forest plot already gives a lone term's I².
    return {
        kind: own for kind, own in figures.sections(result).items() if kind != "heterogeneity" or len(result.names) > 1
    }


def first_section(result: Record) -> dict[str, Section]:
    findings = [(kind, own) for kind, own in figures.sections(result).items() if not own.folded and kind != "forest"]
    return dict(findings[:1])


def answer(result: Record, sections: dict[str, Section], said: Sequence[str] = ()) -> dict[str, Any]:
    """What answer.html shows. The page has `said` some warnings already."""
    return {
        "result": result,
        "warnings": [warning for warning in result.warnings if warning not in said],
        "overview": [*tables.overview(result), *tables.conditions(result)],
        "sections": sections,
        "images": functools.partial(figures.images, result),
        "terms": listings.terms(result),
        "tables": {name: listings.own_table(result, name) for name, table in result.tables.items() if table.shown},
        "leading": tables.leading(result),
        "fit": tables.fit_lines(result),
        "effects": listings.effects(result),
        "tests": listings.joint_tests(result),
        "row_counts": listings.row_counts(result),
    }


def provenance(results: Sequence[Record], spec: str) -> dict[str, Any]:
    """What provenance.html shows, of results that have one source."""
    result = results[0]
    return {
        "sources": listings.sources(result),
        "spec": Markup.escape(spec),
        "has_source": "kind" in result.spec["source"],
        "sites": sorted({site for own in results for site in sites_of(own)}),
        "left_out": any("site-left-out" in own.warning_codes for own in results),
        "versions": {"metafw": result.version, **result.libraries},
    }


def render(template: str, **context: Any) -> str:
    return _templates().get_template(template).render(**context)


@functools.cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("metafw.results.report"),
        autoescape=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(str(value)),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
