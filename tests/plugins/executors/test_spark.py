import contextlib
import os
import shutil
import signal
import sys
from importlib.util import find_spec

import numpy as np
import psutil
import pytest
from helpers import study
from troubled import SUPPORT, alive, require_engine, until

import metafw

pytest.register_assert_rewrite("engine_checks")
from engine_checks import EngineChecks  # noqa: E402

pytestmark = pytest.mark.engine


@pytest.fixture(scope="module", autouse=True)
def installed():
    require_engine(find_spec("pyspark"), "pyspark")
    require_engine(shutil.which("java") or os.environ.get("JAVA_HOME"), "Java")


@pytest.fixture(scope="module")
def session(installed):
    from pyspark.sql import SparkSession

    settings = {
        "spark.master": "local[1,2]",
        "spark.ui.enabled": "false",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("PYTHONPATH", str(SUPPORT), prepend=os.pathsep)
        session = SparkSession.builder.config(map=settings).getOrCreate()
    with session:
        yield session


def is_spark(process):
    with contextlib.suppress(psutil.Error):
        return process.name() == "java"


class TestSpark(EngineChecks):
    kind, package = "spark", "pyspark"

    @pytest.fixture
    def executor(self, session):
        return {"kind": "spark", "session": session}

    @pytest.mark.parametrize("shared", [True, False])
    def test_a_spark_frame_with_an_empty_part(self, trial, session, shared):
        for k, rows in enumerate(study().iter_slices(600)):
            rows.write_parquet(trial.temporary / f"{k}.parquet")
        frame = session.read.parquet(str(trial.temporary / "0.parquet")).where("id < 0")
        frame = frame.union(session.read.parquet(str(trial.temporary)))
        result = trial.run({"scratch": str(trial.folder / "with space")} if shared else {}, frame)
        assert (result.spec["executor"]["kind"], result.rows.used) == ("spark", 1200)
        np.testing.assert_allclose(result.estimate, trial.run().estimate, rtol=1e-7)

    def test_ctrl_c_while_java_starts_leaves_nothing(self, trial):
        with trial.command("--set", "executor.kind=spark") as process:
            children = psutil.Process(process.pid).children
            until(lambda: any(map(is_spark, children())))
            started = children(recursive=True)
            os.killpg(process.pid, signal.SIGINT)
            output = process.communicate(timeout=240)
        assert output == ("", "error: interrupted; a run with --out can be continued with --resume\n")
        until(lambda: not any(alive(child.pid) for child in started), 60)
        assert not list(trial.temporary.iterdir())

    def test_a_running_session_is_not_replaced(self, trial, session):
        with pytest.raises(metafw.InputError, match="already running"):
            trial.run({"kind": "spark", "master": "local[7]"})
