"""metafw against itself: other executors, and more rows and partitions."""

import json
import pickle
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

import metafw
from asv_bench.benchmarks.common import METAFW, MODELS, simulated, spec_path
from asv_bench.race.races import EXPEDIA_ROWS, PANEL_ROWS, run_spec
from asv_bench.race.timing import Track
from metafw.numerics import Basis


def engines(track: Track) -> Iterator[str]:
    for rows in (20_000, 5_000_000):
        data = simulated("airline", rows, ".parquet", track.folder)
        commands = {
            kind: run_spec("airline", data, f"executor.kind={kind}") for kind in ("process", "serial", "dask", "spark")
        }
        yield from track.race(f"Airline, {rows:,} rows", commands)
    yield f"\nBytes for one partition in one round, with 182 terms: {_round_bytes(182)}\n"


def _round_bytes(terms: int) -> str:
    request = metafw.Request(theta=np.zeros(terms), basis=Basis.raw(terms))
    answer = metafw.Evaluation(n=1.0, score=np.zeros(terms), sensitivity=np.zeros((terms, terms)), loss=0.0)
    robust = attrs.evolve(answer, variability=np.zeros((terms, terms)))
    out, back, back_robust = (len(pickle.dumps(value)) for value in (request, answer, robust))
    return f"{out:,} out, {back:,} back ({back_robust:,} with a robust variance)"


def _repeated(data: Path, times: int = 10) -> Path:
    """Hard links spare the disk. Symbolic ones would be read as one file."""
    (folder := data.with_name(f"{data.stem}-times-{times}")).mkdir(exist_ok=True)
    for link in (folder / f"part-{k}{data.suffix}" for k in range(times)):
        if not link.exists():
            link.hardlink_to(data)
    return folder


def tenfold_models(track: Track) -> Iterator[str]:
    for model, rows in {
        "cox": 1_000_000,
        **dict.fromkeys(["absorb", "mixed", "negative_binomial"], PANEL_ROWS),
    }.items():
        dataset, mapper = MODELS[model]
        data, spec = simulated(dataset, rows, ".parquet", track.folder), track.folder / f"{model}.yaml"
        # By default more rows are kept between rounds than the smaller file has, which would pass for growth.
        spec.write_text(
            json.dumps({"mapper": mapper, "partitioner": {"size": 100_000}, "executor": {"memory": "400MB"}})
        )
        sizes = {f"{rows:,} rows": data, f"{10 * rows:,} rows": _repeated(data)}
        commands = {label: [*METAFW, "run", spec, "--data", path] for label, path in sizes.items()}
        yield from track._replace(repeats=1).race(f"`{model}`", commands)


def tenfold(track: Track) -> Iterator[str]:
    folder = _repeated(data := simulated("expedia", EXPEDIA_ROWS, ".csv", track.folder))
    sizes = {
        "1× rows, 200": (data, 200),
        "10× rows, 2,000": (folder, 2_000),
    }
    commands = {
        f"{label} partitions": [
            *METAFW,
            "run",
            spec_path("expedia"),
            "--data",
            path,
            "--set",
            f"partitioner.count={count}",
        ]
        for label, (path, count) in sizes.items()
    }
    return track._replace(repeats=1).race("Expedia", commands)


def full_airline(track: Track) -> Iterator[str]:
    files = {rows: simulated("airline", rows, ".parquet", track.folder) for rows in (5_000_000, 113_900_000)}
    files[1_000_000_000] = _repeated(files[5_000_000], 200)
    commands = {
        f"{rows:,} rows": [*METAFW, "run", spec_path("airline"), "--data", path] for rows, path in files.items()
    }
    return track._replace(repeats=1).race("Airline", commands)
