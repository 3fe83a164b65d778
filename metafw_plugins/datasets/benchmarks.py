"""Tables of 20 mildly correlated normal predictors, one for each model that the benchmarks time."""

import numpy as np
import polars as pl

from .base import (
    VISITS,
    Block,
    Dataset,
    Floats,
    cluster_columns,
    cluster_count,
    coefficients,
    exchangeable_normals,
    expit,
    linear_predictor,
    logistic_response,
    table,
)

ROWS = 1_000_000
INTERCEPT = -0.5
SLOPES = (0.5, -0.5, 0.4, -0.4, 0.3, -0.3, 0.2, -0.2, 0.1, -0.1, 0.05, -0.05) + (0.0,) * 8
CORRELATION = 0.2
SHARED_DRAWS = 0.6
MEAN_SURVIVAL_DAYS = 1000
FOLLOW_UP_DAYS = 3650


def _design(block: Block) -> tuple[Floats, Floats]:
    x = exchangeable_normals(block, len(SLOPES), CORRELATION)
    return x, linear_predictor(SLOPES, x)


def logistic(block: Block) -> pl.DataFrame:
    x, eta = _design(block)
    return table(x, y=logistic_response(block.rng, INTERCEPT + eta))


def clustered(block: Block) -> pl.DataFrame:
    """y = 1 if u < expit(eta), where u is either the cluster's uniform or the row's own.

    Either way u is uniform, so the marginal mean is logistic; a random intercept would attenuate it.
    """
    x, eta = _design(block)
    shared = np.repeat(block.rng.random(cluster_count(block)), VISITS)[: block.rows]
    uniform = np.where(block.rng.random(block.rows) < SHARED_DRAWS, shared, block.rng.random(block.rows))
    return table(x, **cluster_columns(block), y=(uniform < expit(INTERCEPT + eta)).astype(np.int8))


def survival(block: Block) -> pl.DataFrame:
    """Exponential times under uniform censoring, rounded up to whole days."""
    x, eta = _design(block)
    failure = block.rng.exponential(MEAN_SURVIVAL_DAYS * np.exp(-eta))
    censoring = block.rng.uniform(0, FOLLOW_UP_DAYS, block.rows)
    days = np.minimum(failure, censoring).astype(np.int32) + 1
    return table(x, time=days, event=(failure <= censoring).astype(np.int8))


def heavy_tails(block: Block) -> pl.DataFrame:
    x, eta = _design(block)
    return table(x, y=INTERCEPT + eta + block.rng.standard_t(3, block.rows))


_TRUTH = coefficients(SLOPES, INTERCEPT)

DATASETS = {
    "logistic": Dataset("Binary y on 20 dense predictors", ROWS, logistic, truth=_TRUTH),
    "clustered": Dataset("Binary y in exchangeable clusters of 5", ROWS, clustered, truth=_TRUTH),
    "survival": Dataset("Censored times, tied by day", ROWS, survival, truth=coefficients(SLOPES)),
    "heavy_tails": Dataset("Continuous y with Student's t(3) errors", ROWS, heavy_tails, truth=_TRUTH),
}
