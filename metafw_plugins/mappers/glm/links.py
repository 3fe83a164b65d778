"""The links between a mean μ and a linear predictor η."""

from collections.abc import Callable

import attrs
import numpy as np

from metafw import Floats
from metafw.numerics import distributions


@attrs.frozen
class Link:
    """`slope` is dμ/dη, given η and μ. Where η is `capped`, long steps are unsafe."""

    name: str
    forward: Callable[[float], float]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats, Floats], Floats]
    capped: bool = True


IDENTITY = Link("identity", lambda mean: mean, lambda eta: eta, lambda eta, mean: np.ones(len(eta)), capped=False)
INVERSE = Link("inverse", lambda mean: 1 / (mean or 1.0), np.reciprocal, lambda eta, mean: -(mean**2), capped=False)
LOG = Link("log", lambda mean: np.log(abs(mean) or 1.0), np.exp, lambda eta, mean: mean)
LOGIT = Link(
    "logit",
    lambda mean: np.log(mean / (1 - mean)),
    lambda eta: np.exp(-np.logaddexp(0, -eta)),
    lambda eta, mean: mean * (1 - mean),
)
PROBIT = Link(
    "probit",
    lambda mean: float(distributions.quantile(mean)),
    distributions.cdf,
    lambda eta, mean: distributions.density(eta),
)
CLOGLOG = Link(
    "cloglog",
    lambda mean: np.log(-np.log1p(-mean)),
    lambda eta: -np.expm1(-np.exp(eta)),
    lambda eta, mean: np.exp(eta - np.exp(eta)),
)
LINKS = {link.name: link for link in (IDENTITY, INVERSE, LOG, LOGIT, PROBIT, CLOGLOG)}
