"""The commands of docs/masks.md. Each party is a process with its own key, and some are killed on the way."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
from helpers import ROOT, assert_same_answer
from parties import run_parties

import metafw
from metafw.cli.app import cli

MAKING, KEYS, RUNNING = re.search(r"```sh\n(.*?)```", (ROOT / "docs/masks.md").read_text("utf-8"), re.DOTALL)[1].split(
    "\n\n"
)
SITES = re.search(r"for site in (.*); do", RUNNING)[1].split()


def commands(block):
    return re.findall(r"^ *metafw (.*?)(?: &)?$", block, re.MULTILINE)


def test_four_sites_reach_the_pooled_fits_though_a_site_and_the_coordinator_are_killed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for line in commands(MAKING):
        cli.main(line.split(), standalone_mode=False)
    subprocess.run(["bash", "-ec", KEYS], check=True)
    site, coordinator = commands(RUNNING)
    lines = {name: site.replace("$site", name).split() for name in SITES} | {"coordinator": coordinator.split()}

    assert run_parties(lines, [("south", "reply-south-2.json"), ("coordinator", "request-5.json")]) == [0] * 5

    rows = pl.concat(pl.read_csv(f"{name}.csv") for name in SITES)
    results, pooled = metafw.load("results"), metafw.run("study.yaml", rows)
    assert [own.rows.used for own in results.values()] == [len(rows)] * 3
    assert results["table1"].tables["table_one"].rows() == pooled["table1"].tables["table_one"].rows()
    assert_same_answer(results["risk"], pooled["risk"].estimate, pooled["risk"].std_error, within=1e-6)
    assert np.all(np.abs(results["main"].estimate - pooled["main"].estimate) < 0.1 * pooled["main"].std_error)
    np.testing.assert_allclose(results["main"].std_error, pooled["main"].std_error, rtol=0.01)
    logged = [json.loads(entry)["name"] for entry in Path("south-sent.jsonl").read_text().splitlines()]
    assert sorted(logged) == sorted(path.name for path in Path("box").glob("reply-south-*"))
