"""What there is to say about a screening's columns and variance."""

from collections.abc import Iterator, Sequence

import numpy as np

from metafw import Caution, Estimate, Fits, Floats
from metafw.errors import counted, listed, quoted
from metafw.regression import few_clusters, fractional_weights
from metafw_plugins.mappers.lp.columns import Ranker, flagged
from metafw_plugins.mappers.lp.pooled import BINNING_ERROR, Pooled, PooledEstimate
from metafw_plugins.mappers.lp.statistics import by_predictor, terms_of
from metafw_plugins.mappers.lp.summaries import variables_of

_FEW_CLUSTERS = 10
# Weights from G clusters make a mean's variance about G/(G − 4) times what it seems.
_FEW_IN_A_PARTITION = 30
_NEARLY_POOLED = 0.9
# So many partitions by a column are groups of rows, such as schools, rather than a few sites or years.
_MANY_GROUPS = 50


def about_bins(estimate: Estimate, found: Pooled) -> Estimate:
    if not (binned := list(found.errors)):
        return estimate
    estimate = estimate.adding(binned=binned)
    if (error := max(found.errors.values())) <= BINNING_ERROR:
        note = (
            f"Ranks come from fine bins for {listed(binned, 5)}, as there are many distinct values;"
            " that costs under 0.01 standard errors."
        )
        return estimate.adding(notes=[note])
    rough = listed(name for name in binned if found.errors[name] > BINNING_ERROR)
    warning = Caution(
        "coarse-bins",
        f"Even the finest bins may move the statistics of {rough} by {4 * error:.2g} standard errors;"
        " one partition (partitioner.count: 1) needs no bins.",
    )
    return estimate.adding(warnings=[warning])


def column_notes(mapper: Ranker, fits: Fits, unordered: Sequence[str]) -> Iterator[str]:
    if levels := fits.schema.levels.get(mapper.response):
        yield f"{mapper.response} is ranked in the order {listed(levels)}."
    if unordered:
        yield (
            f"Text is ranked alphabetically in {listed(unordered)}; `levels` sets another order, and `categorical`"
            " none."
        )
    names = np.array(variables_of(mapper, fits.schema), dtype=object)
    for site, summary in zip(fits.names, fits.summaries, strict=True):
        if "withheld" in summary.notes:
            yield f"Site {site} left out {listed(names[summary.notes['withheld'] > 0])}, for a small cell."


def constant_columns(mapper: Ranker, fits: Fits, estimate: Estimate) -> Iterator[str]:
    """Sites cannot know which columns have gaps anywhere, so a flag may well be constant."""
    if "variables" in estimate.tables:
        columns = estimate.tables["variables"].columns
        first = dict(zip(columns["term"], columns["strength"], strict=True))
    else:
        orders = by_predictor(estimate.estimate, terms_of(fits.schema, mapper.order))
        first = {name: own[0] for (name,), own in zip(fits.schema.predictors, orders, strict=True)}
    names = variables_of(mapper, fits.schema)
    withheld = np.sum([summary.notes.get("withheld", np.zeros(len(names))) for summary in fits.summaries], axis=0)
    unexplained = (
        name for name, hidden in zip(names, withheld, strict=True) if not (hidden or flagged(fits.schema, name))
    )
    if empty := [name for name in unexplained if np.isnan(first.get(name, 0.0))]:
        cause = "in every partition; the exact reducer may have one"
        if isinstance(estimate, PooledEstimate) or len(fits.names) == 1:
            cause = "on the rows that have both"
        alone = ", or has but one cluster," * bool(mapper.cluster)
        yield Caution(
            "constant-column", f"No statistic for {listed(empty, 20)}: it or the response is constant{alone} {cause}."
        )


def variance_notes(mapper: Ranker, fits: Fits, *, weighting: str | None) -> Iterator[str]:
    if mapper.cluster:
        yield f"Standard errors allow for {counted(_clusters(fits).sum(), 'cluster')} of {mapper.cluster}."
    if mapper.weights and weighting is None and not _fractional(fits):
        yield (
            f"The weights in {quoted(mapper.weights)} are taken as counts, {fits.sizes.sum():,.0f} in all. For survey"
            " weights, set weighting: sampling."
        )


def variance_warnings(mapper: Ranker, fits: Fits, estimate: Estimate, *, weighting: str | None) -> Iterator[str]:
    if mapper.weights and weighting is None and _fractional(fits):
        yield fractional_weights(mapper.weights)
    pools = isinstance(estimate, PooledEstimate)
    if not mapper.cluster and fits.grouped_by and (fits.arbitrary or (pools and len(fits.names) >= _MANY_GROUPS)):
        groups = listed(fits.grouped_by)
        remedy = (
            f"set cluster: {groups}"
            if len(fits.grouped_by) == 1
            else "derive one column of these, and name it as the cluster"
        )
        yield Caution(
            "groups-without-cluster",
            f"The partitioner keeps the rows of each {groups} together, but the standard errors take all rows as"
            f" independent. If they are not, {remedy}.",
        )
    if mapper.cluster and (clusters := _clusters(fits)).sum() < _FEW_CLUSTERS:
        yield few_clusters(clusters.sum(), "cluster")
    elif mapper.cluster and not pools and len(fits.names) > 1 and _noisy(fits, estimate):
        yield Caution(
            "few-local-clusters",
            f"The partitions have few clusters of {mapper.cluster} each, so their own standard errors are noisy and the"
            " combined ones too small. Use the exact reducer, or fewer partitions.",
        )


def _fractional(fits: Fits) -> bool:
    return any("fractional weights" in summary.notes for summary in fits.summaries)


def _clusters(fits: Fits) -> Floats:
    return np.array([summary.notes["clusters"][0] for summary in fits.summaries])


def _noisy(fits: Fits, estimate: Estimate) -> bool:
    if np.average(_clusters(fits), weights=fits.sizes) >= _FEW_IN_A_PARTITION:
        return False
    if estimate.pooled is None or not fits.arbitrary:
        return True
    return not np.all(
        estimate.variance >= _NEARLY_POOLED**2 * estimate.pooled.variance, where=estimate.pooled.variance > 0
    )
