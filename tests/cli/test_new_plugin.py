"""`metafw new-plugin` writes a package that installs, and passes its own tests and benchmark."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

from metafw.cli.app import cli
from metafw.errors import InputError

# Collected beside the package's own tests, which spares a second process.
BENCHMARK = """
from benchmarks.fit import Fit

def test_benchmark():
    (fit := Fit()).setup()
    assert abs(fit.track_slope() - 0.6) < 0.02
"""


def new_plugin(name):
    cli.main(["new-plugin", str(name)], standalone_mode=False)


def test_the_package_installs_and_passes_its_tests(tmp_path):
    new_plugin(project := tmp_path / "metafw-my-tobit")
    offline = ["--no-build-isolation", "--no-index", "--no-deps", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *offline, "-t", tmp_path / "site", project], check=True
    )
    # So that only the installed copy can be imported, and only its entry point can name it.
    for source in ("metafw_my_tobit", "metafw_my_tobit.egg-info"):
        shutil.rmtree(project / source)
    (project / "tests" / "test_benchmark.py").write_text(BENCHMARK)
    path = os.pathsep.join([str(tmp_path / "site"), *filter(None, [os.getenv("PYTHONPATH")])])
    environment = {**os.environ, "PYTHONPATH": path, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=project, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert "17 passed, 2 skipped" in done.stdout


def test_the_manual_shows_the_model_that_is_written(tmp_path):
    new_plugin(tmp_path / "tobit")
    text = (tmp_path / "tobit" / "metafw_tobit" / "model.py").read_text("utf-8")
    assert f"\n{text}```" in (ROOT / "docs" / "plugins.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "message"),
    [("2sls", "cannot name"), ("a b", "cannot name"), ("none", "cannot name"), ("glm", "taken"), ("plugins", "taken")],
)
def test_a_name_that_would_not_work_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        new_plugin(tmp_path / name)
    assert not any(tmp_path.iterdir())


def test_nothing_is_overwritten(tmp_path):
    (folder := tmp_path / "mine").mkdir()
    (folder / "README.md").write_text("mine")
    with pytest.raises(InputError, match="is there already"):
        new_plugin(folder)
    assert (folder / "README.md").read_text() == "mine"
