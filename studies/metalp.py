"""The MetaLP paper's two paradoxes, its Tables 2 and 3, and its Figure 9."""

from functools import partial
from pathlib import Path

import numpy as np

import metafw
from metafw import Floats
from studies.baselines import BLB, SAVGM, EqualWeights
from studies.monte_carlo import mean, proportion, ratio
from studies.runs import UNDIVIDED, draw, fit, predictors, with_sites
from studies.study import Draws, Record, Row, Setting, Table

SPECS = Path(__file__).parents[1] / "specs"
REML = {"kind": "random_effects", "tau2": "reml"}
SIGNALS = ["LP2(x1)", "LP1(x2)", "LP1(x3)"]
NOISE = [f"LP1({name})" for name in predictors(50)[3:]]
# One player for each number of hits, from 18 to 7; players with equal hits get equal estimates.
BATTING = {
    "Clemente": 0.276,
    "F Robinson": 0.274,
    "F Howard": 0.272,
    "Johnstone": 0.270,
    "Berry": 0.268,
    "Kessinger": 0.265,
    "L Alvarado": 0.263,
    "Santo": 0.261,
    "Unser": 0.258,
    "Campaneris": 0.256,
    "Munson": 0.253,
    "Alvis": 0.251,
}
HOTEL_PREDICTORS = ["prop_location_score2", "promotion_flag", "price_usd", "srch_length_of_stay"]
PARTITION_COUNTS = (50, 100, 200, 500)


def paradoxes(_seed: int = 0) -> Record:
    (berkeley,) = metafw.run(SPECS / "berkeley.yaml").terms
    players = metafw.run(SPECS / "baseball.yaml").partitions
    assert players.shrunken is not None
    angles = players.shrunken[[players.names.index(name) for name in BATTING], 0]
    return {"berkeley": np.array(berkeley.distribution.cdf(0)), "batting": (np.sin(angles) + 1) / 2}


def _values(result: metafw.Result, terms: list[str], field: str = "estimate") -> Floats:
    return result.columns[field][[result.names.index(term) for term in terms]]


def accuracy(seed: int, *, rows: int, power: float = 0.4) -> Record:
    data = with_sites(draw("metalp", rows, seed), round(rows**power))
    mapper = {"kind": "lp", "response": "y", "predictors": predictors(50), "order": 2}
    divided, whole = fit(data, mapper, REML), fit(data, mapper, REML, UNDIVIDED)
    return {
        "distance": np.abs(_values(divided, SIGNALS + NOISE) - _values(whole, SIGNALS + NOISE)),
        "found": np.array(all(_values(divided, SIGNALS, "p_value") < 0.05), float),
        "false alarms": (_values(divided, NOISE, "p_value") < 0.05).astype(float),
    }


def rivals(seed: int, *, rows: int, equal: bool) -> Record:
    data = with_sites(draw("metalp", rows, seed), round(rows**0.3)) if equal else draw("metalp_unequal", rows, seed)
    columns = predictors(3)
    mapper = {"kind": "lp", "response": "y", "predictors": columns, "order": 2}
    results = {
        "MetaLP": fit(data, mapper, REML),
        "BLB": fit(data, BLB(response="y", predictors=columns, order=2, rows=rows, seed=seed), EqualWeights()),
        "SAVGM": fit(data, SAVGM(response="y", predictors=columns, order=2, seed=seed), EqualWeights()),
    }
    whole = _values(fit(data, mapper, REML, UNDIVIDED), SIGNALS)
    return {method: (_values(result, SIGNALS) - whole) ** 2 for method, result in results.items()}


def steadiness(seed: int, *, rows: int = 1_000_000, counts: tuple[int, ...] = PARTITION_COUNTS) -> Record:
    data = draw("expedia", rows, seed).select("srch_id", "booking_bool", *HOTEL_PREDICTORS)
    mapper = {"kind": "lp", "response": "booking_bool", "predictors": HOTEL_PREDICTORS}
    results = [fit(data, mapper, REML, {"kind": "random", "count": count, "by": "srch_id"}) for count in (1, *counts)]
    return {field: np.array([result.columns[field] for result in results]) for field in ("estimate", "std_error")}


def _report_paradoxes(draws: Draws) -> list[Row]:
    batting = zip(BATTING.items(), draws["batting"][0], strict=True)
    return [
        ["Berkeley, H(0)", "0.81", f"{draws['berkeley'][0]:.3f}"],
        *([name, f"{published:.3f}", f"{ours:.4f}"] for (name, published), ours in batting),
    ]


def _report_accuracy(rows: int, published: str, draws: Draws) -> list[Row]:
    distance, found, alarms = mean(1e5 * draws["distance"]), mean(draws["found"]), proportion(draws["false alarms"])
    return [[f"{rows:,}", published, f"{distance:.2f}", "1", f"{found.value:g}", f"{alarms:.3f}"]]


def _report_rivals(label: str, published: dict[str, Row], draws: Draws) -> list[Row]:
    def cells(method: str, j: int) -> Row:
        return [published[method][j], f"{ratio(draws[method][:, j], draws['MetaLP'][:, j]):.2f}"]

    return [[label, method, *(cell for j in range(3) for cell in cells(method, j))] for method in published]


def _report_steadiness(draws: Draws) -> list[Row]:
    estimate, std_error = draws["estimate"], draws["std_error"]
    shifts, widths = np.abs(estimate - estimate[:, :1]) / std_error[:, :1], std_error / std_error[:, :1]
    return [
        [str(count), f"{mean(shifts[:, k]):.2f}", f"{shifts[:, k].max():.2f}", f"{mean(widths[:, k]):.2f}"]
        for k, count in enumerate(PARTITION_COUNTS, start=1)
    ]


_DISTANCES = {5_000: "119.69", 50_000: "19.69", 500_000: "3.20"}
_DEVIANCES: dict[str, dict[str, Row]] = {
    "equal": {"BLB": ("1.06", "1.92", "2.22"), "SAVGM": ("1.46", "35.87", "39.87")},
    "unequal": {"BLB": ("2.42", "16.61", "3.45"), "SAVGM": ("3.88", "74.63", "42.58")},
}

TABLES = [
    Table(
        "MetaLP: Berkeley admissions and batting averages",
        "Real data, from `specs/berkeley.yaml` and `specs/baseball.yaml`. One player stands for each number of hits.",
        ("figure", "paper", "ours"),
        [Setting("metalp-paradoxes", paradoxes, _report_paradoxes, simulated=False)],
    ),
    Table(
        "MetaLP Table 2: distance from the undivided statistic",
        "n^0.4 partitions, combined by REML. The distance is the mean over 50 predictors. Tests are at the 5% level.",
        ("n", "distance × 10⁵, paper", "ours", "x1, x2, x3 found, paper", "ours", "noise predictors chosen"),
        [
            Setting(f"metalp-accuracy-{rows}", partial(accuracy, rows=rows), partial(_report_accuracy, rows, published))
            for rows, published in _DISTANCES.items()
        ],
    ),
    Table(
        "MetaLP Table 3: against BLB and SAVGM",
        "Each rival's mean squared distance from the undivided statistic over MetaLP's, at n = 10,000.",
        ("partitions", "rival", "x1, paper", "ours", "x2, paper", "ours", "x3, paper", "ours"),
        [
            Setting(
                f"metalp-rivals-{sizes}",
                partial(rivals, rows=10_000, equal=sizes == "equal"),
                partial(_report_rivals, sizes, published),
            )
            for sizes, published in _DEVIANCES.items()
        ],
    ),
    Table(
        "MetaLP Figure 9: from 50 to 500 partitions",
        "The distance from the undivided LP statistic, in its standard errors, for four predictors of booking in"
        " 1,000,000 simulated hotel rows. The paper plots steady intervals for the real table and gives no figures.",
        ("partitions", "mean distance", "largest", "interval width over the undivided one"),
        [Setting("metalp-steadiness", steadiness, _report_steadiness)],
    ),
]
