"""What every regression shares: one design matrix, one Newton solver and one sandwich."""

from metafw.regression.cautions import few_clusters, fractional_weights, not_converged, separation
from metafw.regression.change import Change, reported_shift
from metafw.regression.design import Design
from metafw.regression.estimating import EstimatingFunction, Rows
from metafw.regression.exposure import weighted_rows
from metafw.regression.leverage import UnitMoments
from metafw.regression.likelihood import Likelihood, Observations, likelihoods
from metafw.regression.limit import theta_reached
from metafw.regression.mapper import Regression
from metafw.regression.merging import IfAny, LeftOut, NoteRule, NoteRules
from metafw.regression.newton import Newton, Refusals, Solution
from metafw.regression.pooled import BOUNDARY, estimate_of, first_guess, one_step, pooled_newton, variability_at
from metafw.regression.remarks import joined
from metafw.regression.sample import Sample, gram_of_rows
from metafw.regression.summarising import raw_of
from metafw.regression.terms import INTERCEPT, MOST_TERMS
from metafw.regression.variance import Sandwich
from metafw.regression.views import number_keys
from metafw.regression.weighting import EFFECTIVE, ScoreWeights

__all__ = [
    "BOUNDARY",
    "EFFECTIVE",
    "INTERCEPT",
    "MOST_TERMS",
    "Change",
    "Design",
    "EstimatingFunction",
    "IfAny",
    "LeftOut",
    "Likelihood",
    "Newton",
    "NoteRule",
    "NoteRules",
    "Observations",
    "Refusals",
    "Regression",
    "Rows",
    "Sample",
    "Sandwich",
    "ScoreWeights",
    "Solution",
    "UnitMoments",
    "estimate_of",
    "few_clusters",
    "first_guess",
    "fractional_weights",
    "gram_of_rows",
    "joined",
    "likelihoods",
    "not_converged",
    "number_keys",
    "one_step",
    "pooled_newton",
    "raw_of",
    "reported_shift",
    "separation",
    "theta_reached",
    "variability_at",
    "weighted_rows",
]
