"""Where to start on a likelihood of which nothing is known, and whether it is one that can be fitted."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from metafw.errors import InputError, RunError, counted
from metafw.foundation.arrays import Floats
from metafw.numerics.differences import spaced
from metafw.regression.likelihood.rows import Observations, Point, RowModel

# A leap is an extra far from zero, or an η beyond what a logarithm is likely to be. It must gain a unit of
# log-likelihood for each row and this many more, since less can come from a few rows' luck or a shape near its limit.
_PRICE_OF_A_LEAP = 30.0
_FAR = 20.0
# At exactly zero a shape may be undefined, and a mixture's parts are the same.
_PLAIN = 0.1


def starting_point(model: RowModel, rows: Observations, offset: Floats, placed: Callable[[Floats], Floats]) -> Point:
    """`placed` gives the η nearest to a wanted one that the design and the offset can make."""
    count = len(rows.y)
    if (given := model.starting_values(rows.take(slice(None)))) is not None:
        point = Point(model, rows, *_checked(model, given, count, placed))
        if np.isfinite(point.values()).all():
            return point
    # This is 1 in every row, unless the model has no intercept.
    unit, probed = placed(offset + 1) - offset, spaced(count)
    for _ in range(3):
        level, extras = _searched(model, rows.take(probed), offset[probed], unit[probed])
        point = Point(model, rows, offset + level * unit, extras)
        if not len(undefined := np.flatnonzero(~np.isfinite(values := point.values()))):
            return point
        probed = np.union1d(probed, undefined[spaced(len(undefined))])
    raise InputError(
        f"{model.kind}.log_likelihood is {values[undefined[0]]} in {counted(len(undefined), 'row')} of a partition's"
        f" {count:,} at the best start found, as where the response is {rows.y[undefined[0]]:g}. If the model does not"
        " allow such rows, drop them with source.where; otherwise mend it, or give it starting_values"
    )


def check_rows(point: Point) -> None:
    """Two faults that would give a wrong answer and no sign of it."""
    # An extra of zero would hide a factor of exp(extra) that a derivative lacks.
    few = point.take(spaced(len(point.eta)))
    few = Point(few.model, few.rows, few.eta, few.extras + 0.1 * np.sqrt(np.arange(1, len(few.extras) + 1)))
    values, part = few.values(), np.argsort(few.rows.y)[: len(few.eta) // 2 + 1]
    if not np.allclose(few.take(part).values(), values[part], rtol=1e-6, atol=1e-6, equal_nan=True):
        raise RunError(
            f"{point.model.kind}.log_likelihood gives a row another value beside other rows; it must not use their"
            " number, order, mean or anything random"
        )
    if np.isfinite(values).all():
        _check_derivatives(few, values)


def _check_derivatives(point: Point, values: Floats) -> None:
    if (given := point.given()) is None:
        return
    found, names = point.differenced(values), ("η", *point.model.extras)
    scale = np.sqrt((found.gradient**2 + np.abs(found.diagonal) + 1e4 * found.doubt).mean(axis=1))
    faults = [((i,), given.gradient[i] - found.gradient[i]) for i in range(len(names))]
    faults += [(pair, given.hessian[pair] - found.hessian[pair]) for pair in np.ndindex(len(names), len(names))]
    for arguments, gaps in faults:
        if not np.abs(gaps).mean() <= 1e-3 * scale[list(arguments)].prod() + 1e-300:
            raise RunError(
                f"{point.model.kind}.derivatives: the one in {' and '.join(names[i] for i in arguments)} is not that"
                " of log_likelihood; mend it, or remove the method"
            )


def _checked(
    model: RowModel, given: tuple[Floats | float, Floats], count: int, placed: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    try:
        eta, extras = given
        eta, extras = np.broadcast_to(eta, count).astype(float), np.array(extras, float).reshape(len(model.extras))
    except (TypeError, ValueError) as error:
        wanted = f"η, as one number or one for each row, and a list of {counted(len(model.extras), 'extra')}"
        raise RunError(f"{model.kind}.starting_values must return {wanted}") from error
    return placed(eta), extras


@np.errstate(all="ignore")
def _searched(model: RowModel, rows: Observations, offset: Floats, unit: Floats) -> tuple[float, Floats]:
    """The likeliest of the usual links at the response's centre, with extras near zero or of the response's scale."""

    def fit_of(guess: tuple[float, Floats]) -> tuple[float, float]:
        values = Point(model, rows, offset + guess[0] * unit, guess[1]).values()
        finite = np.isfinite(values)
        far, scaled = abs(guess[0]) > _FAR, np.count_nonzero(guess[1] != _PLAIN)
        # In the response's own units, its centre is the better start: steps are capped by the size of θ.
        leaps = scaled - far / 3 if scaled else far
        return finite.sum(), values[finite].sum() - leaps * (len(values) + _PRICE_OF_A_LEAP)

    size, scales = len(model.extras), _scales(rows.y)
    levels = [0.0, *(level - offset.mean() for level in _centres(rows.y))]
    best = max(((level, np.full(size, plain)) for plain in (_PLAIN, 1.0)[: 1 + size] for level in levels), key=fit_of)
    for _ in range(size):
        changed = (np.where(np.arange(size) == j, scale, best[1]) for j in range(size) for scale in scales)
        guesses = [best, *((level, extras) for extras in changed for level in levels)]
        if (best := max(guesses, key=fit_of)) is guesses[0]:
            break
    return best


def _centres(y: Floats) -> Iterator[float]:
    """On the scales of the identity, the log, the logit and the inverse. A rare event's share is kept off zero."""
    mean = y.mean()
    share = (y.sum() + 0.5) / (len(y) + 1) if mean in (0, 1) else mean
    centres = [mean, np.median(y), np.log(share), np.log(share / (1 - share)), 1 / mean]
    return (float(centre) for centre in dict.fromkeys(centres) if np.isfinite(centre))


def _scales(y: Floats) -> list[float]:
    """A spread as it is, and the logarithms of a spread, a variance and their inverses."""
    # Outliers inflate the first, ties empty the second, and a constant has only its size.
    spreads = [y.std(), 1.5 * np.median(np.abs(y - np.median(y))), np.abs(y).mean()]
    spread, *others = [own for own in spreads if own > 1e-12 * spreads[-1]] or [1.0]
    chosen = [spread, *(own for own in others[:1] if own < spread / 10)]
    return [*chosen, *(power * np.log(own) for own, power in itertools.product(chosen, (1, 2, -1, -2)))]
