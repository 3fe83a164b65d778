"""A partition's own fit, and what a site may send of it."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

import metafw
from metafw import Floats, Partition, Schema, Summary, Sums, answered
from metafw_plugins.mappers.lp.categories import Explained
from metafw_plugins.mappers.lp.columns import Ranker, Units, flagged
from metafw_plugins.mappers.lp.pairs import paired, response_of
from metafw_plugins.mappers.lp.questions import CountValues, Margins
from metafw_plugins.mappers.lp.screening import Screened
from metafw_plugins.mappers.lp.statistics import Statistics, terms_of

# Predictors are counted, and then screened, in batches of about so many values, which bounds the memory.
_COUNTED, _SCREENED = 2**22, 2**16
_BY_TERM = ("rows", "effective rows", "thin", "fragile", "df", "effective clusters", "sandwich", "floor")
FIELDS = len(attrs.fields(Explained))


def variables_of(mapper: Ranker, schema: Schema) -> list[str]:
    return [*(name for (name,) in schema.predictors), *mapper.categorical]


def own_fit(mapper: Ranker, data: Partition, first: Sequence[str]) -> tuple[Summary, Margins]:
    """The summary, and the margins of the predictors that are counted `first`, with every value."""
    units, found, counted = Units(mapper, data), Screened(), set(first)
    margins = _screen(mapper, units, first, found)
    rest, at_once = (
        [name for name in variables_of(mapper, data.schema) if name not in counted],
        _COUNTED // data.rows + 1,
    )
    for start in range(0, len(rest), at_once):
        _screen(mapper, units, rest[start : start + at_once], found)
    weights = np.ones(data.rows) if units.weights is None else units.weights
    n = float(weights.sum()) if mapper.repeats else float(data.rows)
    notes = {"response": _about_response(units.column(mapper.response), weights, repeats=mapper.repeats)}
    if mapper.weights and np.any(np.abs(weights - np.rint(weights)) > 1e-9 * weights):
        notes["fractional weights"] = np.ones(1)
    if units.ends is not None:
        notes["clusters"] = np.array([float(len(units.ends))])
    return summary_of(mapper, data.schema, n, found, notes), margins


def _screen(mapper: Ranker, units: Units, names: Sequence[str], found: Screened) -> Margins:
    margins = CountValues(predictors=tuple(names), most=units.partition.rows).answer(mapper, units.partition)
    whole, sizes = response_of(mapper, margins), np.cumsum([len(atoms.values) + 16 for atoms in margins.predictors])
    # A response of many values needs a predictor's bins in several rounds, and only the latest are kept.
    batches = sizes // _SCREENED if len(whole.bins.knots) <= 2 else np.arange(len(names))
    edges = [0, *(np.flatnonzero(np.diff(batches)) + 1).tolist(), len(names)]
    for batch in map(slice, edges, edges[1:]):
        some = Margins(margins.predictors[batch], margins.response, margins.beside[batch])
        pairs = answered(paired(mapper, names[batch], some, whole), lambda asked: [asked.answer(mapper, units)])
        answered(found.screen(mapper, pairs), lambda asked: [asked.answer(mapper, units)])
    return margins


def _about_response(y: Floats, weights: Floats, *, repeats: bool) -> Floats:
    """Σw and Σwy; then the rows that are 0, 1 and anything else."""
    kinds = np.bincount(np.where(y == 0, 0, np.where(y == 1, 1, 2)), weights if repeats else None, 3)
    return np.array([weights.sum(), weights @ y, *kinds])


def totals_of(summaries: Sequence[Summary]) -> Sums:
    """The notes that add up over a site's pieces."""
    names = [
        name for name in ("response", "fractional weights", "clusters") if any(name in one.notes for one in summaries)
    ]
    return {name: np.sum([one.notes[name] for one in summaries if name in one.notes], axis=0) for name in names}


def summary_of(mapper: Ranker, schema: Schema, n: float, found: Screened, notes: Sums) -> Summary:
    terms = terms_of(schema, mapper.order)
    statistics = Statistics.of(mapper, found.in_order(schema, mapper.order))
    explained = np.reshape([attrs.astuple(found.explained[name]) for name in mapper.categorical], (-1, FIELDS))
    estimate, (variance, own) = statistics.estimate[terms], statistics.for_combining(terms)
    notes = {**own, **notes, "present": statistics.n[:, 0]}
    return Summary(
        n=n,
        estimate=estimate,
        variance=variance,
        status=metafw.OK if np.isfinite(estimate).any() or np.isfinite(explained[:, 2]).any() else metafw.UNFIT,
        notes=notes | ({"categories": explained} if mapper.categorical else {}),
    )


def without_small_cells(mapper: Ranker, summary: Summary, schema: Schema, min_rows: int) -> Summary:
    """A flag or a category that sets a few rows apart would tell their response, as would the count of a rare event."""

    def small(rows: Floats) -> metafw.Mask:
        return (rows > 1e-9 * summary.n) & (rows < min_rows)

    notes, categories = dict(summary.notes), summary.notes.get("categories", np.zeros((0, FIELDS))).copy()
    present = dict(zip(variables_of(mapper, schema), [*notes.pop("present"), *categories[:, 0]], strict=True))
    gaps = np.array([summary.n - present.get(flagged(schema, name) or "", summary.n) for (name,) in schema.predictors])
    hidden = np.append(
        small(gaps) | small(summary.n - gaps), small(categories[:, -1]) | small(summary.n - categories[:, 0])
    )
    terms = np.repeat(hidden[: len(gaps)], terms_of(schema, mapper.order).sum(axis=1))
    categories[hidden[len(gaps) :]], categories[:, -1] = np.nan, 0
    notes |= {name: np.where(terms, 0.0, notes[name]) for name in _BY_TERM if name in notes}
    notes |= {"categories": categories} if mapper.categorical else {}
    notes |= {"withheld": hidden.astype(float)} if hidden.any() else {}
    notes["response"] = _without_small_counts(notes["response"], small)
    estimate, variance = (np.where(terms, np.nan, own) for own in (summary.estimate, summary.variance))
    return attrs.evolve(summary, estimate=estimate, variance=variance, notes=notes)


def _without_small_counts(response: Floats, small: Callable[[Floats], metafw.Mask]) -> Floats:
    """Of the counts, only whether there are such rows."""
    binary = response[4] == 0
    totals = np.full(2, np.nan) if binary and small(response[2:4]).any() else response[:2]
    return np.append(totals, [binary, binary, not binary])
