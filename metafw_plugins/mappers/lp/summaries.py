"""A partition's own fit, and what a site may send of it."""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

import metafw
from metafw import Floats, Over, Schema, Summary, Sums
from metafw_plugins.mappers.lp.categories import Explained, own_explained
from metafw_plugins.mappers.lp.columns import Ranker, flagged, ordered
from metafw_plugins.mappers.lp.questions import CountValues, Margins, counted
from metafw_plugins.mappers.lp.screening import Screened
from metafw_plugins.mappers.lp.statistics import Ranked, Statistics, terms_of
from metafw_plugins.mappers.lp.units import Units

_BY_TERM = ("rows", "effective rows", "thin", "fragile", "df", "effective clusters", "sandwich", "floor")
FIELDS = len(attrs.fields(Explained))
REVEALS = {
    "estimate": Over("rows", "this site's own correlations, and their variances"),
    "categories": Over("rows", "how much of the response each category explains"),
    "response": Over("rows", "the response's mean"),
    **dict.fromkeys(("rows", "present"), Over("rows", "the rows that have each predictor")),
    **dict.fromkeys(
        ("clusters", "df", "effective clusters", "sandwich", "floor", "correlation"),
        Over("rows", "the number of clusters, and how they bear on each variance"),
    ),
    **dict.fromkeys(
        ("effective rows", "thin", "fragile", "withheld"), Over("no row", "which predictors have rare values")
    ),
    "fractional weights": Over("no row", "whether the weights are whole numbers"),
}


def variables_of(mapper: Ranker, schema: Schema) -> list[str]:
    return [*(name for (name,) in schema.predictors), *mapper.categorical]


def own_fits(mapper: Ranker, units: Units, question: CountValues | None) -> tuple[list[Summary], Margins]:
    """Each partition's summary, and the answer of them all to any `question`."""
    schema, parts, order = units.partition.schema, len(units.responses.sizes), mapper.order
    first, most = (question.predictors, question.most) if question else ((), units.partition.rows)
    margins, screened = counted(units, first, most, order, robust=mapper.robust)
    found = dict(zip(first, screened, strict=True))
    rest = [name for (name,) in schema.predictors if name not in found]

    def screen(k: int) -> Floats:
        x, y = units.beside(rest[k])
        return y.screen(x, order, mapper.robust)[0]

    found |= zip(rest, units.in_turn(rest, screen), strict=True)
    ranked = Ranked.by_partition([found[name] for (name,) in schema.predictors], order)
    explained = np.reshape([own_explained(mapper, units, name) for name in mapper.categorical], (-1, parts, FIELDS))
    return _summaries(mapper, schema, ranked, explained.transpose(1, 0, 2), *_about_rows(mapper, units)), margins


def _about_rows(mapper: Ranker, units: Units) -> tuple[Floats, list[Sums]]:
    """Each partition's n and notes. The response's has Σw and Σwy; then the rows with 0, 1 and anything else."""

    def total(values: Floats | metafw.Mask) -> Floats:
        return np.add.reduceat(values, np.cumsum(units.responses.sizes) - units.responses.sizes, dtype=float)

    y, weights, rows = (
        ordered(units.partition, mapper.response),
        units.responses.weights,
        units.responses.sizes.astype(float),
    )
    kinds = [y == 0, y == 1, (y != 0) & (y != 1)]
    if weights is None:
        n, columns = rows, [rows, total(y), *map(total, kinds)]
    else:
        n, repeats = (total(weights), weights) if mapper.repeats else (rows, 1.0)
        columns = [total(weights), total(weights * y), *(total(repeats * kind) for kind in kinds)]
    notes: list[dict[str, Floats]] = [{"response": own} for own in np.column_stack(columns)]
    for k in np.flatnonzero(total(np.abs(weights - np.rint(weights)) > 1e-9 * weights)) if weights is not None else ():
        notes[k]["fractional weights"] = np.ones(1)
    for own, count in zip(notes, () if (clusters := units.responses.clusters) is None else clusters, strict=False):
        own["clusters"] = np.array([float(count)])
    return n, list(notes)


def totals_of(summaries: Sequence[Summary]) -> Sums:
    """The notes that add up over a site's pieces."""
    names = [
        name for name in ("response", "fractional weights", "clusters") if any(name in one.notes for one in summaries)
    ]
    return {name: np.sum([one.notes[name] for one in summaries if name in one.notes], axis=0) for name in names}


def summary_of(mapper: Ranker, schema: Schema, n: float, found: Screened, notes: Sums) -> Summary:
    explained = np.reshape([attrs.astuple(found.explained[name]) for name in mapper.categorical], (1, -1, FIELDS))
    return _summaries(mapper, schema, found.in_order(schema, mapper.order), explained, np.array([n]), [notes])[0]


def _summaries(
    mapper: Ranker, schema: Schema, ranked: Ranked, explained: Floats, sizes: Floats, notes: Sequence[Sums]
) -> list[Summary]:
    """`ranked` has one partition's predictors after another's. All are worked out at once, since they may be small."""
    parts, statistics = len(sizes), Statistics.of(mapper, ranked)
    terms = np.tile(terms_of(schema, mapper.order), (parts, 1))
    variance, own = statistics.for_combining(terms)

    def divided(values: Floats) -> Floats:
        return values.reshape(parts, len(values) // parts, *values.shape[1:])

    estimates, variances = divided(statistics.estimate[terms]), divided(variance)
    shared = {name: divided(values) for name, values in {**own, "present": statistics.n[:, 0]}.items()}
    shared |= {"categories": explained} if mapper.categorical else {}
    fitted = np.count_nonzero(np.isfinite(np.hstack([estimates, explained[..., 2]])), axis=1)
    return [
        Summary(
            n=n,
            estimate=estimates[k],
            variance=variances[k],
            status=metafw.OK if fitted[k] else metafw.UNFIT,
            notes={**{name: values[k] for name, values in shared.items()}, **notes[k]},
        )
        for k, n in enumerate(sizes.tolist())
    ]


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
