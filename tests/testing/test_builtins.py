"""Every built-in mapper passes the conformance kit."""

from types import MappingProxyType

import polars as pl

import metafw
import metafw_plugins
from metafw.testing import MapperChecks, sample_table
from metafw_plugins import (
    GEE,
    GLM,
    LP,
    Cox,
    Describe,
    Estimates,
    GLMLasso,
    KaplanMeier,
    Mixed,
    Multinomial,
    Ordinal,
    Quantile,
    Validate,
)

PREDICTORS = ("x", "z", "group")
EXPECTED_INFORMATION = MappingProxyType(
    {"sensitivity_matches_derivative": "the sensitivity is the expected information, not the observed"}
)


class TestLP(MapperChecks):
    mapper = LP(response="y", predictors=PREDICTORS, order=3, weights="w")


class TestEstimates(MapperChecks):
    mapper = Estimates(estimate="y", variance="amount")


class TestLeastSquares(MapperChecks):
    mapper = GLM(response="y", predictors=PREDICTORS, weights="w", standardize=True)


class TestClusteredLogistic(MapperChecks):
    mapper = GLM(family="binomial", response="binary", predictors=PREDICTORS, cluster="id")


class TestSurveyLogistic(MapperChecks):
    mapper = GLM(
        family="binomial",
        response="binary",
        predictors=PREDICTORS,
        weights="amount",
        weighting="sampling",
        small_sample=True,
    )


class TestProbit(MapperChecks):
    mapper = GLM(family="binomial", link="probit", response="binary", predictors=PREDICTORS)
    exempt = EXPECTED_INFORMATION


class TestGamma(MapperChecks):
    mapper = GLM(family="gamma", response="amount", predictors=PREDICTORS)


class TestLasso(MapperChecks):
    mapper = GLMLasso(family="poisson", response="count", predictors=PREDICTORS, penalty=0.1)
    exempt = MappingProxyType({"score_is_zero_at_estimate": "debiasing is one Newton step from the lasso"})


class TestCrossValidatedLinearLasso(MapperChecks):
    mapper = GLMLasso(response="y", predictors=PREDICTORS, folds=3)


class TestOrdinal(MapperChecks):
    mapper = Ordinal(response="grade", predictors=PREDICTORS)


class TestLinearGEE(MapperChecks):
    mapper = GEE(response="y", predictors=PREDICTORS, cluster="id", time="visit", correlation="ar1")


class TestPoissonGEE(MapperChecks):
    mapper = GEE(family="poisson", response="count", predictors=PREDICTORS, cluster="id", correlation="exchangeable")
    exempt = EXPECTED_INFORMATION


class TestQuantile(MapperChecks):
    mapper = Quantile(response="y", predictors=PREDICTORS, tau=(0.31, 0.62))


class TestCox(MapperChecks):
    """A partition's own risk sets do not reach across partitions, so their sums add up only over strata."""

    mapper = Cox(
        time="time", event="event", predictors=PREDICTORS, strata=("site",), baseline="partition", ph_test=True
    )
    partitioner = MappingProxyType({"kind": "column", "by": "site"})


class TestCommonBaseline(MapperChecks):
    mapper = Cox(time="time", event="event", predictors=PREDICTORS, baseline="common", ph_test=True, cluster="id")
    exempt = MappingProxyType({"sums_add_up": "its own questions take the place of a request"})


class TestNegativeBinomial(MapperChecks):
    mapper = GLM(family="negative_binomial", response="count", predictors=("z",))
    exempt = EXPECTED_INFORMATION


class TestFirth(MapperChecks):
    mapper = GLM(family="binomial", response="binary", predictors=PREDICTORS, firth=True)
    exempt = MappingProxyType(
        {
            "sensitivity_matches_derivative": "the sensitivity leaves the penalty out",
            "sums_add_up": "hat values need the information of all rows",
        }
    )


class TestNestedFactor(MapperChecks):
    mapper = GLM(family="poisson", response="count", predictors=PREDICTORS, absorb=("id",), cluster="id")


class TestMultinomial(MapperChecks):
    mapper = Multinomial(response="grade", predictors=PREDICTORS, weights="w")


class TestLinearMixed(MapperChecks):
    mapper = Mixed(response="y", predictors=PREDICTORS, group="id")


class TestLogisticMixed(MapperChecks):
    mapper = Mixed(family="binomial", response="binary", predictors=PREDICTORS, group="id")


TABLE = sample_table(300).with_columns(
    p=1 / (1 + (-pl.col("x")).exp()), entry=pl.col("time") // 3, end=pl.col("event") * (1 + pl.col("binary"))
)
SAMPLED = {"weights": "amount", "weighting": "sampling"}


class TestDescribe(MapperChecks):
    mapper, data = Describe(columns=["x", "count", "site"], by="group", **SAMPLED), TABLE


class TestKaplanMeier(MapperChecks):
    mapper, data = KaplanMeier(time="time", event="end", cause=1, entry="entry", by="group", **SAMPLED), TABLE


class TestValidate(MapperChecks):
    mapper, data = Validate(response="binary", prediction="p", cluster="id"), TABLE


def test_no_mapper_is_left_out():
    plugins = [getattr(metafw_plugins, name) for name in dir(metafw_plugins)]
    checked = {type(checks.mapper) for checks in MapperChecks.__subclasses__() if checks.__module__ == __name__}
    assert checked == {cls for cls in plugins if issubclass(cls, metafw.Mapper)}
