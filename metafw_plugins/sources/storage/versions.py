"""A file's version, by which a run and `--resume` know that it has not changed."""

import os

# That of a file whose server gives no means to tell.
UNKNOWN_VERSION = "unknown"


def local_version(file: str) -> str:
    status = os.stat(file)
    return f"{status.st_size} {status.st_mtime_ns}"


def local_change(file: str, version: str) -> bool:
    try:
        return local_version(file) != version
    except OSError:
        return True
