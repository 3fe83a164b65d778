"""Whole processes. asv's own memory figure misses the workers, so memory is tracked over the process tree."""

import importlib.util
import json
from pathlib import Path

import numpy as np

from .common import METAFW, measure, simulated, spec_path


class Once:
    number, repeat, rounds, warmup_time = 1, 3, 1, 0


class Specs(Once):
    params = ("expedia", "flights", "airline", "modac", "gee", "quantile", "cox", "ordinal")
    param_names = ("spec",)

    def time_run(self, spec):
        measure([*METAFW, "run", spec_path(spec)], memory=False)

    def track_megabytes(self, spec):
        return measure([*METAFW, "run", spec_path(spec)]).megabytes


class Ingest(Once):
    params = (".csv", ".csv.gz", ".parquet")
    param_names = ("format",)

    def setup_cache(self):
        return {suffix: str(simulated("expedia", 500_000, suffix, Path())) for suffix in self.params}

    def time_expedia(self, files, suffix):
        measure([*METAFW, "run", spec_path("expedia"), "--data", files[suffix]], memory=False)

    def track_megabytes(self, files, suffix):
        return measure([*METAFW, "run", spec_path("expedia"), "--data", files[suffix]]).megabytes


class Executors(Once):
    params = ("serial", "process", "dask", "spark")
    param_names = ("executor",)

    def setup_cache(self):
        path = str(simulated("airline", 500_000, ".parquet", Path()))
        return path, self._estimates(self._run(path, "serial"))

    def setup(self, cache, executor):
        if (package := {"dask": "distributed", "spark": "pyspark"}.get(executor)) and not importlib.util.find_spec(
            package
        ):
            raise NotImplementedError(f"{package} is not installed")

    def time_airline(self, cache, executor):
        self._run(cache[0], executor)

    def track_megabytes(self, cache, executor):
        return self._run(cache[0], executor).megabytes

    def track_difference_from_serial(self, cache, executor):
        return float(np.abs(self._estimates(self._run(cache[0], executor)) - cache[1]).max())

    def _run(self, path, executor):
        settings = [
            "--set",
            f"executor.kind={executor}",
            "--set",
            f"executor.workers={1 if executor == 'serial' else 2}",
        ]
        return measure([*METAFW, "run", spec_path("airline"), "--data", path, "--format", "json", *settings])

    def _estimates(self, measured):
        return np.array([term["estimate"] for term in json.loads(measured.output)["terms"]])


class StartUp(Once):
    def time_help(self):
        measure([*METAFW, "--help"], memory=False)

    def time_small_run(self):
        measure([*METAFW, "run", spec_path("berkeley")], memory=False)
