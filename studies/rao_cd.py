"""Zhou and Song's Tables 1, 2, 3 and 5. Their AEE is `dlsa` with a robust variance."""

from collections.abc import Mapping
from functools import partial

from studies.monte_carlo import mean, proportion, rmse
from studies.runs import EXACT, UNDIVIDED, against_truth, draw, fit, one_round, predictors, with_sites
from studies.study import Draws, Record, Row, Setting, Table

VISITS = 5
RAO_CD = {"kind": "rao_cd"}
MEDIAN = {"kind": "quantile", "response": "y", "predictors": predictors(9)}
GEE = {"kind": "gee", "response": "y", "predictors": ["x1"], "cluster": "id", "time": "visit", "correlation": "ar1"}
COX = {"kind": "cox", "time": "time", "event": "event", "predictors": predictors(2), "variance": "robust"}
REDUCERS = {"rao_cd": RAO_CD, "AEE": one_round("dlsa"), "exact": EXACT}


def median(seed: int, *, size: int = 500, sites: int = 20) -> Record:
    data = with_sites(draw("rao_median", size * sites, seed), sites)
    results = {
        "rao_cd": fit(data, MEDIAN, RAO_CD),
        "Wald-CD": fit(data, MEDIAN, {**RAO_CD, "rounds": 0}),
        "exact": fit(data, MEDIAN, EXACT, UNDIVIDED),
    }
    return against_truth("rao_median", ["(Intercept)", *predictors(9)], results)


def gee(seed: int, *, sites: int, subjects: int = 100_000) -> Record:
    data = with_sites(draw("rao_gee", VISITS * subjects, seed), sites)
    return against_truth("rao_gee", ["x1"], {name: fit(data, GEE, reducer) for name, reducer in REDUCERS.items()})


def outliers(seed: int, *, sites: int, concentrated: bool, subjects: int = 10_000) -> Record:
    data = draw("rao_outliers", VISITS * subjects, seed, sites=sites, concentrated=concentrated)
    return against_truth("rao_outliers", ["x1"], {name: fit(data, GEE, reducer) for name, reducer in REDUCERS.items()})


def baselines(seed: int, *, sites: int, mixed: bool = False, size: int = 500) -> Record:
    data = draw("rao_cox", size * sites, seed, sites=sites, mixed=mixed)
    results = {name: fit(data, COX, reducer) for name, reducer in REDUCERS.items()}
    return against_truth("rao_cox", predictors(2), results | {"pooled": fit(data, COX, EXACT, UNDIVIDED)})


def _report(label: str, published: Mapping[str, tuple[str, str]], terms: slice, draws: Draws) -> list[Row]:
    """`published` has each method's coverage and its mean standard error in thousandths."""
    return [
        [
            label,
            f"`{method}`" if method in ("rao_cd", "exact") else method,
            coverage,
            f"{proportion(draws[f'{method} covers']):.3f}",
            std_error,
            f"{mean(1000 * draws[f'{method} std_error'][:, terms]):.3f}",
            f"{rmse(1000 * draws[f'{method} error'][:, terms]):.2f}",
        ]
        for method, (coverage, std_error) in published.items()
    ]


def _setting(
    name: str,
    label: str,
    replicate: partial[Record],
    published: Mapping[str, tuple[str, str]],
    terms: slice = slice(None),
) -> Setting:
    return Setting(f"rao_cd-{name}", replicate, partial(_report, label, published, terms))


COLUMNS = ("setting", "method", "coverage, paper", "ours", "standard error × 1000, paper", "ours", "RMSE × 1000")
NONE = ("–", "–")

TABLES = [
    Table(
        "Rao-CD Table 1: median regression",
        "Coverage is over all ten coefficients, the errors over the nine slopes; the paper lists three slopes."
        " `exact` is given the undivided table, and stands beside the paper's full fit.",
        COLUMNS,
        [
            _setting(
                "median",
                "20 × 500 rows",
                partial(median),
                {"rao_cd": ("0.914–0.924", "15"), "Wald-CD": ("0.864–0.890", "15"), "exact": ("0.946–0.968", "17")},
                slice(1, None),
            )
        ],
    ),
    Table(
        "Rao-CD Table 2: GEE",
        "The slope, with 100,000 subjects and AR(1) correlation 0.5. `exact` stands beside the paper's full fit.",
        COLUMNS,
        [
            _setting(
                "gee-5",
                "K = 5",
                partial(gee, sites=5),
                {"rao_cd": ("0.936", "1.142"), "AEE": ("0.936", "1.142"), "exact": ("0.938", "1.142")},
            ),
            _setting(
                "gee-200",
                "K = 200",
                partial(gee, sites=200),
                {"rao_cd": ("0.936", "1.136"), "AEE": ("0.938", "1.141"), "exact": ("0.938", "1.142")},
            ),
        ],
    ),
    Table(
        "Rao-CD Table 3: outliers",
        "The slope, when 0.2% of 10,000 subjects have one response 100 times too large.",
        COLUMNS,
        [
            _setting(
                "outliers-spread",
                "K = 20, anywhere",
                partial(outliers, sites=20, concentrated=False),
                {"rao_cd": ("0.936", "4.502"), "AEE": ("0.712", "10.072"), "exact": ("0.706", "12.223")},
            ),
            _setting(
                "outliers-together",
                "K = 20, in one partition",
                partial(outliers, sites=20, concentrated=True),
                {"rao_cd": ("0.954", "3.683"), "AEE": ("0.742", "8.373"), "exact": ("0.716", "12.161")},
            ),
        ],
    ),
    Table(
        "Rao-CD Table 5: Cox regression with two baseline hazards",
        "Over both coefficients; the paper lists the first. `exact` is stratified by partition, the pooled fit is not.",
        COLUMNS,
        [
            _setting(
                "cox-halves",
                "H1, 8 × 500 rows",
                partial(baselines, sites=8),
                {"rao_cd": ("0.948", "21"), "AEE": ("0.952", "21"), "exact": NONE, "pooled": ("0.356", "20")},
            ),
            _setting(
                "cox-mixed",
                "H2, 8 × 500 rows",
                partial(baselines, sites=8, mixed=True),
                {"rao_cd": ("0.956", "21"), "AEE": ("0.956", "21"), "exact": NONE, "pooled": ("0.952", "21")},
            ),
        ],
    ),
]
