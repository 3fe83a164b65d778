"""metafw against itself: other executors, and more rows and partitions."""

import pickle
from collections.abc import Iterator

import attrs
import numpy as np

import metafw
from asv_bench.benchmarks.common import METAFW, simulated, spec_path
from asv_bench.race.races import EXPEDIA_ROWS, run_spec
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


def tenfold(track: Track) -> Iterator[str]:
    """Ten links to the one file stand for ten times the rows, which spares 24 GB of disk."""
    data, folder = simulated("expedia", EXPEDIA_ROWS, ".csv", track.folder), track.folder / "tenfold"
    folder.mkdir(exist_ok=True)
    for link in (folder / f"part-{k}.csv" for k in range(10)):
        if not link.exists():
            link.symlink_to(data)
    sizes = {
        "1× rows, 200": (data, 200),
        "1× rows, 10,000": (data, 10_000),
        "10× rows, 2,000": (folder, 2_000),
        "10× rows, 10,000": (folder, 10_000),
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
    commands = {
        f"{rows:,} rows": [*METAFW, "run", spec_path("airline"), "--data", path] for rows, path in files.items()
    }
    return track._replace(repeats=1).race("Airline", commands)
