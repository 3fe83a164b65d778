"""The Dask executor."""

import contextlib
import logging
import pickle
import tempfile
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs

import metafw
from metafw import OptionError, RunError, Shelf, Workers
from metafw.text import without_credentials
from metafw_plugins.executors.local import usable_cores

Item = TypeVar("Item")
Output = TypeVar("Output")


@metafw.plugin
class Dask(metafw.Executor):
    """Read and fit on a Dask cluster; without an address, on a local one."""

    kind = "dask"
    remote = True

    address: str | None = metafw.option("The scheduler, such as tcp://host:8786.", default=None)
    workers: int | None = metafw.option("A local cluster's workers. Default: one per core.", default=None, minimum=1)
    client: Any = metafw.option("From Python: a distributed.Client to use.", default=None, secret=True)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if len(given := [key for key in ("address", "client", "workers") if getattr(self, key) is not None]) > 1:
            yield OptionError(
                given[1], f"it cannot be combined with {given[0]}, since an existing cluster is used as it is"
            )

    @contextlib.contextmanager
    def start(self, *, small: bool) -> Iterator[Workers]:
        from metafw_plugins.executors.worker import forget

        with self._connected() as client:
            client.wait_for_workers(1, timeout=120)
            workers = _DaskWorkers(client, self.shelf_bytes(len(client.nthreads())))
            try:
                yield workers
            finally:
                with contextlib.suppress(OSError):
                    client.run(forget, workers.run, on_error="ignore")

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Any]:
        try:
            import dask
            from distributed import Client, LocalCluster
        except ImportError as error:
            raise OptionError(
                "kind", 'the dask executor needs Dask; in the clone, run: pip install ".[dask]"'
            ) from error
        with contextlib.ExitStack() as stack:
            if self.client is None and self.address is None:
                # The profiler and the dashboard cost time and a port, and nobody is watching a private cluster.
                stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
                cluster = LocalCluster(
                    n_workers=self.workers or usable_cores(),
                    threads_per_worker=1,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    local_directory=stack.enter_context(tempfile.TemporaryDirectory(prefix="metafw-dask-")),
                    silence_logs=logging.CRITICAL,
                )
                target = stack.enter_context(cluster)
            else:
                target = self.address
            try:
                client = self.client or stack.enter_context(Client(target, set_as_default=False, timeout=15))
            except (OSError, ValueError) as error:
                raise RunError(without_credentials(f"cannot reach the Dask scheduler at {target}: {error}")) from None
            yield client


@attrs.define(eq=False)
class _DaskWorkers:
    client: Any
    budget: int
    run: str = attrs.field(factory=lambda: uuid.uuid4().hex)
    homes: dict[str, str] = attrs.field(factory=dict)

    @property
    def count(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def map(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item]) -> Iterator[Output]:
        import cloudpickle

        # As a task's result, the function is sent once, and Dask can make it again if its worker is lost.
        shared, ahead = self.client.submit(bytes, cloudpickle.dumps(task), pure=False), 8 * self.count
        pending: deque[tuple[str, Any]] = deque()
        try:
            for item in items:
                home = [self.homes[str(item)]] if str(item) in self.homes else None
                future = self.client.submit(
                    _run,
                    shared,
                    self.run,
                    self.budget,
                    cloudpickle.dumps(item),
                    pure=False,
                    workers=home,
                    allow_other_workers=bool(home),
                )
                pending.append((str(item), future))
                if len(pending) > ahead:
                    yield self._output(*pending.popleft())
            while pending:
                yield self._output(*pending.popleft())
        finally:
            if pending and self.client.status == "running":
                self.client.cancel([future for _, future in pending])

    def _output(self, name: str, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            self.homes[name], (succeeded, outcome) = future.result()
        except KilledWorker as error:
            raise RunError(f"{name} kept killing its workers; if memory ran out, use smaller partitions") from error
        if not succeeded:
            raise outcome
        return outcome


def _run(task: bytes, run: str, budget: int, item: bytes) -> tuple[str, tuple[bool, Any]]:
    from distributed import get_worker

    from metafw_plugins.executors.worker import run_on_cluster

    return get_worker().address, run_on_cluster(task, run, budget, pickle.loads(item))
