"""What a model costs when it is written as one row's log-likelihood, beside the built-in one's compiled loop."""

import time
from pathlib import Path

import numpy as np

import metafw
from metafw.regression import Likelihood
from metafw_plugins import GLM

from .common import simulated


@metafw.plugin
class Logistic(Likelihood):
    kind = "logistic_likelihood"

    def log_likelihood(self, rows, eta, extras):
        return rows.y * eta - np.logaddexp(0, eta)


MAPPERS = {"built-in": GLM(family="binomial", response="y"), "likelihood": Logistic(response="y")}


def fitted(mapper, path):
    """The result and the processor time. All the work stays in this process, where it can be counted."""
    start = time.process_time()
    result = metafw.run({"mapper": MAPPERS[mapper], "executor": "serial"}, path)
    return result, time.process_time() - start


class TallLogistic:
    """A CSV file of a million rows and 20 predictors."""

    def setup_cache(self):
        return simulated("logistic", 1_000_000, ".csv", Path())

    def time_built_in(self, path):
        fitted("built-in", path)

    def time_likelihood(self, path):
        fitted("likelihood", path)

    def track_times_the_built_in(self, path):
        """It should stay under 5."""
        built_in, likelihood = (min(fitted(mapper, path)[1] for _ in range(3)) for mapper in MAPPERS)
        return likelihood / built_in

    def track_distance_from_the_built_in(self, path):
        built_in, likelihood = (fitted(mapper, path)[0] for mapper in MAPPERS)
        return float(np.max(np.abs(likelihood.estimate - built_in.estimate) / built_in.std_error))
