"""A party's keys: one pair to sign with, and one to be written to."""

import os
import secrets
from collections.abc import Sequence
from pathlib import Path

import attrs

from metafw.errors import InputError
from metafw.spec.key_words import key_in, prefix_of, word_of

_SIZE = 32
_LONGEST_FILE = 4096


@attrs.frozen
class PublicKey:
    signing: bytes
    agreeing: bytes

    @classmethod
    def parse(cls, text: str) -> "PublicKey":
        key = key_in(text, "public")
        return cls(key[:_SIZE], key[_SIZE:])

    def __str__(self) -> str:
        return word_of("public", self.signing + self.agreeing)

    def has_signed(self, message: bytes, signature: bytes) -> bool:
        from metafw.sites.ciphers import is_signed

        return is_signed(message, signature, self.signing)


@attrs.frozen
class PrivateKey:
    _signing: bytes = attrs.field(repr=False)
    _agreeing: bytes = attrs.field(repr=False)
    public: PublicKey = attrs.field(init=False)

    @public.default
    def _public(self) -> PublicKey:
        from metafw.sites.ciphers import public_halves

        return PublicKey(*public_halves(self._signing, self._agreeing))

    @classmethod
    def generate(cls) -> "PrivateKey":
        return cls(secrets.token_bytes(_SIZE), secrets.token_bytes(_SIZE))

    @classmethod
    def read(cls, path: Path) -> "PrivateKey":
        try:
            with path.open("rb") as file:
                word = file.read(_LONGEST_FILE).decode("utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InputError(f"{path}: cannot read the key: {error.strerror}") from error
        if word.startswith(prefix_of("public")):
            raise InputError(f"{path} has a public key; give the file that `metafw key FILE` itself wrote")
        try:
            key = key_in(word, "private")
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return cls(key[:_SIZE], key[_SIZE:])

    def write(self, path: Path) -> None:
        """To a new file that only its owner can read."""
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(word_of("private", self._signing + self._agreeing) + "\n")
        except FileExistsError:
            remedy = f"name another, or print its public key with `metafw key --show {path}`"
            raise InputError(f"{path} exists, and a key never overwrites a file; {remedy}") from None
        except OSError as error:
            raise InputError(f"{path}: cannot write the key: {error.strerror}") from error

    def shared_with(self, other: PublicKey, context: bytes) -> bytes:
        """32 bytes that only these two can derive, alike at both, and unrelated to those of another context."""
        from metafw.sites.ciphers import agreed

        pair = b"".join(sorted([self.public.agreeing, other.agreeing]))
        return agreed(self._agreeing, other.agreeing, b"metafw pair " + pair + context)

    def sign(self, message: bytes) -> bytes:
        from metafw.sites.ciphers import signature_of

        return signature_of(message, self._signing)

    def decrypt(self, slot: bytes, body: bytes, context: bytes) -> bytes | None:
        """None if that slot is not for this key."""
        from metafw.sites.ciphers import decrypted

        return decrypted(slot, body, self._agreeing, context)


def encrypt(message: bytes, readers: Sequence[PublicKey], context: bytes) -> tuple[list[bytes], bytes]:
    """A slot for each reader, and the body that any of them opens."""
    from metafw.sites.ciphers import encrypted

    return encrypted(message, [reader.agreeing for reader in readers], context)


def stream(key: bytes, size: int) -> bytes:
    """Bytes that look uniform to whoever lacks the key. A key always gives the same, so use each for one thing."""
    from metafw.sites.ciphers import keystream

    return keystream(key, size)
