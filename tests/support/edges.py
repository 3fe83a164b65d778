"""Seeded tables at the edges of the models, and R's answers on them.

`python tests/support/edges.py FOLDER` writes the tables for tests/plugins/mappers/reference/edges.R.
"""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl


def _groups(seed, groups, size, sd):
    rng = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    return rng, pl.DataFrame({"g": group, "x": x}), 0.3 * x + sd * rng.normal(size=groups)[group]


def large_counts():
    rng, rows, eta = _groups(1, 30, 4, 2)
    return rows.with_columns(y=rng.poisson(np.exp(16 + eta)))


def wide_intercepts():
    rng, rows, eta = _groups(2, 80, 6, 10)
    return rows.with_columns(y=(eta + rng.logistic(size=len(eta)) > 0) * 1)


def trials():
    """In the first groups every proportion is 0 or 1."""
    rng, rows, eta = _groups(3, 12, 5, 1)
    n = np.where(rows["g"].to_numpy() < 3, 2, 12)
    y = rng.binomial(n, 1 / (1 + np.exp(-eta)))
    return rows.with_columns(n=n, p=np.where(n == 2, y > 0, y / n))


def precisions():
    rng, rows, eta = _groups(4, 400, 3, 1)
    w = rng.lognormal(size=len(eta))
    return rows.with_columns(w=w, y=eta + rng.normal(size=len(eta)) / np.sqrt(w))


def outliers():
    """A count that was mistyped, a predictor that was, and one row with both."""
    rng = np.random.default_rng(5)
    x, first = rng.normal(size=60), np.arange(60) == 0
    y = rng.poisson(rng.gamma(2, np.exp(2 + 0.4 * x) / 2))
    return pl.DataFrame({"x": x, "far": np.where(first, 8, x), "y": np.where(first, 10**7, y), "g": np.arange(60) % 3})


def spells():
    """Whole months, as differences of dates in years. One stratum of (a, b) has no rows, and one no events."""
    rng = np.random.default_rng(6)
    x, a, b = rng.normal(size=400), rng.integers(2, size=400), rng.integers(3, size=400)
    months, origin = np.ceil(rng.exponential(8 * np.exp(-0.8 * x))), 2000 + rng.integers(200, size=400) / 12
    late = np.floor(months * rng.uniform(0, 0.9, 400))
    start, stop = (np.round(origin + own / 12, 9) - np.round(origin, 9) for own in (late, months))
    died = (rng.uniform(size=400) < 0.8) & ((a == 1) | (b < 2))
    rows = pl.DataFrame({"x": x, "a": a, "b": b, "months": months, "start": start, "stop": stop, "died": died * 1})
    return rows.with_columns(beds=100 + 37 * pl.col("a")).filter((pl.col("a") == 0) | (pl.col("b") < 2))


def in_r(case):
    return json.loads((Path(__file__).parents[1] / "plugins/mappers/reference/edges.json").read_text())[case]


if __name__ == "__main__":
    for table in (large_counts, wide_intercepts, trials, precisions, outliers, spells):
        table().write_csv(Path(sys.argv[1]) / f"{table.__name__}.csv")
