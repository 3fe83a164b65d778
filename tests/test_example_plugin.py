"""The example package, installed and used as the tutorial says."""

import json
import os
import re
import shutil
import subprocess
import sys

import polars as pl
import pytest
from helpers import ROOT, SPECS, command

EXAMPLE = ROOT / "docs" / "example-plugin"
PUBLIC = {"metafw", "metafw.errors", "metafw.numerics", "metafw.regression", "metafw.kernels", "metafw_plugins"}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("example") / "project"
    shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("build", "*.egg-info", "__pycache__"))
    return folder


@pytest.fixture(scope="module")
def installed(project):
    """The environment of a process that has the package."""
    target = project.parent / "site"
    offline = ["--no-build-isolation", "--no-index"]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps", *offline]
    subprocess.run([*pip, "--target", target, project], check=True)
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(target), *filter(None, [os.getenv("PYTHONPATH")])])}


def test_the_tutorials_spec_solves_hubers_equations(project, installed, tmp_path):
    flights = pl.read_csv(SPECS / "data" / "flights.csv.gz", null_values="NA").gather_every(10)
    flights.write_csv(data := tmp_path / "flights.csv", null_value="NA")
    done = command("run", project / "huber.yaml", "--data", data, "--format", "json", env=installed)
    assert done.returncode == 0, done.stderr
    theta = {term["term"]: term["estimate"] for term in json.loads(done.stdout)["terms"]}
    x = {
        "(Intercept)": pl.lit(1),
        **{name: pl.col(name) for name in ("dep_delay", "distance")},
        **{f"origin[{name}]": pl.col("origin") == name for name in ("JFK", "LGA")},
    }
    psi = ((pl.col("arr_delay") - sum(theta[name] * x[name] for name in x)) / 15).clip(-1.345, 1.345)
    scores = flights.select(**{name: (psi * x[name]).sum() / (psi * x[name]).pow(2).sum().sqrt() for name in x})
    assert scores.row(0) == pytest.approx([0] * 5, abs=1e-5)


def test_its_own_tests_pass(project, installed):
    line = [sys.executable, "-m", "pytest", "-q", project / "tests"]
    done = subprocess.run(line, cwd=project.parent, env=installed, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "name", ["metafw_example/weibull.py", "metafw_example/huber.py", "huber.yaml", "tests/test_huber.py"]
)
def test_the_tutorial_shows_the_packages_file(name):
    text = (EXAMPLE / name).read_text(encoding="utf-8")
    assert f"\n{text}```" in (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
    assert len(text.splitlines()) < 40


def test_it_imports_only_public_names():
    source = "\n".join(path.read_text(encoding="utf-8") for path in (EXAMPLE / "metafw_example").glob("*.py"))
    modules = set(re.findall(r"^\s*(?:from|import) (metafw(?!_example)\S*)", source, re.MULTILINE))
    assert {"metafw"} <= modules <= PUBLIC


def test_the_manual_shows_the_packages_own_round():
    text = (EXAMPLE / "metafw_example" / "deviation.py").read_text(encoding="utf-8")
    assert f"\n{text}```" in (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
