"""What every cluster executor must do. A subclass supplies the `executor` fixture."""

import os
import signal
import sys

import pytest
from helpers import REGRESSIONS
from troubled import Trial, alive, answer, until

import metafw
from metafw_plugins.sources.base import FileShare


class EngineChecks:
    kind: str
    package: str

    @pytest.fixture
    def trial(self, tmp_path):
        return Trial(tmp_path)

    @pytest.mark.parametrize("partitioner", [{"size": 300}, {"kind": "files"}])
    def test_workers_read_the_files_and_reach_the_serial_answer(self, trial, executor, partitioner, monkeypatch):
        blocks = {"partitioner": partitioner}
        expected = answer(trial.run(blocks=blocks))
        monkeypatch.setattr(FileShare, "frames", lambda *_: pytest.fail("the driver read the source"))
        monkeypatch.setattr("metafw.data.spill._opened", lambda *_: pytest.fail("the driver read the scratch"))
        returned = []
        monkeypatch.setattr("metafw.engine.analysis.reading_of", spy(metafw.engine.analysis.reading_of, returned))
        assert answer(trial.run({**executor, "scratch": str(trial.temporary)}, blocks=blocks)) == expected
        assert all(isinstance(place, str) for one in returned[0].references for place in one.places)
        assert os.getpid() not in {call["pid"] for call in trial.calls()}
        assert len(trial.calls("prepare")) < len(trial.calls("evaluate"))
        assert {count for call in trial.calls("fit") for count in call["threads"]} == {1}
        assert not list(trial.temporary.iterdir())

    def test_a_plugins_own_rounds_reach_the_serial_answer(self, trial, executor):
        blocks = {"mapper": {"kind": "lp", "response": "y", "predictors": ["x", "group"]}, "reducer": "exact"}
        # So many are visited in bundles.
        blocks["partitioner"] = {"count": 100}
        assert answer(trial.run(executor, blocks=blocks)) == answer(trial.run(blocks=blocks))

    def test_several_analyses_reach_the_serial_answers(self, trial, executor):
        analyses = {
            "model": {"where": "SPLIT(id) < 0.7"},
            "broken": {"mapper": {"folder": str(trial.folder / "absent")}},
            "later": {"predict": {"p": "model"}, "where": "p > 0.4"},
        }
        found, expected = (trial.run(own, blocks={"analyses": analyses}) for own in (executor, "serial"))
        assert list(map(answer, found.values())) == list(map(answer, expected.values()))
        assert list(found.failures) == ["broken"]

    def test_a_split_cluster_is_refused(self, trial, executor):
        blocks = {"mapper": REGRESSIONS["gee"], "partitioner": {"kind": "column", "by": "visit"}}
        with pytest.raises(metafw.InputError, match='clusters of "id" span partitions'):
            trial.run(executor, blocks=blocks)

    def test_a_raising_partition_is_named(self, trial, executor):
        trial.order("raise")
        with pytest.raises(metafw.RunError, match="partition 4: ZeroDivisionError"):
            trial.run(executor)

    def test_a_killed_worker_changes_nothing(self, trial, executor):
        expected, order = answer(trial.run()), trial.order("die_once", "evaluate")
        assert answer(trial.run(executor)) == expected
        assert not order.exists()

    def test_a_partition_that_keeps_killing_workers_is_named(self, trial, executor):
        trial.order("die", name="2")
        with pytest.raises(metafw.RunError, match="partition 2 kept killing its workers"):
            trial.run(executor, blocks={"partitioner": {"count": 2}})

    def test_a_local_cluster_is_quiet_and_leaves_nothing_after_ctrl_c(self, trial):
        trial.order("hang", "evaluate")
        with trial.command("--set", f"executor.kind={self.kind}", "--set", "executor.workers=1") as process:
            children = trial.await_hang(process)
            os.killpg(process.pid, signal.SIGINT)
            output = process.communicate(timeout=240)
        assert output == ("", "error: interrupted; a run with --out can be continued with --resume\n")
        until(lambda: not any(alive(child.pid) for child in children), 60)
        assert not list(trial.temporary.iterdir())

    def test_the_message_without_the_extra(self, trial, monkeypatch):
        monkeypatch.setitem(sys.modules, self.package, None)
        with pytest.raises(metafw.InputError, match=rf'pip install "\.\[{self.kind}\]"'):
            trial.run(self.kind)


def spy(reading_of, returned):
    def wrapped(plan, ingested):
        returned.append(ingested)
        return reading_of(plan, ingested)

    return wrapped
