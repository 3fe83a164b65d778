"""The terms against their marks, and the ROC and calibration curves."""

import functools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metafw import Findings, Floats, Result, Section, canvas
from metafw_plugins.mappers.validate.rows import NULLS


def validation_sections(result: Result) -> Iterator[Section]:
    if terms := [term for term in NULLS if term in result.names and np.isfinite(result[term].estimate)]:
        # It takes the place of the common figure, which sets every term against zero.
        caption = "A line marks chance for discrimination, and the ideal for calibration."
        yield Section.of_model("estimates", "Estimates", caption, functools.partial(_estimates, result, terms))
    if (roc := result.tables.get("roc")) is not None:
        caption = "Of all rows together. The diagonal is chance; roc.csv has the thresholds."
        yield Section.of_model("roc", roc.heading, caption, functools.partial(_roc, roc))
    if (tenths := result.tables.get("calibration")) is not None:
        caption = (
            f"All rows, in tenths by their prediction, with {100 * result.level:g}% intervals. On the diagonal, the"
            " mean response is the mean prediction."
        )
        draw = functools.partial(_calibration, tenths, result.spec["mapper"])
        yield Section.of_model("calibration", tenths.heading, caption, draw)


def _estimates(result: Result, terms: list[str]) -> Figure:
    figure = canvas.new_figure(0.35, top=canvas.TITLED, bottom=0.35)
    for k, name in enumerate(terms):
        axes, term = canvas.new_axes(figure, 1, len(terms), k + 1), result[name]
        axes.axvline(NULLS[name], color=canvas.GREY, linewidth=0.8)
        axes.plot([term.ci_low, term.ci_high], [0, 0], color=canvas.BLUE)
        axes.plot(term.estimate, 0, "o", color=canvas.BLUE, markersize=4.5)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params("x", nbins=4, steps=[1, 2, 5, 10])
        canvas.caption_axes(axes, title=name)
    return figure


def _columns(table: Findings, *fields: str) -> list[Floats]:
    return [np.asarray(table.columns[field], float) for field in fields]


def _square(low: float, high: float) -> tuple[Figure, Axes]:
    """With its diagonal."""
    figure = canvas.new_figure(3.3)
    axes, margin = canvas.new_axes(figure), 0.02 * (high - low) or 0.5
    axes.plot([low, high], [low, high], color=canvas.GREY, linewidth=0.8, linestyle="--")
    axes.set(xlim=(low - margin, high + margin), ylim=(low - margin, high + margin), aspect="equal")
    axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
    return figure, axes


def _roc(table: Findings) -> Figure:
    (figure, axes), (sensitivity, specificity) = _square(0, 1), _columns(table, "sensitivity", "specificity")
    axes.plot(np.append(1 - specificity, 0), np.append(sensitivity, 0), color=canvas.BLUE)
    canvas.caption_axes(axes, "1 − specificity", "sensitivity")
    return figure


def _calibration(table: Findings, mapper: dict[str, str]) -> Figure:
    predicted, observed, low, high = drawn = _columns(table, "predicted", "observed", "ci_low", "ci_high")
    figure, axes = _square(np.nanmin(drawn), np.nanmax(drawn))
    axes.vlines(predicted, low, high, color=canvas.BLUE, linewidth=1)
    axes.plot(predicted, observed, "o-", color=canvas.BLUE, markersize=4, linewidth=0.8)
    names = (canvas.label(mapper[key]) for key in ("prediction", "response"))
    canvas.caption_axes(axes, *map("{}: {}".format, ("predicted", "observed"), names))
    return figure
