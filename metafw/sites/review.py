"""A site's reply in plain words, for the person who must let it go."""

from collections.abc import Iterator
from typing import Any

from metafw.errors import counted, listed, quoted
from metafw.foundation.files import Json

_WORDS = {
    "at": "the sums of a regression's round, at this site's own terms",
    "own": "this site's own terms",
    "inverse": "their variances",
    "score": "for each term, its sum over the rows times their residuals",
    "sensitivity": "for each pair of terms, a weighted sum of their products",
    "variability": "the same, times the squared residuals",
    "curvature": "the same, with other weights",
    "loss": "the log-likelihood, or another measure of misfit",
    "pearson": "the sum of squared residuals",
    "n": "the number of rows",
    "units": "the number of rows or clusters",
    "ticks": "the times at which events happened",
    "counts": "counts of rows",
    "deaths": "the events at each time",
    "at_risk": "for each event time, weighted sums of the terms over the rows at risk",
    "dying": "the same, over the rows with an event then",
    "within": "sums of products of the terms and the response, within groups",
    "between": "the same of the groups' means, for each size of group",
    "sizes": "the sizes of the groups",
    "predictors": "each predictor's values, with their counts and sums of the response",
}


def in_plain_words(document: Json) -> str:
    return "\n".join({"labels": _labels, "summary": _summary}.get(document["kind"], _evaluation)(document))


def _labels(document: Json) -> Iterator[str]:
    yield "This reply names the labels that occur here, without their counts." + " There are none." * (
        not document["labels"]
    )
    yield from (f"  {name}: {listed(map(quoted, own), len(own))}" for name, own in document["labels"].items())


def _rows(document: Json) -> str:
    rows = document["rows"]
    dropped = listed(f"{count:,} ({cause})" for cause, count in rows["dropped"].items())
    return f"  that {rows['used']:,} of {counted(rows['read'], 'row')} are used" + f"; dropped: {dropped}" * bool(
        dropped
    )


def _summary(document: Json) -> Iterator[str]:
    summary = document["summary"]
    yield f"This reply is the summary of this site's rows, in {counted(_numbers(summary), 'number')}. It tells:"
    yield _rows(document)
    estimates = (
        f"{term} {'none' if value is None else f'{float(value):.4g}'}" for term, value in summary["estimate"].items()
    )
    yield f"  this site's own estimates, and their variances: {listed(estimates, 30)}"
    if "local" in summary:
        yield "  each term's mean and spread, and so the rows at each level"
        yield from _fields(summary["local"]["at"])
    if summary["notes"]:
        yield f"  further totals: {listed(summary['notes'], 30)}"


def _evaluation(document: Json) -> Iterator[str]:
    size = counted(_numbers(document["evaluation"]), "number")
    yield f"This reply answers round {document['round']} ({document['question']}) with sums, in {size}. It tells:"
    yield _rows(document)
    yield from _fields(document["evaluation"])


def _fields(answer: Json) -> Iterator[str]:
    for name, value in answer.items():
        if count := _numbers(value):
            yield f"  {_WORDS.get(name, f'totals called {name}')} ({counted(count, 'number')})"


def _numbers(value: Any) -> int:
    if isinstance(value, dict | list):
        return sum(map(_numbers, value.values() if isinstance(value, dict) else value))
    return int(isinstance(value, int | float) and not isinstance(value, bool))
