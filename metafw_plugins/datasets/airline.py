"""Flight delays in the shape of the DLSA paper's airline model (Table 7): 182 terms with the intercept.

Only the columns and their numbers of levels come from the paper. Codes, frequencies and effects are invented.
Times of day are written hhmm, as in the real table.
"""

from collections.abc import Mapping

import attrs
import numpy as np
import polars as pl

from .base import Block, Dataset, Floats, Integers, categories, logistic_response

DAY_MINUTES = 24 * 60
INTERCEPT = -21.4
SLOPES = {
    "Year": 0.01,
    "DayofMonth": 0.003,
    "DepTime": 0.0009,
    "CRSDepTime": -0.0005,
    "CRSArrTime": 0.0001,
    "ElapsedTime": 0.012,
    "Distance": -0.0015,
}


@attrs.frozen
class Factor:
    """Level k, from 0, has frequency (k + 3)^-skew and effect spread sin(k): the first is the reference."""

    levels: tuple[int, ...] | tuple[str, ...]
    skew: float
    spread: float

    def effects(self) -> Floats:
        return np.round(self.spread * np.sin(np.arange(len(self.levels), dtype=np.float64)), 3)

    def codes(self, block: Block) -> Integers:
        return categories(block.rng, (np.arange(len(self.levels)) + 3.0) ** -self.skew, block.rows)

    def labels(self, codes: Integers) -> pl.Series:
        return pl.Series(self.levels).shrink_dtype().gather(codes)


_AIRPORTS = tuple(f"A{number:02}" for number in range(1, 77))
FACTORS = {
    "Month": Factor(tuple(range(1, 13)), skew=0, spread=0.2),
    "DayofWeek": Factor(tuple(range(1, 8)), skew=0, spread=0.1),
    "Carrier": Factor(tuple(f"C{number}" for number in range(1, 9)), skew=0.8, spread=0.25),
    "Origin": Factor(_AIRPORTS, skew=1, spread=0.3),
    "Dest": Factor(_AIRPORTS, skew=1, spread=0.15),
}


def _clock(minutes: Floats) -> Integers:
    of_day = minutes.astype(np.int16) % DAY_MINUTES
    return 100 * (of_day // 60) + of_day % 60


def _numeric_predictors(block: Block) -> dict[str, Integers]:
    rng, rows = block.rng, block.rows
    distance = np.clip(rng.lognormal(6.3, 0.75, rows), 30, 4960)
    planned = 40 + distance / 8
    departure = 5 * rng.integers(6 * 12, 22 * 12, rows).astype(np.float64)
    return {
        "Year": rng.integers(1987, 2009, rows, dtype=np.int16),
        "DayofMonth": rng.integers(1, 32, rows, dtype=np.int8),
        "DepTime": _clock(departure + rng.exponential(20, rows) - 10),
        "CRSDepTime": _clock(departure),
        "CRSArrTime": _clock(departure + planned),
        "ElapsedTime": (planned + rng.uniform(-20, 20, rows)).astype(np.int16),
        "Distance": distance.astype(np.int16),
    }


def flights(block: Block) -> pl.DataFrame:
    return _table(block, _numeric_predictors(block))


def flights_in_full(block: Block) -> pl.DataFrame:
    """What is dearest to read and to hold: doubles that no compression shortens, and every factor as text."""
    numeric = {name: own + block.rng.random(block.rows) for name, own in _numeric_predictors(block).items()}
    return _table(block, numeric).with_columns(pl.col("Month", "DayofWeek").cast(pl.String))


def _table(block: Block, numeric: Mapping[str, Integers | Floats]) -> pl.DataFrame:
    codes = {name: factor.codes(block) for name, factor in FACTORS.items()}
    eta = np.full(block.rows, INTERCEPT)
    for name, slope in SLOPES.items():
        eta += slope * numeric[name]
    for name, factor in FACTORS.items():
        eta += factor.effects()[codes[name]]
    labels = {name: factor.labels(codes[name]) for name, factor in FACTORS.items()}
    return pl.DataFrame({"Delayed": logistic_response(block.rng, eta), **numeric, **labels})


def _truth() -> dict[str, float]:
    contrasts = {
        f"{name}[{level}]": float(effect)
        for name, factor in FACTORS.items()
        for level, effect in zip(factor.levels[1:], factor.effects()[1:], strict=True)
    }
    return {"(Intercept)": INTERCEPT} | SLOPES | contrasts


DATASETS = {
    "airline": Dataset("Flight delays on 7 numeric and 5 categorical predictors", 1_000_000, flights, truth=_truth()),
    "airline_doubles": Dataset("The same, with full-precision numbers", 1_000_000, flights_in_full, truth=_truth()),
}
