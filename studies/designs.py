"""The calibration study's tables: a way of dividing and weighting rows, and a response for each model.

A response is its model's quantile at a uniform draw, which the rows of a cluster partly share. So the marginal model is
exactly true under every design.
"""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import polars as pl
from scipy import special, stats

from metafw import Floats
from studies.runs import BY_SITE, Block

SLOPES = {"x1": 0.5, "x2": -0.3, "x3": 0.0}
REDUCERS = ("exact", "dlsa", "fixed_effects", "random_effects", "rao_cd", "average")
_EXACT = ("exact",)
_RARE = 0.015
_BATCH = 20


@attrs.frozen(kw_only=True)
class Design:
    """`options` are added to the mapper's. In a `rare` design about one row in fifty has an event.

    With `sites`, the partitions are those, and `x1` is higher at some; `site_effect` is what that adds to their
    intercepts. The rows of each of the `waves` share a part too, across the clusters.
    """

    rows: int
    partitions: int
    cluster_size: int = 1
    rare: bool = False
    sites: bool = False
    site_effect: float = 0.0
    waves: int = 0
    options: Block = attrs.field(factory=dict)

    @property
    def partitioner(self) -> Block:
        return BY_SITE if self.sites else {"kind": "random", "count": self.partitions}


DESIGNS = {
    "few partitions": Design(rows=3_000, partitions=4),
    "many partitions": Design(rows=2_000, partitions=30),
    "few clusters": Design(rows=600, partitions=4, cluster_size=25, options={"cluster": "id"}),
    "many clusters": Design(rows=4_000, partitions=4, cluster_size=4, options={"cluster": "id"}),
    "few events": Design(rows=3_000, partitions=8, rare=True),
    "survey": Design(rows=3_000, partitions=4, options={"weights": "w", "weighting": "sampling"}),
}
_OWN_INTERCEPTS = {"specific": "(Intercept)"}
# These are for `exact` alone.
DIFFERENCES = {
    "`specific`, 8 sites": Design(rows=2_000, partitions=8, sites=True, site_effect=0.5, options=_OWN_INTERCEPTS),
    "`specific`, 60 sites": Design(rows=900, partitions=60, sites=True, site_effect=0.5, options=_OWN_INTERCEPTS),
    "confounding sites": Design(rows=2_000, partitions=8, sites=True, site_effect=0.5),
    "sites alike": Design(rows=1_200, partitions=40, sites=True),
    "two-way clusters": Design(
        rows=2_500, partitions=4, cluster_size=50, waves=50, options={"cluster": ["id", "wave"], "small_sample": True}
    ),
}


@attrs.frozen(eq=False)
class Draw:
    """The linear predictor, a uniform number for each row, and a generator for whatever else a response needs."""

    eta: Floats
    u: Floats
    rare: bool
    rng: np.random.Generator

    @property
    def rate(self) -> Floats:
        return np.exp(self.eta) * (_RARE if self.rare else 1.0)

    def shifted(self) -> "Draw":
        """With an intercept for each batch of rows."""
        batches = np.arange(len(self.eta)) // _BATCH
        return attrs.evolve(self, eta=self.eta + 0.7 * self.rng.normal(size=batches[-1] + 1)[batches])


@attrs.frozen(kw_only=True)
class Model:
    """`suits` tells the designs that the mapper can take. The first of its `reducers` gives the pooled answer."""

    mapper: Block
    response: Callable[[Draw], dict[str, Any]]
    suits: Callable[[Design], bool] = lambda design: not design.rare
    truth: Mapping[str, float] = SLOPES
    reducers: tuple[str, ...] = REDUCERS


def table(model: Model, design: Design, seed: int) -> pl.DataFrame:
    """`x2` is 0 or 1. Half the variance of the predictors and of the error is shared within a cluster."""
    rng, ids = np.random.default_rng(seed), np.arange(design.rows) // design.cluster_size
    shared, waves = rng.normal(size=(4, ids[-1] + 1))[:, ids], np.arange(design.rows) % max(design.waves, 1)
    if design.waves:
        shared = (shared + rng.normal(size=(4, design.waves))[:, waves]) / np.sqrt(2)
    x1, x2, x3, error = (shared + rng.normal(size=(4, design.rows))) / np.sqrt(2)
    sites = np.arange(design.rows) * design.partitions // design.rows
    levels = np.linspace(-1, 1, design.partitions)[sites] * design.sites
    x = {"x1": x1 + levels, "x2": (x2 > 0) * 1.0, "x3": x3}
    eta = np.sum([SLOPES[name] * x[name] for name in SLOPES], axis=0) + design.site_effect * levels
    response = model.response(Draw(eta, special.ndtr(error), design.rare, rng))
    others = {"id": ids, "pair": np.arange(design.rows) // 2, "w": rng.lognormal(size=design.rows)}
    others |= {"batch": np.arange(design.rows) // _BATCH, "period": np.arange(design.rows) % 7}
    return pl.DataFrame({**x, **others, "site": sites, "wave": waves, **response})


def _gaussian(draw: Draw) -> dict[str, Any]:
    return {"y": draw.eta + special.ndtri(draw.u)}


def _binary(draw: Draw) -> dict[str, Any]:
    return {"y": (draw.u < draw.rate / (1 + draw.rate)) * 1.0}


def _counts(draw: Draw) -> dict[str, Any]:
    return {"y": stats.poisson.ppf(draw.u, draw.rate)}


def _survival(draw: Draw) -> dict[str, Any]:
    life, follow_up = -np.log(draw.u) / draw.rate, draw.rng.uniform(0, 2, len(draw.u))
    return {"time": np.minimum(life, follow_up), "event": (life <= follow_up) * 1.0}


def _regression(kind: str, **options: Any) -> Block:
    return {"kind": kind, "response": "y", "predictors": list(SLOPES), **options}


def _any(design: Design) -> bool:
    return True


def _unweighted(design: Design) -> bool:
    return "weights" not in design.options


def _plain(design: Design) -> bool:
    return not (design.rare or design.options)


MODELS = {
    "lp": Model(
        mapper={"kind": "lp", "response": "y", "predictors": ["x1", "x3"]},
        response=lambda draw: {"y": special.ndtri(draw.u)},
        suits=_plain,
        truth={"LP1(x1)": 0.0, "LP1(x3)": 0.0},
        reducers=("exact", "fixed_effects", "random_effects", "average"),
    ),
    "estimates": Model(
        mapper={"kind": "estimates", "estimate": "y", "variance": "w"},
        response=lambda draw: {"w": np.exp(draw.eta), "y": 0.5 + np.exp(draw.eta / 2) * special.ndtri(draw.u)},
        suits=_plain,
        truth={"y": 0.5},
        reducers=("fixed_effects", "random_effects", "average"),
    ),
    "gaussian": Model(mapper=_regression("glm"), response=_gaussian),
    "binomial": Model(mapper=_regression("glm", family="binomial"), response=_binary, suits=_any),
    "poisson": Model(
        mapper=_regression("glm", family="poisson"),
        response=_counts,
        suits=_any,
    ),
    "gamma": Model(
        mapper=_regression("glm", family="gamma", link="log"),
        response=lambda draw: {"y": draw.rate * special.gammaincinv(2, draw.u)},
    ),
    "glm_lasso": Model(mapper=_regression("glm_lasso", family="binomial", penalty=0.01), response=_binary, suits=_any),
    "ordinal": Model(
        mapper=_regression("ordinal"), response=lambda draw: {"y": np.digitize(_gaussian(draw)["y"], [-1, 0, 1])}
    ),
    "gee": Model(
        mapper=_regression("gee", family="binomial", cluster="pair", correlation="exchangeable"),
        response=_binary,
        suits=_unweighted,
    ),
    "quantile": Model(mapper=_regression("quantile"), response=_gaussian),
    "negative binomial": Model(
        mapper=_regression("glm", family="negative_binomial"),
        response=lambda draw: {"y": stats.nbinom.ppf(draw.u, 2, 2 / (2 + draw.rate))},
    ),
    "multinomial": Model(
        mapper=_regression("multinomial"),
        response=lambda draw: {"y": np.sum(draw.u > np.outer([1, 2], 1 / (2 + draw.rate)), axis=0)},
        suits=_any,
        truth={f"{name}@2": slope for name, slope in SLOPES.items()},
    ),
    "firth": Model(
        mapper=_regression("glm", family="binomial", firth=True), response=_binary, suits=_unweighted, reducers=_EXACT
    ),
    "absorb, gaussian": Model(
        mapper=_regression("glm", absorb=["batch", "period"]),
        response=lambda draw: _gaussian(draw.shifted()),
        reducers=_EXACT,
    ),
    "absorb, poisson": Model(
        mapper=_regression("glm", family="poisson", absorb=["batch"]),
        response=lambda draw: _counts(draw.shifted()),
        suits=_any,
        reducers=_EXACT,
    ),
    "mixed, gaussian": Model(
        mapper=_regression("mixed", group="batch"),
        response=lambda draw: _gaussian(draw.shifted()),
        suits=_plain,
        reducers=_EXACT,
    ),
    "mixed, binomial": Model(
        mapper=_regression("mixed", family="binomial", group="batch"),
        response=lambda draw: _binary(draw.shifted()),
        suits=lambda design: not design.options,
        reducers=_EXACT,
    ),
    "validate": Model(
        mapper={"kind": "validate", "response": "y", "prediction": "chance"},
        response=lambda draw: {**_binary(draw), "chance": draw.rate / (1 + draw.rate)},
        suits=_any,
        truth={"calibration_intercept": 0.0, "calibration_slope": 1.0},
        reducers=_EXACT,
    ),
    "cox": Model(
        mapper={"kind": "cox", "time": "time", "event": "event", "predictors": list(SLOPES)},
        response=_survival,
        suits=_any,
    ),
}
