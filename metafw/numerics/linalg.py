"""Inverses that report rank."""

from functools import cached_property

import attrs
import numpy as np

from metafw.foundation.arrays import Floats, Mask
from metafw.kernels import ordered_pivots

# A column is collinear when the earlier ones leave less than this share of its information.
RANK_TOLERANCE = 1e-11
# From this many terms, products of whole matrices take longer than a look at their structure.
LARGE = 64


@attrs.frozen(eq=False, slots=False)
class Inverse:
    """A generalised inverse of `source`: the inverse over the `kept` terms, and zero elsewhere.

    Of collinear terms the earlier ones are kept, as in R. Those named as `last` count as coming after all others.
    """

    source: Floats
    matrix: Floats
    kept: Mask

    @classmethod
    def of(cls, source: Floats, last: tuple[int, ...] = ()) -> "Inverse":
        scale = _scale(source)
        scaled = source / scale / scale[:, None]
        if len(scaled) >= LARGE and (definite := _definite_inverse(scaled)) is not None:
            return cls(source, definite / scale / scale[:, None], scaled.diagonal() != 0)
        kept = _independent_with(scaled, last) if last else _independent(scaled)
        if kept.all():
            return cls(source, np.linalg.inv(scaled) / scale / scale[:, None], kept)
        matrix, block = np.zeros_like(source), np.ix_(kept, kept)
        # Levels that a small partition lacks leave a regular matrix, for which an SVD would be many times the work.
        only_empty = not (scaled[~kept].any() or scaled[:, ~kept].any())
        matrix[block] = np.linalg.inv(scaled[block]) if only_empty else np.linalg.pinv(scaled[block], rtol=1e-15)
        return cls(source, matrix / scale / scale[:, None], kept)

    @property
    def rank(self) -> int:
        return int(self.kept.sum())

    def covariance(self, dispersion: float, variability: Floats | None = None) -> Floats:
        """φS⁻¹, or the sandwich S⁻¹VS⁻¹ if V is given."""
        return dispersion * self.matrix if variability is None else self.matrix @ variability @ self.matrix.T

    def variances(self, reported: Floats) -> Floats:
        """The size of the diagonal of S⁻¹, for `reported @ θ`."""
        return np.abs(quadratic_forms(reported, self.matrix))

    @cached_property
    def null_space(self) -> Floats:
        """A direction for each term left out, along which the fit does not change."""
        aliased = np.flatnonzero(~self.kept)
        directions = -self.matrix @ self.source[:, aliased]
        directions[aliased, np.arange(len(aliased))] = 1.0
        size = np.abs(directions) * _scale(self.source)[:, None]
        # Rounding noise must be exactly zero, or a column's large centre would magnify it.
        noise = size < 1e-6 * size[aliased, np.arange(len(aliased))]
        return np.where(noise, 0.0, directions)

    def involved(self, reported: Floats) -> Mask:
        """For each of `reported @ θ` and each null direction, whether it moves along it."""
        moved: Mask = np.abs(reported @ self.null_space) > 1e-6 * (np.abs(reported) @ np.abs(self.null_space))
        return moved

    def without_aliased(self, reported: Floats) -> Floats:
        """`reported`, changed to give the equivalent fit in which the terms left out are zero."""
        if self.kept.all():
            return reported
        directions, aliased = reported @ self.null_space, ~self.kept
        return reported - directions @ np.linalg.lstsq(directions[aliased], reported[aliased], rcond=1e-300)[0]


def quadratic_forms(rows: Floats, matrix: Floats) -> Floats:
    """xᵀAx for each row x. Most rows of a large change of basis have one entry, on the diagonal."""
    if len(rows) < LARGE or rows.shape != matrix.shape:
        return np.asarray(np.sum(rows @ matrix * rows, axis=1))
    forms, mixed = rows.diagonal() ** 2 * matrix.diagonal(), (rows != 0).sum(axis=1) > (rows.diagonal() != 0)
    forms[mixed] = np.sum(rows[mixed] @ matrix * rows[mixed], axis=1)
    return forms


def blank(size: int) -> Floats:
    """A square of zeros that takes no memory, and cannot be written to."""
    return np.broadcast_to(0.0, (size, size))


def is_blank(matrix: Floats) -> bool:
    return bool(matrix.size and not matrix.flat[0] and not (any(matrix.strides) and matrix.any()))


def root_of(covariance: Floats) -> Floats:
    """R with RᵀR = covariance, where an empty term counts as zero."""
    covariance = np.nan_to_num(covariance)
    scale = _scale(covariance)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).T * scale * (np.diag(covariance) != 0))


def _scale(source: Floats) -> Floats:
    diagonal = np.abs(np.diag(source))
    return np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _definite_inverse(scaled: Floats) -> Floats | None:
    """By Cholesky, which is quicker. None unless it is symmetric and definite, but for terms that are empty."""
    empty = np.flatnonzero(scaled.diagonal() == 0)
    if scaled[empty].any() or not np.abs(scaled - scaled.T).max() < 1e-14:
        return None
    filled = scaled.copy()
    filled[empty, empty] = 1.0
    try:
        lower = np.asarray(np.linalg.cholesky(filled), float)
    except np.linalg.LinAlgError:
        return None
    if not lower.diagonal().min() ** 2 > 100 * RANK_TOLERANCE:
        return None
    _invert_lower(lower)
    lower[empty, empty] = 0.0
    return np.asarray(lower.T @ lower)


def _invert_lower(lower: Floats) -> None:
    """In place, by halves. NumPy has no triangular solver, and SciPy takes longer to import than most fits to run."""
    if (half := len(lower) // 2) < 16:
        lower[:] = np.tril(np.linalg.inv(lower))
        return
    _invert_lower(lower[:half, :half])
    _invert_lower(lower[half:, half:])
    lower[half:, :half] = -lower[half:, half:] @ (lower[half:, :half] @ lower[:half, :half])


def _independent_with(scaled: Floats, last: tuple[int, ...]) -> Mask:
    order = np.append(np.setdiff1d(np.arange(len(scaled)), last), last)
    return _independent(scaled[np.ix_(order, order)])[np.argsort(order)]


def _independent(scaled: Floats) -> Mask:
    if np.abs(scaled - scaled.T).max(initial=0.0) < 1e-7:
        pivots = ordered_pivots(np.ascontiguousarray(scaled + scaled.T) / 2, RANK_TOLERANCE)
        if pivots.min(initial=0.0) > -1e-3:
            return pivots > RANK_TOLERANCE
    # An estimating function's sensitivity need not be symmetric or definite.
    square = scaled.T @ scaled
    return ordered_pivots(square / _scale(square) / _scale(square)[:, None], 1e-14) > 1e-14
