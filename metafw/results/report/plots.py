"""A result's figures. They are made without pyplot, so they need no display and leave no state behind."""

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from metafw import canvas
from metafw.results.comparing.choosing import baselines
from metafw.results.record import Record
from metafw.results.report import choices, curves


def estimates(result: Record, terms: list[int], what: str = "estimate") -> Figure:
    groups = choices.axis_groups(result, terms[: choices.MOST_ROWS])
    heights = [len(group) + 0.4 for group in groups]
    plotted, gap = canvas.ROW * sum(heights), 0.55 if result.ratio else 0.38
    figure = canvas.new_figure(plotted + gap * (len(groups) - 1), between=gap * len(groups) / plotted)
    grid = figure.add_gridspec(len(groups), height_ratios=heights)
    for place, group in enumerate(groups):
        _draw_intervals(canvas.new_axes(figure, grid[place]), result, group)
    sizes = [float(np.abs(axes.get_xlim()).max()) for axes in figure.axes]
    of_ratios = [k for k, group in enumerate(groups) if result.ratio and not baselines(result)[group[0]]]
    as_ratios = bool(of_ratios) and all(1e-8 < sizes[k] < 200 for k in of_ratios)
    interval = f", with {100 * result.level:g}% interval" if np.isfinite(result.std_error).any() else ""
    ending = interval + " (simulated rows)" * result.simulated
    logged = f"{what} (log {result.ratio})" if result.ratio and not as_ratios else what
    canvas.caption_axes(figure.axes[-1], logged + ending)
    for k in of_ratios if as_ratios else ():
        _mark_ratios(figure.axes[k])
        canvas.caption_axes(figure.axes[k], f"{result.ratio}{ending}" * (k == of_ratios[-1]))
    return figure


def _mark_ratios(axes: Axes) -> None:
    ticks = canvas.ratio_ticks(*np.exp(axes.get_xlim()))
    axes.set_xticks(np.log(ticks), [canvas.tick_text(tick) for tick in ticks])


def effects(result: Record) -> Figure:
    effects = attrs.evolve(curves.effects_as_terms(result), model={"unpenalised": []})
    return estimates(effects, np.flatnonzero(np.isfinite(effects.estimate)).tolist(), "average change in the response")


def _draw_intervals(axes: Axes, result: Record, terms: list[int]) -> None:
    rows, values = np.arange(len(terms)), result.estimate[terms]
    low, high = result.columns["ci_low"][terms], result.columns["ci_high"][terms]
    has_zero = (low <= 0) & (high >= 0)
    axes.axvline(0, color=canvas.GREY, linewidth=0.8)
    for chosen, colour, fill in [(~has_zero, canvas.BLUE, canvas.BLUE), (has_zero, canvas.GREY, "white")]:
        axes.hlines(rows[chosen], low[chosen], high[chosen], color=colour, linewidth=1.6)
        axes.plot(values[chosen], rows[chosen], "o", color=colour, markerfacecolor=fill, markersize=4)
    axes.grid(axis="y", color="#edf0f3")
    axes.set_axisbelow(True)
    canvas.name_rows(axes, [result.names[k] for k in terms])
    canvas.plain_numbers(axes)


def heterogeneity(result: Record, terms: list[int]) -> Figure:
    terms = terms[: choices.MOST_BARS]
    figure = canvas.new_figure(canvas.ROW * (len(terms) + 0.4))
    axes, i2 = canvas.new_axes(figure), result.columns["i2"][terms]
    bars = axes.barh(range(len(terms)), i2, height=0.65, color=canvas.BLUE)
    axes.bar_label(bars, [f"{value:.0%}" for value in i2], padding=3, fontsize=8)
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    canvas.name_rows(axes, [result.names[k] for k in terms])
    canvas.caption_axes(axes, "I²")
    return figure


def confidence(result: Record, terms: list[int]) -> Figure:
    figure, panels = canvas.new_grid(min(len(terms), choices.MOST_PANELS))
    for axes, k in zip(panels, terms, strict=False):
        distribution, tail = result.terms[k].distribution, (1 - result.level) / 2
        reach = distribution.quantile(1 - tail) - distribution.centre
        values = distribution.centre + reach * np.linspace(-1.8, 1.8, 81)
        axes.plot(values, distribution.curve(values), color=canvas.BLUE)
        ends = distribution.quantile([tail, 1 - tail])
        axes.plot(ends, [result.level] * 2, color=canvas.ORANGE)
        if values[0] < 0 < values[-1]:
            axes.axvline(0, color=canvas.GREY, linewidth=0.8)
        axes.set(ylim=(0, 1.03), yticks=[0, 0.5, 1])
        decimals = 1 - int(np.floor(np.log10(reach)))
        axes.set_xticks(ends, [canvas.tick_text(round(float(end), decimals)) for end in ends])
        canvas.caption_axes(axes, title=canvas.label(result.names[k], 17))
    figure.supylabel("confidence level", fontsize=9)
    return figure


def convergence(result: Record) -> Figure:
    """Powers of ten on a linear axis: a logarithmic one cannot show a step of zero."""
    steps, figure = choices.steps(result), canvas.new_figure(1.7)
    axes, rounds, moved = canvas.new_axes(figure), np.arange(1, len(steps) + 1), np.isfinite(steps) & (steps > 0)
    powers = np.log10(np.where(moved, steps, np.nan))
    axes.plot(rounds, powers, "o-", color=canvas.BLUE, markersize=4)
    low, high = (np.floor(np.nanmin(powers)), np.ceil(np.nanmax(powers))) if moved.any() else (0, 0)
    gap = int(high - low) // 5 + 1
    ticks = {power: f"{10.0**power:g}" for power in range(int(high), int(low) - gap, -gap)}
    if (steps == 0).any():
        floor = min(ticks) - gap
        axes.plot(rounds[steps == 0], np.full(np.sum(steps == 0), floor), "o", color=canvas.BLUE, markersize=4)
        ticks[floor] = "0"
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.caption_axes(axes, "iteration", "step, in standard errors")
    return figure
