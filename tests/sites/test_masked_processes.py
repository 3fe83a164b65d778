"""A masked study as it is run: each party a process with its own key, and some killed on the way."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import yaml
from helpers import assert_same_answer
from parties import consortium_in, run_parties

import metafw
from metafw.cli.app import cli

SIZES = {"north": 1500, "south": 1000, "east": 470, "west": 12}
LEVELS = {"stage": ["I", "II", "III"]}
ANALYSES = {
    "logistic": {"kind": "glm", "family": "binomial", "formula": "died ~ treated + age + stage"},
    "cox": {"kind": "cox", "formula": "Surv(days, died) ~ treated + age + stage", "baseline": "common"},
}
SPEC = {
    "source": {"derive": {"days": "CEIL(years * 365.25)"}},
    "analyses": {name: {"mapper": {**mapper, "levels": LEVELS}} for name, mapper in ANALYSES.items()},
}


def line(party):
    own = ["site", "--name", party, "--data", f"{party}.csv"]
    if party == "coordinator":
        own = ["coordinate", "--out", "out"]
    return [*own, "spec.yaml", "--folder", "box", "--key", f"{party}.key"]


def test_four_sites_reach_the_pooled_fits_though_a_site_and_the_coordinator_are_killed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (site, rows) in enumerate(SIZES.items()):
        cli.main(f"simulate cohort --rows {rows} --seed {seed} --out {site}.csv".split(), standalone_mode=False)
    Path("spec.yaml").write_text(yaml.safe_dump({**SPEC, "consortium": consortium_in(tmp_path, SIZES, masked=True)}))

    kills = [("south", "reply-south-2.json"), ("coordinator", "request-5.json")]
    assert run_parties({party: line(party) for party in [*SIZES, "coordinator"]}, kills) == [0] * 5

    results, pooled = metafw.load("out"), metafw.run(SPEC, pl.concat(pl.read_csv(f"{site}.csv") for site in SIZES))
    assert [results[name].rows.used for name in ANALYSES] == [sum(SIZES.values())] * 2
    assert_same_answer(results["logistic"], pooled["logistic"].estimate, pooled["logistic"].std_error, within=1e-6)
    assert np.all(np.abs(results["cox"].estimate - pooled["cox"].estimate) < 0.1 * pooled["cox"].std_error)
    np.testing.assert_allclose(results["cox"].std_error, pooled["cox"].std_error, rtol=0.01)
    logged = [json.loads(entry)["name"] for entry in Path("south-sent.jsonl").read_text().splitlines()]
    assert sorted(logged) == sorted(path.name for path in Path("box").glob("reply-south-*"))
