"""Workers who move between firms, with predictors that go with both the worker's and the firm's effect."""

import numpy as np
import polars as pl

from .base import Block, Dataset, Integers, coefficients, linear_predictor, row_numbers, table, table_rng

# Divides the block size, so that no worker spans two blocks.
YEARS = 10
WORKERS_PER_FIRM = 20
MOVING = 0.2
WORKERS_PER_LOCAL_FIRM, MOVING_NEARBY, REACH = 10, 0.05, 15
SLOPES = (0.5, -0.4, 0.3, -0.2, 0.1)
WORKER_LOADING, FIRM_LOADING = 0.5, 0.3
COUNT_INTERCEPT, THETA = 0.5, 2.0


def panel(block: Block) -> pl.DataFrame:
    """`y` has both effects, so only a fit that absorbs them finds the slopes. `count` has neither."""
    rng, (worker, year) = block.rng, np.divmod(row_numbers(block), YEARS)
    firm_effects = 0.5 * table_rng(block).standard_normal(-(-block.total // (YEARS * WORKERS_PER_FIRM)))
    firm = _employers(rng, year, len(firm_effects))
    worker_effect = np.repeat(rng.standard_normal(-(-block.rows // YEARS)), YEARS)[: block.rows]
    x = rng.standard_normal((len(SLOPES), block.rows))
    x += WORKER_LOADING * worker_effect + FIRM_LOADING * firm_effects[firm]
    eta = linear_predictor(SLOPES, x)
    y = eta + worker_effect + firm_effects[firm] + rng.standard_normal(block.rows)
    count = rng.poisson(rng.gamma(THETA, np.exp(COUNT_INTERCEPT + eta) / THETA))
    return table(x, worker=worker + 1, firm=firm + 1, year=year + 1, y=y, count=count)


def _employers(rng: np.random.Generator, year: Integers, firms: int) -> Integers:
    """Each row has the firm that was drawn at the worker's last move."""
    moves = (year == 0) | (rng.random(len(year)) < MOVING)
    return rng.integers(firms, size=len(year))[np.maximum.accumulate(np.where(moves, np.arange(len(year)), 0))]


def markets(block: Block) -> pl.DataFrame:
    """The firms lie on a ring, and the few who move go to one nearby, so that the firms are only weakly linked.

    Both responses have both effects.
    """
    rng, (worker, year) = block.rng, np.divmod(row_numbers(block), YEARS)
    firm_effects = table_rng(block).standard_normal(-(-block.total // (YEARS * WORKERS_PER_LOCAL_FIRM)))
    workers = -(-block.rows // YEARS)
    steps = rng.integers(-REACH, REACH + 1, (workers, YEARS)) * (rng.random((workers, YEARS)) < MOVING_NEARBY)
    steps[:, 0] = rng.integers(len(firm_effects), size=workers)
    firm = steps.cumsum(axis=1).ravel()[: block.rows] % len(firm_effects)
    effects = np.repeat(rng.standard_normal(workers), YEARS)[: block.rows] + firm_effects[firm]
    x = rng.standard_normal((len(SLOPES), block.rows)) + FIRM_LOADING * effects
    eta = linear_predictor(SLOPES, x)
    y, count = eta + effects + rng.standard_normal(block.rows), rng.poisson(np.exp(eta + FIRM_LOADING * effects))
    return table(x, worker=worker + 1, firm=firm + 1, year=year + 1, y=y, count=count)


_TRUTH = coefficients(SLOPES)

DATASETS = {
    "panel": Dataset("Workers at firms over 10 years, with y and a count", 2_000_000, panel, truth=_TRUTH),
    "markets": Dataset("The same, where few move and only to a firm nearby", 1_000_000, markets, truth=_TRUTH),
}
