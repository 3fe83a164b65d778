"""What a likelihood's author writes, and the guarded calls to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from metafw.errors import RunError, quoted
from metafw.foundation.arrays import Floats
from metafw.numerics.differences import Chosen, Derivatives, blocks, derivatives_of, gradient_of, spaced

Columns: TypeAlias = Mapping[str, Floats]

_WIDE = 100.0


@attrs.frozen(eq=False)
class Observations:
    """Some rows: `y` is the response, and `rows[name]` one of the model's further `columns`. Read-only."""

    y: Floats
    _columns: Columns

    def __getitem__(self, column: str) -> Floats:
        if column not in self._columns:
            raise RunError(f"the rows have no {quoted(column)}; list the option that names it in the class's `columns`")
        return self._columns[column]

    def take(self, rows: Chosen) -> "Observations":
        return Observations(_locked(self.y[rows]), {name: _locked(own[rows]) for name, own in self._columns.items()})


class RowModel(ABC):
    """A row's distribution, given its linear predictor η and the `extras`, which are the same in all rows.

    The extras may take any value, so a scale is fitted as its logarithm. `columns` lists the options that name further
    numeric columns, such as a censoring flag.
    """

    kind: ClassVar[str]
    extras: ClassVar[tuple[str, ...]] = ()
    columns: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def log_likelihood(self, rows: Observations, eta: Floats, extras: Floats) -> Floats:
        """One value for each row, unweighted. `eta` includes the offset."""

    def mean(self, eta: Floats, extras: Floats) -> Floats:
        """The expected response. Without it, effects and predictions on the response's scale are refused."""
        raise NotImplementedError

    def derivatives(self, rows: Observations, eta: Floats, extras: Floats) -> tuple[Any, Any] | None:
        """Each row's gradient and Hessian in (η, *extras), as a list and a list of lists. By default, differences."""
        return None

    def starting_values(self, rows: Observations) -> tuple[Floats | float, Any] | None:
        """A rough η, for each row or for all, and the extras. By default they are searched for."""
        return None


@attrs.frozen(eq=False)
class Point:
    """A model's rows at one η and one value of the extras."""

    model: RowModel
    rows: Observations
    eta: Floats
    extras: Floats

    def take(self, rows: Chosen) -> "Point":
        return Point(self.model, self.rows.take(rows), self.eta[rows], self.extras)

    @np.errstate(all="ignore")
    def values(self) -> Floats:
        still = np.zeros(1 + len(self.extras))
        return np.concatenate([self._moved(rows)(still) for rows in blocks(len(self.eta))])

    def derivatives(self, values: Floats) -> Derivatives:
        return self.given() or self.differenced(values)

    def differenced(self, values: Floats) -> Derivatives:
        """An η that is a rate or a mean may span powers of ten, and then each row needs a step in proportion."""
        low, high = sorted(np.abs([self.eta.min(), self.eta.max()]))
        if high > _WIDE * low and self.eta.min() * self.eta.max() > 0:
            few, theirs = self.take(probed := spaced(len(values))), values[probed]
            if few._in_proportion(theirs).roughness < few._alike(theirs).roughness / 10:
                return self._in_proportion(values)
        return self._alike(values)

    def _alike(self, values: Floats) -> Derivatives:
        return derivatives_of(self._moved, values, 1 + len(self.extras))

    def _in_proportion(self, values: Floats) -> Derivatives:
        units = np.ones((1 + len(self.extras), len(values)))
        units[0] = 2.0 ** np.frexp(self.eta)[1]
        return derivatives_of(lambda rows: self._moved(rows, units[0, rows]), values, len(units)).per(units)

    @np.errstate(all="ignore")
    def given(self) -> Derivatives | None:
        size, rows = 1 + len(self.extras), self.rows.take(slice(None))
        if (given := self.model.derivatives(rows, self.eta.copy(), self.extras.copy())) is None:
            return None
        found = Derivatives.empty(size, len(self.eta))
        try:
            for i, (first, seconds) in zip(range(size), zip(*given, strict=True), strict=True):
                found.gradient[i], found.doubt[i] = first, 0.0
                for j, second in zip(range(size), seconds, strict=True):
                    found.hessian[i, j] = second
        except (TypeError, ValueError) as error:
            raise RunError(
                f"{self.model.kind}.derivatives must return a list of {size} first derivatives and {size} lists of"
                f" {size} second ones, in η and then the extras; each is a number or has a value for each row"
            ) from error
        return found

    def _moved(self, rows: Chosen, unit: Floats | float = 1.0) -> Callable[[Floats], Floats]:
        taken, eta = self.rows.take(rows), self.eta[rows]
        return lambda move: _called(self.model, "log_likelihood", taken, eta + unit * move[0], self.extras + move[1:])


@np.errstate(all="ignore")
def means(model: RowModel, eta: Floats, extras: Floats) -> Floats:
    return _called(model, "mean", eta.copy(), extras.copy())


def mean_gradient(model: RowModel, eta: Floats, extras: Floats) -> Floats:
    """In η and each of the extras, by rows."""

    def moved(rows: Chosen) -> Callable[[Floats], Floats]:
        return lambda move: _called(model, "mean", eta[rows] + move[0], extras + move[1:])

    return gradient_of(moved, means(model, eta, extras), 1 + len(extras))


def _called(model: RowModel, method: str, *arguments: Any) -> Floats:
    """The last two arguments are η and the extras."""
    shape = arguments[-2].shape
    try:
        returned = getattr(model, method)(*arguments)
    except ArithmeticError:
        # The math module raises where NumPy gives an infinity, as at a solver's trial point.
        return np.full(shape, np.nan)
    if np.shape(returned) != shape:
        found = "nothing" if returned is None else f"shape {np.shape(returned)}"
        raise RunError(f"{model.kind}.{method} returned {found}; it must give one value for each row, shape {shape}")
    return np.asarray(returned, float)


def _locked(values: Floats) -> Floats:
    values.flags.writeable = False
    return values
