"""Code that was written against version 0.1 keeps working."""

import importlib

import attrs
import numpy as np
import pytest
from helpers import REGRESSIONS, fit, study

import metafw
from metafw_plugins import GLM, Quantile


@pytest.mark.parametrize(
    ("old", "name", "new"),
    [
        ("metafw.arrays", "Floats", "metafw"),
        ("metafw.notation", "Notation", "metafw.text"),
        ("metafw.options", "option", "metafw"),
        ("metafw.registry", "hookimpl", "metafw"),
        ("metafw.threads", "prefetched", "metafw.foundation.threads"),
        ("metafw_plugins.mappers.glm", "GLM", "metafw_plugins"),
        ("metafw_plugins.mappers.glm_lasso", "GLMLasso", "metafw_plugins"),
        ("metafw_plugins.mappers.cox", "Cox", "metafw_plugins"),
    ],
)
def test_an_old_path_leads_to_the_same_object(old, name, new):
    assert getattr(importlib.import_module(old), name) is getattr(importlib.import_module(new), name)


@metafw.plugin
class Wrapper(metafw.Mapper):
    """It names its capabilities in `provides`, and overrides the methods that every mapper had."""

    kind = "wrapper"
    provides = frozenset({"information", "evaluate"})
    inner = GLM(response="y", predictors=["x"], variance="robust")
    robust = True

    def needs(self, columns):
        return self.inner.needs(columns)

    def layout(self, schema):
        return self.inner.layout(schema)

    def prepare(self, partition):
        return self.inner.prepare(partition)

    def fit(self, data):
        return self.inner.fit(data)

    def evaluate(self, data, request):
        return self.inner.evaluate(data, request)

    def solve(self, fits, *, tolerance, rounds):
        return self.inner.solve(fits, tolerance=tolerance, rounds=rounds)

    def describe(self, data):
        return {"rows": data.n}

    def remarks(self, fits, estimate):
        return metafw.Remarks(notes=["Wrapped."])


def test_a_mapper_with_capabilities_as_strings():
    result, expected = (fit(study(), mapper, "exact", "site") for mapper in (Wrapper(), Wrapper.inner))
    np.testing.assert_allclose(result.covariance, expected.covariance)
    assert (result.details["rows"], result.notes) == (400, ["Wrapped."])
    with pytest.raises(metafw.InputError, match='"rao_cd" needs variability'):
        fit(study(), Wrapper(), "rao_cd")


def test_a_reducer_with_needs_as_strings():
    @metafw.plugin
    class Solver(metafw.Reducer):
        kind = "solver"
        needs = frozenset({"information", "evaluate"})

        def reduce(self, fits):
            assert (fits.mapper.robust, fits.mapper.smooth, fits.mapper.nuisance(fits.local_total)) == (False, True, {})
            return fits.mapper.solve(fits, tolerance=None, rounds=20)

    mapper = REGRESSIONS["ordinal"]
    np.testing.assert_allclose(fit(study(), mapper, Solver(), 3).estimate, fit(study(), mapper).estimate, atol=1e-6)


@pytest.mark.parametrize("method", ["evaluate", "equations"])
def test_a_subclass_of_quantile_sees_every_round(method):
    def doubled(self, sample, *arguments):
        return getattr(Quantile, method)(self, attrs.evolve(sample, y=2 * sample.y), *arguments)

    cls = metafw.plugin(type("Doubled", (Quantile,), {"kind": "doubled", method: doubled, "__module__": __name__}))
    options = {"response": "y", "predictors": ["x"]}
    result, plain = (fit(study(), own(**options), "exact", 3, executor={"kind": "serial"}) for own in (cls, Quantile))
    np.testing.assert_allclose((result.estimate - 2 * plain.estimate) / plain.std_error, 0, atol=0.1)
