"""The figure of the standardised differences."""

import functools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from metafw import Floats, Result, Section, canvas

_MOST_ROWS = 30
_CUSTOMARY = 0.1


def balance_sections(result: Result) -> Iterator[Section]:
    if (table := result.tables.get("balance")) is None:
        return
    differences = np.asarray(table.columns["smd"], float)
    levels = result.model["schema"]["levels"].items()
    # The first of two levels only mirrors the second.
    mirrored = {f"{name}[{own[0]}]" for name, own in levels if len(own) == 2}
    wanted = [str(term).rsplit(" | ", 1)[0] not in mirrored for term in table.columns["term"]]
    known = np.flatnonzero(np.isfinite(differences) & np.array(wanted, bool))
    if len(shown := known[np.argsort(-np.abs(differences[known]), kind="stable")][:_MOST_ROWS]):
        caption = f"{table.caption} The dotted lines are at ±{_CUSTOMARY}, a customary limit for balance."
        caption += f" These are the largest {len(shown)} of {len(known):,}." * (len(shown) < len(known))
        draw = functools.partial(_balance, [str(table.columns["term"][k]) for k in shown], differences[shown])
        yield Section.of_model("balance", "Standardised differences", caption, draw)


def _balance(terms: list[str], differences: Floats) -> Figure:
    figure = canvas.new_figure(canvas.ROW * (len(terms) + 1))
    axes = canvas.new_axes(figure)
    axes.axvline(0, color=canvas.GREY, linewidth=0.8)
    for limit in (-_CUSTOMARY, _CUSTOMARY):
        axes.axvline(limit, color=canvas.GREY, linewidth=0.8, linestyle=":")
    colours = [canvas.ORANGE if abs(difference) > _CUSTOMARY else canvas.BLUE for difference in differences]
    axes.scatter(differences, range(len(terms)), s=22, color=colours, zorder=3)
    canvas.name_rows(axes, terms)
    canvas.plain_numbers(axes)
    canvas.caption_axes(axes, "standardised mean difference")
    return figure
