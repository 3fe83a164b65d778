"""What a simulated dataset is, and the draws that several designs share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

# Divides the block size, so that no cluster spans two blocks.
VISITS = 5


@attrs.frozen
class Block:
    """Rows `start` to `start + rows` of a table of `total` rows, with a generator of their own."""

    rng: np.random.Generator
    start: int
    rows: int
    total: int
    seed: int
    settings: Mapping[str, float]


@attrs.frozen
class Dataset:
    """A simulation design: `rows` and `settings` are its defaults, `truth` its coefficients by term."""

    about: str
    rows: int
    draw: Callable[[Block], pl.DataFrame]
    settings: Mapping[str, float] = attrs.field(factory=dict)
    truth: Mapping[str, float] = attrs.field(factory=dict)


def whole_setting(block: Block, name: str, least: int = 1) -> int:
    value = block.settings[name]
    if not (value >= least and float(value).is_integer()):
        raise ValueError(f'setting "{name}" must be a whole number of at least {least}, not {value:g}')
    return int(value)


def fraction_setting(block: Block, name: str) -> float:
    value = block.settings[name]
    if not 0 <= value < 1:
        raise ValueError(f'setting "{name}" must be at least 0 and below 1, not {value:g}')
    return value


def switch_setting(block: Block, name: str) -> bool:
    value = block.settings[name]
    if value not in (0, 1):
        raise ValueError(f'setting "{name}" must be 0 or 1, not {value:g}')
    return bool(value)


def table_rng(block: Block) -> np.random.Generator:
    """A generator that gives every block of a table the same stream, apart from each block's own."""
    return np.random.default_rng(np.random.SeedSequence(block.seed, spawn_key=(1,)))


def row_numbers(block: Block) -> Integers:
    return np.arange(block.start, block.start + block.rows, dtype=np.int64)


def site_numbers(block: Block, cluster_rows: int = 1) -> Integers:
    """Sites 1 to `sites`, in equal consecutive shares of whole clusters."""
    clusters = -(-block.total // cluster_rows)
    return row_numbers(block) // cluster_rows * whole_setting(block, "sites") // clusters + 1


def cluster_columns(block: Block) -> dict[str, Integers]:
    cluster, visit = np.divmod(row_numbers(block), VISITS)
    return {"id": cluster + 1, "visit": visit + 1}


def cluster_count(block: Block) -> int:
    return -(-block.rows // VISITS)


def exchangeable_normals(block: Block, count: int, correlation: float) -> Floats:
    """x_j = sqrt(rho) w + sqrt(1 - rho) z_j. The shape is (count, rows), so each predictor is contiguous."""
    x = block.rng.standard_normal((count, block.rows))
    x *= np.sqrt(1 - correlation)
    x += np.sqrt(correlation) * block.rng.standard_normal(block.rows)
    return x


def autoregressive_normals(rng: np.random.Generator, shape: tuple[int, int], correlation: float | Floats) -> Floats:
    """x_j = rho x_(j-1) + sqrt(1 - rho^2) z_j along the first axis, so that corr(x_i, x_j) = rho^|i - j|."""
    x = rng.standard_normal(shape)
    scale = np.sqrt(1 - correlation**2)
    for j in range(1, len(x)):
        x[j] = correlation * x[j - 1] + scale * x[j]
    return x


def linear_predictor(slopes: Iterable[float], x: Floats) -> Floats:
    """The sum of slope_j x_j; predictors past the last slope have none.

    Summed in order, without BLAS, whose rounding varies with its number of threads.
    """
    eta = np.zeros(x.shape[1])
    for slope, column in zip(slopes, x, strict=False):
        eta += slope * column
    return eta


def expit(eta: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * eta)


def normal_response(rng: np.random.Generator, eta: Floats) -> Floats:
    return eta + rng.standard_normal(len(eta))


def logistic_response(rng: np.random.Generator, eta: Floats) -> Integers:
    return (rng.random(len(eta)) < expit(eta)).astype(np.int8)


def poisson_response(rng: np.random.Generator, eta: Floats) -> Integers:
    return rng.poisson(np.exp(eta))


def categories(rng: np.random.Generator, weights: Iterable[float], count: int) -> Integers:
    """Codes from 0, drawn in proportion to `weights`."""
    cumulative = np.cumsum(list(weights))
    return np.searchsorted(cumulative[:-1] / cumulative[-1], rng.random(count), side="right")


def table(x: Floats, **leading: NDArray[Any]) -> pl.DataFrame:
    """The named columns, then the predictors as x1, x2, ..."""
    return pl.DataFrame(leading | {f"x{j}": column for j, column in enumerate(x, start=1)})


def coefficients(slopes: Iterable[float], intercept: float | None = None) -> dict[str, float]:
    terms = {f"x{j}": float(slope) for j, slope in enumerate(slopes, start=1)}
    return terms if intercept is None else {"(Intercept)": intercept} | terms
