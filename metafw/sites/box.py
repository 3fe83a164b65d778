"""The folder or URL through which a study's files travel."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from metafw.errors import InputError, RunError, listed
from metafw.foundation.files import Json, check_folder, write_texts
from metafw.sites.files import AnySpec, Damaged, MixUp, SiteFile, text_of
from metafw.sites.keys import PrivateKey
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


def check_names(sites: Sequence[str], flag: str) -> None:
    if problem := problem_with_names(sites):
        raise InputError(f"{flag}: {problem}")


@attrs.define(eq=False, kw_only=True)
class Box:
    """`study` is the id that every file must carry, once it is known. `say` tells the user what is going on."""

    address: str
    spec: AnySpec
    timeout: float | None
    say: Callable[[str], None]
    study: str | None = None
    key: PrivateKey | None = None

    def __attrs_post_init__(self) -> None:
        if "://" not in self.address:
            # fsspec, which reads the files, takes ~ for the home folder.
            self.address = os.path.expanduser(self.address)
            check_folder(Path(self.address))

    def shown(self, name: str = "") -> str:
        return without_credentials(f"{self.address.rstrip('/')}/{name}".rstrip("/"))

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
        if "://" not in self.address:
            write_texts({Path(self.address, name): text_of(document)})
            return
        with self._remote(name) as (system, path):
            if "file" in system.protocol:
                system.makedirs(path.rpartition("/")[0], exist_ok=True)
            system.pipe_file(path, text_of(document).encode())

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
        file = SiteFile.parsed(content, self.shown(name), kinds)
        if kinds[0] not in _OF_ANY_SPEC:
            file.following(self.spec)
        if self.study not in (None, file.content.get("study")):
            raise MixUp(f"{file.path} belongs to another study; remove it, or start again in an empty folder")
        return file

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
