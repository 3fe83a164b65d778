from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

class Quoting(IntEnum):
    STRICT = 0
    LOOSE = 1
    UNCLOSED = 2

def is_plain(text: bytes | bytearray) -> bool: ...
def joined(head: bytes, tail: bytes | bytearray) -> bytes: ...
def scan_records(text: bytes | bytearray, separator: int) -> tuple[int, int, NDArray[np.int32]]: ...
def unset_bytes(size: int) -> bytearray: ...
