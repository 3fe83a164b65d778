"""Averages over replications, with their Monte Carlo errors.

Terms of one replication are correlated, so they are averaged first and the error comes from the replications.
"""

import attrs
import numpy as np

from metafw import Floats


@attrs.frozen
class Measured:
    value: float
    error: float

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.error:{spec}}" if np.isfinite(self.error) else f"{self.value:{spec}}"


def _by_replication(values: Floats) -> Floats:
    return np.asarray(values.reshape(len(values), -1).mean(axis=1))


def mean(values: Floats) -> Measured:
    means = _by_replication(values)
    error = means.std(ddof=1) / np.sqrt(len(means)) if len(means) > 1 else np.nan
    return Measured(float(means.mean()), float(error))


def proportion(hits: Floats) -> Measured:
    """The error is at least the Agresti–Coull one for independent trials, which is not zero when all agree."""
    measured, trials = mean(hits), hits.size + 4
    share = (hits.sum() + 2) / trials
    return Measured(measured.value, float(np.fmax(measured.error, np.sqrt(share * (1 - share) / trials))))


def ratio(above: Floats, below: Floats) -> Measured:
    """The ratio of two means from the same replications, with the delta method's error."""
    above, below = _by_replication(above), _by_replication(below)
    value = float(above.mean() / below.mean())
    return Measured(value, mean((above - value * below) / below.mean()).error)


def root(square: Measured) -> Measured:
    value = float(np.sqrt(square.value))
    return Measured(value, square.error / (2 * value))


def rmse(errors: Floats) -> Measured:
    return root(mean(errors**2))


def efficiency(errors: Floats, reference: Floats) -> Measured:
    """The reference's root mean squared error over the method's."""
    return root(ratio(reference**2, errors**2))
