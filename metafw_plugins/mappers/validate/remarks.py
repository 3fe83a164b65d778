"""What there is to say about a validation."""

from collections.abc import Iterator

import numpy as np

from metafw import Caution
from metafw.errors import counted, quoted
from metafw.regression import few_clusters
from metafw_plugins.mappers.validate.measures import Measures
from metafw_plugins.mappers.validate.rows import INTERCEPT, SLOPE, Scale

_FEW_CLUSTERS = 30


def warnings(scale: Scale, found: Measures, *, response: str, prediction: str, clustered: bool) -> Iterator[str]:
    empty = [term for term, value in zip(scale.terms, found.estimate, strict=True) if np.isnan(value)]
    if clustered and found.units < _FEW_CLUSTERS:
        yield few_clusters(found.units, "cluster")
    if constant := {"auc", "r_squared"}.intersection(empty):
        cause = f"{quoted(response)} is the same in every row, so there is no {constant.pop()}"
        yield Caution("one-outcome", f"{cause}{' and no calibration' * scale.binary}. Validate on more rows.")
    if scale.probabilities and not scale.binary and scale.centre > 1:
        yield Caution(
            "not-binary",
            f"{quoted(prediction)} looks like a probability, but {quoted(response)} has other values than 0 and 1,"
            " so it was taken as an amount. If it codes two outcomes, list them under levels.",
        )
    if found.totals is None:
        yield Caution(
            "not-probabilities",
            f"Some values of {quoted(prediction)} are outside 0 to 1, so they were taken as a score, which has only an"
            " auc. For the other terms, give probabilities.",
        )
        return
    if found.totals.wrong:
        most = "at most " * found.rough
        yield Caution(
            "certain-and-wrong",
            f"In {most}{counted(found.totals.wrong, 'row')}, {quoted(prediction)} is exactly 0 or 1 and the outcome is"
            " the other, so log_loss is infinite. The calibration intercept and slope leave out"
            f" {most or 'all '}{found.totals.certain:,.0f} such predictions, and look better for it. If they were"
            " rounded, give more digits.",
        )
    if (lacking := [term for term in (INTERCEPT, SLOPE) if term in empty]) and "auc" not in empty:
        cause = found.obstacle or "its fit did not converge"
        yield Caution("no-calibration", f"No estimate for {' or '.join(lacking)}: {cause}.")


def notes(found: Measures, cluster: str | None) -> Iterator[str]:
    if cluster:
        yield f"Standard errors allow for {counted(found.units, 'cluster')} of {cluster}."
    if found.totals and found.totals.certain and not found.totals.wrong:
        certain = "at most " * found.rough + counted(found.totals.certain, "prediction")
        yield f"The calibration intercept and slope leave out {certain} of exactly 0 or 1, all of them right."
