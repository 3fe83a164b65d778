"""The races against other tools."""

import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from asv_bench.benchmarks.common import METAFW, MODELS, simulated, spec_path
from asv_bench.race.timing import Track

EXPEDIA_ROWS = 9_917_530
PANEL_ROWS = 2_000_000
PEERS = Path(__file__).parent / "peers"


def run_spec(name: str, data: Path | None, *settings: str) -> list[Any]:
    overrides = [word for setting in settings for word in ("--set", setting)]
    return [*METAFW, "run", spec_path(name), *(["--data", data] if data else []), "--format", "json", *overrides]


def peer(script: str, *arguments: Any) -> list[Any]:
    return [sys.executable, "-m", f"asv_bench.race.peers.{script}", *arguments]


def expedia(track: Track) -> Iterator[str]:
    data = simulated("expedia", EXPEDIA_ROWS, ".csv", track.folder)
    tools = {"polars script": peer("polars_lp", "rank", data), "polars, parse alone": peer("polars_lp", "parse", data)}
    yield from track.race("Expedia", {"metafw": run_spec("expedia", data), **tools})
    data = simulated("expedia_unrounded", EXPEDIA_ROWS, ".csv", track.folder)
    tools = {"metafw": run_spec("expedia", data), "polars, parse alone": peer("polars_lp", "parse", data)}
    yield from track.race("Expedia, unrounded", tools)


def airline(track: Track) -> Iterator[str]:
    data = simulated("airline_doubles", 5_000_000, ".parquet", track.folder)
    return track.race("Airline", {"metafw": run_spec("airline", data), "glum": peer("glum_fit", "airline", data)})


def partitions(track: Track) -> Iterator[str]:
    files = {
        "expedia": (simulated("expedia", EXPEDIA_ROWS, ".csv", track.folder), 200, 10_000),
        "airline": (simulated("airline_doubles", 5_000_000, ".parquet", track.folder), 20, 4_000),
    }
    for name, (data, *counts) in files.items():
        commands = {f"{count:,} partitions": run_spec(name, data, f"partitioner.count={count}") for count in counts}
        yield from track.race(name.title(), commands)


def analyses(track: Track) -> Iterator[str]:
    data = simulated("expedia", EXPEDIA_ROWS, ".csv", track.folder)
    five = run_spec("expedia_five", data)
    commands = {"the first alone": [*five, "--only", "booking"], "five analyses": five}
    return track.race("Expedia", commands)


def clusters(track: Track) -> Iterator[str]:
    data = simulated("airline", 5_000_000, ".parquet", track.folder)
    yield from track.race(
        "Airline on Spark", {"metafw": run_spec("airline", data, "executor.kind=spark"), "MLlib": peer("mllib", data)}
    )
    data = simulated("airline", 1_000_000, ".parquet", track.folder)
    yield from track.race(
        "Airline on Dask, 1M",
        {"metafw": run_spec("airline", data, "executor.kind=dask"), "dask-glm": peer("dask_fit", data)},
    )


def _in_memory(track: Track, model: str, rows: int = 1_000_000, **blocks: Any) -> list[Any]:
    dataset, mapper = MODELS[model]
    return peer("own_fit", json.dumps({"mapper": mapper, **blocks}), simulated(dataset, rows, ".parquet", track.folder))


def _in_r(track: Track, model: str, method: str, rows: int = 1_000_000) -> list[Any]:
    data = pl.read_parquet(simulated(MODELS[model][0], rows, ".parquet", track.folder))
    path = track.folder / f"{model}.doubles"
    data.to_numpy().astype(float).T.tofile(path)
    # Debian has no fixest, so it may belong to another R.
    rscript = os.environ.get("FIXEST_RSCRIPT", "Rscript") if method in ("feols", "fepois", "fenegbin") else "Rscript"
    return [rscript, PEERS / "fits.R", method, path, rows, *data.columns]


def logistic(track: Track) -> Iterator[str]:
    glum = peer("glum_fit", "dense", simulated("logistic", 1_000_000, ".parquet", track.folder))
    return track.race("Dense logistic", {"metafw": _in_memory(track, "glm"), "glum": glum}, memory=False)


def lasso(track: Track) -> Iterator[str]:
    tools = {"metafw": _in_memory(track, "glm_lasso", 2_000), "cv.glmnet": _in_r(track, "glm_lasso", "glmnet", 2_000)}
    return track.race("Lasso", tools, memory=False)


def gee(track: Track) -> Iterator[str]:
    return track.race(
        "GEE", {"metafw": _in_memory(track, "gee"), "geepack": _in_r(track, "gee", "geepack")}, memory=False
    )


def cox(track: Track) -> Iterator[str]:
    tools = {"metafw": _in_memory(track, "cox"), "coxph.fit": _in_r(track, "cox", "survival")}
    return track.race("Cox", tools, memory=False)


def median(track: Track) -> Iterator[str]:
    tools = {"quantreg pfn": _in_r(track, "quantile", "pfn"), "conquer": _in_r(track, "quantile", "conquer")}
    return track.race("Median", {"metafw": _in_memory(track, "quantile"), **tools}, memory=False)


def absorb(track: Track) -> Iterator[str]:
    yield from _on_the_panel(track, "Two absorbed factors", "absorb", "feols")
    yield from _on_the_panel(track, "The same, Poisson", "absorb_poisson", "fepois")


def weakly_linked(track: Track) -> Iterator[str]:
    data = simulated("markets", 1_000_000, ".parquet", track.folder)
    for workload, model, method in [
        ("Weakly linked factors", "weakly_linked", "feols"),
        ("The same, Poisson", "weakly_linked_poisson", "fepois"),
    ]:
        tools = {"metafw": _in_memory(track, model), "pyfixest": peer("pyfixest_fit", method, data)}
        yield from track.race(workload, tools, memory=False)


def mixed(track: Track) -> Iterator[str]:
    return _on_the_panel(track, "Random intercept", "mixed", "lmer")


def negative_binomial(track: Track) -> Iterator[str]:
    return _on_the_panel(track, "Negative binomial", "negative_binomial", "fenegbin")


def _on_the_panel(track: Track, workload: str, model: str, method: str) -> Iterator[str]:
    tools = {"metafw": _in_memory(track, model, PANEL_ROWS), method: _in_r(track, model, method, PANEL_ROWS)}
    return track.race(workload, tools, memory=False)


def start_up(track: Track) -> Iterator[str]:
    track, data = track._replace(repeats=4 * track.repeats), simulated("logistic", 1_000, ".csv", track.folder)
    spec = track.folder / "small.yaml"
    spec.write_text(json.dumps({"source": {"path": data.name}, "mapper": MODELS["glm"][1]}))
    for workload, arguments, modules in [
        ("--help", ["--help"], "numpy"),
        ("1,000 rows", ["run", spec], "polars, scipy.linalg"),
    ]:
        commands = {"metafw": [*METAFW, *arguments], f"import {modules}": [sys.executable, "-c", f"import {modules}"]}
        yield from track.race(workload, commands, memory=False)


ALL = [
    expedia,
    airline,
    logistic,
    lasso,
    gee,
    cox,
    median,
    absorb,
    weakly_linked,
    mixed,
    negative_binomial,
    start_up,
    partitions,
    analyses,
]
