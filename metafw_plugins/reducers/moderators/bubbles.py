"""The bubble plot: each partition's estimate against its value of a moderator."""

import functools
from collections.abc import Iterator, Sequence
from itertools import compress

import attrs
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from metafw import Floats, InputError, Result, Section, canvas
from metafw.errors import quoted, suggestion
from metafw.numerics import Studies, distributions
from metafw_plugins.reducers.moderators.regression import Line, Method, lines

_MOST_PANELS, _MOST_BUBBLES, _MOST_OUTLIERS, _MOST_ALL_NAMED = 6, 500, 3, 15
# In square points, for all of a panel's bubbles and for one.
_INK, _LARGEST, _SMALLEST = 1500.0, 400.0, 4.0


def bubble_sections(result: Result, method: Method) -> Iterator[Section]:
    if "moderators" not in result.tables:
        return
    words = [
        "Each bubble is a partition's own estimate, with an area in proportion to its weight.",
        f"The line is the meta-regression, with its {100 * result.level:g}% interval",
        "and the other moderators at their means." if len(result.details["moderators"]) > 1 else "at each point.",
        "Where space is short, only those that lie far from the fit are named.",
        f"The {_MOST_BUBBLES} partitions with most weight are drawn." * (len(result.partitions) > _MOST_BUBBLES),
    ]
    draw = functools.partial(_figure, result, method)
    yield Section("moderators", "Why the partitions differ", " ".join(words).strip(), draw)


def _figure(result: Result, method: Method, term: str | None) -> Figure:
    names, terms = list(result.details["moderators"]), _chosen(result, term)
    values = np.array(list(result.details["moderators"].values()), float).T
    studies = Studies.of(result.partitions.estimate[:, terms], result.partitions.std_error[:, terms] ** 2)
    found = lines(studies, values, method)
    pairs = [(k, int(moderator)) for k, line in found.items() for moderator in np.flatnonzero(line.kept)]
    figure, panels = canvas.new_grid(min(len(pairs), _MOST_PANELS))
    for axes, (k, moderator) in zip(panels, pairs, strict=False):
        panel = _Panel(axes, found[k], values[found[k].present], moderator)
        panel.draw_line(result.level)
        own = studies.y[found[k].present, k], studies.v[found[k].present, k]
        panel.draw_bubbles(*own)
        partitions = list(compress(result.partitions.names, found[k].present))
        roomy = len(panels) == 1 and len(partitions) <= _MOST_ALL_NAMED
        for at in range(len(partitions)) if roomy else panel.outliers(*own):
            panel.name_bubble(at, partitions[at], own[0][at])
        axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
        title = f"{result.names[terms[k]]} ~ {names[moderator]}"
        canvas.caption_axes(axes, title=canvas.label(title, 50 / min(len(panels), 3)))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: canvas.tick_text(value)))
    figure.supxlabel("the partition's mean of the moderator", fontsize=9)
    figure.supylabel("its estimate", x=0.01, fontsize=9)
    return figure


def _chosen(result: Result, term: str | None) -> Sequence[int]:
    """The term that is named; or else those that the moderators explain most surely, with any intercept last."""
    table = result.tables["moderator_tests"].columns
    fitted = [str(table["term"][k]) for k in np.argsort(table["p_value"], kind="stable")]
    if term is not None and term not in fitted:
        raise InputError(f"no moderators plot for {quoted(term)}{suggestion(str(term), fitted)}")
    positions = {name: k for k, name in enumerate(result.names)}
    terms = [positions[name] for name in (fitted if term is None else [term])]
    return ([k for k in terms if k not in result.model["unpenalised"]] or terms)[:_MOST_PANELS]


@attrs.frozen(eq=False)
class _Panel:
    """`values` are those of the line's partitions."""

    axes: Axes
    line: Line
    values: Floats
    moderator: int

    def draw_line(self, level: float) -> None:
        own, grid = self.values[:, self.moderator], np.tile(self.values.mean(axis=0), (40, 1))
        grid[:, self.moderator] = along = np.linspace(own.min(), own.max(), len(grid))
        fit = distributions.wald(*self.line.at(grid), self.line.df, level)
        self.axes.fill_between(along, fit["ci_low"], fit["ci_high"], color=canvas.ORANGE, alpha=0.15, linewidth=0)
        self.axes.plot(along, fit["estimate"], color=canvas.ORANGE, linewidth=1.4)

    def draw_bubbles(self, estimates: Floats, variances: Floats) -> None:
        drawn = np.argsort(variances, kind="stable")[:_MOST_BUBBLES]
        weights = 1 / (variances[drawn] + self.line.tau2)
        areas = np.maximum(weights * min(_INK / weights.sum(), _LARGEST / weights.max()), _SMALLEST)
        x, y = self.values[drawn, self.moderator], estimates[drawn]
        self.axes.scatter(x, y, areas, color=canvas.BLUE, alpha=0.45, linewidths=0.6, zorder=3, clip_on=False)
        self.axes.margins(0.08, 0.14)

    def outliers(self, estimates: Floats, variances: Floats) -> list[int]:
        distances = np.abs(estimates - self.line.at(self.values)[0]) / np.sqrt(variances + self.line.tau2)
        return [int(k) for k in np.argsort(-distances)[:_MOST_OUTLIERS] if distances[k] > 2]

    def name_bubble(self, k: int, name: str, estimate: float) -> None:
        place, text = (self.values[k, self.moderator], estimate), canvas.label(name, 9)
        self.axes.annotate(text, place, (0, 8), textcoords="offset points", ha="center", fontsize=7.5, **canvas.LITERAL)
