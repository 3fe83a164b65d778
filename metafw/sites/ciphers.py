"""All use of `cryptography`, on keys as bytes. It is an extra, so this file is imported only once a key is used."""

from metafw.errors import InputError, needs_extra

try:
    from cryptography.exceptions import InvalidSignature, InvalidTag
    from cryptography.hazmat.primitives import hashes, hpke
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
    from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF
except ImportError as error:
    raise InputError(needs_extra("a study with keys", "keys")) from error

_HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
# A key that encrypts only one message needs no nonce.
_NONCE = bytes(12)


def public_halves(signing: bytes, agreeing: bytes) -> tuple[bytes, bytes]:
    return (
        Ed25519PrivateKey.from_private_bytes(signing).public_key().public_bytes_raw(),
        X25519PrivateKey.from_private_bytes(agreeing).public_key().public_bytes_raw(),
    )


def signature_of(message: bytes, private: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(private).sign(message)


def is_signed(message: bytes, signature: bytes, public: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(public).verify(signature, message)
    except InvalidSignature:
        return False
    return True


def agreed(private: bytes, public: bytes, context: bytes) -> bytes:
    secret = X25519PrivateKey.from_private_bytes(private).exchange(X25519PublicKey.from_public_bytes(public))
    return HKDF(hashes.SHA256(), length=32, salt=None, info=context).derive(secret)


def keystream(key: bytes, size: int) -> bytes:
    return Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor().update(bytes(size))


def encrypted(message: bytes, readers: list[bytes], context: bytes) -> tuple[list[bytes], bytes]:
    """The message under a new key, after that key as encrypted to each reader by HPKE (RFC 9180)."""
    key = ChaCha20Poly1305.generate_key()
    slots = [_HPKE.encrypt(key, X25519PublicKey.from_public_bytes(reader), info=context) for reader in readers]
    return slots, ChaCha20Poly1305(key).encrypt(_NONCE, message, context)


def decrypted(slot: bytes, body: bytes, private: bytes, context: bytes) -> bytes | None:
    """None if it was not encrypted to this key in this context."""
    try:
        key = _HPKE.decrypt(slot, X25519PrivateKey.from_private_bytes(private), info=context)
        return ChaCha20Poly1305(key).decrypt(_NONCE, body, context)
    except (InvalidTag, ValueError):
        return None
