"""A key as one word, which is safe in YAML and in a shell. Its checksum catches a slip in copying it."""

import base64
import hashlib
import re
from typing import Literal

from metafw.errors import InputError

Half = Literal["public", "private"]

# Two keys of 32 bytes. With the checksum they fill the last letter, so that a key has only one spelling.
_KEY_BYTES, _CHECKSUM_BYTES = 64, 6
_LETTERS = (_KEY_BYTES + _CHECKSUM_BYTES) * 8 // 5


def prefix_of(half: Half) -> str:
    return f"metafw-{half}-"


def word_of(half: Half, key: bytes) -> str:
    checksum = hashlib.sha256(half.encode() + key).digest()[:_CHECKSUM_BYTES]
    return prefix_of(half) + base64.b32encode(key + checksum).decode().lower()


def key_in(word: str, half: Half) -> bytes:
    """An error never repeats the word, which may be a secret."""
    if not word.startswith(prefix_of(half)):
        raise InputError(f'this is not a {half} key, which starts with "{prefix_of(half)}"; `metafw key` makes one')
    letters = word.removeprefix(prefix_of(half))
    if re.fullmatch(f"[a-z2-7]{{{_LETTERS}}}", letters):
        key = base64.b32decode(letters.upper())[:_KEY_BYTES]
        if word_of(half, key) == word:
            return key
    raise InputError(f"this {half} key is mistyped or cut short: it does not match its checksum; copy it again")
