"""Tables, specs and runs that many tests share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
from models import MODELS
from models import PREDICTORS as PREDICTORS

import metafw

ROOT = Path(__file__).parents[2]
SPECS = ROOT / "specs"


def study(rows=1200, seed=0):
    """Predictors x, z and group, a response for every model, clusters of four visits, and three sites."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=rows), rng.uniform(10, 20, rows)
    group, cluster = rng.integers(3, size=rows), np.arange(rows) // 4
    eta = 0.5 * x - 0.1 * (z - 15) + 0.4 * (group == 1) - 0.3 * (group == 2)
    life, follow_up = rng.exponential(np.exp(-eta)), rng.exponential(2, rows)
    return pl.DataFrame(
        {
            "x": x,
            "z": z,
            "group": np.array(["a", "b", "c"])[group],
            "id": cluster,
            "visit": np.arange(rows) % 4,
            "site": np.array(["east", "north", "west"])[cluster % 3],
            "w": rng.integers(1, 4, rows),
            "y": eta + rng.normal(size=rows)[cluster] + rng.normal(size=rows),
            "binary": (eta + rng.logistic(size=rows) > 0).astype(int),
            "count": rng.poisson(np.exp(eta)),
            "amount": rng.gamma(4, (3 + 0.5 * np.tanh(eta)) / 4),
            "grade": np.digitize(eta + rng.normal(size=rows), [-1, 0, 1]),
            "time": np.ceil(20 * np.minimum(life, follow_up)),
            "event": (life <= follow_up).astype(int),
            "claims": rng.negative_binomial(2, 2 / (2 + 2 * np.exp(eta))),
        }
    )


# One mapper block for each regression, all on `study()`.
REGRESSIONS = {name: model.block for name, model in MODELS.items()}


def fit(data, mapper, reducer=None, partitioner=1, **blocks):
    """`partitioner` is a block, a number of random partitions, or a column's name."""
    if not isinstance(partitioner, dict):
        by_column = isinstance(partitioner, str)
        partitioner = {"kind": "column", "by": partitioner} if by_column else {"kind": "random", "count": partitioner}
    return metafw.run({"mapper": mapper, "reducer": reducer, "partitioner": partitioner, **blocks}, data)


def assert_same_answer(result, estimate, std_error, within=1e-5):
    """The estimates agree to `within` standard errors, and the standard errors to that fraction."""
    np.testing.assert_allclose(result.std_error, std_error, rtol=within)
    np.testing.assert_allclose(result.estimate / std_error, np.asarray(estimate) / std_error, atol=within, rtol=0)


def command(*arguments, **options):
    """Run the command line in a process of its own."""
    line = [sys.executable, "-m", "metafw", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, encoding="utf-8", timeout=300, **options)
