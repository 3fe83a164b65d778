"""The figure of the LP score functions."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure

from metafw import InputError, Result, Section, canvas
from metafw.errors import quoted, suggestion

_MOST_PANELS = 6
_TERM = re.compile(r"LP\d+\((.*)\)", re.DOTALL)


def score_sections(result: Result) -> Iterator[Section]:
    known = result.details.get("score_functions", {})
    ranked = result.tables["variables"].columns["term"] if "variables" in result.tables else known
    if functions := {name: known[name] for name in ranked if known.get(name, {}).get("scores")}:
        where = result.details.get("described_partition")
        caption = (
            "LP1 is the response's correlation with the score T₁, LP2 with T₂, and so on. The scores depend on the"
            " predictor alone, so they do not show how the response moves. These are the leading variables',"
            f" from {'all rows' if where is None else f'the largest partition, {quoted(where)}'}."
        )
        yield Section("scores", "LP score functions", caption, functools.partial(_scores, functions), folded=True)


def _scores(functions: Mapping[str, Any], term: str | None) -> Figure:
    variable = match[1] if term not in functions and (match := _TERM.fullmatch(term or "")) else term
    if variable is not None and variable not in functions:
        raise InputError(f"no scores plot for {quoted(term)}{suggestion(variable, list(functions))}")
    variables = list(functions)[:_MOST_PANELS] if variable is None else [variable]
    figure, panels = canvas.new_grid(len(variables), top=0.55)
    for axes, name in zip(panels, variables, strict=True):
        ranks = functions[name]["mid_ranks"]
        for order, scores, colour in zip("₁₂₃₄", functions[name]["scores"], canvas.COLOURS, strict=False):
            axes.plot(ranks, scores, "o:" if len(ranks) <= 15 else "-", color=colour, markersize=3.5, label=f"T{order}")
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        canvas.caption_axes(axes, title=canvas.label(name, 17))
    canvas.add_legend(figure, max(panels, key=lambda axes: len(axes.lines)))
    figure.supxlabel("mid-rank", fontsize=9)
    figure.supylabel("score", fontsize=9)
    return figure
