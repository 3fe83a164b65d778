"""Arrays as one long integer, so that adding those adds the arrays without rounding.

Each number has a slot with room for all sites' sum, so none carries into the next. Masks are added to the whole
integer, modulo its length: carries between slots then cancel with the masks.
"""

import hashlib
import math
import secrets
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from metafw.errors import InputError, Refused

Array: TypeAlias = NDArray[Any]

# These zeros come first. They are in the total only if the masks have cancelled.
_CHECK = bytes(16)
# A float's slot has, from its low end: a fixed-point number and its offset, room to add those up, and two counts of
# sites. One count is for a value that is not finite, and one for a value that is too large.
_FLOAT_BYTES, _FRACTION, _SIGN, _ROOM = 64, 232, 463, 16
_UNDEFINED, _TOO_LARGE = 1 << (_SIGN + 1 + _ROOM), 1 << (_SIGN + 1 + 2 * _ROOM)
_LARGEST, _SMALLEST = 2.0 ** (_SIGN - _FRACTION), 2.0 ** (52 - _FRACTION)
# A number with no more bits than these, such as 2.5, is taken not to have been rounded.
_SHORT = 26
_WHOLE_OFFSET = 1 << (63 - _ROOM)


class Uncancelled(Exception):
    """The sites have not all masked the same thing."""


def packed(arrays: Sequence[Array], secret: bytes) -> bytes:
    """A large site's sum has no digits below its last place, so a total's digits there would be a tiny site's own.

    So a number that was rounded gets further digits from the `secret`, which leave it the same as a double.
    """
    slots = (_floats(own.ravel(), secret) if own.dtype.kind == "f" else _wholes(own.ravel()) for own in arrays)
    return _CHECK + b"".join(slots)


def added(plus: Sequence[bytes], minus: Sequence[bytes] = ()) -> bytes:
    size = len(plus[0])
    total = sum(int.from_bytes(own, "little") for own in plus) - sum(int.from_bytes(own, "little") for own in minus)
    return (total & ((1 << 8 * size) - 1)).to_bytes(size, "little")


def unpacked(total: bytes, like: Sequence[Array], sites: int) -> Iterator[Array]:
    """The sums of so many sites' arrays, each rounded once."""
    sizes = [own.size * (_FLOAT_BYTES if own.dtype.kind == "f" else 8) for own in like]
    if not total.startswith(_CHECK) or len(total) != len(_CHECK) + sum(sizes):
        raise Uncancelled
    start = len(_CHECK)
    for own, size in zip(like, sizes, strict=True):
        read = _float_sums if own.dtype.kind == "f" else _whole_sums
        yield read(total[start : start + size], sites).reshape(own.shape)
        start += size


def _wholes(values: Array) -> bytes:
    if np.any(np.abs(values.astype(float)) >= _WHOLE_OFFSET):
        raise InputError(f"a whole number beyond {_WHOLE_OFFSET:.0e} cannot be masked; its plugin must send a float")
    return (values.astype(np.int64) + _WHOLE_OFFSET).astype("<u8").tobytes()


def _whole_sums(slots: bytes, sites: int) -> Array:
    return np.asarray(np.frombuffer(slots, "<u8") - np.uint64(sites * _WHOLE_OFFSET)).view(np.int64)


def _floats(values: Array, secret: bytes) -> bytes:
    return b"".join(_slot(value, secret).to_bytes(_FLOAT_BYTES, "little") for value in values.tolist())


def _slot(value: float, secret: bytes) -> int:
    if not abs(value) < _LARGEST:
        # Noise, or the total would be the sum of the other sites alone.
        return secrets.randbits(_SIGN + 1) + (_TOO_LARGE if math.isfinite(value) else _UNDEFINED)
    # Away from zero, so that a total which is too small to keep its digits shows.
    steps = math.ceil(math.ldexp(abs(value), _FRACTION))
    if not (value.is_integer() or math.ldexp(math.frexp(value)[0], _SHORT).is_integer()):
        steps += _further_digits(value, secret)
    return (1 << _SIGN) + (steps if value > 0 else -steps)


def _further_digits(value: float, secret: bytes) -> int:
    """Within half of its last place. They are the same whenever the value is, or repeats would average them out."""
    place = max(int(math.ldexp(math.ulp(value), _FRACTION)), 1)
    drawn = hashlib.blake2b(value.hex().encode(), key=secret).digest()
    return int.from_bytes(drawn, "little") % place - place // 2


def _float_sums(slots: bytes, sites: int) -> Array:
    each = [int.from_bytes(slots[k : k + _FLOAT_BYTES], "little") for k in range(0, len(slots), _FLOAT_BYTES)]
    sums = np.array([(own - (sites << _SIGN)) / (1 << _FRACTION) if own < _UNDEFINED else np.nan for own in each])
    if max(each, default=0) >= _TOO_LARGE or 0 < np.abs(sums).max(initial=0) < _SMALLEST:
        raise Refused(
            f"a sum is outside the range that masks keep exact, {_SMALLEST:.0e} to {_LARGEST:.0e}; if a column has"
            " such extreme units, change them in source.derive"
        )
    return sums
