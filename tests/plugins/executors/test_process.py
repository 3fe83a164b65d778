import contextlib
import logging
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import pytest
from helpers import REGRESSIONS, fit, study
from troubled import Trial, alive, answer, until

import metafw
import metafw_plugins
from metafw_plugins.executors import pool

FORK = {"workers": 2, "start_method": "fork"}
METHODS = ["spawn", "fork"]


@pytest.fixture
def trial(tmp_path):
    return Trial(tmp_path)


@pytest.fixture
def forked():
    with contextlib.closing(pool.Pool(2, 2**20, fork=True)) as workers:
        yield workers


@pytest.mark.parametrize("workers", [1, 2, 3])
@pytest.mark.parametrize("method", METHODS)
def test_processes_give_the_serial_answer_bit_for_bit(trial, method, workers, monkeypatch, caplog):
    expected = answer(trial.run())
    monkeypatch.setattr(pool, "_PATIENCE", float("inf"))
    with caplog.at_level(logging.INFO, "troubled"):
        assert answer(trial.run({"workers": workers, "start_method": method})) == expected
    pids = {call["pid"] for call in trial.calls()}
    assert len(pids - {os.getpid()}) == workers
    assert not any(map(alive, pids))
    assert {count for call in trial.calls("fit") for count in call["threads"]} == {1}
    assert sorted(caplog.messages) == [f"fitting {name}" for name in "123456"]
    assert len(trial.calls("evaluate")) > len(trial.calls("prepare")) == 6
    assert method == "fork" or not any(call["polars"] for call in trial.calls())


@pytest.mark.parametrize("kind", [*REGRESSIONS, "lp"])
def test_every_mapper_gives_one_answer_everywhere(kind):
    mapper = REGRESSIONS.get(kind, {"kind": "lp", "response": "y"})
    serial, *others = (fit(study(), mapper, None, 4, executor=one) for one in ("serial", "process", FORK))
    assert [answer(result) for result in others] == [answer(serial)] * 2


def test_a_small_job_uses_threads_and_spilled_rows_use_processes(trial, monkeypatch):
    expected = answer(trial.run("process"))
    assert {call["pid"] for call in trial.calls()} == {os.getpid()}
    monkeypatch.setattr("metafw.engine.session._SMALL_JOB", 0)
    assert answer(trial.run({"scratch": str(trial.temporary)})) == expected
    assert os.getpid() not in {call["pid"] for call in trial.calls()}
    assert not list(trial.temporary.iterdir())


SCRIPT = """
import sys
import numpy as np
import metafw

print("started")

@metafw.plugin
class Mean(metafw.Mapper):
    kind = "mean"
    def needs(self, columns):
        return metafw.Needs(uses=(metafw.Use("x", "x", "number"),))
    def layout(self, schema):
        return metafw.Layout(terms=("mean",))
    def prepare(self, partition):
        return partition.numbers("x")
    def fit(self, x):
        return metafw.Summary(n=len(x), estimate=np.array([x.mean()]), variance=np.array([1 / len(x)]))

spec = {"mapper": Mean(), "partitioner": {"count": 3}}
for executor in [{"workers": 1}, {"start_method": "fork"}]:
    print(round(metafw.run({**spec, "executor": executor}, {"x": np.arange(101.0)}).estimate[0], 9))
"""


def test_a_script_needs_no_main_guard_and_may_define_its_mapper(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=300)
    assert (done.stdout.split(), done.stderr) == (["started", "50.0", "50.0"], "")


@pytest.mark.parametrize(("method", "step"), [("spawn", "evaluate"), ("fork", "fit")])
def test_a_killed_worker_is_replaced(trial, method, step, caplog):
    expected = answer(trial.run())
    trial.order("die_once", step)
    assert answer(trial.run({"workers": 2, "start_method": method})) == expected
    assert caplog.messages == ["A worker died (signal 9) on partition 4; trying again with a new one."]


@pytest.mark.parametrize(
    ("trouble", "message", "attempts"),
    [("die", "partition 4 killed its worker 3 times", 3), ("raise", "partition 4: ZeroDivisionError: as ordered", 1)],
)
def test_a_failing_partition_ends_the_run_while_another_is_busy(trial, trouble, message, attempts):
    trial.order("hang", name="1")
    trial.order(trouble)
    with pytest.raises(metafw.RunError, match=message):
        trial.run(FORK)
    assert Counter(call["name"] for call in trial.calls("fit"))["4"] == attempts
    assert not any(alive(call["pid"]) for call in trial.calls())


def test_outputs_keep_their_order_beyond_the_window(forked):
    for count in (0, 1, 300, 2, 300):
        assert list(forked.map(lambda item, shelf: -item, range(count))) == [-k for k in range(count)]


def test_a_death_within_a_batch_is_blamed_on_its_item_and_loses_no_other(forked, tmp_path, caplog):
    def task(item, shelf):
        if item == 150 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return item

    assert list(forked.map(task, range(300))) == list(range(300))
    assert "on 150;" in caplog.text


def test_threads_keep_the_order_whichever_way_is_quicker():
    with metafw_plugins.Process().start(small=True, keep=0) as threads:
        for pause, count in [(0, 5000), (0.001, 130 * threads.count)]:
            outputs = threads.map(lambda item, shelf, pause=pause: time.sleep(pause) or item, range(count))
            assert list(outputs) == list(range(count))


def test_an_idle_worker_takes_over_the_items_of_a_busy_one(forked, tmp_path):
    for item in range(2):
        list(forked.map(lambda item, shelf: None, [item]))

    def meet(item, shelf):
        Path(tmp_path, str(item)).touch()
        until(lambda: len(list(tmp_path.iterdir())) == 2, 60)
        return os.getpid()

    assert len(set(forked.map(meet, range(2)))) == 2


def test_an_abandoned_map_does_not_reach_the_next(forked):
    outputs = forked.map(lambda item, shelf: time.sleep(600 * item), range(2))
    next(outputs)
    assert list(forked.map(lambda item, shelf: item, "abc")) == list("abc")


def test_workers_that_die_between_rounds_are_replaced(forked):
    pids = set(forked.map(lambda item, shelf: os.getpid(), range(4)))
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    assert pids.isdisjoint(forked.map(lambda item, shelf: os.getpid(), range(4)))


def test_a_shelf_keeps_the_first_that_fit():
    shelf = metafw.Shelf(10)
    for key, size in [("a", 6), ("a", 3), ("b", 6), ("c", 4)]:
        shelf.offer(key, size, size)
    assert [shelf.get(key) for key in "abc"] == [6, None, 4]
