"""One file, wherever and however it is stored."""

import contextlib
import io
import os
import socket
import tempfile
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from urllib.parse import unquote

import attrs

from metafw import InputError
from metafw.text import without_credentials
from metafw_plugins.sources.storage import remote
from metafw_plugins.sources.storage.compression import DAMAGE, open_member, opener_for
from metafw_plugins.sources.storage.expansion import check_expansion
from metafw_plugins.sources.storage.folders import Standing
from metafw_plugins.sources.storage.versions import local_change, local_version


@attrs.frozen
class Location:
    """`address` may hold credentials; `name` is safe to show. `member` is a file inside a zip archive.

    `stamp` tells whether the file has changed since it was found, where `version` cannot.
    """

    address: str = attrs.field(repr=False)
    name: str
    version: str
    member: str | None = None
    standing: Standing = "data"
    stamp: str | None = None
    _host: str = attrs.field(factory=socket.gethostname, repr=False)

    @property
    def remote(self) -> bool:
        return "://" in self.address

    @property
    def constants(self) -> dict[str, str | None]:
        """The columns that folders such as year=2020 stand for."""
        pairs = [folder.split("=", 1) for folder in self.name.split("/")[:-1] if "=" in folder]
        return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}

    def size(self) -> int | None:
        """The bytes of a file that can be read from any place: not an archive, nor one on the web."""
        if self.member is not None or self.address.startswith(("http:", "https:")):
            return None
        with self.open() as stream:
            return (
                stream.seek(0, os.SEEK_END)
                if type(stream) is io.BufferedReader and isinstance(stream.raw, io.FileIO | remote.Raw)
                else None
            )

    @contextlib.contextmanager
    def unchanging(self) -> Iterator[None]:
        """An error at the end if the file is no longer the one that was found. That also explains any other fault."""
        expected = self.stamp or self.version
        # Another machine may have a copy of its own, with another date.
        if not self.remote and self._host != socket.gethostname():
            with contextlib.suppress(OSError):
                expected = f"{self.version.split()[0]} {local_version(self.address).split()[1]}"
        try:
            yield
        except InputError:
            self._check_version(expected)
            raise
        self._check_version(expected)

    def _check_version(self, expected: str) -> None:
        # A Delta Lake table is read in one version of its log.
        if self.standing != "delta" and (remote.changed if self.remote else local_change)(self.address, expected):
            raise InputError(f"{self.name} changed while it was read; run again once it is complete, or read a copy")

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, decompressed. A fault in reading it is the input's, and is named."""
        with self._streams() as (_, stream):
            yield stream

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[str]:
        """The path of a plain local file with the content, for a reader that seeks. It may be a temporary copy."""
        with self._streams() as (file, stream), contextlib.ExitStack() as stack:
            if stream is file and not self.remote:
                yield self.address
                return
            # Windows cannot open a named temporary file a second time.
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="metafw-", ignore_cleanup_errors=True))
            with open(path := os.path.join(folder, "copy"), "wb") as copy:
                while block := stream.read(2**22):
                    copy.write(block)
                    stored = file.tell() if self.remote else os.path.getsize(self.address)
                    check_expansion(self.name, stored, copy.tell(), "unpack it first")
            yield path

    @contextlib.contextmanager
    def _streams(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file as it is stored, and its content."""
        try:
            with (
                remote.opened(self.address) if self.remote else open(self.address, "rb") as file,
                contextlib.ExitStack() as stack,
            ):
                stream: Any = file
                if self.member is not None:
                    stream = stack.enter_context(open_member(stack.enter_context(zipfile.ZipFile(stream)), self.member))
                magic = stream.read(8)
                stream.seek(0)
                opener = opener_for(magic)
                yield file, stack.enter_context(opener(stream)) if opener else stream
        except DAMAGE as error:
            raise InputError(f"{self.name} is cut short or damaged ({error}); fetch or export it again") from error
        except (OSError, NotImplementedError, RuntimeError) as error:
            cause = without_credentials(str(getattr(error, "strerror", None) or error), self.address)
            raise InputError(f"cannot read {self.name}: {cause}") from None
