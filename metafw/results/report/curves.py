"""Figures of a model's meaning: survival curves, and the shapes of its splines."""

from typing import Any

import attrs
import numpy as np
from matplotlib.figure import Figure

from metafw import canvas
from metafw.regression.formula.splines import natural_basis
from metafw.results.intervals import reach_of
from metafw.results.record import Record
from metafw.results.report import choices
from metafw.results.survival import Baseline

_POINTS = 400


def survival(result: Record) -> Figure:
    baseline, figure = Baseline.of(result), canvas.new_figure(2.6, top=0.55)
    axes = canvas.new_axes(figure)
    for k, curve in enumerate(baseline.curves[: choices.MOST_CURVES]):
        times = curve.times[np.unique(np.linspace(0, len(curve.times) - 1, _POINTS).astype(int))]
        heights = np.append(1.0, curve.survival(times, np.zeros(1))[0])
        name = canvas.label(", ".join(map("{} {}".format, baseline.strata, curve.stratum)), 14)
        style: dict[str, Any] = {"color": canvas.COLOURS[k % 4], "linestyle": "-" if k < 4 else "--"}
        # A legend skips a label that starts with an underscore, and reads dollars as mathematics.
        axes.step(
            np.append(min(times[0], 0), times), heights, where="post", label=" " + name.replace("$", r"\$"), **style
        )
    axes.set_ylim(top=1.0)
    canvas.plain_numbers(axes)
    canvas.caption_axes(axes, "time", "probability of no event yet")
    if baseline.strata:
        canvas.add_legend(figure, axes)
    return figure


def splines(result: Record) -> Figure:
    drawn = choices.splines(result)[: choices.MOST_PANELS]
    figure, panels = canvas.new_grid(len(drawn))
    for axes, spline in zip(panels, drawn, strict=True):
        x = np.linspace(spline.knots[0], spline.knots[-1], 120)
        basis = natural_basis(spline.knots, np.append(x, np.median(spline.knots))).T
        contrasts = (basis[:-1] - basis[-1]) / np.array(result.model["scale"])[spline.terms]
        heights = contrasts @ result.estimate[spline.terms]
        if result.joint:
            covariance = result.covariance[np.ix_(spline.terms, spline.terms)]
            reach = reach_of(result) * np.sqrt(np.abs(np.sum(contrasts @ covariance * contrasts, axis=1)))
            axes.fill_between(x, heights - reach, heights + reach, color=canvas.BLUE, alpha=0.18, linewidth=0)
        axes.axhline(0, color=canvas.GREY, linewidth=0.8)
        axes.plot(x, heights, color=canvas.BLUE)
        axes.plot(spline.knots, np.interp(spline.knots, x, heights), "o", color=canvas.ORANGE, markersize=3.5)
        canvas.caption_axes(axes, title=canvas.label(spline.name, 50 if len(drawn) == 1 else 17))
    figure.supylabel(f"log {result.ratio}" if result.ratio else "linear predictor", fontsize=9)
    return figure


def effects_as_terms(result: Record) -> Record:
    """The effects in the place of the terms, so that they can be drawn as those are."""
    fields = ("estimate", "std_error", "statistic", "ci_low", "ci_high")
    columns = {field: np.array([row[field] for row in result.effects], float) for field in fields}
    return attrs.evolve(result, names=tuple(row["term"] for row in result.effects), columns=columns, ratio=None)
