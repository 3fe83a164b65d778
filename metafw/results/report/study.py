"""One report for several analyses, with those of one response side by side."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from metafw.contracts.tables import Section
from metafw.errors import counted
from metafw.results import tables
from metafw.results.comparing import choosing
from metafw.results.comparing.measures import OF_DESIGN, response_of
from metafw.results.comparing.table import Comparison, Layout
from metafw.results.nesting import RatioTest, regression_of
from metafw.results.record import Record
from metafw.results.report import choices, listings, page
from metafw.results.report.svg import svg_of

_MOST_COLUMNS = 4
_MOST_TERMS = 60


def render_study(results: Mapping[str, Record], name: str | None, failures: Mapping[str, str], *, whole: bool) -> str:
    """The `whole` page, or a fragment for a notebook."""
    shared = tables.shared_warnings(results.values())
    last = {list(group)[-1]: _side_by_side(group, shared) for group in choosing.alike(results) if len(group) > 1}
    analyses = {
        own: {
            "answer": page.answer(result, _findings(result) if whole else page.first_section(result), shared),
            "about": _about(result, shared),
            "comparison": last.get(own),
        }
        for own, result in results.items()
    }
    return page.render(
        "study_page.html" if whole else "study_fragment.html",
        title=name or "Analyses",
        simulated=any(result.simulated for result in results.values()),
        failures=[f"{own}: {why}" for own, why in failures.items()],
        warnings=shared,
        analyses=analyses,
        **(page.provenance([*results.values()], listings.study_spec_text(results, name)) if results else {}),
    )


def _findings(result: Record) -> dict[str, Section]:
    """Without the curve of a model's reference row, or a figure of one or two numbers."""
    minor = {"survival", *["estimates"] * (len(result.names) <= 2)} if regression_of(result) else set()
    return {kind: own for kind, own in page.sections_of(result).items() if not own.folded and kind not in minor}


def _about(result: Record, shared: Sequence[str]) -> list[str]:
    """Its cells in the contents."""
    kind, response = result.spec["mapper"]["kind"], response_of(result)
    count = sum(warning not in shared for warning in result.warnings)
    warned = counted(count, "warning") if count else ""
    return [f"{kind} of {response}" if response else kind, f"{result.rows.used:,}", warned]


def _side_by_side(group: Mapping[str, Record], shared: Sequence[str]) -> dict[str, Any]:
    """Many models are dealt into tables of about equal width."""
    names, count = list(group), -(-len(group) // _MOST_COLUMNS)
    runs = (names[k * len(names) // count : (k + 1) * len(names) // count] for k in range(count))
    whole = _comparison(group)
    terms = choosing.leading(whole.results, whole.layout.terms)[: max(choices.MOST_ROWS // len(group), 1)]
    common = sum(terms[0] in result.names for result in whole.results) > 1
    return {
        "response": response_of(whole.results[0]),
        "sheets": [_comparison({name: group[name] for name in run}).sheet for run in runs],
        "warned": [name for name, result in group.items() if set(result.warnings) - set(shared)],
        "forest": svg_of(Section.of_model("forest", "", "", functools.partial(whole.plot, terms))) if common else "",
    }


def _comparison(group: Mapping[str, Record]) -> Comparison:
    """A spline's terms mean nothing one by one. Nobody asked for a test, so one that does not apply is no news."""
    plain = Comparison.of(group)
    slopes = list(dict.fromkeys(term for result in plain.results for term in choosing.slopes(result)))
    terms = [term for term in slopes if not choosing.is_spline(term)] or slopes
    tested = any(isinstance(test, RatioTest) for test in plain.tests)
    measures = [*OF_DESIGN, *["aic", "test"] * tested]
    return attrs.evolve(plain, layout=Layout(terms=terms[:_MOST_TERMS], measures=measures, ratios=True, intervals=True))
