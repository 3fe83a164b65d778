"""The workloads, and measuring a command over its whole process tree."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import psutil

import metafw
from metafw_plugins.datasets import BLOCK_ROWS, DATASETS, draw_block

METAFW = [sys.executable, "-m", "metafw"]
X20 = [f"x{k}" for k in range(1, 21)]
PANEL = {"predictors": X20[:5]}
TWO_FACTORS = {"kind": "glm", **PANEL, "absorb": ["worker", "firm"], "cluster": "worker"}
# A dataset and a mapper for each model.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "lp": ("logistic", {"kind": "lp", "response": "y", "order": 2}),
    "glm": ("logistic", {"kind": "glm", "family": "binomial", "response": "y"}),
    "glm_lasso": ("modac_logistic", {"kind": "glm_lasso", "family": "binomial", "response": "y"}),
    "ordinal": ("dlsa_probit", {"kind": "ordinal", "response": "y", "exclude": ["site"]}),
    "gee": (
        "clustered",
        {
            "kind": "gee",
            "family": "binomial",
            "response": "y",
            "predictors": X20,
            "cluster": "id",
            "correlation": "exchangeable",
        },
    ),
    "quantile": ("heavy_tails", {"kind": "quantile", "response": "y"}),
    "cox": ("survival", {"kind": "cox", "time": "time", "event": "event"}),
    "absorb": ("panel", {**TWO_FACTORS, "response": "y"}),
    "absorb_poisson": ("panel", {**TWO_FACTORS, "response": "count", "family": "poisson"}),
    "weakly_linked": ("markets", {**TWO_FACTORS, "response": "y"}),
    "weakly_linked_poisson": ("markets", {**TWO_FACTORS, "response": "count", "family": "poisson"}),
    "mixed": ("panel", {"kind": "mixed", "response": "y", **PANEL, "group": "worker"}),
    "negative_binomial": ("panel", {"kind": "glm", "family": "negative_binomial", "response": "count", **PANEL}),
    "multinomial": ("dlsa_probit", {"kind": "multinomial", "response": "y", "exclude": ["site"]}),
    "firth": ("logistic", {"kind": "glm", "family": "binomial", "response": "y", "firth": True}),
}


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def spec_path(name: str) -> Path:
    return Path(str(resources.files("metafw_specs") / f"{name}.yaml"))


def table(dataset: str, rows: int) -> pl.DataFrame:
    blocks = range(-(-rows // BLOCK_ROWS))
    return pl.concat([draw_block(dataset, k, total=rows, seed=1, settings={}) for k in blocks], rechunk=True)


def simulated(dataset: str, rows: int, suffix: str, folder: Path) -> Path:
    path = folder.absolute() / f"{dataset}-{rows}{suffix}"
    if not path.exists():
        measure([*METAFW, "simulate", dataset, "--rows", rows, "--seed", 1, "--out", path], memory=False)
    return path


def error_against_truth(result: metafw.Result, dataset: str) -> float:
    """The root mean square of (estimate − truth) / standard error, which is near 1 when both are right."""
    truth = DATASETS[dataset].truth
    errors = [(term.estimate - truth[term.term]) / term.std_error for term in result.terms if term.term in truth]
    return float(np.sqrt(np.mean(np.square(errors))))


def measure(command: Sequence[Any], *, memory: bool = True) -> Measured:
    """Wall time, and the peak of resident memory summed over the process and its descendants."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start, peak = time.perf_counter(), 0
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors)
        with ThreadPoolExecutor(1) as thread:
            ended = thread.submit(process.wait)
            # Looking more often would take a share of the cores from the command.
            while memory and not wait([ended], timeout=0.1).done:
                with contextlib.suppress(psutil.Error):
                    parent = psutil.Process(process.pid)
                    peak = max(peak, sum(one.memory_info().rss for one in [parent, *parent.children(recursive=True)]))
        seconds = time.perf_counter() - start
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{errors.read()[-2000:]}")
        return Measured(seconds, peak / 1e6, output.read())
