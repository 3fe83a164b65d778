"""A forest plot of terms across results, with the numbers beside it."""

import itertools
import math
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from metafw import canvas
from metafw.errors import InputError, listed, quoted
from metafw.results.comparing import choosing
from metafw.results.comparing.cells import Interval, abbreviations, p_value
from metafw.results.comparing.measures import model_of, response_of
from metafw.results.labels import Labels, level_of
from metafw.results.record import Record

# In inches.
_ROW, _GAP, _LEAST_PLOT = 0.26, 0.2, 2.6


@attrs.frozen
class Line:
    """One with no interval is a heading. `cells` are by their columns' headings."""

    name: str
    interval: Interval | None = None
    cells: Mapping[str, str] = attrs.field(factory=dict)


def forest(
    results: Sequence[Record], names: Sequence[str], terms: Sequence[str], labels: Labels, decimals: int | None
) -> Figure:
    """Of ratios if every result with these terms has them."""
    named = [(name, result) for name, result in zip(names, results, strict=True) if set(terms) & set(result.names)]
    kinds, levels = {result.ratio for _, result in named}, {result.level for _, result in named}
    if len(kinds) > 1 and None in kinds:
        odd = listed(name for name, result in named if not result.ratio)
        raise InputError(f"{quoted(terms[0])} has a ratio in some results but none in {odd}; plot them apart")
    if len(levels) > 1:
        raise InputError("the results' intervals are at different levels; run them with one level")
    what = " or ".join(sorted(kind or "estimate" for kind in kinds))
    short = " or ".join(abbreviations([result for _, result in named]).values()) or "estimate"
    heading = f"{short} ({100 * levels.pop():g}% CI)"

    lines = []
    for term in terms:
        own = [(name, result) for name, result in named if term in result.names]
        meanings = _unlike([_meaning(result, term) for _, result in own])
        lines.append(Line(labels(term)))
        for (name, result), meaning in zip(own, meanings, strict=True):
            interval = Interval.of(result[term], ratio=bool(result.ratio))
            cells = meaning | _counts(result) | {heading: interval.text(decimals), "p": p_value(result[term].p_value)}
            cells = {labels(key): labels.heading(text) for key, text in cells.items()}
            lines.append(Line(labels(name), interval, cells))
    return _drawn(lines, what + " (simulated rows)" * any(result.simulated for _, result in named))


def _counts(result: Record) -> dict[str, str]:
    events = result.fit.get("events")
    return {"rows": f"{result.rows.used:,}", "events": "" if events is None else f"{events:,.0f}"}


def _meaning(result: Record, term: str) -> dict[str, str]:
    """All that can make one name stand for different things."""
    standardized, reference = result.spec["mapper"].get("standardize"), choosing.reference(result, level_of(term)[0])
    return {
        "response": response_of(result),
        "model": model_of(result),
        "against": (reference and level_of(reference)[1]) or "",
        "per": "SD" if standardized and not reference else "unit",
        "at": ", ".join(choosing.held(result, term)),
    }


def _unlike(meanings: Sequence[Mapping[str, str]]) -> list[dict[str, str]]:
    """Blank where all agree. A level's reference, and the values at which alone a term holds, are always said."""
    differing = {key for key in meanings[0] if key in ("against", "at") or len({own[key] for own in meanings}) > 1}
    return [{key: canvas.label(text, 18) * (key in differing) for key, text in own.items()} for own in meanings]


def _drawn(lines: Sequence[Line], axis: str) -> Figure:
    figure = canvas.new_figure(_ROW * (len(lines) + 0.4), top=canvas.TITLED)
    axes = canvas.new_axes(figure)
    canvas.name_rows(axes, [line.name for line in lines])
    for label, line in zip(axes.get_yticklabels(), lines, strict=True):
        label.set_fontweight("normal" if line.interval else "bold")
    _write_columns(figure, axes, lines)
    drawn = {k: line.interval for k, line in enumerate(lines) if line.interval and math.isfinite(line.interval.value)}
    is_ratio = any(line.interval.is_ratio for line in lines if line.interval)
    low, high = _set_scale(axes, list(drawn.values()), is_ratio=is_ratio)
    axes.axvline(float(is_ratio), color=canvas.GREY, linewidth=0.8)
    for k, own in drawn.items():
        axes.hlines(k, max(own.low, low), min(own.high, high), color=canvas.BLUE, linewidth=1.4)
        axes.plot(own.value, k, "s", color=canvas.BLUE, markersize=5)
        for edge, marker in [(low, "<")] * (own.low < low) + [(high, ">")] * (own.high > high):
            axes.plot(edge, k, marker, color=canvas.BLUE, markersize=4, clip_on=False)
    canvas.caption_axes(axes, axis)
    return figure


def _write_columns(figure: Figure, axes: Axes, lines: Sequence[Line]) -> None:
    """To the right of the axes. The figure grows if they would leave too little room."""
    headings = dict.fromkeys(heading for line in lines for heading in line.cells)
    columns = [[heading, *(line.cells.get(heading, "") for line in lines)] for heading in headings]
    columns = [column for column in columns if any(column[1:])]
    ends = list(itertools.accumulate(_GAP + max(map(canvas.inches, column)) for column in columns))
    left, right = figure.subplotpars.left * canvas.WIDTH + _GAP, ends[-1] + _GAP / 2
    figure.set_figwidth(whole := max(canvas.WIDTH, left + _LEAST_PLOT + right))
    figure.subplots_adjust(left=left / whole, right=1 - right / whole)
    for column, end in zip(columns, ends, strict=True):
        for row, text in enumerate(column, start=-1):
            place = 1 + end / (whole - left - right), row - 0.2 * (row < 0)
            style = {"ha": "right", "va": "center", "fontweight": "bold" if row < 0 else "normal", **canvas.LITERAL}
            axes.text(*place, text, transform=axes.get_yaxis_transform(), fontsize=8.5, color=canvas.INK, **style)


def _set_scale(axes: Axes, intervals: Sequence[Interval], *, is_ratio: bool) -> tuple[float, float]:
    """No effect and every estimate are in view. A very wide interval runs off the edge, lest it flatten the rest."""
    points = np.array([[own.value, own.low, own.high] for own in intervals]).reshape(-1, 3)
    points = np.log(points.clip(1e-100, 1e100)) if is_ratio else points
    reach = np.nan_to_num(points[:, 2] - points[:, 1]) / 2
    reach = np.minimum(reach, 5 * np.median(reach)) if len(reach) else reach
    ends = np.concatenate([[0], points[:, 0] - reach, points[:, 0] + reach])
    margin = 0.08 * np.ptp(ends) or 1.0
    limits = np.array([ends.min() - margin, ends.max() + margin])
    low, high = (np.exp(limits) if is_ratio else limits).tolist()
    if is_ratio:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        ticks = canvas.ratio_ticks(low, high)
        axes.set_xticks(ticks, [canvas.tick_text(tick) for tick in ticks])
    else:
        canvas.plain_numbers(axes, 4)
    axes.set_xlim(low, high)
    return low, high
