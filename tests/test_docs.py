"""The commands and code in the README and the manual run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import ROOT, SPECS, command, fit, study

import metafw
from metafw.spec.convert import options_of
from metafw.spec.registry import registry

# The plugins' tutorial and the sites' walk-throughs need more set-up, and have tests of their own.
PAGES = [
    ROOT / "README.md",
    *sorted(
        set((ROOT / "docs").glob("*.md")) - {ROOT / "docs" / f"{name}.md" for name in ("plugins", "sites", "masks")}
    ),
]
SHOWN_WHOLE = {"tutorial.md": "lateness", "papers.md": "cohort", "masks.md": "masked"}
# CI runs the installing commands itself, and the benchmarks and studies take an hour.
NOT_HERE = re.compile(r"pip install|asv|python -m studies")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def examples(page, language):
    """Each block that runs here, and the output that the page shows right under it."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    found = re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [(code, shown) for code, shown in found if not NOT_HERE.search(code)]


def pages_with(language):
    return pytest.mark.parametrize(
        "page",
        [
            pytest.param(page, id=page.name, marks=[pytest.mark.engine] * (page.name == "clusters.md"))
            for page in PAGES
            if examples(page, language)
        ],
    )


def assert_shows(shown, printed):
    """A page may wrap lines, and write ... for what it leaves out."""
    rest = " ".join(printed.split())
    for part in filter(None, (" ".join(part.split()) for part in shown.split("..."))):
        assert part in rest
        rest = rest.partition(part)[2]


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(SPECS, tmp_path / "specs")
    shutil.copy(SPECS / "data/baseball.csv", tmp_path / "data.csv")
    return tmp_path


def run(interpreter, examples, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [*interpreter, "\n".join(code for code, _ in examples)],
        cwd=folder,
        env={**os.environ, "PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    assert_shows("...".join(shown for _, shown in examples), done.stdout)


@pages_with("sh")
def test_commands(page, folder):
    run(["bash", "-ec"], examples(page, "sh"), folder)


@pages_with("python")
def test_code(page, folder):
    if any("dask" in block for block in blocks(page, "python")):
        pytest.importorskip("distributed")
    run([sys.executable, "-c"], examples(page, "python"), folder)


def test_the_translations_from_r_and_stata_are_fitted():
    page = (ROOT / "docs/from-r-and-stata.md").read_text("utf-8")
    models, variances = (
        [yaml.safe_load(f"{{{keys}}}") for keys in re.findall(r"`([^`]+)` \|$", section, re.MULTILINE)]
        for section in page.split("\n## ")[1:3]
    )
    assert (len(models), len(variances)) == (12, 7)
    data = study()
    for mapper in [*models, *(models[0] | variance for variance in variances)]:
        response = {"binomial": "binary", "negative_binomial": "claims"}.get(mapper.get("family"), "grade")
        assert fit(data.with_columns(y=response), mapper).converged


def test_the_reference_spec_runs(folder, monkeypatch):
    monkeypatch.chdir(folder)
    (spec,) = blocks(ROOT / "docs/spec.md", "yaml")
    assert metafw.run(yaml.safe_load(spec)).tests["season"].df == 5


def test_the_readme_shows_the_main_jobs_real_output():
    assert_shows(blocks(ROOT / "README.md", "text")[0], command("run", SPECS / "expedia.yaml").stdout)


@pytest.mark.parametrize(("page", "name"), SHOWN_WHOLE.items())
def test_a_page_shows_the_spec_that_it_runs(page, name):
    assert yaml.safe_load(blocks(ROOT / "docs" / page, "yaml")[0]) == yaml.safe_load(
        (SPECS / f"{name}.yaml").read_text("utf-8")
    )


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in SPECS.glob("*.yaml")} - {"expedia", "sites", *SHOWN_WHOLE.values()})
)
def test_every_example_spec_runs(name):
    spec = yaml.safe_load((SPECS / f"{name}.yaml").read_text("utf-8"))
    if "dataset" in spec["source"]:
        spec["source"]["rows"] = 20_000
        if "count" in spec.get("partitioner", ()):
            spec["partitioner"]["count"] = min(spec["partitioner"]["count"], 10)
    else:
        spec["source"]["path"] = SPECS / spec["source"]["path"]
    if name == "modac":
        spec["source"]["settings"] = {"predictors": 12}
    found = metafw.run(spec)
    for result in (found[own] for own in spec["analyses"]) if "analyses" in spec else [found]:
        assert result.converged
        assert result.simulated == ("dataset" in spec["source"])


def test_the_reference_names_every_plugin_and_option():
    named = set(re.findall(r"`(\w+)`", (ROOT / "docs/spec.md").read_text("utf-8")))
    classes = [cls for kinds in registry().classes.values() for (cls,) in kinds.values()]
    assert {
        name for cls in classes if cls.__module__.startswith("metafw_plugins") for name in (cls.kind, *options_of(cls))
    } <= named


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
