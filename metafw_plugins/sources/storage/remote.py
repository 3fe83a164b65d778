"""Files at a URL, as streams that behave like those of local files."""

import contextlib
import glob
import io
from collections.abc import Iterator
from typing import IO, Any

from metafw.errors import needs_extra

_EXTRAS = {
    "http": "http",
    "https": "http",
    "s3": "s3",
    "s3a": "s3",
    "gs": "gcs",
    "gcs": "gcs",
    "az": "azure",
    "abfs": "azure",
    "abfss": "azure",
    "sftp": "sftp",
    "ssh": "sftp",
}
_BUFFER = 2**18
# S3 would fetch 50 MB for a look at the header.
_READ_AHEAD = 2**20


def resolved(url: str) -> tuple[Any, str]:
    """fsspec's file system and the path in it, with nothing remembered of an earlier run in this process."""
    system, path = _system_of(url)
    system.invalidate_cache()
    if not (_is_http(url) or glob.has_magic(path)):
        # Listing would take an absent or a forbidden path for an empty folder.
        system.info(path)
    return system, path


@contextlib.contextmanager
def opened(url: str) -> Iterator[IO[bytes]]:
    """Any fault in opening or reading is an OSError that gives its cause."""
    with _as_os_error():
        system, path = _system_of(url)
        file = system.open(path, "rb", **({} if _is_http(url) else {"block_size": _READ_AHEAD}))
    with file, io.BufferedReader(Raw(file), _BUFFER) as stream:
        yield stream


def stamp(system: Any, path: str) -> str:
    """It changes with the content. A version does not serve, since it differs between a listing and a look-up."""
    about = system.info(path)
    mark = next((about[key] for key in ("ETag", "etag", "mtime") if about.get(key)), "")
    return f"{about.get('size')} " + str(mark).strip('"')


def changed(url: str, since: str) -> bool:
    """False if the server does not tell, or cannot be asked. A broken connection has its own error."""
    try:
        system, path = _system_of(url)
        system.invalidate_cache(path)
        return bool(system.changed(path, since) if _is_http(url) else stamp(system, path) != since)
    # Each storage backend raises errors of its own.
    except Exception:
        return False


def cause(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "it does not exist"
    if isinstance(error, PermissionError):
        return f"access is refused ({error}); check the credentials"
    return str(error) if type(error) in (OSError, ImportError) else f"{type(error).__name__}: {error}"


def _is_http(url: str) -> bool:
    return url.startswith(("http:", "https:"))


def _system_of(url: str) -> tuple[Any, str]:
    from fsspec.config import conf
    from fsspec.core import url_to_fs

    try:
        if not _is_http(url):
            system, path = url_to_fs(url)
            return system, path
        from metafw_plugins.sources.storage.web import Web
    except ImportError as error:
        if extra := _EXTRAS.get(url.partition(":")[0]):
            raise ImportError(needs_extra("it", extra)) from error
        raise
    # aiohttp looks at http_proxy, https_proxy and no_proxy only if it is told to.
    configured = conf.get("http", {}).get("client_kwargs", {})
    return Web(client_kwargs={"trust_env": True, **configured}), url


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    # Each storage backend raises errors of its own.
    except Exception as error:
        raise OSError(cause(error)) from None


class Raw(io.RawIOBase):
    """fsspec's files are not whole streams: their `readline` takes no size, and a read may come back short."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _as_os_error():
            data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        with _as_os_error():
            return bytes(self._file.read())

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _as_os_error():
            self._file.seek(offset, whence)
            return self.tell()

    def tell(self) -> int:
        return int(self._file.tell())
