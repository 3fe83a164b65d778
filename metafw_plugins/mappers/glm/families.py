"""All that differs between the response's distributions. Their losses, scores and weights are in ext/families.h."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from metafw import Floats, Mask, Role, Rule, kernels
from metafw.regression import Sample
from metafw_plugins.mappers.glm.links import CLOGLOG, IDENTITY, INVERSE, LOG, LOGIT, PROBIT, Link

_log_gamma = np.vectorize(math.lgamma, otypes=[float])
_EDGE = 1e-5


def _xlogy(x: Floats, y: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x == 0, 0.0, x * np.log(y))


@attrs.frozen
class Family(ABC):
    """A distribution with one of its `links`, of which the first is R's default."""

    link: Link

    kernel: ClassVar[str]
    links: ClassVar[tuple[Link, ...]]
    # The variance has a free factor; or else the response is a share of `trials`, or `counts`.
    dispersed: ClassVar[bool] = False
    trials: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    # Whether, with the default link, `firth` and `absorb` apply.
    penalised: ClassVar[bool] = False
    absorbs: ClassVar[bool] = False
    role: ClassVar[Role] = "number"
    # The events and rows that keep a starting mean off the `ends` of its range.
    prior: ClassVar[tuple[float, float]] = (0.0, 0.0)
    ends: ClassVar[tuple[float, ...]] = ()
    ratios: ClassVar[Mapping[Link, str]] = {LOG: "mean ratio"}
    # For each link that can take a mean out of its range: where that ends, and the remedy.
    bounds: ClassVar[Mapping[Link, str]] = {}

    @property
    def canonical(self) -> bool:
        return self.link is self.links[0]

    @property
    def linear(self) -> bool:
        return self.canonical and self.link is IDENTITY

    def rules(self, response: tuple[str], *, quasi: bool, proportions: bool) -> Iterator[Rule]:
        """A `quasi` fit does not take its variance from the likelihood."""
        return iter(())

    def rarer_outcome(self, y: Floats) -> Floats | None:
        return None

    def on_boundary(self, eta: Floats) -> Mask:
        """For a link among the `bounds`."""
        return np.asarray(eta < _EDGE * eta.mean())

    def observed_information(self, score: Floats, expected: Floats) -> Floats:
        """For a site's guard, where the expected one would not show what a request piles on one row."""
        return expected

    def tallied(self, sample: Sample[Any]) -> tuple[Floats, Floats]:
        """Responses and their weights. Discrete ones come once each, which saves gamma functions."""
        if self.dispersed:
            return sample.y, sample.frequencies
        y, w, _ = kernels.atoms(sample.y, sample.y, sample.weights)
        return y, w

    def without_offset(self, sample: Sample[Any], offset: Floats) -> tuple[Floats, Floats] | None:
        """Responses and weights that have the same null deviance with no offset, if there are such."""
        return None

    @abstractmethod
    def unit_deviance(self, y: Floats, mean: Any) -> Floats: ...

    @abstractmethod
    def constants(self, sample: Sample[Any], y: Floats, w: Floats) -> tuple[Any, Any]:
        """From the `tallied` rows: the loss of a perfect fit, and what the loss leaves out of the log-likelihood."""

    def log_likelihood(self, deviance: float, n: float, weight: float) -> float:
        """Less that of the `constants`. As in R, a dispersion is taken at the deviance over the number of rows."""
        return -deviance / 2


class Gaussian(Family):
    kernel, links, role = "gaussian", (IDENTITY, LOG, INVERSE), "any"
    dispersed = absorbs = True

    def without_offset(self, sample: Sample[Any], offset: Floats) -> tuple[Floats, Floats] | None:
        return (sample.y - offset, sample.frequencies) if self.canonical else None

    def unit_deviance(self, y: Floats, mean: Any) -> Floats:
        return np.asarray((y - mean) ** 2)

    def constants(self, sample: Sample[Any], y: Floats, w: Floats) -> tuple[Any, Any]:
        return 0.0, 0.0 if sample.repeats else np.log(w).sum() / 2

    def log_likelihood(self, deviance: float, n: float, weight: float) -> float:
        return -n / 2 * (math.log(2 * math.pi * deviance / n) + 1) if deviance > 0 else np.nan


class Gamma(Family):
    kernel, links, dispersed = "gamma", (INVERSE, LOG, IDENTITY), True

    def rules(self, response: tuple[str], *, quasi: bool, proportions: bool) -> Iterator[Rule]:
        yield Rule(response, lambda y: y > 0, "a gamma response must be above zero")

    def observed_information(self, score: Floats, expected: Floats) -> Floats:
        return score + 1 if self.link is LOG else expected

    def unit_deviance(self, y: Floats, mean: Any) -> Floats:
        return np.asarray(2 * (y / mean - 1 - np.log(y / mean)))

    def constants(self, sample: Sample[Any], y: Floats, w: Floats) -> tuple[Any, Any]:
        return 0.0, -w @ np.log(y)

    def log_likelihood(self, deviance: float, n: float, weight: float) -> float:
        if not deviance > 0:
            return np.nan
        shape = weight / deviance
        return weight * (shape * (math.log(shape) - 1) - math.lgamma(shape) - 0.5)


class Binomial(Family):
    kernel, links, role = "binomial", (LOGIT, PROBIT, CLOGLOG, LOG, IDENTITY), "any"
    trials = penalised = True
    prior, ends = (0.5, 1.0), (0, 1)
    ratios: ClassVar = {LOGIT: "odds ratio", LOG: "risk ratio"}
    bounds: ClassVar = {
        LOG: "1. For risk ratios, use family: poisson with variance: robust",
        IDENTITY: "0 or 1. For risk differences, use family: gaussian with variance: robust",
    }

    def rules(self, response: tuple[str], *, quasi: bool, proportions: bool) -> Iterator[Rule]:
        if proportions:
            yield Rule(response, lambda y: (y >= 0) & (y <= 1), "a binomial response must lie between 0 and 1")
        else:
            remedy = "list a two-valued column under categorical, or give proportions their trials as weights"
            yield Rule(response, lambda y: (y == 0) | (y == 1), f"a binomial response must be 0 or 1; {remedy}")

    def rarer_outcome(self, y: Floats) -> Floats:
        return np.ceil(y if y.mean() < 0.5 else 1 - y)

    def on_boundary(self, eta: Floats) -> Mask:
        return eta > -_EDGE if self.link is LOG else super().on_boundary(eta) | (eta > 1 - _EDGE)

    def unit_deviance(self, y: Floats, mean: Any) -> Floats:
        return 2 * (_xlogy(y, y / mean) + _xlogy(1 - y, (1 - y) / (1 - mean)))

    def constants(self, sample: Sample[Any], y: Floats, w: Floats) -> tuple[Any, Any]:
        return -w @ (_xlogy(y, y) + _xlogy(1 - y, 1 - y)), _log_choices(sample) if np.any((y > 0) & (y < 1)) else 0.0


def _log_choices(sample: Sample[Any]) -> float:
    from scipy.special import gammaln

    trials, events = sample.frequencies, sample.weighted(sample.y)
    if not np.allclose([trials, events], np.rint([trials, events]), rtol=0, atol=1e-3):
        return np.nan
    return float(np.sum(gammaln(trials + 1) - gammaln(np.rint(events) + 1) - gammaln(np.rint(trials - events) + 1)))


class CountFamily(Family):
    kernel, counts = "poisson", True
    prior, ends = (0.5, 0.0), (0,)
    ratios: ClassVar = {LOG: "rate ratio"}

    def rarer_outcome(self, y: Floats) -> Floats:
        return np.sign(y)

    def without_offset(self, sample: Sample[Any], offset: Floats) -> tuple[Floats, Floats] | None:
        return (sample.y / (exposure := np.exp(offset)), sample.weighted(exposure)) if self.canonical else None

    def unit_deviance(self, y: Floats, mean: Any) -> Floats:
        return np.asarray(2 * (_xlogy(y, y / mean) - y + mean))

    def constants(self, sample: Sample[Any], y: Floats, w: Floats) -> tuple[Any, Any]:
        return w @ (y - _xlogy(y, y)), -w @ _log_gamma(y + 1) if np.all(y == np.rint(y)) else np.nan


class Poisson(CountFamily):
    links = (LOG, IDENTITY)
    penalised = absorbs = True
    bounds: ClassVar = {IDENTITY: "0. Use the log link, or family: gaussian with variance: robust"}

    def rules(self, response: tuple[str], *, quasi: bool, proportions: bool) -> Iterator[Rule]:
        yield Rule(response, lambda y: y >= 0, "a poisson response cannot be negative")
        if not quasi:
            remedy = "for rates use the count with an offset, or set variance: robust"
            yield Rule(response, lambda y: y == np.rint(y), f"a poisson response must be a whole number; {remedy}")


class NegativeBinomial(CountFamily):
    """Its head start and its constants are those of Poisson counts, which have the same means."""

    links = (LOG,)

    def rules(self, response: tuple[str], *, quasi: bool, proportions: bool) -> Iterator[Rule]:
        problem = "a negative binomial response must be a whole number from 0 up"
        yield Rule(
            response, lambda y: (y >= 0) & (y == np.rint(y)), f"{problem}; for rates use the count with an offset"
        )


FAMILIES: Mapping[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
}
