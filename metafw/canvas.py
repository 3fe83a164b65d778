"""What the figures share: size, colours, plain axes, and users' text drawn as it is written.

Margins are set in inches, since matplotlib's automatic layout takes longer than the drawing itself.
"""

import functools
import io
import itertools
import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from metafw.errors import InputError
from metafw.foundation.files import replacing
from metafw.text import printable

BLUE, ORANGE, GREEN, PURPLE, GREY, INK = "#1f5f9e", "#c8571b", "#1b8a6b", "#8a5aa8", "#8b939c", "#1d242b"
COLOURS = BLUE, ORANGE, GREEN, PURPLE
WIDTH = 8.0
ROW = 0.2
TITLED = 0.32
_BOTTOM = 0.52
_TICK_POINTS = 8.5
_WIDTHS = dict.fromkeys("fijlrt()[]:.,| ", 0.38)
_RATIO_STEPS = ([1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 5, 7])
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(height: float, *, top: float = 0.1, bottom: float = _BOTTOM, between: float = 0.0) -> Figure:
    """`height` is that of the plotting area, and `between` the gap between axes as a share of their mean height."""
    whole = height + top + bottom
    figure = Figure(figsize=(WIDTH, whole), facecolor="white")
    figure.subplots_adjust(0.8 / WIDTH, bottom / whole, 1 - 0.4 / WIDTH, 1 - top / whole, 0.25, between)
    return displayable(figure)


def displayable(figure: Figure) -> Figure:
    """A notebook draws a figure only after pyplot has been used, unless the figure offers an image itself."""
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    return figure


def _png(figure: Figure) -> tuple[bytes, dict[str, int]]:
    """With pixels enough for a dense screen."""
    figure.savefig(out := io.BytesIO(), format="png", dpi=200 if figure.get_figheight() < 20 else 100)
    return out.getvalue(), {"width": round(100 * figure.get_figwidth())}


def save(figure: Figure, path: Path) -> None:
    """As journals ask: a PDF with TrueType fonts, and a PNG of 300 dots an inch."""
    if (form := path.suffix[1:].lower()) not in ("pdf", "svg", "png"):
        raise InputError(f"{path}: a figure's name must end with .pdf, .svg or .png")
    with replacing(path) as (draft,), matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, format=form, dpi=300)


def new_axes(figure: Figure, *place: Any) -> Axes:
    axes: Axes = figure.add_subplot(*place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=_TICK_POINTS, color=GREY, labelcolor=INK)
    return axes


def new_grid(count: int, top: float = TITLED) -> tuple[Figure, list[Axes]]:
    """Small panels, three abreast."""
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = new_figure(1.9 if count == 1 else 1.8 * down - 0.5, top=top, between=0.5)
    panels = [new_axes(figure, down, across, k + 1) for k in range(count)]
    for axes in panels:
        axes.locator_params(nbins=4)
    return figure, panels


def label(text: str, ems: float = 24) -> str:
    """Text that is too wide loses its middle, since names often differ only at their ends."""
    text = shown = printable(text)
    for kept in range(min(len(text) // 2, int(2 * ems)), 0, -1):
        if _ems(shown) <= ems:
            break
        shown = f"{text[:kept]}…{text[-kept:]}"
    return shown


def _ems(text: str) -> float:
    """Roughly the text's width. Only the reader's browser knows the font."""
    return sum(
        1.0
        if c in "MWmw@%…" or unicodedata.east_asian_width(c) in "WF"
        else _WIDTHS.get(c, 0.75 if c.isupper() else 0.64)
        for c in text
    )


def inches(text: str) -> float:
    """Roughly its width at the size of a tick's label."""
    return _ems(text) * _TICK_POINTS / 72


def name_rows(axes: Axes, names: Sequence[str], rows: Sequence[float] | None = None) -> None:
    """Row 0 is at the top. The figure's left margin grows to hold the names."""
    rows, labels = range(len(names)) if rows is None else rows, [label(name) for name in names]
    axes.set_yticks(rows, labels, **LITERAL)
    axes.set_ylim(max(rows) + 0.7, -0.7)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    needed = (0.2 + max(map(inches, labels))) / WIDTH
    axes.figure.subplots_adjust(left=max(axes.figure.subplotpars.left, needed))


def plain_numbers(axes: Axes, most: int = 7) -> None:
    """Each tick carries its whole value: a multiplier in the corner is easily missed."""
    axes.xaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: tick_text(value)))


def ratio_ticks(low: float, high: float) -> list[float]:
    """Round numbers, about evenly spaced on a logarithmic axis, with 1 among them."""
    if high / low < 3:
        steps = (step * 10.0**power for power in itertools.count(-12) for step in (1, 2, 5))
        step = next(step for step in steps if (high - low) / step <= 6)
        return [1 + k * step for k in range(math.ceil((low - 1) / step), math.floor((high - 1) / step) + 1)]
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices = [[v for k in powers for step in steps if low <= (v := step * 10.0**k) <= high] for steps in _RATIO_STEPS]
    sparse = [10.0**k for k in powers if k % (len(powers) // 5 + 1) == 0 and low <= 10.0**k <= high]
    return next((ticks for ticks in reversed(choices) if len(ticks) <= 6), sparse)


def tick_text(value: float) -> str:
    text = f"{value:.10f}".rstrip("0") if 1e-6 <= abs(value) < 1e-4 else f"{value:.10g}"
    return text.replace("-", "−")


def caption_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, fontsize=9, **LITERAL)
    axes.set_ylabel(y, fontsize=9, **LITERAL)
    axes.set_title(title, fontsize=9.5, loc="left", y=1, **LITERAL)


def add_legend(figure: Figure, axes: Axes) -> None:
    handles, names = axes.get_legend_handles_labels()
    figure.legend(handles, names, loc="upper right", ncols=4, frameon=False, fontsize=8.5)
