"""The Spark executor."""

import contextlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import attrs

import metafw
from metafw import OptionError, RunError, Shelf, Workers
from metafw.errors import listed
from metafw.text import without_credentials
from metafw_plugins.executors.local import usable_cores

Item = TypeVar("Item")
Output = TypeVar("Output")

# One job's outputs reach the driver together.
_ITEMS_A_CORE = 64


@metafw.plugin
class Spark(metafw.Executor):
    """Read and fit on a Spark cluster; without a master, on the active session or a local one."""

    kind = "spark"
    remote = True

    master: str | None = metafw.option("The cluster, such as spark://host:7077 or yarn.", default=None)
    workers: int | None = metafw.option("A local session's cores. Default: all.", default=None, minimum=1)
    session: Any = metafw.option("From Python: a SparkSession to use.", default=None, secret=True)

    def problems(self) -> Iterator[OptionError]:
        yield from super().problems()
        if len(given := [key for key in ("master", "session", "workers") if getattr(self, key) is not None]) > 1:
            yield OptionError(
                given[1], f"it cannot be combined with {given[0]}, since an existing cluster is used as it is"
            )

    @contextlib.contextmanager
    def start(self, *, small: bool) -> Iterator[Workers]:
        from metafw_plugins.executors.worker import forget

        with self._context() as context:
            workers = _SparkWorkers(context, self.shelf_bytes(context.defaultParallelism))
            yield workers
            run = workers.run
            context.parallelize(range(workers.count), workers.count).foreach(lambda _: forget(run))

    @contextlib.contextmanager
    def _context(self) -> Iterator[Any]:
        try:
            from pyspark import SparkContext
        except ImportError as error:
            remedy = 'in the clone, run: pip install ".[spark]"'
            raise OptionError("kind", f"the spark executor needs PySpark and Java 17; {remedy}") from error
        if running := self.session.sparkContext if self.session else SparkContext._active_spark_context:
            if self.workers or self.master not in (None, running.master):
                raise OptionError(
                    "master", "a Spark session is already running here; stop it, or remove master and workers"
                )
            yield running
            return
        try:
            context = SparkContext(conf=self._configuration())
        except Exception as error:
            cause = without_credentials(str(error).strip().partition("\n")[0])
            raise RunError(f"Spark did not start ({cause}); it needs Java 17 or later") from error
        try:
            yield context
        finally:
            context.stop()

    def _configuration(self) -> Any:
        from pyspark import SparkConf

        configuration = SparkConf().setAppName("metafw").set("spark.ui.showConsoleProgress", "false")
        if self.master or configuration.contains("spark.master"):
            return configuration.setMaster(self.master) if self.master else configuration
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        # The second number lets a task be tried again after its worker dies.
        configuration.setMaster(f"local[{self.workers or usable_cores()},3]")
        return configuration.setAll([("spark.ui.enabled", "false"), ("spark.log.level", "OFF")])


@attrs.define(eq=False)
class _SparkWorkers:
    """Spark reuses its Python workers, and with them their shelves, but it chooses which one gets a task."""

    context: Any
    budget: int
    run: str = attrs.field(factory=lambda: uuid.uuid4().hex)

    @property
    def count(self) -> int:
        return int(self.context.defaultParallelism)

    def map(self, task: Callable[[Item, Shelf], Output], items: Sequence[Item]) -> Iterator[Output]:
        import cloudpickle

        from metafw_plugins.executors.worker import run_on_cluster

        pickled, run, budget = cloudpickle.dumps(task), self.run, self.budget
        for first in range(0, len(items), _ITEMS_A_CORE * self.count):
            batch = items[first : first + _ITEMS_A_CORE * self.count]
            for succeeded, outcome in self._job(lambda item: run_on_cluster(pickled, run, budget, item), batch):
                if not succeeded:
                    raise outcome
                yield outcome

    def _job(self, call: Callable[[Any], tuple[bool, Any]], items: Sequence[Any]) -> list[tuple[bool, Any]]:
        from py4j.protocol import Py4JJavaError

        try:
            return list(self.context.parallelize(items, min(len(items), self.count)).map(call).collect())
        except Py4JJavaError as error:
            if len(items) > 1 and "exited unexpectedly" in str(error):
                # Halving finds the item that kills its worker.
                return self._job(call, items[: len(items) // 2]) + self._job(call, items[len(items) // 2 :])
            cause = without_credentials(str(error.java_exception).partition("\n")[0])
            raise RunError(f"Spark failed on {listed(items, 3)}: {cause}") from error
