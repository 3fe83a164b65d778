"""Each mapper and reducer on a table in memory: the time, and the error of the answer."""

import numpy as np
import polars as pl

import metafw

from .common import MODELS, error_against_truth, table


class Mappers:
    params = tuple(MODELS)
    param_names = ("mapper",)

    def setup(self, mapper):
        self.dataset, self.mapper = MODELS[mapper]
        self.data = table(self.dataset, 2_000 if mapper == "glm_lasso" else 300_000)

    def time_run(self, mapper):
        metafw.run({"mapper": self.mapper}, self.data)

    def track_error(self, mapper):
        """In standard errors: against the truth, or where the model has none against the undivided answer."""
        result = metafw.run({"mapper": self.mapper}, self.data)
        if mapper not in ("lp", "mixed", "multinomial"):
            return error_against_truth(result, self.dataset)
        return distance(result, metafw.run({"mapper": self.mapper, "partitioner": {"count": 1}}, self.data))


class Summaries:
    """The mappers that put all rows in order, on values that are nearly all distinct."""

    params = ("describe", "kaplan_meier", "validate")
    param_names = ("mapper",)

    def setup(self, mapper):
        self.data = table("survival", 300_000).with_columns(
            arm=pl.col("x1") > 0, time=pl.col("time") + pl.col("x2").tanh() / 2, risk=(1 + pl.col("x3").tanh()) / 2
        )
        options = {
            "describe": {"by": "arm"},
            "kaplan_meier": {"time": "time", "event": "event", "by": "arm"},
            "validate": {"response": "event", "prediction": "risk"},
        }
        self.spec = {"mapper": {"kind": mapper, **options[mapper]}}

    def time_run(self, mapper):
        metafw.run(self.spec, self.data)

    def peakmem_run(self, mapper):
        metafw.run(self.spec, self.data)

    def track_rounds(self, mapper):
        return metafw.run(self.spec, self.data).rounds


class Reducers:
    params = ("fixed_effects", "random_effects", "dlsa", "rao_cd", "exact", "average", "vote")
    param_names = ("reducer",)

    def setup(self, reducer):
        lasso = {"kind": "glm_lasso", "penalty": 0.005} if reducer == "vote" else {}
        self.data = table("logistic", 200_000)
        self.spec = {"mapper": {**MODELS["glm"][1], **lasso}, "reducer": reducer, "partitioner": {"count": 100}}

    def time_run(self, reducer):
        metafw.run(self.spec, self.data)

    def track_distance_from_pooled_fit(self, reducer):
        return distance(metafw.run(self.spec, self.data), metafw.run({"mapper": MODELS["glm"][1]}, self.data))


class Estimates:
    def setup(self):
        self.data = pl.DataFrame({"y": np.random.default_rng(0).normal(size=5_000), "v": np.full(5_000, 0.5)})

    def time_5000_studies(self):
        metafw.run({"mapper": {"kind": "estimates", "estimate": "y", "variance": "v"}}, self.data)


def distance(result, reference):
    return float(np.max(np.abs(result.estimate - reference.estimate) / reference.std_error))
