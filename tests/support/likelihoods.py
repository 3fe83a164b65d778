"""Likelihoods as a third party would write them, and the answers that R gives for them."""

import numpy as np
import polars as pl
from helpers import ROOT
from scipy.special import expit, gammaln, log_ndtr, ndtr

import metafw
from metafw.regression import Likelihood

_FOLDER = ROOT / "tests" / "regression" / "reference" / "likelihoods"
ROWS = pl.read_csv(_FOLDER / "rows.csv", infer_schema_length=None)
_ANSWERS = pl.read_csv(_FOLDER / "answers.csv", infer_schema_length=None)


def in_r(case):
    """The estimates, their standard errors, and the log-likelihoods of the model and of its null model."""
    terms, measures = (_ANSWERS.filter(pl.col("std_error").is_null() == own, case=case) for own in (False, True))
    assert len(terms)
    return terms["estimate"].to_numpy(), terms["std_error"].to_numpy(), measures["estimate"].to_list()


@metafw.plugin
class Tobit(Likelihood):
    kind = "censored_normal"
    extras = ("log(scale)",)

    def log_likelihood(self, rows, eta, extras):
        z = (rows.y - eta) / np.exp(extras[0])
        return np.where(rows.y > 0, -(z**2 + np.log(2 * np.pi)) / 2 - extras[0], log_ndtr(z))

    def mean(self, eta, extras):
        z = eta / np.exp(extras[0])
        return np.exp(extras[0]) * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


@metafw.plugin
class Weibull(Likelihood):
    kind = "censored_weibull"
    extras = ("log(scale)",)
    columns = ("event",)

    event: str = metafw.option("1 for an event.", default="died")

    def log_likelihood(self, rows, eta, extras):
        z = (np.log(rows.y) - eta) / np.exp(extras[0])
        return rows[self.event] * (z - extras[0] - np.log(rows.y)) - np.exp(z)

    def mean(self, eta, extras):
        return np.exp(eta + gammaln(1 + np.exp(extras[0])))


@metafw.plugin
class LogNormal(Weibull):
    kind = "censored_lognormal"

    def log_likelihood(self, rows, eta, extras):
        z = (np.log(rows.y) - eta) / np.exp(extras[0])
        density = -(z**2 + np.log(2 * np.pi)) / 2 - extras[0] - np.log(rows.y)
        return np.where(rows[self.event] == 1, density, log_ndtr(-z))

    def mean(self, eta, extras):
        return np.exp(eta + np.exp(2 * extras[0]) / 2)


@metafw.plugin
class Beta(Likelihood):
    kind = "beta"
    extras = ("log(precision)",)

    def log_likelihood(self, rows, eta, extras):
        a, b = np.exp(extras[0]) * expit(eta), np.exp(extras[0]) * expit(-eta)
        return gammaln(a + b) - gammaln(a) - gammaln(b) + (a - 1) * np.log(rows.y) + (b - 1) * np.log1p(-rows.y)

    def mean(self, eta, extras):
        return expit(eta)


@metafw.plugin
class Student(Likelihood):
    kind = "student"
    extras = ("log(scale)", "log(df)")

    def log_likelihood(self, rows, eta, extras):
        scale, df = np.exp(extras)
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * np.pi) / 2 - extras[0]
        return constant - (df + 1) / 2 * np.log1p(((rows.y - eta) / scale) ** 2 / df)

    def mean(self, eta, extras):
        return eta


@metafw.plugin
class Gamma(Likelihood):
    kind = "shaped_gamma"
    extras = ("log(shape)",)

    def log_likelihood(self, rows, eta, extras):
        shape = np.exp(extras[0])
        return shape * (extras[0] - eta - rows.y * np.exp(-eta)) + (shape - 1) * np.log(rows.y) - gammaln(shape)

    def mean(self, eta, extras):
        return np.exp(eta)


@metafw.plugin
class Inflated(Likelihood):
    kind = "zero_inflated"
    extras = ("logit(zero)",)

    def log_likelihood(self, rows, eta, extras):
        count = rows.y * eta - np.exp(eta) - gammaln(rows.y + 1)
        return np.where(rows.y == 0, np.logaddexp(extras[0], count), count) - np.logaddexp(0, extras[0])

    def mean(self, eta, extras):
        return np.exp(eta) * expit(-extras[0])


@metafw.plugin
class Truncated(Likelihood):
    kind = "zero_truncated"

    def log_likelihood(self, rows, eta, extras):
        return rows.y * eta - np.log(np.expm1(np.exp(eta))) - gammaln(rows.y + 1)


@metafw.plugin
class Logistic(Likelihood):
    kind = "plain_logistic"

    def log_likelihood(self, rows, eta, extras):
        return rows.y * eta - np.logaddexp(0, eta)

    def mean(self, eta, extras):
        return expit(eta)


# By R's case: the class and its response.
CASES = {
    "tobit": (Tobit, "spent"),
    "weibull": (Weibull, "days"),
    "lognormal": (LogNormal, "days"),
    "beta": (Beta, "fraction"),
    "student": (Student, "heavy"),
    "gamma": (Gamma, "cost"),
    "inflated": (Inflated, "visits"),
    "truncated": (Truncated, "nights"),
    "logistic": (Logistic, "flag"),
}


def model(case, **options):
    cls, response = CASES[case]
    return cls(**{"formula": f"{response} ~ x + income + group", **options})
