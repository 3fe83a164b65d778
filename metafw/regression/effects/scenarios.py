"""A partition's rows as they would be with a column set to one value, or moved by a small step."""

import math
from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from metafw import kernels
from metafw.contracts.mapper import Partition
from metafw.contracts.needs import what_if
from metafw.foundation.arrays import Floats, Indices, Mask
from metafw.numerics.basis import Basis
from metafw.regression.design import Design, build_design
from metafw.regression.effects.causes import Cause, Predictive
from metafw.regression.formula.computing import Computed
from metafw.regression.placing import design_basis
from metafw.regression.terms import Terms
from metafw.regression.views import View

# A derivative is a central difference over this many standard deviations of a term.
_STEP = 1e-4
# An infinite slope, such as that of a square root at zero, comes out over this.
_STEEPEST = 1e40


@attrs.frozen(eq=False)
class Scenario:
    """Each row's prediction counts `factor` times. With a factor of NaN, the model says nothing of these rows."""

    design: Design
    offset: Floats
    factor: Floats | float = 1.0

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.design.predict(np.ones(self.design.size)) + self.offset + self.factor).all())


@attrs.frozen(eq=False)
class _Changed(View):
    """The same rows with other values in some columns."""

    other_numbers: Mapping[str, Floats]
    other_codes: Mapping[str, Indices]

    def numbers(self, column: str) -> Floats:
        return self.other_numbers[column] if column in self.other_numbers else self.source.numbers(column)

    def codes(self, column: str) -> Indices:
        return self.other_codes[column] if column in self.other_codes else self.source.codes(column)


@attrs.frozen(eq=False)
class Scenarios:
    """Those of one cause. `basis` is that of all rows, so no step depends on which rows a partition has.

    A cause may be known to be `graded`, which is to have other values than 0 and 1, in other rows.
    """

    mapper: Predictive
    rows: Partition
    cause: Cause
    basis: Basis
    graded: bool = False

    @property
    def binary(self) -> bool:
        return not self.graded and self.cause.is_binary(self.rows)

    def __iter__(self) -> Iterator[Scenario]:
        """All that an answer rests on."""
        yield from () if self.cause.levels else self.steps()
        yield from map(self.at, ("0", "1") if self.binary else self.cause.levels)

    def at(self, value: str) -> Scenario:
        """With the cause at this level or number in every row."""
        cause, rows = self.cause, self.rows
        numbers = {name: np.full(rows.rows, _number(value)) for name in cause.numbers}
        codes = {name: np.full(rows.rows, cause.levels.index(value)) for name in cause.factors}
        known = not any(cause.moves(use.column) for use in self.mapper.shift_uses())
        for name in cause.derived:
            supposed, coded = self._what_if(name, value), name in rows.schema.levels
            # A label may not be the value that the SQL saw, as with "(other)". The rows that have it show that.
            actual, same = rows.codes(name) if coded else rows.numbers(name), self._has(value)
            known &= np.allclose(supposed[same], actual[same], rtol=1e-9, atol=0) and not np.isnan(supposed).any()
            if coded:
                codes[name] = np.nan_to_num(supposed).astype(np.int64)
            else:
                numbers[name] = supposed
        changed = Computed(_Changed(rows, numbers, codes), self.mapper.parsed)
        return Scenario(self._design(changed), self._offset(changed), 1.0 if known else np.nan)

    def steps(self) -> list[Scenario]:
        """Their sum is the derivative. Each term moves along its tangent, so no step leaves a logarithm's range."""
        rows = Computed(self.rows, self.mapper.parsed)
        slopes, offset = self._slopes(rows), self._offset(rows)
        tangent = _Tangent.of(self._design(rows), self._terms, rows, slopes, self._basis)
        drift = slopes.get(self.mapper.offset_column or "", 0.0)
        speed = np.maximum(tangent.speed, np.abs(drift))
        step = _STEP / np.where(speed > 0, speed, 1.0)
        factor = np.where(speed < _STEEPEST, (speed > 0) / (2 * step), np.nan)
        return [Scenario(tangent.moved(way * step), offset + way * step * drift, way * factor) for way in (1, -1)]

    def _slopes(self, rows: Computed) -> dict[str, Floats]:
        """The derivative of each of the model's numbers that has one, by the chain rule."""
        names = {name for block in self._terms.blocks for name in block.numeric} | {self.mapper.offset_column or ""}
        derived = (name for name in self.cause.derived if name in rows.schema.numeric)
        inner = {self.cause.column: np.ones(rows.rows), **{name: self._what_if(name, None) for name in derived}}
        slopes: dict[str, Floats] = {}
        for column, slope in inner.items():
            for name, outer in rows.slopes(column, sorted(names)).items():
                slopes[name] = slopes.get(name, 0.0) + np.where(slope == 0, 0.0, outer * slope)
        return slopes

    def _what_if(self, name: str, value: str | None) -> Floats:
        return self.rows.numbers(what_if(name, self.cause.column, value))

    def _has(self, value: str) -> Mask:
        if self.cause.levels:
            return np.asarray(self.rows.codes(self.cause.factors[0]) == self.cause.levels.index(value))
        return np.asarray(self.rows.numbers(self.cause.numbers[0]) == float(value))

    @property
    def _terms(self) -> Terms:
        return self.mapper.terms(self.rows.schema)

    @property
    def _basis(self) -> Basis:
        return design_basis(self.basis, self._terms, self.rows.layout.terms)

    def _design(self, rows: Partition) -> Design:
        return build_design(self._terms, rows, basis=self._basis)[0]

    def _offset(self, rows: Partition) -> Floats:
        return rows.numbers(self.mapper.offset_column) if self.mapper.offset_column else np.zeros(rows.rows)


def _number(level: str) -> float:
    """For a column that is both a category and a number."""
    try:
        return float({"false": "0", "true": "1"}.get(level.lower(), level))
    except ValueError:
        return np.nan


@attrs.frozen(eq=False)
class _Tangent:
    """How fast a design's `dense` columns change, and the `factors` of its coded ones."""

    design: Design
    dense: Floats
    factors: Floats

    @classmethod
    def of(
        cls, design: Design, terms: Terms, rows: Partition, slopes: Mapping[str, Floats], basis: Basis
    ) -> "_Tangent":
        dense, factors = np.zeros(design.matrix.dense.shape), np.zeros(design.matrix.slots.shape)
        for found, coded in ((dense, False), (factors, True)):
            for position, block in enumerate(block for block in terms.blocks if bool(block.factors) == coded):
                for k in (k for k, name in enumerate(block.numeric) if name in slopes):
                    others = map(rows.numbers, block.numeric[:k] + block.numeric[k + 1 :])
                    found[:, position] += math.prod(others, start=slopes[block.numeric[k]]) / basis.scale[block.start]
        return cls(design, dense, np.where(design.matrix.slots < design.size, factors, 0.0))

    @property
    def speed(self) -> Floats:
        """That of each row's fastest term."""
        dense, coded = (np.abs(own).max(axis=1, initial=0.0) for own in (self.dense, self.factors))
        return np.asarray(np.maximum(dense, coded))

    def moved(self, steps: Floats) -> Design:
        x, steps = self.design.matrix, steps[:, None]
        factors = None if x.factors is None else x.factors + steps * self.factors
        return Design(kernels.Matrix(x.dense + steps * self.dense, x.slots, factors, x.terms), self.design.places)
