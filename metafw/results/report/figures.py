"""The report's figures, with the words that explain them."""

from collections.abc import Iterator

import attrs
import numpy as np

from metafw.errors import counted
from metafw.results.record import Record
from metafw.results.report import choices
from metafw.results.report.svg import svg_of
from metafw.results.tables import differing


@attrs.frozen
class Drawn:
    kind: str
    heading: str
    caption: str
    images: list[str]


def sections(result: Record) -> list[Drawn]:
    kinds = choices.kinds(result)
    # The forest plot already gives a lone term's I².
    return [section(result, kind) for kind in kinds if kind != "heterogeneity" or len(result.names) > 1]


def section(result: Record, kind: str) -> Drawn:
    if own := choices.own_sections(result).get(kind):
        return Drawn(kind=kind, heading=own.heading, caption=own.caption, images=[svg_of(result, kind)])
    heading, sentences = _WORDS[kind]
    terms = _forest_terms(result) if kind == "forest" else [None]
    return Drawn(
        kind=kind,
        heading=heading,
        caption=" ".join(sentences(result)),
        images=[svg_of(result, kind, term) for term in terms],
    )


def _forest_terms(result: Record) -> list[str | None]:
    terms = [*choices.drawable(result, "forest")[:1], *differing(result)[:1]]
    return [result.names[k] for k in dict.fromkeys(terms)]


def _estimates(result: Record) -> Iterator[str]:
    terms, has_errors = choices.drawable(result, "estimates"), np.isfinite(result.std_error).any()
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
        yield "A hollow point's interval includes zero."


def _effects(result: Record) -> Iterator[str]:
    yield "The mean over all rows of the change in the predicted response: for one unit more of a number, or for a"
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
    yield "Each line is one partition's own interval, and the diamond is the combined one."
    if "prediction_low" in result.columns:
        yield "The prediction interval is where a new partition's true value is expected."
    if len(result.partitions) > choices.MOST_NAMED_IF_ARBITRARY:
        yield "So many partitions are sorted by estimate; partitions.csv has them all."
    if len(result.partitions) > choices.MOST_NAMED_PARTITIONS and not result.arbitrary:
        yield f"The {choices.MOST_NAMED_PARTITIONS:,} with most rows are drawn."


def _heterogeneity(result: Record) -> Iterator[str]:
    yield "I² is the share of the variation between partitions that chance does not explain."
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


_WORDS = {
    "estimates": ("Estimates", _estimates),
    "effects": ("Average effects", _effects),
    "splines": ("Splines", _splines),
    "survival": ("Survival", _survival),
    "forest": ("Partition by partition", _forest),
    "heterogeneity": ("Do the partitions agree?", _heterogeneity),
    "confidence": ("Confidence curves", _confidence),
    "convergence": ("Convergence", _convergence),
}
