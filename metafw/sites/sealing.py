"""A consortium's files. Each is signed by the one party that may write it, and encrypted to those who need it.

The signature covers every other field. The encryption is bound to the head, so that no party can sign another's body
as its own. The file's name is inside the body, and so is the study's id, which the `Box` checks.
"""

import base64
import contextlib
import json
import time
from collections.abc import Sequence
from typing import NamedTuple

import attrs

from metafw.errors import InputError, listed, quoted
from metafw.foundation.files import FORMAT, Json, dumps
from metafw.sites.files import SEALED, Damaged, Label, MixUp, digest
from metafw.sites.keys import PrivateKey, PublicKey, encrypt
from metafw.spec.consortium import Consortium

_HEAD = ("format", "kind", "consortium", "signer", "readers")
_REMEDY = "Remove it, and start the parties again"


class OtherConsortium(MixUp):
    """The file is whole, and sealed under another `consortium` block."""


class Route(NamedTuple):
    """Who writes a file: a `site`, or with None the coordinator. A `reply` is one that masked sites add up."""

    site: str | None
    reply: bool = False


@attrs.frozen
class Seal:
    consortium: Consortium
    key: PrivateKey

    def require_role(self, site: str | None) -> None:
        """The key must be that of this site, or with None the coordinator's."""
        if site not in (words := self._words):
            raise InputError(
                f"the consortium has the sites {listed(self.consortium.sites)}, not {quoted(site)}; check --name"
            )
        if words[site] != (own := str(self.key.public)):
            raise InputError(
                f"--key: this is {self._whose(own)}, and not the key of {_party(site)}; give the file whose public key"
                " the spec lists, which `metafw key --show FILE` prints"
            )

    @property
    def site(self) -> str | None:
        """The site whose key this is."""
        return next((site for site, word in self._words.items() if word == str(self.key.public)), None)

    def closed(self, text: str, name: str, route: Route, folder: str) -> str:
        self.require_role(route.site)
        readers = self._readers(route)
        marks = [_mark(reader) for reader in readers]
        head = dict(zip(_HEAD, (FORMAT, SEALED, self._block, str(self.key.public), marks), strict=True))
        message = f"{json.dumps(Label(name, folder, time.time()))}\n{text}".encode(errors="replace")
        slots, body = encrypt(message, [PublicKey.parse(reader) for reader in readers], _bytes_of(head))
        fields = {**head, "slots": [_encoded(slot) for slot in slots], "body": _encoded(body)}
        return dumps({**fields, "signature": _encoded(self.key.sign(_bytes_of(fields)))}) + "\n"

    def opened(self, content: bytes, name: str, route: Route, shown: str) -> tuple[Label, bytes]:
        """Raises `Damaged` only if the file may still be on its way."""
        fields = _signed_fields(content, shown)
        self._check_author(fields, route, shown)
        if (opened := self._decrypted(fields)) is None:
            raise MixUp(f"{shown} is misdirected: it is not encrypted to {_party(self.site)}. {_REMEDY}")
        if (written := opened[0].name) != name:
            raise MixUp(f"{shown} is a replay: it was written as {quoted(written, 99)}. {_REMEDY}")
        if fields["readers"] != [_mark(reader) for reader in self._readers(route)]:
            raise MixUp(f"{shown} is misdirected: it is encrypted to other parties than those who need it. {_REMEDY}")
        return opened

    def _check_author(self, fields: Json, route: Route, shown: str) -> None:
        if fields.get("consortium") != self._block:
            raise OtherConsortium(
                f"{shown} is sealed under another consortium block than this spec's: it is forged, or the parties'"
                " specs differ in a key, a site's name or masked. All must have one block, and a changed block is a new"
                " study, in an empty folder"
            )
        if fields["signer"] != self._words.get(route.site):
            raise MixUp(
                f"{shown} is forged or misplaced: only {_party(route.site)} may write it, and it is signed with"
                f" {self._whose(fields['signer'])}. {_REMEDY}"
            )

    def _decrypted(self, fields: Json) -> tuple[Label, bytes] | None:
        with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):
            slot = fields["slots"][fields["readers"].index(_mark(str(self.key.public)))]
            head = _bytes_of({key: fields[key] for key in _HEAD})
            if message := self.key.decrypt(_decoded(slot), _decoded(fields["body"]), head):
                label, _, text = message.partition(b"\n")
                name, folder, written = json.loads(label)
                return Label(str(name), str(folder), float(written)), text
        return None

    @property
    def _words(self) -> dict[str | None, str]:
        return {None: self.consortium.coordinator, **dict(self.consortium.sites.items())}

    @property
    def _block(self) -> str:
        return digest(attrs.asdict(self.consortium))

    def _readers(self, route: Route) -> Sequence[str]:
        to_all = route.site is None or (route.reply and self.consortium.masked)
        return sorted(word for site, word in self._words.items() if to_all or site in (None, route.site))

    def _whose(self, word: str) -> str:
        owners = (f"the key of {_party(site)}" for site, own in self._words.items() if own == word)
        return next(owners, "a key that the spec does not list")


def _signed_fields(content: bytes, shown: str) -> Json:
    """They are as their `signer` wrote them, whoever that is."""
    # A sealed file has one closing brace, at its end. Some drives fill what is yet to come with zeros.
    if b"}" not in content or b"\0" in content:
        raise Damaged(f"{shown} is incomplete; have it sent again")
    with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError, RecursionError):
        fields: Json = json.loads(content)
        if fields.get("kind") != SEALED and "signature" not in fields:
            raise MixUp(
                f"{shown} is not sealed: it is forged, or from a party whose spec lacks the consortium block. Give all"
                " parties that block. Then remove the file, or use an empty folder if the study was begun without"
            )
        signature = _decoded(fields.pop("signature"))
        with contextlib.suppress(InputError):
            if PublicKey.parse(fields["signer"]).has_signed(_bytes_of(fields), signature):
                return fields
    raise MixUp(f"{shown} was altered or forged: it does not match its signature. {_REMEDY}")


def _party(site: str | None) -> str:
    return "the coordinator" if site is None else f"site {site}"


def _mark(word: str) -> str:
    """Enough to tell the readers apart."""
    return digest(word)[:32]


def _bytes_of(fields: Json) -> bytes:
    return b"metafw seal " + json.dumps(fields, sort_keys=True).encode()


def _encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _decoded(text: str) -> bytes:
    if _encoded(content := base64.b64decode(text)) != text:
        raise ValueError("not base64 as it is written")
    return content
