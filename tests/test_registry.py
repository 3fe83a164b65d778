"""Plugins found through real entry points."""

import json
import os
import subprocess
import sys

import pytest
from helpers import command

import metafw
from metafw.spec.registry import Registry, registry
from metafw_plugins.registration import find_plugins, register_plugins

MEAN = """
import os
import numpy as np
import metafw

@metafw.plugin
class Mean(metafw.Mapper):
    kind = "mean"
    column: str = metafw.option("The column to average.")

    def needs(self, columns):
        return metafw.Needs(uses=(metafw.Use(self.column, "column", "number"),))

    def layout(self, schema):
        return metafw.Layout(terms=("mean", "process"))

    def prepare(self, partition):
        return partition.numbers(self.column)

    def fit(self, data):
        in_worker = float(os.getpid() != self.parent)
        return metafw.Summary(n=len(data), estimate=np.array([data.mean(), in_worker]), variance=np.ones(2))

    def __attrs_post_init__(self):
        object.__setattr__(self, "parent", os.getpid())

@metafw.hookimpl
def register_plugins():
    return [Mean]
"""
MISSING_DEPENDENCY = "import a_library_that_is_absent"


def install(folder, **packages):
    """Write each module with the metadata that pip would, and return an environment that has them."""
    for name, source in packages.items():
        (folder / f"{name}.py").write_text(source)
        (info := folder / f"{name}-1.0.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[metafw]\n{name} = {name}\n")
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), *filter(None, [os.getenv("PYTHONPATH")])])}


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "data.csv").write_text("v\n" + "\n".join(map(str, range(20_000))))
    (path := tmp_path / "spec.yaml").write_text(
        "source: {path: data.csv}\n"
        "mapper: {kind: mean, column: v}\n"
        "partitioner: {kind: blocks, size: 500}\n"
        "executor: {kind: process, workers: 2, memory: 150kB}\n"
    )
    return path


@pytest.fixture
def discover(tmp_path, monkeypatch):
    """A new registry in this process, which leaves the shared one alone."""
    before = set(sys.modules)

    def with_packages(**packages):
        install(tmp_path, **packages)
        monkeypatch.syspath_prepend(tmp_path)
        return registry.__wrapped__()

    yield with_packages
    for name in {path.stem for path in tmp_path.glob("*.py")} - before:
        sys.modules.pop(name, None)


def test_a_third_party_mapper_runs_in_workers_beside_a_broken_plugin(tmp_path, spec):
    done = command("run", spec, "--format", "json", env=install(tmp_path, broken=MISSING_DEPENDENCY, means=MEAN))
    assert done.returncode == 0, done.stderr
    assert [term["estimate"] for term in json.loads(done.stdout)["terms"]] == pytest.approx([9999.5, 1.0])


def test_a_broken_plugin_spares_help_and_shows_its_cause_when_used(tmp_path, spec):
    env = install(tmp_path, means=MISSING_DEPENDENCY + MEAN)
    helped, used = command("--help", env=env), command("run", spec, env=env)
    assert (helped.returncode, used.returncode) == (0, 2)
    assert "Usage" in helped.stdout
    assert "spec.yaml:2" in used.stderr
    assert "means" in used.stderr
    assert "No module named 'a_library_that_is_absent'" in used.stderr
    assert "Traceback" not in used.stderr


def test_two_plugins_with_one_name_are_an_error_naming_both(tmp_path, spec):
    done = command("run", spec, env=install(tmp_path, ours=MEAN, theirs=MEAN))
    assert done.returncode == 2
    assert "ours.Mean" in done.stderr
    assert "theirs.Mean" in done.stderr


def test_a_misspelt_hook_is_reported(tmp_path):
    done = command("plugins", env=install(tmp_path, means=MEAN.replace("register_plugins", "register_plugin")))
    assert "unknown hook 'register_plugin'" in done.stderr
    assert "glm" in done.stdout


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("@metafw.hookimpl", "", "marked with @metafw.hookimpl"),
        ("@metafw.plugin", "", "Mean is not decorated with @metafw.plugin"),
        ('kind = "mean"', "", "Mean has no `kind`"),
        ("[Mean]", "[Mean, int]", "is not a subclass of Source"),
        ("[Mean]", "Mean", "must return a list of classes"),
        ("return [Mean]", "[Mean]", "must return a list of classes"),
        ("def prepare", "def prepared", "Mean does not define prepare"),
        ("import os", "raise SystemExit('no licence')", "no licence"),
    ],
)
def test_an_authors_mistake_is_explained(discover, right, wrong, cause):
    found = discover(means=MEAN.replace(right, wrong))
    with pytest.raises(metafw.InputError, match=cause):
        found.find("mapper", "mean")
    assert found.find("mapper", "glm").kind == "glm"


def test_a_built_in_cannot_be_replaced_silently(discover):
    found = discover(means=MEAN.replace('kind = "mean"', 'kind = "glm"'))
    with pytest.raises(metafw.InputError, match=r"means\.Mean and metafw_plugins\.mappers\.glm\.mapper\.GLM"):
        found.find("mapper", "glm")


def test_one_class_from_two_entry_points_is_no_conflict(discover):
    found = discover(means=MEAN, again="from means import register_plugins")
    assert found.find("mapper", "mean").__module__ == "means"


def test_every_built_in_plugin_is_found_without_importing_the_others():
    assert all(find_plugins(cls.kind) == [cls] for cls in register_plugins())
    code = (
        "import sys, metafw; metafw.run({'mapper': {'kind': 'lp', 'response': 'y'}}, {'x': [1, 3, 2], 'y': [1, 2, 3]})"
    )
    code += "; assert 'metafw_plugins.mappers.cox' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_registry_can_be_made_of_given_classes():
    lp = registry().find("mapper", "lp")
    assert Registry(classes={"mapper": {"lp": [lp]}}, failures={}).find("mapper", "lp") is lp
