"""A complete mapper from one function: the estimating function ψ of each row."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Literal

import attrs
import numpy as np

from metafw.contracts.mapper import Layout, Partition
from metafw.contracts.options import option, plugin
from metafw.contracts.summary import Evaluation, Request, Sums
from metafw.errors import RunError
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.numerics.basis import Basis
from metafw.numerics.linalg import Inverse
from metafw.regression.design import Design, build_design
from metafw.regression.mapper import Regression
from metafw.regression.sample import Sample, runs
from metafw.regression.summarising import raw_of

_EPSILON = float(np.finfo(float).eps)
# A sensitivity in the data's units loses the square of a column's centre over its spread to rounding.
_FARTHEST_CENTRE = 1e3
# The share of a differenced sensitivity that may be rounding: for columns about zero, and for any.
_NOISE, _MOST_NOISE = 1e-6, 1e-2


@attrs.frozen(eq=False)
class Rows:
    """Some rows in the data's own units. `x` has a column per term, the intercept and dummies included. Read-only."""

    x: Floats
    y: Floats
    weights: Floats


@plugin
class EstimatingFunction(Regression[Design]):
    """Define `psi`. The solver, the sensitivity, the sandwich and every reducer follow from it."""

    variance: Literal["robust"] = option("An estimating function's variance is always robust.", default="robust")

    @abstractmethod
    def psi(self, rows: Rows, theta: Floats) -> Floats:
        """One row of ψ per row of data, a column per term, unweighted. The estimate makes the columns sum to zero."""

    def sensitivity(self, rows: Rows, theta: Floats) -> Floats | None:
        """−∂/∂θ of the weighted sum of ψ. By default it is found by central differences."""
        return None

    def arrange(self, partition: Partition, clusters: Indices | None) -> Design:
        # ψ is given the data's units, because it need not be unchanged by centring and scaling.
        terms = self.terms(partition.schema)
        return build_design(terms, partition, basis=Basis.raw(len(terms.names)))[0]

    def working_bytes(self, layout: Layout, columns: int) -> int:
        return super().working_bytes(layout, columns) + 8 * columns

    def start(self, sample: Sample[Design]) -> Floats:
        """The guess that comes nearest to solving the equations."""
        with np.errstate(all="ignore"):
            return min(_guesses(sample), key=lambda theta: self._distance(sample, theta))

    def equations(self, sample: Sample[Design], theta: Floats, nuisance: Sums, variability: bool) -> Evaluation:
        raw = raw_of(sample)
        with np.errstate(all="ignore"):
            outer = sample.variability_of(lambda rows: self._psi(_rows(sample, rows), raw @ theta) @ raw)
            score = self._score(sample, theta) + 0 * outer.sum()
            sensitivity = self._given(sample, theta)
            if sensitivity is None:
                sensitivity = self._differenced(sample, theta) if np.isfinite(score).all() else outer * np.nan
            # Not a dispersion of the model: it puts the solver's tolerance on the scale of the standard errors.
            pearson = sample.n * np.trace(outer) / (np.abs(np.diag(sensitivity)).sum() or np.inf)
        return Evaluation(
            n=sample.n, score=score, sensitivity=sensitivity, variability=outer, pearson=pearson, units=sample.units
        )

    def row_factors(self, sample: Sample[Design], theta: Floats, request: Request) -> tuple[list[Floats], list[Floats]]:
        raw = raw_of(sample)
        sizes = np.concatenate([np.abs(self._psi(rows, raw @ theta) @ raw).sum(axis=1) for rows in _blocks(sample)])
        # Residuals with heavy tails are no attack, so it takes a steeper rise than theirs to be refused.
        return [np.sqrt(sizes)], [sizes]

    def _psi(self, rows: Rows, theta: Floats) -> Floats:
        psi = np.asarray(self.psi(rows, theta), float)
        if psi.shape != rows.x.shape:
            raise RunError(f"{self.kind}.psi returned shape {psi.shape}; it must be rows by terms, {rows.x.shape}")
        return psi

    def _score(self, sample: Sample[Design], theta: Floats) -> Floats:
        raw = raw_of(sample)
        return np.asarray(np.sum([rows.weights @ self._psi(rows, raw @ theta) for rows in _blocks(sample)], 0) @ raw)

    def _distance(self, sample: Sample[Design], theta: Floats) -> tuple[bool, float]:
        # A redescending ψ is zero far from the data too, which is no solution.
        silent = self._psi(next(_blocks(sample)), raw_of(sample) @ theta) == 0
        size = float(np.linalg.norm(self._score(sample, theta)))
        return (bool(silent.all(axis=1).mean() > 0.5), size) if np.isfinite(size) else (True, np.inf)

    def _given(self, sample: Sample[Design], theta: Floats) -> Floats | None:
        if _remoteness(sample) > _FARTHEST_CENTRE:
            return None
        raw = raw_of(sample)
        total = np.zeros_like(raw)
        for rows in _blocks(sample):
            if (part := self.sensitivity(rows, raw @ theta)) is None:
                return None
            if np.shape(part) != raw.shape:
                raise RunError(f"{self.kind}.sensitivity returned shape {np.shape(part)}; it must be {raw.shape}")
            total += part
        return np.asarray(raw.T @ total @ raw)

    def _differenced(self, sample: Sample[Design], theta: Floats) -> Floats:
        # A collinear column is differenced along with those that it follows, or noise would hide that it does.
        raw, gram = raw_of(sample), Inverse.of(sample.design.gram(sample.weights))
        point, step, slopes = raw @ theta, self._step(sample, theta), np.zeros_like(raw)
        directions = raw.copy()
        directions[:, ~gram.kept] = raw @ gram.null_space
        for rows in _blocks(sample):
            for term, direction in enumerate(directions.T):
                slopes[:, term] += rows.weights @ self._fall(rows, point, step * direction)
        remoteness = np.abs(sample.basis.centre / sample.basis.scale).max(initial=1.0)
        return _by_term(raw.T @ slopes / step, gram, min(_NOISE * remoteness, _MOST_NOISE))

    def _fall(self, rows: Rows, point: Floats, shift: Floats) -> Floats:
        return self._psi(rows, point - shift / 2) - self._psi(rows, point + shift / 2)

    def _step(self, sample: Sample[Design], theta: Floats) -> float:
        """The geometric mean of the rounding error in θ and the reach: the move that changes ψ by its own size."""
        raw, rows = raw_of(sample), next(_blocks(sample))
        point, direction = raw @ theta, raw @ np.sqrt(np.arange(1.0, len(theta) + 1) / len(theta))
        magnitude = float(np.abs(rows.x).mean(axis=0) @ np.abs(point))
        size, reach = np.linalg.norm(self._psi(rows, point) @ raw), magnitude or 1.0
        for _ in range(12):
            probe = max(1e-3 * reach, 1e3 * _EPSILON * magnitude)
            change = float(np.linalg.norm(self._fall(rows, point, probe * direction) @ raw) / size)
            reach = 1e3 * probe * (1e3 if change == 0 else 1e-3 / change if change < 0.1 else 1e-3)
            if 1e-6 < change < 0.1:
                break
        rounding = _EPSILON * (magnitude + reach * _remoteness(sample))
        return max(1e-6 * reach, float(np.sqrt(rounding * reach)), 1e3 * rounding)


def _by_term(slopes: Floats, gram: Inverse, noise: float) -> Floats:
    """From `slopes` along the kept terms and the null directions. It is as collinear as the columns, if nearly so.

    It need not be: an instrument may vary where its column does not, as in a partition of few rows.
    """
    span, largest = np.eye(len(slopes)), np.abs(slopes).max()
    span[:, ~gram.kept] -= gram.null_space
    kept = slopes * gram.kept
    if np.abs(slopes - kept).max() > _MOST_NOISE * largest:
        return np.asarray(kept @ span + slopes - kept)
    if np.abs(span.T @ kept - kept).max() > noise * largest:
        return np.asarray(kept @ span)
    return np.asarray(span.T @ _symmetric_if_nearly(kept, gram.kept) @ span)


def _symmetric_if_nearly(slopes: Floats, kept: Mask) -> Floats:
    """The noise of differencing, left in one triangle, would make a singular matrix look invertible."""
    slopes, scale = slopes * kept[:, None], np.sqrt(np.abs(np.diag(slopes)))
    nearly = np.all(np.abs(slopes - slopes.T) <= 1e-5 * np.outer(scale, scale))
    return (slopes + slopes.T) / 2 if nearly else slopes


def _remoteness(sample: Sample[Design]) -> float:
    """How many spreads the farthest column lies from zero."""
    varying = sample.basis.spread > 0
    return float(np.max(np.abs(sample.basis.centre / sample.basis.scale), initial=1.0, where=varying))


def _guesses(sample: Sample[Design]) -> Iterator[Floats]:
    """For a ψ on the scale of the response, of a logit, or of a log."""
    yield _median_regression(sample)
    yield np.zeros(sample.design.size)
    if sample.y.min() >= 0 and (mean := np.average(sample.y, weights=sample.weights)) > 0:
        yield _least_squares(sample.design, np.log((sample.y + mean) / 2), sample.frequencies)


def _median_regression(sample: Sample[Design]) -> Floats:
    """Roughly, by reweighting. Outliers can take least squares to where a bounded ψ is flat in every row."""
    weights, spread = sample.frequencies, np.inf
    for _ in range(100):
        theta = _least_squares(sample.design, sample.y, weights)
        residuals = np.abs(sample.y - sample.design.predict(theta))
        spread, previous = float(np.median(residuals)), spread
        if not 0 < spread < 0.99 * previous:
            break
        weights = sample.frequencies / np.maximum(residuals, spread / 10)
    return theta


def _least_squares(design: Design, y: Floats, weights: Floats) -> Floats:
    return Inverse.of(design.gram(weights)).matrix @ design.score(weights * y)


def _rows(sample: Sample[Design], rows: slice) -> Rows:
    y = sample.y[rows]
    arrays = sample.extra.block(rows), y, np.ones(len(y)) if sample.weights is None else sample.weights[rows]
    for array in arrays:
        array.flags.writeable = False
    return Rows(*arrays)


def _blocks(sample: Sample[Design]) -> Iterator[Rows]:
    for part in runs(np.arange(len(sample.y) + 1), sample.design.size):
        yield _rows(sample, slice(part[0], part[-1]))
