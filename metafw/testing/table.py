"""The data that the checks use unless they are given some."""

import numpy as np
import polars as pl


def sample_table(rows: int = 900, seed: int = 0) -> pl.DataFrame:
    """Simulated rows with a response for most models.

    Predictors: `x`, `z` and the text column `group`. Responses: `y` (real), `binary`, `count`, `amount` (positive),
    `grade` (ordered), and `time` with `event`. Design: clusters `id` of three `visit`s, `site`, and frequencies `w`.
    """
    rng = np.random.default_rng(seed)
    x, z, group = rng.normal(size=rows), rng.uniform(40, 60, rows), rng.integers(3, size=rows)
    cluster, visit = np.divmod(np.arange(rows), 3)
    eta = 0.6 * x + 0.05 * (z - 50) + np.array([0.0, 0.5, -0.4])[group]
    failure, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, rows)
    return pl.DataFrame(
        {
            "x": x,
            "z": z,
            "group": np.array(["a", "b", "c"])[group],
            "y": eta + 0.6 * rng.normal(size=rows)[cluster] + 0.8 * rng.normal(size=rows),
            "binary": (eta > rng.logistic(size=rows)).astype(int),
            "count": rng.poisson(np.exp(eta)),
            "amount": rng.gamma(5, 0.2 / (2 + 0.5 * np.tanh(eta))),
            "grade": np.digitize(eta + rng.normal(size=rows), [-0.8, 0.0, 0.8]),
            "time": np.ceil(30 * np.minimum(failure, censoring)),
            "event": (failure <= censoring).astype(int),
            "id": cluster,
            "visit": visit,
            "site": np.array(["north", "south", "west"])[cluster % 3],
            "w": rng.integers(1, 4, rows),
        }
    )
