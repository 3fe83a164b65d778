"""The curves with their bands, above the numbers at risk."""

import functools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metafw import Floats, Result, Section, canvas

_LINES = "-", "--", ":"
_MOST_CURVES = len(_LINES) * len(canvas.COLOURS)
_MOST_BANDS = 4
_HEIGHT, _BETWEEN = 2.8, 0.7


def curve_sections(result: Result) -> Iterator[Section]:
    names, sizes = (result.tables["medians"].columns[field] for field in ("term", "n"))
    largest = [k for k in np.argsort(-np.asarray(sizes), kind="stable") if sizes[k]]
    shown = [str(names[k]) for k in sorted(largest[:_MOST_CURVES])]
    caption = "Each curve ends with its last row."
    caption += f" A band is the {100 * result.level:g}% interval at each time." * (len(shown) <= _MOST_BANDS)
    caption += f" The largest {len(shown)} of {len(largest):,} groups are drawn." * (len(shown) < len(largest))
    yield Section.of_model("curves", result.tables["curves"].heading, caption, functools.partial(_draw, result, shown))


def _draw(result: Result, names: list[str]) -> Figure:
    mapper, at_risk = result.spec["mapper"], result.details["at_risk"]
    below, ticks = canvas.ROW * (len(names) + 0.4), np.array(at_risk["times"], float)
    top = 0.15 if len(names) == 1 else 0.2 + 0.2 * -(-len(names) // 4)
    figure = canvas.new_figure(_HEIGHT + _BETWEEN + below, top=top, bottom=0.1)
    grid = figure.add_gridspec(2, 1, height_ratios=[_HEIGHT, below], hspace=2 * _BETWEEN / (_HEIGHT + below))
    axes, counts = canvas.new_axes(figure, grid[0]), canvas.new_axes(figure, grid[1])
    times = np.append(ticks, result.tables["steps"].columns["time"])
    for k, name in enumerate(names):
        _curve(axes, result, name, k, times.min(), banded=len(names) <= _MOST_BANDS)
        for tick, count in zip(ticks, at_risk["groups"][name], strict=True):
            counts.text(tick, k, f"{count:,.0f}", ha="center", va="center", fontsize=8.5, color=canvas.COLOURS[k % 4])
    margin = 0.05 * np.ptp(times) or 1.0
    for own in (axes, counts):
        own.set_xlim(times.min() - margin, times.max() + margin)
    axes.set_xticks(ticks, [canvas.tick_text(tick) for tick in ticks])
    rising = mapper["cause"] is not None
    axes.set_ylim(*((0, None) if rising else _limits(axes)))
    canvas.caption_axes(axes, mapper["time"], "cumulative incidence" if rising else "probability of no event yet")
    canvas.name_rows(counts, names)
    counts.set_xticks([])
    counts.spines["bottom"].set_visible(False)
    counts.set_title("at risk", fontsize=9, loc="left", pad=2)
    if len(names) > 1:
        canvas.add_legend(figure, axes)
    return figure


def _curve(axes: Axes, result: Result, name: str, k: int, start: float, *, banded: bool) -> None:
    steps = result.tables["steps"].columns
    own = np.array(steps["group"]) == name

    def column(field: str, first: float) -> Floats:
        return np.append(first, np.asarray(steps[field], float)[own])

    height, colour = float(result.spec["mapper"]["cause"] is None), canvas.COLOURS[k % 4]
    times = column("time", start)
    # A legend skips a label that starts with an underscore, and reads dollars as mathematics.
    label = " " + canvas.label(name, 14).replace("$", r"\$")
    axes.step(times, column("estimate", height), _LINES[k // 4], where="post", color=colour, label=label)
    if banded:
        # Each step has both its ends, so that the last is drawn though the band after it is undefined.
        low, high = (np.repeat(column(field, height)[:-1], 2) for field in ("ci_low", "ci_high"))
        axes.fill_between(np.repeat(times, 2)[1:-1], low, high, color=colour, alpha=0.16, linewidth=0)


def _limits(axes: Axes) -> tuple[float, float]:
    """The whole range, unless the curves would keep to its upper half."""
    lowest = axes.dataLim.y0
    bottom = 1 - 1.1 * (1 - lowest) if 0.55 < lowest < 1 else 0.0
    return bottom, 1 + 0.02 * (1 - bottom)
