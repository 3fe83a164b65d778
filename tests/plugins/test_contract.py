"""The built-in plugins use only what a third party may, and ask a released site only what it knows."""

import ast
import importlib
import inspect
import pkgutil
import textwrap

import pytest
from helpers import REGRESSIONS, assert_same_answer, fit, study

import metafw
import metafw_plugins
import metafw_plugins.mappers
from metafw.regression import Regression

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(metafw_plugins.mappers.__path__, "metafw_plugins.mappers.")
]
CLASSES = [
    cls
    for module in MODULES
    for _, cls in inspect.getmembers(module, inspect.isclass)
    if cls.__module__ == module.__name__
]


def private(names):
    return {name for name in names if name.startswith("_") and not name.endswith("__") and name != "_abc_impl"}


def trespasses(cls):
    """The private names of the core's classes that this one overrides or uses."""
    core = [base for base in cls.__mro__[1:] if base.__module__.partition(".")[0] == "metafw"]
    tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    return private({name for base in core for name in vars(base)}) & {*vars(cls), *used}


def test_no_model_overrides_or_calls_a_private_method_of_the_core():
    assert metafw_plugins.GLM in CLASSES
    assert {cls.__name__: found for cls in CLASSES if (found := trespasses(cls))} == {}


def test_a_model_that_does_is_caught():
    class Prying(metafw_plugins.GLM):
        def _moments(self):
            return self._variance

    assert trespasses(Prying) == {"_moments", "_variance"}


def test_no_helper_reaches_for_one_through_the_model():
    hidden = private(name for base in Regression.__mro__ for name in vars(base))
    for module in MODULES:
        nodes = [node for node in ast.walk(ast.parse(inspect.getsource(module))) if isinstance(node, ast.Attribute)]
        assert not hidden & {node.attr for node in nodes if ast.unparse(node.value) != "self"}, module.__name__


@pytest.mark.parametrize(
    ("name", "commands"), [("firth", {"unadjusted", "inverse information"}), ("quantile", {"taus", "widths"})]
)
def test_a_study_of_the_first_release_goes_on_with_its_own_requests(name, commands, monkeypatch):
    cls = metafw_plugins.GLM if name == "firth" else metafw_plugins.Quantile
    asked, evaluate = set(), cls.evaluate

    def watched(self, data, request):
        asked.update(request.nuisance)
        return evaluate(self, data, request)

    monkeypatch.setattr(cls, "evaluate", watched)
    today = fit(study(400), REGRESSIONS[name], partitioner=2, executor={"kind": "serial"})
    assert not commands & asked

    notes = metafw.Fits.notes
    monkeypatch.setattr(metafw.Fits, "notes", lambda self, key: [] if key == "typed requests" else notes(self, key))
    earlier = fit(study(400), REGRESSIONS[name], partitioner=2, executor={"kind": "serial"})
    assert commands <= asked
    assert earlier.rounds == today.rounds
    assert_same_answer(earlier, today.estimate, today.std_error, within=1e-12)
