"""The logistic part of Tang, Zhou and Song's Table 1. MODAC and META both combine by `fixed_effects`."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from studies.monte_carlo import mean, proportion
from studies.runs import EXACT, UNDIVIDED, against_truth, draw, fit, one_round, predictors, with_sites
from studies.study import Draws, Record, Row, Setting, Table

SIGNALS, NULLS = slice(10), slice(10, None)


def logistic(seed: int, *, sites: int, rows: int = 50_000, width: int = 300) -> Record:
    data = with_sites(draw("modac_logistic", rows, seed, predictors=width), sites)
    model = {"family": "binomial", "response": "y", "predictors": predictors(width)}
    results = {
        "MODAC": fit(data, {"kind": "glm_lasso", **model}, one_round("fixed_effects")),
        "META": fit(data, {"kind": "glm", **model}, one_round("fixed_effects")),
        "exact": fit(data, {"kind": "glm", **model}, EXACT, UNDIVIDED),
    }
    return against_truth("modac_logistic", predictors(width), results)


def _report(sites: int, published: Mapping[str, tuple[str, str, str]], draws: Draws) -> list[Row]:
    def cells(method: str) -> Row:
        errors, covers = draws[f"{method} error"], draws[f"{method} covers"]
        if np.isnan(errors).all():
            return [cell for figure in published[method] for cell in (figure, "no estimate")]
        signals, nulls, squared_error = published[method]
        return [
            signals,
            f"{proportion(covers[:, SIGNALS]):.2f}",
            nulls,
            f"{proportion(covers[:, NULLS]):.3f}",
            squared_error,
            f"{mean(100 * errors[:, SIGNALS] ** 2):.2f}",
        ]

    return [[str(sites), "`exact`" if method == "exact" else method, *cells(method)] for method in published]


_POOLED = ("0.95", "0.95", "0.08")
PUBLISHED = {
    25: {"MODAC": ("0.94", "0.95", "0.09"), "META": ("0.36", "1.00", "0.57"), "exact": _POOLED},
    100: {"MODAC": ("0.92", "0.96", "0.10"), "META": ("1.00", "1.00", "189.38"), "exact": _POOLED},
}

TABLES = [
    Table(
        "MODAC Table 1: logistic regression",
        "50,000 rows; 10 signals and 290 nulls. `exact` is given the undivided table, and stands beside the paper's"
        " centralised fit.",
        ("K", "method", "signals covered, paper", "ours", "nulls covered, paper", "ours", "MSE × 100, paper", "ours"),
        [
            Setting(f"modac-{sites}", partial(logistic, sites=sites), partial(_report, sites, published))
            for sites, published in PUBLISHED.items()
        ],
    )
]
