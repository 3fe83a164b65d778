"""Files over HTTP, from servers that may give no length, no ranges and no date.

fsspec's own HTTP files need a length and ranges, report any failure as an absent file, and never change version.
"""

import contextlib
import hashlib
import io
import re
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import aiohttp
from fsspec.asyn import sync
from fsspec.implementations.http import HTTPFileSystem

from metafw_plugins.sources.storage.versions import UNKNOWN_VERSION

# aiohttp's default allows five minutes for the whole download.
_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=300)
_MOST_HASHED = 32 * 2**20
_PAGE = re.compile(rb"\s*<(!doctype html|html)\b", re.IGNORECASE)
_REMEDIES = {
    401: "check the credentials",
    403: "check the credentials, or renew the link",
    404: "check the URL",
    407: "check the credentials in http_proxy",
}


class Web(HTTPFileSystem):  # type: ignore[misc]
    """It takes fsspec's configuration for HTTP, such as headers."""

    def _open(self, path: str, *arguments: Any, **options: Any) -> "_Download":
        return _Download(self, path)

    def ukey(self, url: str) -> str:
        """The server's tag, or else a small file's content, or else the date, which counts only whole seconds."""
        with _Download(self, url) as download:
            stream, headers = io.BufferedReader(download), download.headers
            if _PAGE.match(start := stream.read(512)):
                raise OSError("it is a web page, not a data file; use the link that downloads the file")
            mark = headers.get("ETag")
            if (
                not mark
                and (download.size or 0) < _MOST_HASHED
                and len(rest := stream.read(_MOST_HASHED)) < _MOST_HASHED
            ):
                mark = hashlib.sha256(start + rest).hexdigest()
        mark = mark or headers.get("Last-Modified")
        return hashlib.sha256(repr((url, mark, download.size)).encode()).hexdigest() if mark else UNKNOWN_VERSION

    def changed(self, url: str, version: str) -> bool:
        """Without a length and a tag or date, the content is made for each request, and may differ without harm."""
        with _Download(self, url) as download:
            stored = download.size is not None and ("ETag" in download.headers or "Last-Modified" in download.headers)
        return stored and self.ukey(url) != version

    async def respond(self, url: str, start: int) -> aiohttp.ClientResponse:
        """The answer to a request for the bytes from `start` on, which the server may send from 0."""
        headers = {**self.kwargs.get("headers", {}), "Accept-Encoding": "identity"}
        headers |= {"Range": f"bytes={start}-"} if start else {}
        options = {"timeout": self.client_kwargs.get("timeout", _TIMEOUT), **self.kwargs, "headers": headers}
        response: aiohttp.ClientResponse = await (await self.set_session()).get(self.encode_url(url), **options)
        if response.status not in (200, 206 if start else 200):
            response.close()
            remedy = _REMEDIES.get(response.status, "try again later" if response.status >= 429 else "check the URL")
            raise OSError(f"the server answered {response.status} {response.reason}; {remedy}")
        return response


class _Download(io.RawIOBase):
    """One response read in order. To seek, it asks for a range, or else reads on from a temporary copy."""

    _response: aiohttp.ClientResponse | None = None
    _copy: IO[bytes] | None = None

    def __init__(self, system: Web, url: str) -> None:
        self._system, self._url, self._position = system, url, 0
        response = self._request(0)
        self.headers = response.headers
        # Some servers compress on the way whatever they are asked, and then count the compressed bytes.
        self.size = response.content_length if self.headers.get("Content-Encoding", "identity") == "identity" else None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._copy:
            data = self._copy.read(len(buffer))
        elif self._response:
            with _naming_the_fault():
                data = sync(self._system.loop, self._response.content.read, len(buffer))
        else:
            data = b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(2**20), b""))

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END and self.size is None:
            self._request(0)
            self._copy_whole()
        target = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self.size or 0}[whence]
        if target < 0:
            raise OSError("the file is too short")
        if self._copy is None and target != self._position:
            if self.size is not None and target >= self.size:
                self._hang_up()
            elif self._request(0 if self.size is None else target).status != 206 and target:
                self._copy_whole()
        self._position = self._copy.seek(target) if self._copy else target
        return target

    def close(self) -> None:
        self._hang_up()
        if self._copy:
            self._copy.close()
        super().close()

    def _request(self, start: int) -> aiohttp.ClientResponse:
        self._hang_up()
        with _naming_the_fault():
            response: aiohttp.ClientResponse = sync(self._system.loop, self._system.respond, self._url, start)
        self._response = response
        return response

    def _copy_whole(self) -> None:
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        shutil.copyfileobj(self, copy, 2**20)
        self._copy, self.size = copy, copy.tell()

    def _hang_up(self) -> None:
        if self._response:
            self._system.loop.call_soon_threadsafe(self._response.close)
            self._response = None


@contextlib.contextmanager
def _naming_the_fault() -> Iterator[None]:
    try:
        yield
    except aiohttp.ClientPayloadError:
        raise OSError("the connection broke before the end of the file; try again") from None
    except aiohttp.TooManyRedirects:
        raise OSError("the server keeps redirecting; check the URL, and whether it needs a login") from None
    except aiohttp.ClientProxyConnectionError as error:
        raise OSError(f"cannot connect to the proxy ({error.os_error}); check http_proxy and https_proxy") from None
    # Its text has the proxy's password.
    except aiohttp.ClientHttpProxyError as error:
        raise OSError(f"the proxy answered {error.status} {error.message}; check https_proxy") from None
    except aiohttp.ClientConnectorError as error:
        raise OSError(f"cannot connect ({error.os_error}); check the host and the network") from None
    except TimeoutError:
        raise OSError("the server does not answer in time; try again later") from None
