import html
import json
import re
import shutil
import subprocess
import warnings

import attrs
import numpy as np
import polars as pl
import pytest
import yaml
from helpers import REGRESSIONS, SPECS, fit, study

import metafw
from metafw.results.report.listings import spec_text, study_spec_text
from metafw.spec.loading import load_spec

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
INSPECTION = """<script>
const all = selector => [...document.querySelectorAll(selector)], box = element => element.getBoundingClientRect();
all("details").forEach(details => details.open = true);
const cut = text => {
  const inner = box(text), outer = box(text.ownerSVGElement);
  return inner.left < outer.left - 1 || inner.right > outer.right + 1 || inner.bottom > outer.bottom + 1
    || inner.top < outer.top - 1;
};
document.body.textContent = JSON.stringify({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  scrolled: all(".scroll").filter(element => element.scrollWidth > element.clientWidth + 1).length,
  cut: all("svg text").filter(cut).map(text => text.textContent),
  active: all("script, img, iframe, link, object, a, [onerror]").length - 1,
  fetched: performance.getEntriesByType("resource").length,
  heading: document.querySelector("h1").textContent,
  labels: all("svg text").map(text => text.textContent),
});
</script>"""


def figures(page):
    return re.findall(r'data-kind="(\w+)"', page)


@pytest.fixture(scope="module")
def hostile_page(hostile):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return hostile.to_html()


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on the PATH")
def test_in_a_browser_names_stay_text_and_nothing_overflows_or_is_fetched(hostile_page, tmp_path):
    # Without its policy the page runs the inspection, and would run any script that a name smuggled in.
    page = tmp_path / "report.html"
    page.write_text(re.sub("<meta http-equiv[^>]*>", "", hostile_page) + INSPECTION, encoding="utf-8")
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--window-size=900,900", "--dump-dom"]
    line = [CHROMIUM, *options, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(line, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert seen.pop("heading").startswith('<script>alert(1)</script> "><img src=x')
    assert {"<script>alert(1)</script>", "価格と予約", r"$\frac{$ costs $5"} <= set(seen.pop("labels"))
    assert seen == {"overflow": 0, "scrolled": 0, "cut": [], "active": 0, "fetched": 0}


def test_names_are_escaped_and_otherwise_unchanged(hostile_page):
    assert not re.search("<script|<img|\x1b|\u202e", hostile_page)
    assert r">\x1b[31mred\u202e</text>" in hostile_page
    assert '>id="a" url(#b) 1.23456</text>' in html.unescape(hostile_page)


def test_ids_are_unique_and_every_reference_is_to_one_of_them(hostile_page):
    tags = "".join(re.findall("<[^>]+>", hostile_page))
    ids = re.findall(' id="([^"]*)"', tags)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:href="|src="|url\()([^")]*)', tags)) == {f"#{name}" for name in ids}


def test_a_regression_shows_only_what_applies(hostile_page):
    assert set(figures(hostile_page)) - {"convergence"} == {"estimates", "forest", "heterogeneity", "confidence"}
    assert "Joint tests" in hostile_page
    assert "Simulated" not in hostile_page


def test_200_terms_in_2000_partitions_stay_small(large):
    page = large.to_html()
    assert figures(page) == ["variables", "shape", "estimates", "forest", "heterogeneity", "confidence", "scores"]
    assert len(page.encode()) < 300_000
    assert all(f"<td>{name}</td>" in page for name in large.names)
    assert "<td>too little data</td><td>1,000</td>" in page


def test_what_describes_only_the_computation_is_folded_away_at_the_end(screening):
    for arbitrary, folded in [(False, []), (True, ["forest", "heterogeneity"])]:
        findings, computation = attrs.evolve(screening, arbitrary=arbitrary).to_html().split("How it was computed")
        assert figures(computation) == [*folded, "confidence", "scores"]
        assert figures(findings)[:2] == ["variables", "shape"]
        assert findings.index("binary is 1 in 5") < findings.index("<svg")


def test_a_regressions_heading_gives_its_formula(logistic):
    assert '<p class="overview">binary ~ x + z + group<br>' in logistic._repr_html_()
    assert fit(study(), {"kind": "glm", "formula": "y ~ x * z"}).summary().splitlines()[1] == "y ~ x * z"


def test_warnings_and_simulation_come_before_the_estimates(logistic):
    text = attrs.evolve(logistic, simulated=True, warnings=["Mind <this>."])._repr_html_()
    assert text.index("Simulated rows") < text.index("Mind &lt;this&gt;.") < text.index("<svg")


def test_voting_has_no_intervals():
    page = fit(study(), REGRESSIONS["glm_lasso"], {"kind": "vote"}, 3).to_html()
    assert "confidence" not in figures(page)
    assert ">votes</th>" in page
    assert "std. error" not in page


def test_a_result_without_any_estimate_still_has_a_page(logistic):
    nothing = {name: column * np.nan for name, column in logistic.columns.items()}
    page = attrs.evolve(logistic, columns=nothing, details={}).to_html()
    assert figures(page) == ["forest"]
    assert page.count("<td>none</td>") == len(logistic.names)


def test_the_page_accounts_for_the_file_and_its_spec_runs_again(tmp_path):
    data = study(200).with_columns(x=pl.when(pl.col("id") > 4).then("x"))
    data.write_csv(tmp_path / "rows.csv", separator=";")
    source = {"path": str(tmp_path / "rows.csv"), "where": "id < 40"}
    mapper = {"kind": "glm", "response": "y", "predictors": ["x"], "intercept": False}
    result = metafw.run({"source": source, "mapper": mapper, "name": "no: 1e-8 \u202e é"}, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "fails the where condition</td><td>40</td><td>20.0%" in page
    assert "missing x</td><td>20</td>" in page
    assert "separator: semicolon" in page
    assert metafw.load(tmp_path).to_html() == page
    (tmp_path / "again.yaml").write_text(html.unescape(re.search("<pre>(.*)</pre>", page, re.DOTALL)[1]), "utf-8")
    assert metafw.run(tmp_path / "again.yaml").to_json() == result.to_json()


def test_the_spec_in_a_report_of_several_analyses_runs_again():
    analyses = {
        "score": {"where": "id < 50", "mapper": {"kind": "glm", "family": "binomial", "formula": "binary ~ half"}},
        "weighted": {"like": "score", "predict": {"p": "score"}, "derive": {"v": "1 / p"}, "mapper": {"weights": "v"}},
    }
    results = metafw.run({"source": {"derive": {"half": "x / 2"}, "where": "z > 11"}, "analyses": analyses}, study(400))
    again = metafw.run(yaml.safe_load(study_spec_text(results, None)), study(400))
    assert [again[name].to_json() for name in analyses] == [results[name].to_json() for name in analyses]


@pytest.mark.parametrize(
    "path",
    [path for path in sorted(SPECS.glob("*.yaml")) if "\nanalyses:" not in path.read_text("utf-8")],
    ids=lambda path: path.stem,
)
def test_the_printed_spec_means_the_same_as_the_original(logistic, path):
    spec = load_spec(path).to_mapping()
    assert load_spec(yaml.safe_load(spec_text(attrs.evolve(logistic, spec=spec)))).to_mapping() == spec
