"""The figures that plugins' tables declare."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from metafw import canvas
from metafw.contracts.tables import Chart, Findings
from metafw.errors import InputError, quoted, suggestion
from metafw.foundation.arrays import Floats, Indices, Mask

# In inches: a panel, and the room under it for its slanted labels and the next title.
_PANEL, _BETWEEN = 1.35, 1.15
_SLANTED: dict[str, Any] = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"}


def draw(table: Findings, chart: Chart, panel: str | None) -> Figure:
    if chart.panels is None:
        if panel is not None:
            raise InputError(f"the {chart.kind} plot is of the whole table; leave out the term")
        return _bars(table, chart)
    groups = np.array(table.columns[chart.panels], dtype=object)
    names = list(dict.fromkeys(groups))
    if panel is not None and panel not in names:
        raise InputError(f"no {chart.kind} plot for {quoted(panel)}{suggestion(str(panel), names)}")
    return _panels(
        table, chart, {name: np.flatnonzero(groups == name) for name in ([panel] if panel else names[: chart.most])}
    )


def _numbers(table: Findings, field: str) -> Floats:
    return np.asarray(table.columns[field], float)


def _marked(table: Findings, chart: Chart) -> Mask:
    return _numbers(table, chart.marked) > 0 if chart.marked else np.ones(len(table), bool)


def _bars(table: Findings, chart: Chart) -> Figure:
    values = np.nan_to_num(_numbers(table, chart.value)[: chart.most])
    figure, rows = canvas.new_figure(canvas.ROW * (len(values) + 0.4)), range(len(values))
    axes = canvas.new_axes(figure)
    bars = axes.barh(rows, values, height=0.65, color=np.where(_marked(table, chart)[rows], canvas.BLUE, canvas.GREY))
    labels = [canvas.label(str(table.columns[chart.label][k]), 13) for k in rows]
    axes.bar_label(bars, labels, padding=4, fontsize=8, color=canvas.INK, **canvas.LITERAL)
    axes.set_xlim(min(values.min(), 0), 1.4 * values.max() or 1)
    canvas.name_rows(axes, [str(table.columns["term"][k]) for k in rows])
    canvas.plain_numbers(axes)
    canvas.caption_axes(axes, chart.axis)
    return figure


def _panels(table: Findings, chart: Chart, panels: dict[str, Indices]) -> Figure:
    across = min(len(panels), 2 if max(map(len, panels.values())) > 14 or len(panels) == 4 else 3)
    down, height = -(-len(panels) // across), _PANEL if len(panels) > 1 else 2 * _PANEL
    figure = canvas.new_figure(
        height * down + _BETWEEN * (down - 1), top=canvas.TITLED, bottom=0.95, between=_BETWEEN / height
    )
    figure.subplots_adjust(left=0.95 / canvas.WIDTH)
    for k, (name, rows) in enumerate(panels.items()):
        axes = canvas.new_axes(figure, down, across, k + 1)
        _draw_panel(axes, table, chart, rows)
        canvas.caption_axes(axes, title=canvas.label(name, 50 / across))
    figure.supylabel(canvas.label(chart.axis, 8 * figure.get_figheight()), x=0.01, fontsize=9, **canvas.LITERAL)
    return figure


def _draw_panel(axes: Axes, table: Findings, chart: Chart, rows: Indices) -> None:
    values, low, high = (_numbers(table, field)[rows] for field in (chart.value, "ci_low", "ci_high"))
    places, joined, (bottom, top) = np.arange(len(rows)), _marked(table, chart)[rows], _limits(values, low, high, chart)
    if chart.reference is not None:
        axes.axhline(chart.reference, color=canvas.GREY, linewidth=0.8)
    axes.vlines(places, low, high, color=canvas.BLUE, linewidth=1, alpha=0.55)
    axes.plot(places[joined], values[joined], "o-", color=canvas.BLUE, linewidth=1.2, markersize=3)
    axes.plot(
        places[~joined], values[~joined], "o", color=canvas.ORANGE if joined.any() else canvas.BLUE, markersize=3.5
    )
    for beyond, edge, marker in [(values > top, top, "^"), (values < bottom, bottom, "v")]:
        if beyond.any():
            axes.plot(
                places[beyond], np.full(beyond.sum(), edge), marker, color=canvas.GREY, markersize=4, clip_on=False
            )
    labels = [canvas.label(str(table.columns[chart.label][k]), 9) for k in rows]
    slanted = _SLANTED if max(map(len, labels)) * len(labels) > 30 else {}
    axes.set_xticks(places, labels, fontsize=7.5, **slanted, **canvas.LITERAL)
    axes.set(xlim=(-0.6, len(rows) - 0.4), ylim=(bottom, top))
    axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
    scale, unit = (100, "%") if chart.percent else (1, "")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: canvas.tick_text(round(scale * value, 12)) + unit))


def _limits(values: Floats, low: Floats, high: Floats, chart: Chart) -> tuple[float, float]:
    """A point of a few rows may lie off the edge, or it would flatten the others."""
    widths = np.nan_to_num(high - low, nan=np.inf)
    firm = widths <= 6 * np.quantile(widths, 0.25, method="lower")
    firm |= widths <= np.ptp(values[firm])
    ends = np.concatenate([values[firm], low[firm], high[firm], np.array([chart.reference], float)])
    bottom, top = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin = 0.06 * (top - bottom) or 0.1 * abs(top) or 1.0
    return bottom - margin, top + margin
