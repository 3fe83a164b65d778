"""A complete regression from one function: the log-likelihood of each row."""

from metafw.regression.likelihood.measures import likelihoods
from metafw.regression.likelihood.model import Likelihood
from metafw.regression.likelihood.rows import Observations

__all__ = ["Likelihood", "Observations", "likelihoods"]
