"""The marks `slow` and `engine`. slow.txt lists files, and functions whose cases together take over half a second."""

import gc
import os
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
SLOW = set((TESTS / "slow.txt").read_text("utf-8").split())

# Without stored bytecode, each of the suite's hundreds of processes would compile metafw again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# BLAS's idle threads would spin on the cores that the other tests need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")


def pytest_collection_finish():
    """The collector would otherwise go through every module and every test, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_itemcollected(item):
    file = item.path.relative_to(TESTS).as_posix()
    if item.get_closest_marker("engine") or SLOW & {file, f"{file}::{item.originalname}"}:
        item.add_marker(pytest.mark.slow)
