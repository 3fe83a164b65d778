"""What the figures share: size, colours, plain axes, and users' text drawn as it is written."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from metafw.text import printable

BLUE, ORANGE, GREEN, PURPLE, GREY, INK = "#1f5f9e", "#c8571b", "#1b8a6b", "#8a5aa8", "#8b939c", "#1d242b"
WIDTH = 8.0
ROW = 0.2
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained", facecolor="white")


def new_axes(figure: Figure, *place: Any) -> Axes:
    axes: Axes = figure.add_subplot(*place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=8.5, color=GREY, labelcolor=INK)
    return axes


def new_grid(count: int) -> tuple[Figure, list[Axes]]:
    """Small panels, three abreast."""
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = new_figure(2.8 if count == 1 else 0.4 + 1.8 * down)
    panels = [new_axes(figure, down, across, k + 1) for k in range(count)]
    for axes in panels:
        axes.locator_params(nbins=4)
    return figure, panels


def label(text: str, most: int = 36) -> str:
    """Text that is too wide loses its middle, since names often differ only at their ends."""
    text = printable(text)
    if any(unicodedata.east_asian_width(character) in "WF" for character in text):
        most = most * 2 // 3
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def name_rows(axes: Axes, names: Sequence[str], rows: Sequence[float] | None = None) -> None:
    """Row 0 is at the top."""
    rows = range(len(names)) if rows is None else rows
    axes.set_yticks(rows, [label(name) for name in names], **LITERAL)
    axes.set_ylim(max(rows) + 0.7, -0.7)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def plain_numbers(axes: Axes, ticks: int = 7) -> None:
    """Each tick carries its whole value: a multiplier in the corner is easily missed."""
    axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}".replace("-", "−")))


def caption_axes(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, fontsize=9, **LITERAL)
    axes.set_ylabel(y, fontsize=9, **LITERAL)
    axes.set_title(title, fontsize=9.5, loc="left", **LITERAL)


def add_legend(figure: Figure, axes: Axes) -> None:
    handles, names = axes.get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper right", ncols=4, frameon=False, fontsize=8.5)
