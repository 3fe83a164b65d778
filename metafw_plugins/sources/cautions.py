"""The warnings that the readers of several formats give."""

from collections.abc import Sequence

from metafw import Caution
from metafw.errors import listed, quoted


def nul_bytes(where: str, loss: str) -> Caution:
    return Caution("nul-bytes", f"{where}, as after a crash or an unfinished copy. {loss}; fetch or export it again.")


def sheets_not_read(file: str, noun: str, read: str, others: Sequence[str]) -> Caution:
    return Caution(
        "sheets-not-read",
        f"Only {noun} {quoted(read)} of {file} was read, not {listed(others)}; source.sheet chooses.",
    )


def weak_encoding(file: str, encoding: str, column: str, example: str) -> Caution:
    return Caution(
        "weak-encoding",
        f"{file} has too little text to be sure of its encoding. As {encoding}, column {quoted(column)} has"
        f" {quoted(example)}; if that is wrong, set source.encoding.",
    )
