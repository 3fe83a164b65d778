"""Memory settings, for processes that are metafw's own: the command line and its workers."""

import contextlib
import ctypes
import gc
import sys

# mallopt's parameters, from glibc's malloc.h.
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8


def reuse_freed_memory() -> None:
    """By default glibc gives a freed column back to the system, which must then clear every page of the next one."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 * 2**20)
            mallopt(_TRIM_THRESHOLD, 128 * 2**20)
            mallopt(_TOP_PAD, 64 * 2**20)
            # Otherwise each thread would keep that much for itself.
            mallopt(_ARENA_MAX, 1)


def collect_garbage_seldom() -> None:
    """Importing makes many objects and little garbage, and the usual threshold spends a tenth of its time on them."""
    gc.set_threshold(20_000)
