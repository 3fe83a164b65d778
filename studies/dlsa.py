"""Zhu, Li and Wang's Tables 2 to 6."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from metafw_plugins.datasets import DATASETS
from studies.baselines import CSL
from studies.monte_carlo import efficiency, mean, proportion
from studies.runs import EXACT, UNDIVIDED, Block, against_truth, draw, fit, one_round, predictors
from studies.study import Draws, Record, Row, Setting, Table

SITES = {10_000: 5, 20_000: 5, 100_000: 10}
TERMS = predictors(8)
_GLM = {"kind": "glm", "response": "y", "intercept": False}
MAPPERS: dict[str, Block] = {
    "linear": {**_GLM, "family": "gaussian"},
    "logistic": {**_GLM, "family": "binomial"},
    "poisson": {**_GLM, "family": "poisson"},
    "cox": {"kind": "cox", "time": "time", "event": "event"},
    "probit": {"kind": "ordinal", "response": "y"},
}
REDUCERS = {"average": one_round("average"), "CSL": CSL(), "dlsa": one_round("dlsa", select="dbic")}

# The range over the eight coefficients of the efficiency of averaging, CSL and DLSA; then DBIC's mean model size.
PUBLISHED = {
    ("linear", False, 10_000): ("0.99–1.00", "0.98–1.00", "1.00", "3.01"),
    ("linear", False, 20_000): ("1.00", "0.99–1.00", "1.00", "3.01"),
    ("linear", False, 100_000): ("1.00", "0.99–1.00", "1.00", "3.01"),
    ("linear", True, 10_000): ("0.98–1.00", "0.97–1.00", "1.00", "3.01"),
    ("linear", True, 20_000): ("0.99–1.01", "0.97–1.00", "1.00", "3.01"),
    ("linear", True, 100_000): ("0.99–1.00", "0.95–0.98", "1.00", "3.00"),
    ("logistic", False, 10_000): ("0.92–0.99", "0.94–1.00", "0.98–1.01", "3.01"),
    ("logistic", False, 20_000): ("0.95–1.00", "0.99–1.00", "1.00–1.01", "3.01"),
    ("logistic", False, 100_000): ("0.95–1.00", "0.98–1.00", "0.99–1.01", "3.01"),
    ("logistic", True, 10_000): ("0.79–0.90", "0.24–0.35", "0.96–1.01", "3.00"),
    ("logistic", True, 20_000): ("0.86–0.94", "0.32–0.41", "0.97–1.01", "3.01"),
    ("logistic", True, 100_000): ("0.91–0.94", "0.21–0.25", "0.96–1.00", "3.00"),
    ("poisson", False, 10_000): ("0.98–1.00", "0.89–0.95", "1.00", "3.01"),
    ("poisson", False, 20_000): ("0.99–1.00", "0.94–0.99", "1.00", "3.00"),
    ("poisson", False, 100_000): ("0.99–1.00", "0.95–0.98", "1.00", "3.00"),
    ("poisson", True, 10_000): ("0.59–0.68", "0.01–0.03", "1.00", "3.00"),
    ("poisson", True, 20_000): ("0.59–0.70", "0.01–0.03", "1.00", "3.00"),
    ("poisson", True, 100_000): ("0.62–0.75", "0.01–0.03", "1.00", "3.01"),
    ("cox", False, 10_000): ("0.95–0.99", "0.96–0.99", "1.00", "3.01"),
    ("cox", False, 20_000): ("0.97–1.00", "0.97–1.00", "1.00", "3.01"),
    ("cox", False, 100_000): ("0.99–1.00", "0.98–1.00", "1.00", "3.00"),
    ("cox", True, 10_000): ("0.65–0.75", "0.04–0.05", "0.95–0.99", "3.00"),
    ("cox", True, 20_000): ("0.70–0.80", "0.05–0.06", "0.95–0.99", "3.00"),
    ("cox", True, 100_000): ("0.77–0.81", "0.03–0.04", "0.97–1.00", "3.00"),
    ("probit", False, 10_000): ("0.95–0.99", "0.98–1.00", "0.99–1.00", "3.01"),
    ("probit", False, 20_000): ("0.98–1.00", "0.99–1.00", "1.00", "3.01"),
    ("probit", False, 100_000): ("0.98–1.00", "0.98–1.00", "1.00", "3.00"),
    ("probit", True, 10_000): ("0.88–0.94", "0.12–0.20", "0.92–0.98", "3.01"),
    ("probit", True, 20_000): ("0.92–0.95", "0.12–0.20", "0.93–0.99", "3.01"),
    ("probit", True, 100_000): ("0.89–0.97", "0.09–0.15", "0.93–0.98", "3.00"),
}


def example(seed: int, *, model: str, unlike: bool, rows: int) -> Record:
    dataset, mapper = f"dlsa_{model}", {**MAPPERS[model], "predictors": TERMS}
    data = draw(dataset, rows, seed, sites=SITES[rows], heterogeneous=unlike)
    results = {name: fit(data, mapper, reducer) for name, reducer in REDUCERS.items()}
    results["exact"] = fit(data, {**mapper, "baseline": "common"} if model == "cox" else mapper, EXACT)
    results["pooled"] = fit(data, mapper, EXACT, UNDIVIDED)
    chosen = np.array([results["dlsa"][term].sparse_estimate != 0 for term in TERMS])
    signals = np.array([DATASETS[dataset].truth[term] != 0 for term in TERMS])
    selection = {"model size": np.array(chosen.sum(), float), "true model": np.array(all(chosen == signals), float)}
    return against_truth(dataset, TERMS, results) | selection


def _efficiencies(label: Row, published: Sequence[str], draws: Draws) -> list[Row]:
    average, csl, dlsa, exact = (
        f"{efficiency(draws[f'{name} error'], draws['pooled error']):.3f}" for name in (*REDUCERS, "exact")
    )
    return [[*label, published[0], average, published[1], csl, published[2], dlsa, exact]]


def _selection(label: Row, published: Sequence[str], draws: Draws) -> list[Row]:
    shares = (f"{proportion(draws[name]):.3f}" for name in ("true model", "dlsa covers", "exact covers"))
    return [[*label, published[3], f"{mean(draws['model size']):.2f}", *shares]]


def _settings(report: Callable[[Row, Sequence[str], Draws], list[Row]]) -> list[Setting]:
    return [
        Setting(
            f"dlsa-{model}-{'unlike' if unlike else 'iid'}-{rows}",
            partial(example, model=model, unlike=unlike, rows=rows),
            partial(report, [model, "unlike" if unlike else "i.i.d.", f"{rows:,}"], published),
        )
        for (model, unlike, rows), published in PUBLISHED.items()
    ]


TABLES = [
    Table(
        "DLSA Tables 2 to 6: efficiency",
        "The pooled fit's RMSE over the method's, in 5 partitions, or 10 at 100,000 rows. The paper's figure is the"
        " range over eight coefficients; ours pools them.",
        ("model", "x", "rows", "average, paper", "ours", "CSL, paper", "ours", "`dlsa`, paper", "ours", "`exact`"),
        _settings(_efficiencies),
    ),
    Table(
        "DLSA Tables 2 to 6: selection by DBIC, and coverage",
        "The true model has 3 terms, and the paper finds it in a share of 1.00 throughout. It gives no coverage.",
        ("model", "x", "rows", "model size, paper", "ours", "true model", "coverage, `dlsa`", "`exact`"),
        _settings(_selection),
    ),
]
