"""The limit on how far a file may expand, where its content is not streamed."""

from metafw import InputError

USUALLY_ALLOWED = 256 * 2**20
# Tables seldom shrink to a hundredth. A run of one byte shrinks to a thousandth in gzip, and far further in zstd.
_MOST_TIMES = 500


def check_expansion(what: str, stored: int, expanded: int, remedy: str, allowed: int = USUALLY_ALLOWED) -> None:
    """`stored` is the size of the file that `what` is in. So many bytes are `allowed` however small that is."""
    if expanded > max(allowed, _MOST_TIMES * stored):
        raise InputError(
            f"{what} would expand to {expanded:,} bytes or more, from a file of {stored:,}. The limit is"
            f" {allowed // 2**20:,} MiB, or {_MOST_TIMES} times the file's size if that is more; {remedy}"
        )
