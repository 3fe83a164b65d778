"""The folder or URL through which a study's files travel."""

import contextlib
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.errors import InputError, RunError, listed
from metafw.foundation.files import Json, check_folder, write_texts
from metafw.sites.files import AnySpec, Damaged, MixUp, SiteFile, digest, text_of
from metafw.sites.keys import PrivateKey
from metafw.sites.sealing import Route, Seal
from metafw.spec.consortium import problem_with_names
from metafw.text import without_credentials

STUDY, FINISHED, STATUS = "study.json", "finished.json", "status.json"
_OF_ANY_SPEC = ("study", "status", "refusal", "clash")
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 5.0


class Interrupted(RunError):
    """The party stops, and the study goes on once it is started again."""


def request_name(number: int) -> str:
    return f"request-{number}.json" if number else "levels.json"


def reply_name(site: str, number: int | str) -> str:
    return f"reply-{site}-{number}.json"


def refusal_name(site: str) -> str:
    return f"refusal-{site}.json"


def clash_name(site: str) -> str:
    return f"clash-{site}.json"


def route_of(name: str) -> Route:
    if reply := re.fullmatch(r"reply-(.+)-\w+\.json", name):
        return Route(reply[1], reply=True)
    other = re.fullmatch(r"(?:refusal|clash)-(.+)\.json", name)
    return Route(other[1] if other else None)


def check_names(sites: Sequence[str], flag: str) -> None:
    if problem := problem_with_names(sites):
        raise InputError(f"{flag}: {problem}")


@attrs.define(eq=False, kw_only=True)
class Box:
    """`study` is the id that every file must carry, once it is known. `say` tells the user what is going on.

    If the spec has a `consortium`, each file is sealed and opened with this party's `key`.
    """

    address: str
    spec: AnySpec
    timeout: float | None
    say: Callable[[str], None]
    study: str | None = None
    key: PrivateKey | None = None
    seal: Seal | None = attrs.field(init=False)
    _last_status: float = attrs.field(default=0.0, init=False)

    @seal.default
    def _seal(self) -> Seal | None:
        consortium = self.spec.consortium
        if consortium and not self.key:
            raise InputError("the spec has a consortium, so give this party's private key with --key FILE")
        if self.key and not consortium:
            raise InputError(
                "--key: the spec has no consortium block, so no file would be sealed; add one that lists every party's"
                " public key, or leave --key out"
            )
        return Seal(consortium, self.key) if consortium and self.key else None

    def __attrs_post_init__(self) -> None:
        if "://" not in self.address:
            # fsspec, which reads the files, takes ~ for the home folder.
            self.address = os.path.expanduser(self.address)
            check_folder(Path(self.address))

    def shown(self, name: str = "") -> str:
        return without_credentials(f"{self.address.rstrip('/')}/{name}".rstrip("/"))

    @property
    def place(self) -> str:
        """A hash of the address. It differs between the parties, which may reach one folder by different paths."""
        return digest(str(self._local or self.shown()))

    @property
    def _local(self) -> Path | None:
        path = re.sub("^(file|local)://", "", self.address)
        return None if "://" in path else Path(os.path.realpath(os.path.expanduser(path)))

    def keep_out(self, what: str, path: Path | str) -> None:
        """Seals are of no use if the folder also holds what they protect."""
        if self.seal and self._local and Path(os.path.realpath(os.path.expanduser(path))).is_relative_to(self._local):
            raise InputError(
                f"{what} {path} is inside the shared folder {self.shown()}, where others can read and change it; keep"
                " it elsewhere"
            )

    @contextlib.contextmanager
    def _remote(self, name: str) -> Iterator[tuple[Any, str]]:
        from fsspec.core import url_to_fs

        try:
            system, root = url_to_fs(self.address)
            system.invalidate_cache()
            yield system, f"{root.rstrip('/')}/{name}"
        except FileNotFoundError:
            raise
        # Each storage backend raises errors of its own, and their text may repeat the URL.
        except Exception as error:
            cause = without_credentials(f"{type(error).__name__}: {error}", self.address)
            raise Interrupted(f"cannot use {self.shown()} ({cause}); once it works, start again to go on") from None

    def put(self, name: str, document: Json) -> None:
        self._write(name, text_of(document))

    def _write(self, name: str, text: str) -> None:
        if self.seal:
            text = self.seal.closed(text, name, route_of(name), self.place)
        if "://" not in self.address:
            write_texts({Path(self.address, name): text})
            return
        with self._remote(name) as (system, path):
            if "file" in system.protocol:
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, text.encode())

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError), self._remote(name) as (system, path):
            system.rm_file(path)

    def get(self, name: str, kinds: tuple[str, ...]) -> SiteFile | None:
        """None if it is not there. Raises `Damaged` if it has not all arrived.

        A file that tells of trouble is read whatever spec it follows, since that may be the trouble.
        """
        try:
            with self._remote(name) as (system, path):
                content = system.cat_file(path)
        except FileNotFoundError:
            return None
        if self.seal is None:
            file = SiteFile.parsed(content, self.shown(name), kinds)
        elif opened := self._opened(self.seal, name, content, kinds):
            file = opened
        else:
            return None
        if kinds[0] not in _OF_ANY_SPEC:
            file.following(self.spec)
        if self.study not in (None, file.content.get("study")):
            raise MixUp(f"{file.path} belongs to another study; remove it, or start again in an empty folder")
        if name == STATUS and file.label:
            self._require_latest(file.label.time)
        return file

    def _opened(self, seal: Seal, name: str, content: bytes, kinds: tuple[str, ...]) -> SiteFile | None:
        """A site that cannot open the study leaves an empty refusal.

        That tells a coordinator with another block, or none, not to wait. To one that can open it, it says nothing.
        """
        try:
            label, text = seal.opened(content, name, route_of(name), self.shown(name))
        except MixUp as error:
            if name == STUDY and seal.site and not isinstance(error, Damaged):
                with contextlib.suppress(RunError):
                    self._write(refusal_name(seal.site), "")
            raise
        try:
            return attrs.evolve(SiteFile.parsed(text, self.shown(name), kinds), label=label) if text else None
        except Damaged as error:
            # It is signed, so no more of it will come.
            raise MixUp(str(error)) from error

    def _require_latest(self, written: float) -> None:
        """The status is the one file that is rewritten, so an old one has the right name and study."""
        if written < self._last_status:
            raise MixUp(
                f"{self.shown(STATUS)} is a replay: it is older than one that was there before. Remove it, and start"
                " the parties again"
            )
        self._last_status = written

    def whole(self, name: str, kinds: tuple[str, ...]) -> SiteFile | None:
        with contextlib.suppress(Damaged):
            return self.get(name, kinds)
        return None

    def wait(
        self, what: str, wanted: Mapping[str, str], kinds: tuple[str, ...], meanwhile: Callable[[], bool]
    ) -> dict[str, SiteFile]:
        """The files that are `wanted`, by whom they are from. It ends early if `meanwhile` says so."""
        found, start, said = dict[str, SiteFile](), time.monotonic(), ""
        while True:
            partly = []
            for party in [party for party in wanted if party not in found]:
                try:
                    found |= {party: file} if (file := self.get(wanted[party], kinds)) else {}
                except Damaged:
                    partly.append(wanted[party])
            if len(found) == len(wanted) or meanwhile():
                return found
            waiting = f"{what} from {listed((party for party in wanted if party not in found), 20)} in {self.shown()}"
            waiting += f" ({listed(partly)} is incomplete or damaged)" if partly else ""
            if waiting != said:
                self.say(f"Waiting for {(said := waiting)}.")
            if self.timeout is not None and time.monotonic() - start >= self.timeout:
                raise Interrupted(f"timed out after {self.timeout:g} s waiting for {waiting}; start again to go on")
            time.sleep(min(max((time.monotonic() - start) / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE, self.timeout or 1e9))
