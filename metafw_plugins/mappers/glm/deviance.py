"""A GLM's deviances and log-likelihoods, from the fit's loss and a few sums that do not depend on θ."""

import math
from typing import Any

import attrs
import numpy as np

from metafw import Evaluation, Fits, Floats, Request, Rounds, Sums, ask, kernels
from metafw.regression import Sample, likelihoods

_log_gamma = np.vectorize(math.lgamma, otypes=[float])
_NULL_ROUNDS = 50
# Of the log of a mean: far from the answer, the observed information is nearly zero.
_LONGEST_STEP = 4.0


def _xlogy(x: Floats, y: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x == 0, 0.0, x * np.log(y))


def unit_deviance(family: str, y: Floats, mean: Any) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        if family == "gaussian":
            return np.asarray((y - mean) ** 2)
        if family == "binomial":
            return 2 * (_xlogy(y, y / mean) + _xlogy(1 - y, (1 - y) / (1 - mean)))
        if family == "poisson":
            return np.asarray(2 * (_xlogy(y, y / mean) - y + mean))
        return np.asarray(2 * (y / mean - 1 - np.log(y / mean)))


def tallied(sample: Sample[Any]) -> tuple[Floats, Floats]:
    """The distinct responses and their weights, so that a gamma function is needed once for each."""
    values, weights, _ = kernels.atoms(sample.y, sample.y, sample.weights)
    return values, weights


def response_notes(family: str, link: str, sample: Sample[Any]) -> Sums:
    """`saturated` is the loss of a perfect fit, and `constant` what the loss leaves out of the log-likelihood."""
    family = "poisson" if family == "negative_binomial" else family
    y, w = tallied(sample) if family in ("binomial", "poisson") else (sample.y, sample.frequencies)
    saturated: Any = 0.0
    constant: Any = 0.0
    if family == "binomial":
        saturated = -w @ (_xlogy(y, y) + _xlogy(1 - y, 1 - y))
        constant = _log_choices(sample) if np.any((y > 0) & (y < 1)) else 0.0
    elif family == "poisson":
        saturated, constant = w @ (y - _xlogy(y, y)), -w @ _log_gamma(y + 1) if np.all(y == np.rint(y)) else np.nan
    elif family == "gamma":
        constant = -w @ np.log(y)
    elif not sample.repeats:
        constant = np.log(w).sum() / 2
    notes = {"response": np.array([w.sum(), saturated, constant])}
    if sample.offset is not None and (family, link) == ("gaussian", "identity"):
        y = y - sample.offset
    elif sample.offset is not None and (family, link) == ("poisson", "log"):
        exposure = np.exp(sample.offset)
        y, w = sample.y / exposure, sample.weighted(exposure)
    elif sample.offset is not None:
        return notes
    mean = np.average(y, weights=w)
    return {**notes, "own mean": np.array([w.sum(), mean, w @ unit_deviance(family, y, mean)])}


def merged_means(family: str, fits: Fits) -> Floats:
    """The deviance about all rows' mean is that within the partitions, about their own, and that between them."""
    weights, means, within = np.array([summary.notes["own mean"] for summary in fits.summaries]).T
    mean, family = np.average(means, weights=weights), "poisson" if family == "negative_binomial" else family
    return np.array([weights.sum(), mean, within.sum() + weights @ unit_deviance(family, means, mean)])


def _log_choices(sample: Sample[Any]) -> float:
    from scipy.special import gammaln

    trials, successes = sample.frequencies, sample.weighted(sample.y)
    if not np.allclose([trials, successes], np.rint([trials, successes]), rtol=0, atol=1e-3):
        return np.nan
    return float(
        np.sum(gammaln(trials + 1) - gammaln(np.rint(successes) + 1) - gammaln(np.rint(trials - successes) + 1))
    )


@attrs.frozen(kw_only=True)
class Response:
    """All rows' sums from `response_notes`."""

    family: str
    weight: float
    saturated: float
    constant: float

    @classmethod
    def of(cls, family: str, fits: Fits) -> "Response | None":
        """None for summaries from version 0.1."""
        if any("response" not in summary.notes for summary in fits.summaries):
            return None
        weight, saturated, constant = np.sum([summary.notes["response"] for summary in fits.summaries], axis=0)
        return cls(family=family, weight=weight, saturated=saturated, constant=constant)

    def deviance(self, at: Evaluation) -> float:
        return max(2 * ((np.nan if at.loss is None else at.loss) - self.saturated), 0.0)

    def null_deviance(self, fits: Fits, *, intercept: bool, nuisance: Sums) -> Rounds[float]:
        """From the summaries, or else by rounds."""
        if intercept and all("own mean" in summary.notes for summary in fits.summaries):
            return float(merged_means(self.family, fits)[2])
        if all("null loss" in summary.notes for summary in fits.summaries):
            return float(2 * (sum(summary.notes["null loss"][0] for summary in fits.summaries) - self.saturated))
        # An exchange between sites is too dear for this.
        return (
            np.nan
            if fits.at_sites
            else self.deviance((yield from null_fit(fits, intercept=intercept, nuisance=nuisance)))
        )

    def log_likelihood(self, deviance: float, n: float) -> float:
        """As in R, a dispersion is taken at the deviance over the number of rows."""
        if self.family in ("binomial", "poisson"):
            return self.constant - self.saturated - deviance / 2
        if not deviance > 0:
            return np.nan
        if self.family == "gaussian":
            return self.constant - n / 2 * (math.log(2 * math.pi * deviance / n) + 1)
        shape = self.weight / deviance
        return self.constant + self.weight * (shape * (math.log(shape) - 1) - math.lgamma(shape) - 0.5)

    def likelihoods(self, deviance: float, null: float, at: Evaluation, rank: int) -> dict[str, float]:
        parameters = rank + (self.family in ("gaussian", "gamma"))
        own, of_null = (self.log_likelihood(one, at.n) for one in (deviance, null))
        return likelihoods(own, of_null, parameters=parameters, n=at.n)


def null_fit(fits: Fits, *, intercept: bool, nuisance: Sums) -> Rounds[Evaluation]:
    """The sums of the model that has only the offset and any intercept."""
    theta, best = np.zeros(len(fits.absorb)), None
    level = np.average([local.start[0] for local in fits.locals], weights=fits.sizes) if intercept else 0.0
    for _ in range(_NULL_ROUNDS):
        at = yield from ask(Request(theta=np.append(level, theta[1:]), basis=fits.basis, nuisance=nuisance))
        if best is not None and not (at.loss or 0.0) <= (best[1].loss or 0.0) + 1e-12 * abs(best[1].loss or 0.0):
            level = (level + best[0]) / 2
            continue
        if not (intercept and at.finite) or at.score[0] ** 2 <= 1e-10 * at.sensitivity[0, 0] * at.dispersion(0):
            return at
        step = at.score[0] / at.sensitivity[0, 0]
        if at.curvature is not None:
            step = np.clip(at.score[0] / at.curvature[0, 0], -_LONGEST_STEP, _LONGEST_STEP)
        best, level = (level, at), level + step
    return attrs.evolve(at, loss=None)
