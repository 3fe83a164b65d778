"""The report as HTML: a whole page for a file, and a fragment for a notebook."""

import functools
from typing import Any

import jinja2
from markupsafe import Markup

from metafw.contracts.tables import Section
from metafw.results import tables
from metafw.results.record import Record
from metafw.results.report import figures, listings
from metafw.text import printable


def render_page(result: Record) -> str:
    """One file that needs no network and runs no script."""
    # The forest plot already gives a lone term's I².
    sections = {
        kind: own for kind, own in figures.sections(result).items() if kind != "heterogeneity" or len(result.names) > 1
    }
    return _render(
        "page.html",
        result,
        sections,
        statuses=listings.statuses(result),
        row_counts=listings.row_counts(result),
        sources=listings.sources(result),
        spec=Markup.escape(listings.spec_text(result)),
        has_source="kind" in result.spec["source"],
        versions={"metafw": result.version, **result.libraries},
    )


def render_fragment(result: Record) -> str:
    """The answer and its warnings, with styles that reach nothing outside them."""
    first = list(figures.sections(result).items())[:1]
    sections = {kind: own for kind, own in first if tables.leading(result) or kind == "estimates"}
    return _render("fragment.html", result, sections)


def _render(template: str, result: Record, sections: dict[str, Section], **more: Any) -> str:
    return (
        _templates()
        .get_template(template)
        .render(
            result=result,
            title=tables.title(result),
            overview=tables.overview(result),
            sections=sections,
            images=functools.partial(figures.images, result),
            terms=listings.terms(result),
            own={name: listings.own_table(result, name) for name in result.tables},
            leading=tables.leading(result),
            fit=tables.fit_lines(result),
            effects=listings.effects(result),
            tests=listings.joint_tests(result),
            **more,
        )
    )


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
