import os
import socket
import subprocess
import sys
from importlib.util import find_spec

import pytest
from helpers import study
from troubled import answer, require_engine

import metafw

pytest.register_assert_rewrite("engine_checks")
from engine_checks import EngineChecks  # noqa: E402

pytestmark = pytest.mark.engine


@pytest.fixture(scope="module", autouse=True)
def installed():
    require_engine(find_spec("distributed"), "Dask")


@pytest.fixture(scope="module")
def client(installed, tmp_path_factory):
    """A scheduler, and two worker processes that are restarted when they die."""
    import dask
    from distributed import Client, LocalCluster

    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.deploy.lost-worker-timeout": "1h",
        "temporary-directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class TestDask(EngineChecks):
    kind, package = "dask", "distributed"

    @pytest.fixture
    def executor(self, client):
        return {"kind": "dask", "client": client}

    def test_an_address_is_recorded_without_credentials(self, trial, client, caplog):
        address = client.scheduler.address
        result = trial.run({"kind": "dask", "address": address.replace("//", "//ann:hunter2@")})
        assert result.spec["executor"]["address"] == address
        assert "hunter2" not in result.to_json() + caplog.text
        assert answer(result) == answer(trial.run())

    def test_workers_get_their_thread_limits_back(self, trial, client, executor):
        def settings(threads=None):
            import numpy  # noqa: F401
            import scipy.linalg  # noqa: F401
            from threadpoolctl import threadpool_info, threadpool_limits

            if threads:
                os.environ["OMP_NUM_THREADS"] = str(threads)
                os.environ.pop("OPENBLAS_NUM_THREADS", None)
                threadpool_limits(threads)
            counts = {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}
            return counts, os.environ.get("OMP_NUM_THREADS"), os.environ.get("OPENBLAS_NUM_THREADS")

        client.run(settings, 3)
        trial.run(executor)
        assert {count for call in trial.calls("fit") for count in call["threads"]} == {1}
        assert list(client.run(settings).values()) == [({3}, "3", None)] * 2

    def test_an_absent_scheduler_is_named_without_credentials(self, trial):
        import dask

        with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
            deaf.bind(("127.0.0.1", 0))
            with pytest.raises(
                metafw.RunError, match=r"cannot reach the Dask scheduler at tcp://127\.0\.0\.1"
            ) as caught:
                trial.run({"kind": "dask", "address": f"tcp://ann:hunter2@127.0.0.1:{deaf.getsockname()[1]}"})
        assert "hunter2" not in str(caught.value)

    def test_a_dask_frame_is_computed_by_the_workers(self, trial, executor):
        import dask.dataframe

        def away_from_driver(rows, driver=os.getpid()):  # noqa: B008
            assert os.getpid() != driver
            return rows

        frame = dask.dataframe.from_pandas(study().to_pandas(), npartitions=3)
        frame = frame.map_partitions(away_from_driver, meta=frame._meta)
        assert answer(trial.run(executor, frame)) == answer(trial.run())

    def test_a_script_without_a_main_guard_starts_a_quiet_local_cluster(self, trial):
        mapper = {key: value for key, value in trial.spec["mapper"].items() if key != "folder"}
        spec = {**trial.spec, "mapper": {**mapper, "kind": "glm"}, "executor": {"kind": "dask", "workers": 1}}
        (script := trial.folder / "script.py").write_text(f"import metafw\nprint(metafw.run({spec!r}).to_json())")
        done = subprocess.run([sys.executable, script], capture_output=True, encoding="utf-8", timeout=300)
        assert done.stderr == ""
        assert answer(done.stdout) == answer(trial.run())
