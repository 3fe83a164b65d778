"""The forest plot: one term in every partition, above the combined answer."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metafw import canvas
from metafw.foundation.arrays import Floats, Indices
from metafw.numerics import distributions
from metafw.results.parts import Term
from metafw.results.record import Record
from metafw.results.report.choices import MOST_DRAWN_PARTITIONS, MOST_NAMED_IF_ARBITRARY, MOST_NAMED_PARTITIONS

_CROWD_ROWS = 14


def forest(result: Record, terms: list[int]) -> Figure:
    k, own = terms[0], result.partitions
    term, (shown, count) = result.terms[k], _shown_partitions(result, own.estimate[:, k])
    named = count <= MOST_NAMED_IF_ARBITRARY or not result.arbitrary
    rows = np.arange(len(shown), dtype=float) if named else np.linspace(0, _CROWD_ROWS, len(shown))
    # A tall figure has its scale at the top too.
    tall = named and len(rows) > MOST_NAMED_IF_ARBITRARY
    figure = canvas.new_figure(canvas.ROW * (rows[-1] + 4), top=canvas.TITLED + 0.2 * tall)
    axes = canvas.new_axes(figure)
    values = own.estimate[shown, k]
    reach = distributions.quantile((1 + result.level) / 2, None) * own.std_error[shown, k]
    axes.hlines(rows, values - reach, values + reach, color=canvas.BLUE, linewidth=1.2 if named else 0.5, alpha=0.7)
    if named:
        axes.scatter(values, rows, 10 + 40 * own.n[shown] / own.n[shown].max(), canvas.BLUE, marker="s", linewidths=0)
    else:
        axes.plot(values, rows, "o", color=canvas.BLUE, markersize=1.8)
    if own.shrunken is not None and term.tau2 > 0:
        size = 4.5 if named else 1.8
        axes.plot(
            own.shrunken[shown, k], rows, "o", color=canvas.GREEN, mfc="white", ms=size, label="shrunken estimate"
        )
        canvas.add_legend(figure, axes)
    crowd = f"{count:,} {result.part}s" if len(shown) == count else f"{len(shown)} of {count:,} {result.part}s"
    names = dict(zip(rows, (own.names[j] for j in shown), strict=True)) if named else {_CROWD_ROWS / 2: crowd}
    names |= _draw_combined(axes, term, rows[-1] + 1.5)
    canvas.name_rows(axes, list(names.values()), list(names))
    axes.tick_params(axis="x", labeltop=tall)
    _limit(axes, term, values, reach)
    canvas.plain_numbers(axes)
    spread = f", I² = {term.i2:.0%}" if np.isfinite(term.i2) else ""
    canvas.caption_axes(axes, f"estimate, with {100 * result.level:g}% interval")
    axes.set_title(canvas.label(term.term) + spread, fontsize=9.5, loc="left", y=1, pad=6 + 14 * tall, **canvas.LITERAL)
    return figure


def _shown_partitions(result: Record, values: Floats) -> tuple[Indices, int]:
    """A few partitions keep their order. Many are sorted; arbitrary ones are thinned evenly, which keeps the shape."""
    present = np.flatnonzero(np.isfinite(values))
    if len(present) <= MOST_NAMED_IF_ARBITRARY:
        return present, len(present)
    if not result.arbitrary:
        largest = present[np.argsort(-result.partitions.n[present], kind="stable")[:MOST_NAMED_PARTITIONS]]
        return largest[np.argsort(values[largest])], len(present)
    ranks = np.linspace(0, len(present) - 1, min(len(present), MOST_DRAWN_PARTITIONS)).round().astype(int)
    return present[np.argsort(values[present])][ranks], len(present)


def _draw_combined(axes: Axes, term: Term, row: float) -> dict[float, str]:
    axes.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
    if not np.isfinite(term.estimate):
        return {row: "Combined: none"}
    axes.axvline(term.estimate, color=canvas.ORANGE, linewidth=0.8, linestyle="--", zorder=0)
    if not np.isfinite(term.std_error):
        axes.plot(term.estimate, row, "D", color=canvas.ORANGE)
        return {row: "Combined"}
    corners = [term.ci_low, term.estimate, term.ci_high, term.estimate]
    axes.fill(corners, [row, row - 0.4, row, row + 0.4], color=canvas.ORANGE)
    if "prediction_low" not in term.extra:
        return {row: "Combined"}
    axes.hlines(row + 1, term.extra["prediction_low"], term.extra["prediction_high"], canvas.ORANGE, linewidth=3)
    return {row: "Combined", row + 1: "Prediction interval"}


def _limit(axes: Axes, term: Term, values: Floats, reach: Floats) -> None:
    """Every estimate is in view, but a tiny partition's interval may run off the edge."""
    reach = np.nan_to_num(reach, posinf=0)
    reach = np.minimum(reach, 3 * np.median(reach))
    combined = [term.estimate, term.ci_low, term.ci_high, *(term.extra.get(f"prediction_{e}") for e in ("low", "high"))]
    ends = np.concatenate([values - reach, values + reach, np.array(combined, float)])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin = 0.04 * (high - low) or 0.1 * abs(high) or 1.0
    axes.set_xlim(low - margin, high + margin)
