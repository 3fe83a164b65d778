"""Each check catches the fault that it is for."""

import subprocess
import sys
from types import MappingProxyType
from unittest import SkipTest

import attrs
import numpy as np
import polars as pl
import pytest
from likelihoods import ROWS, Inflated, Weibull
from scipy.special import expit

import metafw
from metafw.regression import EstimatingFunction
from metafw.testing import MapperChecks, sample_table
from metafw_plugins import GLM, LP, Cox

MODEL = {"response": "y", "predictors": ["x", "z", "group"]}
CHECKS = [name for name in vars(MapperChecks) if name.startswith("test_")]


@metafw.plugin
class HoldsALambda(GLM):
    def fit(self, data):
        return attrs.evolve(super().fit(data), notes={"link": lambda eta: eta})


@metafw.plugin
class CentresInPlace(GLM):
    def response_of(self, partition):
        y = partition.numbers("y")
        y -= y.mean()
        return y


@metafw.plugin
class Unseeded(GLM):
    def response_of(self, partition):
        return partition.numbers("y") + np.random.default_rng().normal(0, 1e-3, partition.rows)


@metafw.plugin
class SortsTheResponseAlone(GLM):
    def response_of(self, partition):
        return np.sort(partition.numbers("y"))


@metafw.plugin
class Shrinks(GLM):
    def fit(self, data):
        summary = super().fit(data)
        return attrs.evolve(summary, estimate=0.99 * summary.estimate)


@metafw.plugin
class OverstatesSensitivity(GLM):
    def equations(self, sample, theta, nuisance, variability):
        at = super().equations(sample, theta, nuisance, variability)
        return attrs.evolve(at, sensitivity=1.01 * at.sensitivity)


@metafw.plugin
class ReportsErrorsAsVariances(GLM):
    def fit(self, data):
        summary = super().fit(data)
        return attrs.evolve(summary, variance=np.sqrt(summary.variance))


@metafw.plugin
class GivesMeans(GLM):
    def equations(self, sample, theta, nuisance, variability):
        at = super().equations(sample, theta, nuisance, variability)
        return attrs.evolve(at, score=at.score / at.n, sensitivity=at.sensitivity / at.n)


@attrs.frozen
class Mean:
    value: int

    def __add__(self, other):
        return Mean((self.value + other.value) / 2)


@attrs.frozen
class Averaged(metafw.Question[Mean]):
    def answer(self, mapper, data) -> Mean:
        return Mean(data.y.mean())


@metafw.plugin
class AveragesMeansAsWholeNumbers(GLM):
    questions = (Averaged,)

    def solve(self, fits, **options):
        yield Averaged()
        return (yield from super().solve(fits, **options))


@metafw.plugin
class TellsTheGreatest(GLM):
    reveals = MappingProxyType({"top": metafw.Over("rows", "the response's range")})

    def notes_on(self, sample):
        return {**super().notes_on(sample), "top": sample.y.max(keepdims=True)}


@metafw.plugin
class Ridged(EstimatingFunction):
    kind = "ridged"

    def psi(self, rows, theta):
        return rows.x * (rows.y - rows.x @ theta)[:, None] - 0.1 * theta


@metafw.plugin
class CentresEachPartition(GLM):
    def response_of(self, partition):
        return partition.numbers("y") - partition.numbers("y").mean()


@metafw.plugin
class PredictsExponentials(GLM):
    """It inherits the effects of the identity link."""

    def predicted(self, design, estimate, offset, scale):
        eta = design.predict(estimate) + offset
        return eta if scale == "link" else np.exp(3 * eta)


@metafw.plugin
class PredictsWholeNumbers(GLM):
    def predicted(self, design, estimate, offset, scale):
        return np.rint((design.predict(estimate) + offset) / 4)


@metafw.plugin
class TrustsALoneFit(GLM):
    def solve(self, fits, *, tolerance, rounds):
        return super().solve(fits, tolerance=tolerance, rounds=1 if len(fits.names) == 1 else rounds)


BROKEN = {
    "test_totals_give_the_pooled_answer": (TrustsALoneFit, "from totals"),
    "test_ignores_units": (Ridged, "with x, z in other units, the change in its z statistic"),
    "test_ignores_partitioning": (CentresEachPartition, "from several partitions"),
    "test_predicts_on_the_response_scale": (PredictsExponentials, "must undo the link"),
    "test_effects_match_predictions": (PredictsExponentials, 'effect of "x" is .*, but the mean prediction changes'),
    "test_intervals_have_width": (PredictsWholeNumbers, "no width"),
    "test_answers_merge": (AveragesMeansAsWholeNumbers, "Averaged: merged in order, .* at answer.value"),
    "test_questions_travel": (AveragesMeansAsWholeNumbers, "Mean.value changes on its way"),
    "test_declares_its_rows": (TellsTheGreatest, 'notes."top".* over "rows", but holds one row.s y'),
    "test_pickles": (HoldsALambda, "the summary does not pickle"),
    "test_leaves_input_alone": (CentresInPlace, "wrote to the partition's y"),
    "test_is_repeatable": (Unseeded, "a second fit"),
    "test_ignores_row_order": (SortsTheResponseAlone, "shuffled rows"),
    "test_score_is_zero_at_estimate": (Shrinks, "the score's root"),
    "test_sensitivity_matches_derivative": (OverstatesSensitivity, "between the sensitivity and"),
    "test_one_partition_equals_whole": (ReportsErrorsAsVariances, "exact on one partition"),
    "test_sums_add_up": (GivesMeans, "the summed score"),
}


def checks_of(mapper, **attributes):
    return type("Checks", (MapperChecks,), {"mapper": mapper, **attributes})()


@pytest.mark.parametrize("check", CHECKS)
def test_a_broken_mapper_fails(check):
    mapper, message = BROKEN[check]
    with pytest.raises(AssertionError, match=message):
        getattr(checks_of(mapper(**MODEL)), check)()


@metafw.plugin
class QuasiBeta(EstimatingFunction):
    """Its predictions are the default ones, which are logits."""

    kind = "quasi_beta"

    def psi(self, rows, theta):
        return rows.x * (rows.y - expit(rows.x @ theta))[:, None]


@metafw.plugin
class ForgetsTheZeros(Inflated):
    def mean(self, eta, extras):
        return np.exp(eta)


@metafw.plugin
class PredictsLogDays(Weibull):
    def mean(self, eta, extras):
        return eta


@metafw.plugin
class PredictsInOtherUnits(GLM):
    def predicted(self, design, estimate, offset, scale):
        return super().predicted(design, estimate, offset, scale) / 10


@metafw.plugin
class ForgetsTheOffset(GLM):
    def predicted(self, design, estimate, offset, scale):
        return design.predict(estimate)


@pytest.mark.parametrize(
    ("mapper", "message"),
    [
        (QuasiBeta(formula="fraction ~ x"), "of the predictions lie outside the response's range"),
        (PredictsInOtherUnits(formula="heavy ~ x"), "rises by 10 for each unit of its prediction"),
        (ForgetsTheZeros(formula="visits ~ x"), "`mean` averages"),
        (PredictsLogDays(formula="days ~ x"), "must undo the link"),
        (ForgetsTheOffset(formula="heavy ~ x + offset(shift)"), "leave the offset out"),
    ],
)
def test_predictions_that_are_off_the_scale_in_other_ways(mapper, message):
    with pytest.raises(AssertionError, match=message):
        checks_of(mapper, data=ROWS).test_predicts_on_the_response_scale()


@metafw.plugin
class NotesAnOutlier(GLM):
    reveals = MappingProxyType({"outlier": metafw.Over("no row", "whether any response is extreme")})

    def notes_on(self, sample):
        return {**super().notes_on(sample), **({"outlier": np.ones(1)} if sample.y.max() > 99 else {})}


def test_a_note_that_only_some_partitions_have_cannot_be_masked():
    data = sample_table(90).with_columns(y=pl.when(pl.int_range(90) > 0).then("y").otherwise(100))
    with pytest.raises(AssertionError, match=r"SumNotes differ in the form of .*sums"):
        checks_of(NotesAnOutlier(**MODEL), data=data).test_totals_give_the_pooled_answer()


def test_cox_sums_do_not_add_up_over_random_partitions():
    with pytest.raises(AssertionError, match="`loss` is"):
        checks_of(Cox(time="time", event="event", predictors=["x"])).test_sums_add_up()


def test_one_partition_cannot_show_that_sums_add_up():
    with pytest.raises(AssertionError, match="two or more"):
        checks_of(GLM(**MODEL), partitioner={"count": 1}).test_sums_add_up()


def test_a_mapper_with_no_answer_does_not_pass_by_default():
    checks = checks_of(LP(**MODEL), data=sample_table().with_columns(y=pl.lit(1.0)))
    with pytest.raises(AssertionError, match="no term has an estimate"):
        checks.test_ignores_row_order()


@pytest.mark.parametrize("check", CHECKS)
def test_an_exemption_skips_with_its_reason(check):
    with pytest.raises(SkipTest, match="by design"):
        getattr(checks_of(GLM(**MODEL), exempt={check.removeprefix("test_"): "by design"}), check)()


@pytest.mark.parametrize(("exempt", "message"), [({"pickle": "x"}, 'mean "pickles"'), ({"pickles": " "}, "the reason")])
def test_an_exemption_needs_a_real_check_and_a_reason(exempt, message):
    with pytest.raises(TypeError, match=message):
        checks_of(GLM(**MODEL), exempt=exempt)


def test_a_run_does_not_import_the_kit():
    script = (
        "import sys, metafw; metafw.run({'mapper': {'kind': 'lp', 'response': 'y'}}, {'x': [1, 2, 3], 'y': [1, 3, 2]});"
        "print({'metafw.testing', 'pytest'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
