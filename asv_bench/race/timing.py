"""Running contestants in turn, and a table row for each."""

import json
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from asv_bench.benchmarks.common import Measured, measure

HEADER = (
    "| workload | tool | seconds | time ÷ the first row's | peak MB | largest gap in estimates (SE) | in SEs |\n"
    "|---|---|---|---|---|---|---|"
)

Answer = dict[str, tuple[float, float | None]]


class Track(NamedTuple):
    folder: Path
    repeats: int

    def race(self, workload: str, commands: Mapping[str, Sequence[Any]], *, memory: bool = True) -> Iterator[str]:
        """The first command is the reference. They take turns, so that a slow spell of the machine hits all alike.

        A command that prints JSON with `seconds` is timed by that; otherwise the whole process is.
        """
        runs = [[measure(command, memory=memory) for command in commands.values()] for _ in range(self.repeats)]
        for k, tool in enumerate(commands):
            seconds = [_seconds(turn[k]) for turn in runs]
            ratios = [_seconds(turn[k]) / _seconds(turn[0]) for turn in runs]
            peak = f"{max(turn[k].megabytes for turn in runs):,.0f}" if memory else ""
            compared = (
                [_mean(ratios), peak, *_gaps(_answer(runs[0][0]), _answer(runs[0][k]))] if k else ["", peak, "", ""]
            )
            yield "| " + " | ".join([workload if k == 0 else "", tool, _mean(seconds), *compared]) + " |"


def _document(run: Measured) -> dict[str, Any]:
    return json.loads(run.output) if run.output.startswith("{") else {}


def _seconds(run: Measured) -> float:
    return float(_document(run).get("seconds", run.seconds))


def _answer(run: Measured) -> Answer:
    terms = _document(run).get("terms", [])
    return {term["term"]: (term["estimate"], term.get("std_error")) for term in terms if term["estimate"] is not None}


def _mean(values: Sequence[float]) -> str:
    error = f" ± {statistics.stdev(values) / len(values) ** 0.5:.2f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.2f}{error}"


def _gaps(ours: Answer, theirs: Answer) -> list[str]:
    pairs = [(*ours[term], *theirs[term]) for term in ours if term in theirs and ours[term][1]]
    estimates = [abs(a - b) / error for a, error, b, _ in pairs]
    errors = [abs(other / error - 1) for _, error, _, other in pairs if other]
    return [f"{max(estimates):.1g}" if estimates else "", f"{100 * max(errors):.1g}%" if errors else ""]
