"""The files that travel between sites and their coordinator.

A file has a part for each analysis that it concerns. Where the spec has one analysis, that part is the file itself.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import attrs

from metafw.contracts.options import Plugin
from metafw.errors import InputError, listed
from metafw.foundation.files import FORMAT, Json, checked_format, dumps, plain, read_stored, write_texts
from metafw.spec.convert import options_of
from metafw.spec.model import Analyses, Analysis, block_of
from metafw.version import __version__

AnySpec: TypeAlias = Analysis | Analyses

# The kinds of part that a coordinator sends, and those that a site does. The last is that of a file with several.
ASKING = ("request", "levels", "begin", "requests")
REPLYING = ("summary", "evaluation", "refusal", "labels", "waiting", "declined", "replies")
SEALED = "sealed"


def as_several(spec: AnySpec) -> Analyses:
    if isinstance(spec, Analyses):
        return spec
    members = {spec.name or "": spec}
    return Analyses(name=spec.name, source=spec.source, members=members, origin=spec.origin, consortium=spec.consortium)


def model_of(spec: AnySpec) -> Json:
    """What all sites must agree on. Defaults are left out, so that a later version's new options change nothing."""
    if isinstance(spec, Analyses):
        return {f"analyses.{name}": model_of(member) for name, member in spec.members.items()}
    # Masked sites run the reducer too, to check each request.
    reducer = _chosen(spec.reducer) if spec.masked else None
    later = {"predict": dict(spec.source.predict), "own where": spec.where, "reducer": reducer}
    shared = {"derive": dict(spec.source.derive), "where": spec.source.where}
    return {**_chosen(spec.mapper), **shared, **{key: value for key, value in later.items() if value}}


def _chosen(plugin: Plugin) -> Json:
    defaults = {name: plain(option.default) for name, option in options_of(type(plugin)).items()}
    return {key: value for key, value in block_of(plugin).items() if value != defaults.get(key)}


def refuse_by_hand(spec: AnySpec) -> None:
    if spec.consortium:
        problem = (
            "`metafw map` and `metafw reduce` seal no file. Use `metafw site` and `metafw coordinate`, whose folders'"
            " files may be carried too; or remove this block, and the files will be readable"
        )
        raise InputError(spec.origin.message(("consortium",), problem))


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def document_of(spec: AnySpec, kind: str, number: int, content: Json) -> Json:
    model = model_of(spec)
    head = {
        "format": FORMAT,
        "kind": kind,
        "version": __version__,
        "round": number,
        "model": model,
        "fingerprint": digest(model),
    }
    document = plain({**head, **content})
    return {**document, "checksum": digest(document)}


def document_with(spec: AnySpec, kinds: tuple[str, ...], number: int, parts: Mapping[str, Json], **head: Any) -> Json:
    """The file that has these parts, which are `ASKING` or `REPLYING`."""
    if isinstance(spec, Analyses):
        return document_of(spec, kinds[-1], number, {**head, "analyses": parts})
    (part,) = parts.values()
    return document_of(spec, part["kind"], number, {**head, **part})


def text_of(document: Json) -> str:
    return dumps(document, levels=7 if "analyses" in document else 5) + "\n"


def write_document(path: Path, document: Json) -> None:
    write_texts({path: text_of(document)})


class MixUp(InputError):
    """A file does not belong with the others. That stops a whole study, and its message may be told to all parties."""


class Damaged(MixUp):
    """In a synced folder, such a file may only be on its way."""


class Label(NamedTuple):
    """What a sealed file's author says of it: its name, a hash of the folder's address, and when it was written."""

    name: str
    folder: str
    time: float


@attrs.frozen
class SiteFile:
    path: Path | str
    content: Json
    label: Label | None = None

    @classmethod
    def read(cls, path: Path, spec: AnySpec, kinds: tuple[str, ...]) -> "SiteFile":
        return cls(path, read_stored(path))._checked(kinds).following(spec)

    @classmethod
    def parsed(cls, text: bytes, name: str, kinds: tuple[str, ...]) -> "SiteFile":
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise Damaged(f"{name} is damaged ({error}); have it sent again") from error
        return cls(name, checked_format(content, name))._checked(kinds)

    def _checked(self, kinds: tuple[str, ...]) -> "SiteFile":
        path, content = self.path, self.content
        if content.get("kind") == SEALED:
            raise MixUp(
                f"{path} is sealed, and this spec has no consortium block. Use the spec that the other parties have,"
                " with your --key; if the study was begun without that block, all must use an empty folder"
            )
        if content.get("kind") not in kinds:
            raise MixUp(
                f"{path} is a {content.get('kind', 'result or other')} file, where a {' or '.join(kinds[:2])} is needed"
            )
        if content.pop("checksum", None) != digest(content):
            raise Damaged(f"{path} is damaged or was edited: it does not match its checksum; have it sent again")
        return self

    def following(self, spec: AnySpec) -> "SiteFile":
        model = model_of(spec)
        with self.trusting():
            if self.content["fingerprint"] != digest(model):
                theirs = self.content["model"]
                keys = [key for key in {**model, **theirs} if model.get(key) != theirs.get(key)]
                raise MixUp(
                    f"{self.path} is from another model: it differs from the spec in {listed(keys)}; all must use one"
                    " spec, and a changed spec is a new study, in an empty folder"
                )
        return self

    def parts(self, spec: AnySpec) -> dict[str, "SiteFile"]:
        """By analysis, in the spec's order. Each has the file's `round`, and its `site` if it has one."""
        if isinstance(spec, Analysis):
            return dict.fromkeys(as_several(spec).members, self)
        head: Json = {key: self.content[key] for key in ("round", "site") if key in self.content}
        with self.trusting():
            own = self.content["analyses"]
            names = [name for name in spec.members if name in own]
            return {name: SiteFile(f"{self.path} ({name})", {**own[name], **head}) for name in names}

    @property
    def kind(self) -> str:
        return str(self.content.get("kind"))

    @property
    def round(self) -> int:
        return int(self.content["round"])

    @property
    def site(self) -> str:
        return str(self.content["site"])

    @property
    def question(self) -> str:
        """The class that is asked or answered. A file that names none is about a `Request`."""
        return str(self.content.get("question", "Request"))

    @contextlib.contextmanager
    def trusting(self) -> Iterator[None]:
        """Blame the file for a field that is missing or of the wrong shape."""
        try:
            yield
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise MixUp(f"{self.path} is damaged ({type(error).__name__}: {error}); have it sent again") from error
