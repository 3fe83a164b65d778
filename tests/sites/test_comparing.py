"""Sites whose data differ: the warning of other units or codes, and the report's account of the sites."""

import html
import json
import re

import numpy as np
import polars as pl
import pytest
import yaml
from by_hand import Study, periods
from parties import SITES

import metafw
from metafw.contracts.needs import Needs
from metafw.results.parts import RowCounts
from metafw.results.report.page import render_page
from metafw.sites.comparing import differences
from metafw.sites.profiles import Profiler
from metafw.sites.sketches import Sketch

RANDOM = np.random.default_rng(0)
COX = {"kind": "cox", "formula": "Surv(time, event) ~ x + z"}


def normal(mean, sd):
    return RANDOM.normal(mean, sd, 400)


def drawn(values, shares=None):
    return RANDOM.choice(values, 400, p=shares)


def profile(values):
    numbers, labels = {}, {}
    if values.dtype.kind == "U":
        labels["x"] = dict(zip(*(own.tolist() for own in np.unique(values, return_counts=True)), strict=True))
    else:
        numbers["x"] = Sketch.of(values * 1.0, np.ones(len(values)), 10)
    return Profiler(needs=Needs(uses=()), least=5, numbers=numbers, labels=labels).profiles("x")


def warnings(*columns):
    profiles = dict(zip("abcd", map(profile, columns), strict=False))
    return list(differences(dict.fromkeys(profiles, RowCounts(400, 400)), profiles))


ALTERED = {
    "months": (normal(60, 12), normal(700, 160)),
    "pounds": (normal(78, 15), normal(175, 36)),
    "fahrenheit": (normal(37, 0.7), normal(98.6, 1.3)),
    "years for days": (RANDOM.exponential(900, 400), RANDOM.exponential(2, 400)),
    "999 for unknown": (normal(60, 12), np.append(normal(60, 12)[20:], [999] * 20)),
    "1 and 2": (drawn([0, 1]), drawn([1, 2])),
    "9 for unknown": (drawn([0, 1]), drawn([0, 1, 9], [0.45, 0.45, 0.1])),
    "reversed": (drawn([0, 1], [0.92, 0.08]), drawn([0, 1], [0.08, 0.92])),
    "other labels": (drawn(["f", "m"]), drawn(["female", "male"])),
}
MERELY_DIFFERENT = {
    "children": (normal(60, 15), normal(8, 5)),
    "the elderly": (normal(45, 15), normal(82, 6)),
    "dearer care": (RANDOM.lognormal(7, 1, 400), RANDOM.lognormal(8, 1, 400)),
    "more events": (drawn([0, 1], [0.97, 0.03]), drawn([0, 1], [0.5, 0.5])),
    "women only": (drawn(["f", "m"]), drawn(["f"])),
    "no late stage": (drawn([1, 2, 3, 4]), drawn([1, 2])),
}


@pytest.mark.parametrize(("usual", "odd"), ALTERED.values(), ids=ALTERED)
def test_other_units_or_codes_are_warned_of_at_the_site_that_has_them(usual, odd):
    (warning,) = warnings(usual, odd, usual)
    assert re.match(r'"x" seems to have other [a-z ]+ at site b:', warning)
    assert "from site to site" in warnings(usual, odd)[0]


@pytest.mark.parametrize(("usual", "other"), MERELY_DIFFERENT.values(), ids=MERELY_DIFFERENT)
def test_cohorts_may_differ_by_much_without_a_warning(usual, other):
    assert warnings(usual, other, usual) == []


def test_labels_that_belong_to_one_site_are_no_codes():
    assert warnings(*(drawn([f"{site}{ward}" for ward in range(5)]) for site in "abc")) == []


def test_a_profile_gives_no_small_count():
    sent = profile(np.repeat([0, 1], [397, 3]))
    assert (sent.events, sent.columns["x"].mean, sent.columns["x"].shares) == (None, None, {"0": 0.5})


@pytest.mark.usefixtures("unsaved")
def test_a_site_harmonises_by_itself_and_logs_it(tmp_path):
    rows = periods(900)
    study = Study(tmp_path, COX, rows=rows, strict=True)
    expected, west = study.finish(), rows.filter(site="west")
    west.with_columns(z=pl.col("z") * 12).write_parquet(tmp_path / "west.parquet")
    first = [study.map(site) for site in SITES]
    study.spec["reducer"] = {"kind": "fixed_effects", "check": False}
    assert '"z" seems to have other units or codes at site west' in study.reduce(first).warnings[0]

    study.spec["source"] = {"harmonise": {"z": "z / 12"}}
    first[2] = study.map("west")
    del study.spec["source"]
    result = study.reduce(first)
    assert "sites-differ" not in result.warning_codes
    assert result.partitions.estimate == pytest.approx(expected.partitions.estimate)
    assert "harmonise" not in first[2].read_text()
    assert json.loads((tmp_path / "west.log").read_text().splitlines()[-1])["harmonise"] == {"z": "z / 12"}


@pytest.mark.usefixtures("unsaved")
def test_the_report_lists_the_sites_and_its_spec_gives_the_same_model(tmp_path):
    rows = periods(900)
    result = Study(tmp_path, COX, rows=rows).finish()
    counts = rows.group_by("site").agg(pl.len(), pl.col("event").sum()).sort("site")
    assert result.to_polars("sites").rows() == counts.rows()
    page = render_page(result)
    assert all(words in page for words in ("on 3 sites", "Site by site", "--data east.csv --data north.csv"))
    spec = yaml.safe_load(html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1]))
    again = metafw.run(spec, [tmp_path / f"{site}.parquet" for site in SITES])
    assert again.estimate == pytest.approx(result.estimate, rel=1e-9)
