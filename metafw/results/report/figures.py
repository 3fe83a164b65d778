"""The report's figures, with the words that explain them."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from metafw import canvas
from metafw.contracts.tables import Section
from metafw.errors import InputError, MetafwError, counted, listed, quoted, suggestion
from metafw.results.record import Record
from metafw.results.report import charts, choices, curves, plots
from metafw.results.report.forest import forest
from metafw.results.report.svg import svg_of
from metafw.results.tables import differing
from metafw.spec.registry import registry

Words = Callable[[Record], Iterator[str]]
DrawsTerms = Callable[[Record, list[int]], Figure]


def sections(result: Record) -> dict[str, Section]:
    """By kind, each figure that applies: the tables' charts, the common ones, and what the plugins draw themselves."""
    found = [
        Section(table.chart.kind, table.heading, table.caption, functools.partial(charts.draw, table, table.chart))
        for table in result.tables.values()
        if table.chart and len(table)
    ]
    found += [*_common(result), *_drawn_by(result, "mapper"), *_drawn_by(result, "reducer")]
    return {section.kind: section for section in found}


def _drawn_by(result: Record, role: str) -> Iterator[Section]:
    # A stored result's plugin need not be installed.
    with contextlib.suppress(MetafwError):
        plugin: Any = result.plugins.get(role) or registry().find(role, result.spec[role]["kind"])
        yield from plugin.sections(result)


def plot(result: Record, kind: str | None, term: str | None) -> Figure:
    found = sections(result)
    kind = kind or ("estimates" if "estimates" in found else next(iter(found), "estimates"))
    if kind not in found:
        raise InputError(f"this result has no {quoted(kind)} plot; it has {listed(found) or 'no plots'}")
    return canvas.displayable(found[kind].draw(term))


def images(result: Record, section: Section) -> list[str]:
    return [svg_of(section, term) for term in (_forest_terms(result) if section.kind == "forest" else [None])]


def _common(result: Record) -> Iterator[Section]:
    def of_terms(kind: str, heading: str, words: Words, draw: DrawsTerms, folded: bool = False) -> Iterator[Section]:
        if terms := choices.drawable(result, kind):
            yield Section(
                kind,
                heading,
                " ".join(words(result)),
                lambda term: draw(result, _chosen(result, kind, terms, term)),
                folded,
            )

    def of_model(
        kind: str, heading: str, words: Words, draw: Callable[[Record], Figure], folded: bool = False
    ) -> Section:
        return Section.of_model(kind, heading, " ".join(words(result)), functools.partial(draw, result), folded)

    yield from of_terms("estimates", "Estimates", _estimates, _draw_estimates)
    if any(row["estimate"] is not None for row in result.effects):
        yield of_model("effects", "Average effects", _effects, plots.effects)
    if choices.splines(result):
        yield of_model("splines", "Splines", _splines, curves.splines)
    if "baseline" in result.model:
        yield of_model("survival", "Survival", _survival, curves.survival)
    yield from of_terms("forest", f"{result.part.title()} by {result.part}", _forest, forest, result.arbitrary)
    yield from of_terms(
        "heterogeneity", f"Do the {result.part}s agree?", _heterogeneity, plots.heterogeneity, result.arbitrary
    )
    yield from of_terms("confidence", "Confidence curves", _confidence, plots.confidence, True)
    if np.isfinite(choices.steps(result)).sum() > 1:
        yield of_model("convergence", "Convergence", _convergence, plots.convergence, True)


def _draw_estimates(result: Record, terms: list[int]) -> Figure:
    return plots.estimates(result, choices.without_splines(result, terms))


def _chosen(result: Record, kind: str, terms: list[int], term: str | None) -> list[int]:
    names = [result.names[k] for k in terms]
    if term is not None and term not in names:
        raise InputError(f"no {kind} plot for {quoted(term)}{suggestion(str(term), names)}")
    return terms if term is None else [terms[names.index(term)]]


def _forest_terms(result: Record) -> list[str | None]:
    terms = [*choices.drawable(result, "forest")[:1], *differing(result)[:1]]
    return [result.names[k] for k in dict.fromkeys(terms)]


def _estimates(result: Record) -> Iterator[str]:
    terms = choices.without_splines(result, choices.drawable(result, "estimates"))
    has_errors = np.isfinite(result.std_error).any()
    shown = terms[: choices.MOST_ROWS]
    if len(terms) > 1:
        which = f"The first {len(shown)} of {len(result.names):,} terms" if len(shown) < len(terms) else "The terms"
        rule = "|estimate| / standard error" if has_errors else "size"
        yield f"{which}, ranked by {'size, those that pass the adjusted test first' if result.ranked else rule}."
    if not result.ranked and any("[" in result.names[k] for k in shown):
        yield "A category's levels stand together, in their own order."
    if len(choices.axis_groups(result, shown)) > 1:
        yield "Terms on different scales have separate axes, and are ranked within each."
    if np.any((result.columns["ci_low"][shown] <= 0) & (result.columns["ci_high"][shown] >= 0)):
        yield f"A hollow point's interval includes {'no effect' if result.ratio else 'zero'}."


def _effects(result: Record) -> Iterator[str]:
    rows = "each subgroup's rows" if result.spec["mapper"].get("effects_by") else "all rows"
    yield f"The mean over {rows} of the change in the predicted response: for one unit more of a number, or for a"
    yield "level against the reference. For a yes-or-no response that is a difference in risk."
    if len(result.effects) > choices.MOST_ROWS:
        yield f"The first {choices.MOST_ROWS} are drawn."


def _splines(result: Record) -> Iterator[str]:
    yield "Each spline's part of the linear predictor, against its value at the middle of its knots, which are marked."
    if result.joint:
        yield f"The band is the {100 * result.level:g}% interval at each point."
    if any(":" in name and "ns(" in name for name in result.names):
        yield "A spline that is in an interaction is drawn with the other predictor at zero, or at its reference level."


def _survival(result: Record) -> Iterator[str]:
    yield "For a row with the numeric terms at their means and each category at its reference level."
    if (count := len(result.model["baseline"]["curves"])) > choices.MOST_CURVES:
        yield f"The first {choices.MOST_CURVES} of {count:,} strata are drawn."


def _forest(result: Record) -> Iterator[str]:
    if len(_forest_terms(result)) > 1:
        yield "The leading term, then the term with the largest I²."
    yield f"Each line is one {result.part}'s own interval, and the diamond is the combined one."
    if "prediction_low" in result.columns:
        yield f"The prediction interval is where a new {result.part}'s true value is expected."
    if len(result.partitions) > choices.MOST_NAMED_IF_ARBITRARY:
        yield f"So many {result.part}s are sorted by estimate; partitions.csv has them all."
    if len(result.partitions) > choices.MOST_NAMED_PARTITIONS and not result.arbitrary:
        yield f"The {choices.MOST_NAMED_PARTITIONS:,} with most rows are drawn."


def _heterogeneity(result: Record) -> Iterator[str]:
    yield f"I² is the share of the variation between {result.part}s that chance does not explain."
    if (count := len(choices.drawable(result, "heterogeneity"))) > choices.MOST_BARS:
        yield f"These are the largest {choices.MOST_BARS} of {count:,}; among so many, some are large by chance."


def _confidence(result: Record) -> Iterator[str]:
    level = f"{100 * result.level:g}%"
    yield f"A cut at any height gives the interval at that level. The orange one, with its ends marked, is at {level}."
    if len(choices.drawable(result, "confidence")) > choices.MOST_PANELS:
        yield f"The {choices.MOST_PANELS} leading terms are shown."


def _convergence(result: Record) -> Iterator[str]:
    yield f"The fit {'ended after' if result.converged else 'did not converge in'} {counted(result.rounds, 'round')}."
    yield "Each point is the size of one step of the estimates."
