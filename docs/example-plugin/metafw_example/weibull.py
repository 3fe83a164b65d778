"""A censored Weibull regression, with the terms of R's survreg."""

import numpy as np
from scipy.special import gamma

import metafw
from metafw.regression import Likelihood


@metafw.plugin
class Weibull(Likelihood):
    """A time to an event, whose logarithm is η plus scale times an extreme-value error."""

    kind = "weibull"
    extras = ("log(scale)",)
    columns = ("event",)

    event: str = metafw.option("A column that is 1 where the event was seen, and 0 where the time is censored.")

    def log_likelihood(self, rows, eta, extras):
        z = (np.log(rows.y) - eta) / np.exp(extras[0])
        return rows[self.event] * (z - extras[0] - np.log(rows.y)) - np.exp(z)

    def mean(self, eta, extras):
        return np.exp(eta) * gamma(1 + np.exp(extras[0]))

    def rules(self):
        yield metafw.Rule((self.outcome,), lambda time: time > 0, "a time must be above zero")
        yield metafw.Rule((self.event,), lambda event: (event == 0) | (event == 1), "an event is 0 or 1")
