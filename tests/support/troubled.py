"""A GLM that records its calls and fails on order, and the means to watch a run of it."""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

import metafw
from metafw_plugins import GLM

SUPPORT = Path(__file__).parent


@metafw.plugin
class Troubled(GLM):
    """A GLM that follows the orders in a folder."""

    kind = "troubled"

    folder: str = metafw.option("Where orders are read and calls are recorded.")

    def prepare(self, partition):
        self._called("prepare", partition.name)
        return [partition.name, super().prepare(partition)]

    def fit(self, data):
        self._called("fit", data[0])
        return super().fit(data[1])

    def evaluate(self, data, request):
        if isinstance(data, list):
            self._called("evaluate", data[0])
        return super().evaluate(data[1] if isinstance(data, list) else data, request)

    def _called(self, step, name):
        folder = Path(self.folder)
        call = {"step": step, "name": name, "pid": os.getpid(), "polars": "polars" in sys.modules}
        if step == "fit":
            call["threads"] = [library["num_threads"] for library in threadpool_info()]
            logging.getLogger("troubled").info("fitting %s", name)
        with (folder / "calls").open("a") as file:
            file.write(json.dumps(call) + "\n")
        for order in folder.glob(f"{step}-{name}-*"):
            _obey(order)


def _obey(order):
    trouble, skips = order.name.rpartition("-")[2], int(order.read_text())
    if skips:
        order.write_text(str(skips - 1))
    elif trouble == "raise":
        raise ZeroDivisionError("as ordered")
    elif trouble == "hang":
        order.with_name("hanging").touch()
        while order.exists():
            time.sleep(0.05)
    else:
        if trouble == "die_once":
            order.unlink()
        os.kill(os.getpid(), signal.SIGKILL)


@metafw.hookimpl
def register_plugins():
    return [Troubled]


class Trial:
    """Three files of rows, a spec for them, and a temporary folder of its own."""

    def __init__(self, folder):
        from helpers import REGRESSIONS, study

        self.folder, self.data, self.out, self.temporary = folder, folder / "data", folder / "out", folder / "tmp"
        self.data.mkdir()
        self.temporary.mkdir()
        for k, part in enumerate(study().iter_slices(400)):
            part.write_csv(self.data / f"part-{k}.csv")
        self.spec = {
            "source": {"path": str(self.data)},
            "partitioner": {"kind": "random", "count": 6},
            "mapper": {**REGRESSIONS["glm"], "kind": "troubled", "folder": str(folder)},
        }

    def run(self, executor="serial", data=None, blocks=(), **options):
        (self.folder / "calls").unlink(missing_ok=True)
        spec = {**self.spec, "mapper": {**self.spec["mapper"], "kind": Troubled}, "executor": executor}
        return metafw.run({**spec, **dict(blocks)}, data, **options)

    def order(self, trouble, step="fit", name="4", after=0):
        (path := self.folder / f"{step}-{name}-{trouble}").write_text(str(after))
        return path

    def calls(self, step=None):
        lines = (self.folder / "calls").read_text().splitlines() if (self.folder / "calls").exists() else []
        return [call for call in map(json.loads, lines) if step in (None, call["step"])]

    @contextlib.contextmanager
    def command(self, *arguments, **options):
        """`metafw run` in a process group of its own, with the mapper installed through an entry point."""
        (about := self.folder / "troubled-1.dist-info").mkdir(exist_ok=True)
        (about / "METADATA").write_text("Metadata-Version: 2.1\nName: troubled\nVersion: 1\n")
        (about / "entry_points.txt").write_text("[metafw]\ntroubled = troubled\n")
        (self.folder / "spec.yaml").write_text(json.dumps(self.spec))
        path = os.pathsep.join(map(str, [self.folder, SUPPORT]))
        process = subprocess.Popen(
            [sys.executable, "-m", "metafw", "run", self.folder / "spec.yaml", *arguments],
            env={**os.environ, "PYTHONPATH": path, "TMPDIR": str(self.temporary)},
            start_new_session=True,
            encoding="utf-8",
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
        )
        with process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)

    def await_hang(self, process):
        """The processes that the command has started by the time it meets the order to hang."""
        until(lambda: (self.folder / "hanging").exists() or process.poll() is not None)
        assert process.poll() is None, process.stderr.read()
        return psutil.Process(process.pid).children(recursive=True)


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def answer(result):
    """Every number of a result or its JSON, for comparing bit for bit."""
    document = json.loads(result if isinstance(result, str) else result.to_json())
    return {key: document[key] for key in ("rows", "rounds", "terms", "covariance", "partitions", "warnings")}


def require_engine(present, what):
    import pytest

    if not present:
        if os.environ.get("METAFW_REQUIRE_ENGINES"):
            pytest.fail(f"{what} is missing, and METAFW_REQUIRE_ENGINES is set")
        pytest.skip(f"{what} is missing")
