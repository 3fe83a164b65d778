"""The commands of docs/sites.md. The parties of its study are processes."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import yaml
from helpers import ROOT, assert_same_answer
from parties import run_parties

import metafw
from metafw.cli.app import cli

PAGE = (ROOT / "docs" / "sites.md").read_text("utf-8")
STUDY, POOLED, BY_HAND = re.findall(r"```sh\n(.*?)```", PAGE.replace("\\\n", ""), re.DOTALL)

pytestmark = pytest.mark.usefixtures("undrawn")


def commands(block):
    return [shlex.split(line) for line in re.findall(r"^ *metafw (.*?)(?: &)?$", block, re.MULTILINE)]


def here(words):
    assert not cli.main(words, "metafw", standalone_mode=False)


def the_others_pooled(spec):
    """The subgroup without the site that declines it, and the weights from each row's own site's intercept."""
    rows = pl.concat(pl.read_csv(path).with_columns(site=pl.lit(path.stem)) for path in sorted(Path().glob("*.csv")))
    young = {**spec["analyses"]["young"], "where": spec["analyses"]["young"]["where"] + " AND site <> 'west'"}
    changes = {"partitioner": {"kind": "column", "by": "site"}, "analyses": {**spec["analyses"], "young": young}}
    return metafw.run(spec | changes, rows, only=["young", "weighted"])


def test_the_study_agrees_with_the_pooled_run_despite_other_units_and_kills(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *making, north, south, east, west, coordinator = commands(STUDY)
    for words in [*making, *commands(POOLED)]:
        here(words)
    spec = yaml.safe_load(Path(north[1]).read_text())
    assert yaml.safe_load(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1]) == spec
    pooled = {**the_others_pooled(spec), **metafw.load("pooled")}
    pl.read_csv("west.csv").with_columns(pl.col("age") * 12).write_csv("west.csv")
    west += re.search(r"`(--set source.harmonise.*?)`", PAGE)[1].split()

    lines = {"north": north, "south": south, "east": east, "west": west, "coordinator": coordinator}
    assert run_parties(lines, [("south", "reply-south-1.json"), ("coordinator", "request-3.json")]) == [0] * 5

    results = metafw.load("results")
    assert list(results) == ["table1", "curves", "propensity", "main", "young", "weighted"]
    assert metafw.load("at-north").to_json() == results.to_json()
    for name in ("propensity", "main", "young", "weighted"):
        assert (results[name].names, results[name].rows.used) == (pooled[name].names, pooled[name].rows.used)
        assert_same_answer(results[name], pooled[name].estimate, pooled[name].std_error)
    assert results["table1"].tables["table_one"].rows() == pooled["table1"].tables["table_one"].rows()
    curves = [own["curves"].tables["curves"].columns for own in (results, pooled)]
    # The sites send intervals of time, within which the curves are interpolated.
    assert np.all(np.abs(curves[0]["estimate"] - curves[1]["estimate"]) < 0.1 * curves[1]["std_error"])
    assert {name: own.warning_codes for name, own in results.items() if own.warnings} == {"young": ["site-left-out"]}
    assert results["young"].partitions.names == ("east", "north", "south")
    for site in ("south", "west"):
        logged = [json.loads(entry) for entry in Path(f"{site}-sent.jsonl").read_text().splitlines()]
        sent = {path.name: json.loads(path.read_text()) for path in Path("box").glob(f"reply-{site}-*")}
        assert ({entry["name"]: entry["file"] for entry in logged}, len(logged)) == (sent, len(sent))
        assert len(sent) <= 15


def test_the_exchange_by_hand_ends_at_the_pooled_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    *making, mapping, reducing = commands(BY_HAND)
    for words in [["examples", "specs"], *making]:
        here(words)
    number, request = 0, ""
    while not number or Path("by-hand/request.json").exists():
        for site in "ab":
            line = " ".join(mapping).replace("$site", site).replace("$round", str(number))
            here(line.replace("$request", request).split())
        here([own for word in reducing for own in (map(str, Path().glob(word)) if "*" in word else [word])])
        number, request = number + 1, re.search(r'request="(.*)"', BY_HAND)[1]
    pooled = metafw.run("specs/sites.yaml", ["a.csv", "b.csv"])
    assert_same_answer(metafw.load("by-hand"), pooled.estimate, pooled.std_error)
