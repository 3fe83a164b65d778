"""The command line under a cap on memory, for inputs that would take the machine down if a limit failed."""

import contextlib
import subprocess
import sys

import psutil
import pytest

_PAUSE, _PATIENCE = 0.01, 120


def capped(*arguments, megabytes=800, **options):
    """Like `helpers.command`, but the test fails once the process and its workers hold more than this.

    Resident memory is watched, since polars and BLAS reserve far more address space than they use.
    """
    line = [sys.executable, "-m", "metafw", *map(str, arguments)]
    with psutil.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, encoding="utf-8", **options) as process:
        for _ in range(int(_PATIENCE / _PAUSE)):
            with contextlib.suppress(subprocess.TimeoutExpired):
                output, errors = process.communicate(timeout=_PAUSE)
                return subprocess.CompletedProcess(line, process.returncode, output, errors)
            if (held := sum(_each(process, lambda one: one.memory_info().rss)) // 2**20) > megabytes:
                break
        _each(process, lambda one: one.kill())
    return pytest.fail(f"it took {held:,} MB, of {megabytes:,} allowed" if held > megabytes else "it did not end")


def _each(process, action):
    outcomes = []
    with contextlib.suppress(psutil.NoSuchProcess):
        for one in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                outcomes.append(action(one))
    return outcomes
